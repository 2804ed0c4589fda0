#!/bin/bash
# Runs the host's commands inside the guest. A request is a time-out and a script, a reply is the
# status, stdout and stderr; each field ends with a NUL.
until [ -e /dev/virtio-ports/agent ]; do sleep 0.2; done
exec 3<>/dev/virtio-ports/agent
cd /
count=0
while IFS= read -r -d '' -u3 seconds && IFS= read -r -d '' -u3 script; do
    # Files rather than pipes, so that a process left in the background cannot delay the reply.
    log=/run/agent/$((count += 1))
    timeout --kill-after=2 "$seconds" bash -ec "$script" </dev/null >"$log.out" 2>"$log.err" 3>&-
    printf '%s\0%s\0%s\0' $? "$(<"$log.out")" "$(<"$log.err")" >&3
done

#!/bin/bash
# Runs the host's commands inside the guest. A request is a time-out and a script, a reply is the
# status, stdout and stderr; each field ends with a NUL. BusyBox's shell can run it too.
shell=${BASH:-sh}
until [ -e /dev/vport*p1 ]; do sleep 0.2; done
exec 3<>"$(echo /dev/vport*p1)"
mkdir -p /run/agent
cd /
echo 'The agent listens.' >/dev/console
count=0
while IFS= read -r -d '' -u3 seconds && IFS= read -r -d '' -u3 script; do
    # Files rather than pipes, so that a process left in the background cannot delay the reply.
    log=/run/agent/$((count += 1))
    timeout -k 2 "$seconds" "$shell" -ec "$script" </dev/null >"$log.out" 2>"$log.err" 3>&-
    status=$?
    # Only bash reads a file without starting a process.
    if [ -n "$BASH" ]; then
        printf '%s\0%s\0%s\0' $status "$(<"$log.out")" "$(<"$log.err")" >&3
    else
        printf '%s\0%s\0%s\0' $status "$(cat "$log.out")" "$(cat "$log.err")" >&3
    fi
done

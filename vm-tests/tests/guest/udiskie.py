"""Prints what udiskie does with each volume under each config in the arguments, as JSON.

udiskie's own code reads the configs, asks UDisks2 and decides. Only the last step is replaced: the
calls that mount and unlock, and those that ask for a passphrase.
"""

import json
import sys

from udiskie import async_, cli, mount, prompt, udisks2

paths = sys.argv[1:]
done = {}


def start(program, *arguments):
    """udiskie reads sys.argv, whatever it is given."""
    sys.argv[1:] = ["--quiet", *arguments]
    return program()


async def note_mount(device, options=None):
    done[device.device_file] = "mount " + ",".join(sorted(options or []))


async def note_unlock(device, key):
    done[device.device_file] = "unlock " + key.decode()


async def run_command(argv, *_):
    return b"key_command"


async def ask(*_):
    return prompt.PasswordResult(b"ask")


class Decide(cli.Daemon):
    # udiskie parses its command line by this text.
    __doc__ = cli.Daemon.__doc__

    def _init(self):
        return async_.ensure_future(self.decide())

    async def decide(self):
        decisions = {}
        for path in paths:
            configured = start(cli.Daemon, "--config", path)
            options = configured.options
            mounter = mount.Mounter(
                self.udisks,
                config=configured.config.device_config,
                prompt=prompt.password(options["password_prompt"]),
            )
            for device in self.udisks:
                if device.is_block:
                    await mounter.auto_add(device, automount=options["automount"])
            decisions[path] = dict(done)
            done.clear()
        print(json.dumps(decisions))
        return []


udisks2.Device.mount = note_mount
udisks2.Device.unlock_keyfile = note_unlock
prompt.exec_subprocess = run_command
prompt.has_Gtk = lambda: True
prompt.get_password_gui = ask
sys.exit(start(Decide, "--no-config").run())

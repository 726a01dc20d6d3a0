"""A bare Debian under its own systemd, in the QEMU guest, driven from the host.

The usual guest starts, and its first process pivots into a disk of Debian's and becomes systemd.
A unit there runs a shell on a serial port. The disk keeps what is written, from boot to boot.
"""

import contextlib
import itertools
import json
import socket
import subprocess
from pathlib import Path
from typing import NamedTuple

from tests.harness import debian, guest
from tests.harness.machine import run, wait_until

PATIENCE = 600
_MASKED = (
    *("getty.target", "getty-static.service", "timers.target", "e2scrub_reap.service"),
    *("systemd-firstboot.service", "systemd-logind.service", "systemd-sysusers.service"),
    *("systemd-journal-catalog-update.service", "ldconfig.service", "modprobe@.service"),
    *("systemd-random-seed.service", "systemd-update-utmp.service", "systemd-pstore.service"),
)
_PIVOT = """\
set -e
modprobe -a virtio_blk ext4 crc32c_generic vfat nls_cp437 nls_ascii nls_utf8 fuse
echo 0 >/sys/module/usb_storage/parameters/delay_use
mount -t ext4 /dev/vda /mnt
cd /mnt
for place in dev proc sys; do mount --move /$place $place; done
pivot_root . srv
umount --lazy /srv
exec env -i /lib/systemd/systemd --show-status=error
"""
_SHELL_UNIT = """\
[Unit]
After=multi-user.target
[Service]
ExecStart=/bin/sh -c 'for port in /dev/vport*p2; do exec sh 0<>$$port >&0 2>&0; done'
"""
_END = b"\n@status "


class Done(NamedTuple):
    status: int
    output: str


class Machine(contextlib.ExitStack):
    """`folder` is for its disk and sockets. Leaving the `with` block pulls the plug."""

    def __init__(self, folder, packages):
        super().__init__()
        self._folder = folder
        self._disk = folder / "disk.img"
        self._boots, self._serials = itertools.count(), itertools.count()
        self._sticks = {}
        run("cp", "--sparse=always", debian.disk_with(["systemd", *packages]), self._disk)
        with self.disk() as root:
            units = root / "etc/systemd/system"
            for name in _MASKED:
                (units / name).symlink_to("/dev/null")
            (units / "shell.service").write_text(_SHELL_UNIT)
            (units / "multi-user.target.wants/shell.service").symlink_to("../shell.service")

    @contextlib.contextmanager
    def disk(self):
        """Its files, while it is off. The caller must be in a sandbox."""
        root = self._folder / "disk"
        root.mkdir(exist_ok=True)
        run("mount", "-o", "loop", self._disk, root)
        try:
            yield root
        finally:
            run("umount", root)

    def boot(self):
        """Returns once systemd has reached multi-user.target."""
        share = self._folder / f"boot{next(self._boots)}"
        share.mkdir()
        (share / "pivot").write_text(_PIVOT)
        argv = guest.prepare(share, ["exec", "sh", f"{share}/pivot"])
        argv += ["-drive", f"if=virtio,format=raw,cache=unsafe,file={self._disk}"]
        argv += ["-qmp", f"unix:{share}/monitor,server=on,wait=off"]
        argv += ["-chardev", f"socket,id=shell,path={share}/shell,server=on,wait=off"]
        argv += ["-device", "virtserialport,chardev=shell,nr=2"]
        self._qemu = self.enter_context(subprocess.Popen(argv, stdin=subprocess.DEVNULL))
        self.callback(self._qemu.kill)
        self._monitor, self._shell = (self._connect(share / name) for name in ("monitor", "shell"))
        self._qmp("qmp_capabilities")
        for name, image in self._sticks.items():
            self.plug(name, image)
        assert self.ok("cat /proc/1/comm") == "systemd"

    def _connect(self, path):
        connection = self.enter_context(socket.socket(socket.AF_UNIX))
        wait_until(lambda: connection.connect_ex(str(path)) == 0, f"QEMU to listen on {path}")
        connection.settimeout(PATIENCE)
        return self.enter_context(connection.makefile("rwb", buffering=0))

    def _qmp(self, command, arguments=None):
        request = {"execute": command, "arguments": arguments or {}, "id": next(self._serials)}
        self._monitor.write(json.dumps(request).encode())
        while (reply := json.loads(self._monitor.readline())).get("id") != request["id"]:
            pass
        assert "error" not in reply, reply

    def plug(self, name, image: Path):
        """A USB stick, which stays plugged in for later boots."""
        self._sticks[name] = image
        file = {"driver": "file", "filename": str(image)}
        self._qmp("blockdev-add", {"driver": "raw", "node-name": name, "file": file})
        self._qmp("device_add", {"driver": "usb-storage", "drive": name, "removable": True})

    def run(self, script):
        self._shell.write(f"({script}\n) </dev/null; printf '\\n@status %s\\n' $?\n".encode())
        heard = b""
        while not (_END in heard and heard.endswith(b"\n")):
            data = self._shell.read(65536)
            assert data, f"the guest ended during {script}: {heard}"
            heard += data
        output, _, status = heard.rpartition(_END)
        print(f"# {script}\n{output.decode()}[{int(status)}]")
        return Done(int(status), output.decode().strip())

    def ok(self, script):
        done = self.run(script)
        assert done.status == 0, f"{script}\n{done.output}"
        return done.output

    def power_off(self):
        self._shell.write(b"systemctl poweroff\n")
        assert self._qemu.wait(PATIENCE) == 0

"""A private mount namespace with a throw-away directory, so that no test can harm its host."""

import contextlib
import ctypes
import fcntl
import json
import os
import random
import stat
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

from tests.harness.machine import run, vold_py, wait_until
from vold_py.devices import nodes, sysfs
from vold_py.kernel import loop, programs, syscalls
from vold_py.kernel.flags import MNT_DETACH
from vold_py.kernel.mountinfo import is_within, mount_at, read_mounts

_CLONE_FS = 0x200
_LOOP_SET_STATUS64, _LOOP_GET_STATUS64 = 0x4C04, 0x4C05


class Slot:
    """A loop device of our own making, numbered far above those that anyone takes as free."""

    def __init__(self, number=None):
        while True:
            self.number = number or random.SystemRandom().randrange(5000, 10000)
            try:
                loop.add(self.number)
                break
            except FileExistsError:
                if number:
                    raise
        self.node = f"/dev/loop{self.number}"
        self.devpath = f"/devices/virtual/block/loop{self.number}"
        self.device = sysfs.BlockDevice(self.devpath)

    def insert(self, image, *, read_only=False):
        self.wait_until_empty()
        mode = "rb" if read_only else "r+b"
        flags = loop.LO_FLAGS_READ_ONLY * read_only
        with open(self.node, mode) as device, open(image, mode) as file:
            loop.configure(
                device.fileno(), file.fileno(), str(image), offset=0, size=0, flags=flags
            )
        return self

    def eject(self):
        """Detach the image; the kernel puts that off until the device's last user has gone."""
        with contextlib.suppress(OSError), nodes.node_of(self.device) as node, open(node) as device:
            loop.clear(device.fileno())

    def pull(self):
        """Take the card from under its users, as no detach can: the device shrinks to nothing."""
        with open(self.node, "rb") as device:
            status = bytearray(fcntl.ioctl(device, _LOOP_GET_STATUS64, bytes(232)))
            status[24:32] = (1 << 50).to_bytes(8, sys.byteorder)
            fcntl.ioctl(device, _LOOP_SET_STATUS64, bytes(status))
        self.eject()

    def wait_until_empty(self):
        wait_until(lambda: not self.device.read("loop/backing_file"), f"{self.node} to be released")

    def announce(self, action):
        """Have the kernel send a uevent that tells of no real change."""
        self.device.write("uevent", action)

    def line(self, label="sd", partition="auto", options="defaults", place="auto", more=""):
        return f"{self.devpath} {place} auto {options} voldmanaged={label}:{partition}{more}\n"

    def remove(self):
        def removed():
            self.eject()
            with contextlib.suppress(OSError):
                loop.remove(self.number)
            return not self.device.dev

        wait_until(removed, f"{self.node} to be released")


class BootRun:
    """The JSON of a boot command. Index it by mount point for the line that counted."""

    def __init__(self, done):
        self.status, self.stderr = done.returncode, done.stderr
        self.json = json.loads(done.stdout)
        self.entries = self.json["entries"]
        self.properties = self.json.get("properties")

    def __getitem__(self, mount_point):
        lines = [entry for entry in self.entries if entry["mount_point"] == mount_point]
        return min(lines, key=lambda entry: entry["outcome"] == "skipped")

    def __repr__(self):
        return f"status {self.status}: {[(e['outcome'], e['detail']) for e in self.entries]}"

    def expect(self, status):
        assert self.status == status, self
        return self


class Sandbox(contextlib.ExitStack):
    """`root` is for --root and `images` for --images; both lie in `path`, a tmpfs.

    Callbacks registered on the sandbox run first when it closes. Then its mounts, the mappings
    over its images, and its slots go.
    """

    def __enter__(self):
        self._slots = []
        self.callback(self._remove_slots)
        self.path = Path(tempfile.mkdtemp(prefix="vold-test-"))
        self.callback(self.path.rmdir)
        self.callback(_return_to, os.open("/proc/self/ns/mnt", os.O_RDONLY), os.getcwd())
        syscalls.enter_private_mount_namespace()
        syscalls.mount("sandbox", str(self.path), "tmpfs", data="mode=755,size=90%")
        self.callback(self._release)
        self.root = self.path / "root"
        self.images = self.path / "images"
        self.root.mkdir()
        self.images.mkdir()
        return self

    def slot(self, number=None):
        self._slots.append(Slot(number))
        return self._slots[-1]

    def write(self, name, text):
        path = self.path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return path

    def table(self, text):
        return self.write("fstab", textwrap.dedent(text))

    def shim(self, name, script):
        """Put a shell script in a program's place, to inject a fault. $real is the program."""
        path = self.write(f"shims/{name}", f"#!/bin/sh\nreal={programs.find(name)}\n{script}\n")
        path.chmod(0o755)
        return path

    def fault(self, script):
        """An environment in which Python runs `script` first, to inject a fault."""
        return {"PYTHONPATH": str(self.write("fault/sitecustomize.py", script).parent)}

    @property
    def env(self):
        return os.environ | {"PATH": f"{self.path}/shims:{os.environ['PATH']}"}

    def hide(self, *names):
        """Make programs look uninstalled, in this namespace."""
        for name in names:
            while found := programs.find(name):
                syscalls.bind("/dev/null", os.path.realpath(found))

    def empty_dev(self):
        """Replace /dev with a tmpfs that gains no nodes, as in a container."""
        kept = {
            name: os.stat(f"/dev/{name}") for name in ("null", "urandom", "fuse", "loop-control")
        }
        kept |= {slot.device.name: os.stat(slot.node) for slot in self._slots}
        syscalls.mount("empty", "/dev", "tmpfs")
        for slot in self._slots:
            slot.node = f"{self.path}/{slot.device.name}"
        for name, status in kept.items():
            folder = self.path if stat.S_ISBLK(status.st_mode) else "/dev"
            os.mknod(f"{folder}/{name}", status.st_mode, status.st_rdev)

    def as_nobody(self, *groups):
        """Words that run a program unprivileged, but able to read a checkout in root's home."""
        membership = f"--groups={','.join(map(str, groups))}" if groups else "--clear-groups"
        reading = ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
        return ["setpriv", "--reuid=65534", "--regid=65534", membership, *reading]

    def spawn(self, *argv, **options):
        """Start a process that is killed when the sandbox closes."""
        process = self.enter_context(subprocess.Popen([str(word) for word in argv], **options))
        self.callback(process.kill)
        return process

    def boot(self, command, *options, images=True, env=None):
        """Run mount-all or its like on the sandbox's table."""
        where = ["--root", self.root, *(["--images", self.images] if images else [])]
        argv = [command, self.path / "fstab", "--json", "--wait-timeout=0", *where, *options]
        return BootRun(vold_py(*argv, env=self.env | (env or {})))

    def mount_all(self, *options, **choices):
        return self.boot("mount-all", *options, **choices)

    def umount_all(self, *options, **choices):
        return self.boot("umount-all", *options, **choices)

    def assert_nothing_left(self):
        assert self.mounts() == []
        slots = [slot.device for slot in self._slots]
        wait_until(lambda: not set(self.loops()) - set(slots), "the loop devices to go")
        assert self.mappings() == []

    def mounts(self):
        """Every mount under the root."""
        return [m for m in read_mounts() if is_within(m.mount_point, str(self.root))]

    def mount(self, path):
        """The visible mount at a path inside the root, or None."""
        return mount_at(str(self.root / path.lstrip("/")), read_mounts())

    def loops(self):
        """The loop devices that hold a file of this sandbox."""
        ours = f"{self.path}/"
        return [d for d in sysfs.disks("loop") if d.read("loop/backing_file").startswith(ours)]

    def mappings(self):
        """The device-mapper devices stacked on those, uppermost first."""

        def above(device):
            return [each for holder in device.holders() for each in (*above(holder), holder)]

        return list(dict.fromkeys(each for device in self.loops() for each in above(device)))

    def _release(self):
        names = [mapping.read("dm/name") for mapping in self.mappings()]
        while mount_at(str(self.path), read_mounts()):
            syscalls.umount2(str(self.path), MNT_DETACH)
        for name in names:
            run("dmsetup", "remove", "--noudevsync", "--deferred", name, check=False)

    def _remove_slots(self):
        for slot in self._slots:
            slot.remove()


def _return_to(namespace, directory):
    libc = ctypes.CDLL(None, use_errno=True)
    # setns refuses a thread that shares its working directory with others.
    if libc.unshare(_CLONE_FS) or libc.setns(namespace, syscalls.CLONE_NEWNS):
        raise OSError(ctypes.get_errno(), "cannot return to the first mount namespace")
    os.close(namespace)
    os.chdir(directory)

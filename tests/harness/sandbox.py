"""A private mount namespace with a throw-away directory, so that no test can harm its host."""

import contextlib
import ctypes
import os
import random
import tempfile
from pathlib import Path

from tests.harness.machine import run, wait_until
from vold_py.devices import sysfs
from vold_py.kernel import loop, syscalls
from vold_py.kernel.flags import MNT_DETACH
from vold_py.kernel.mountinfo import is_within, mount_at, read_mounts

_CLONE_FS = 0x200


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
        run("losetup", "--partscan", *["--read-only"] * read_only, self.node, image)

    def eject(self):
        """Detach the image; the kernel puts that off until the device's last user has gone."""
        with contextlib.suppress(OSError), open(self.node, "rb") as device:
            loop.clear(device.fileno())

    def remove(self):
        def removed():
            self.eject()
            with contextlib.suppress(OSError):
                loop.remove(self.number)
            return not self.device.dev

        wait_until(removed, f"{self.node} to be released")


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

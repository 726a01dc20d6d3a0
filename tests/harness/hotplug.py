"""Plugging and pulling the guest's emulated media, from inside the guest."""

import functools
import itertools
import json
import os
import tempfile
from pathlib import Path

from tests.harness.machine import wait_until
from vold_py.devices import sysfs

SD_PATTERN = "/devices/pci*/mmc_host/*"
USB_PATTERN = "/devices/pci*/usb*"
_serials = itertools.count()


@functools.cache
def _monitor():
    port = open(next(Path("/dev").glob("vport*p1")), "r+b", buffering=0)  # noqa: SIM115
    _ask(port, "qmp_capabilities", {})
    return port


def _ask(port, command, arguments):
    serial = f"{os.getpid()}.{next(_serials)}"
    port.write(json.dumps({"execute": command, "arguments": arguments, "id": serial}).encode())
    while (reply := json.loads(port.readline())).get("id") != serial:
        pass
    return reply


def qmp(command, **arguments):
    """Send a command to QEMU. An underscore in an argument's name stands for a dash."""
    named = {key.replace("_", "-"): value for key, value in arguments.items()}
    reply = _ask(_monitor(), command, named)
    assert "error" not in reply, reply
    return reply["return"]


def shared_directory():
    """A new directory that QEMU sees too. Images for `Stick` and `Card` must lie in one."""
    return Path(tempfile.mkdtemp(dir=os.environ["VOLD_GUEST_SHARE"]))


class _Medium:
    """`pull` takes it out without warning; leaving a `with` block does so if it is still in."""

    prefix = ""

    def __init__(self, image, *, read_only=False):
        before = sysfs.disks(self.prefix)
        self._plug(str(image), read_only)
        self.disk = wait_until(
            lambda: next((d for d in sysfs.disks(self.prefix) if d not in before and d.size), None),
            "the kernel to see the medium",
        )
        self.present = True

    def pull(self):
        self.present = False
        self._unplug()
        wait_until(lambda: not self.disk.dev, "the kernel to see the removal")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.present:
            self.pull()


class Stick(_Medium):
    prefix = "sd"

    def _plug(self, image, read_only):
        self.id = f"stick{os.getpid()}-{next(_serials)}"
        Path("/sys/module/usb_storage/parameters/delay_use").write_text("0")
        file = {"driver": "file", "filename": image, "locking": "off"}
        qmp("blockdev-add", driver="raw", node_name=self.id, file=file, read_only=read_only)
        qmp("device_add", driver="usb-storage", drive=self.id, id=self.id, removable=True)

    def throttle(self, bytes_per_second):
        """Make it slow to write."""
        (device,) = (e["qdev"] for e in qmp("query-block") if f"/{self.id}/" in e.get("qdev", ""))
        limits = dict.fromkeys(("bps", "bps_rd", "iops", "iops_rd", "iops_wr"), 0)
        limits |= {"id": device, "bps_wr": bytes_per_second}
        reply = _ask(_monitor(), "block_set_io_throttle", limits)
        assert "error" not in reply, reply

    def _unplug(self):
        qmp("device_del", id=self.id)


class Card(_Medium):
    """The one SD slot. The image's size must be a power of two."""

    prefix = "mmcblk"

    def _plug(self, image, read_only):
        mode = "read-only" if read_only else "read-write"
        qmp("blockdev-change-medium", id="sd", filename=image, format="raw", read_only_mode=mode)

    def _unplug(self):
        qmp("eject", id="sd", force=True)

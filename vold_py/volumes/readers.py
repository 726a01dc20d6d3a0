"""Getting a card reader to say what it holds, which on other systems udev sees to."""

import contextlib
import errno
import os

import structlog

from vold_py.devices import nodes
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import VoldError, describe
from vold_py.kernel import blkid, block

log = structlog.get_logger()

_POLL_MSECS = "2000"
_DEFAULT_POLL = "/sys/module/block/parameters/events_dfl_poll_msecs"


def is_reader(device: BlockDevice) -> bool:
    return device.read("removable") == "1"


def is_disc_drive(device: BlockDevice) -> bool:
    return device.name.startswith("sr")


def require_disc(device: BlockDevice, node: str) -> None:
    """An empty CD drive shows a size, and would pull its tray in if it were read."""
    if is_disc_drive(device):
        from vold_py.kernel import drives

        if drives.is_empty(node):
            raise VoldError("the drive is empty", errno=errno.ENOMEDIUM)


def revalidate(device: BlockDevice) -> None:
    """After a media change, sysfs shows the old size and partitions until someone opens it."""
    with contextlib.suppress(OSError), nodes.node_of(device) as node:
        os.close(os.open(node, os.O_RDONLY | (os.O_NONBLOCK if is_disc_drive(device) else 0)))


class Polling:
    """Sees to each reader once for every time that it is plugged in."""

    def __init__(self) -> None:
        self._checked: set[str] = set()

    def ensure(self, device: BlockDevice) -> None:
        if not device.dev:
            self._checked.discard(device.devpath)
        elif device.devpath not in self._checked:
            self._checked.add(device.devpath)
            try:
                if _enable_polling(device):
                    log.info("media_polling_enabled", disk=device.name)
            except OSError as error:
                hint = "cards in it are noticed only by `vdc volume rescan`"
                log.warning("media_polling_off", disk=device.name, error=describe(error), hint=hint)


def _enable_polling(device: BlockDevice) -> bool:
    """An unpolled reader never reports a card. True if it was off; OSError if it stays so."""
    interval = device.read("events_poll_msecs")
    if interval == "-1" and is_reader(device) and "media_change" in device.read("events"):
        with open(_DEFAULT_POLL) as file:
            interval = file.read().strip()
    if interval == "0":
        device.write("events_poll_msecs", _POLL_MSECS)
    return interval == "0"


def keeps_partitions(device: BlockDevice) -> bool:
    """An emptied loop device keeps the partitions that were added to it, unlike real hardware."""
    return device.name.startswith("loop") and bool(device.partitions())


def drop_partitions_unless_listed(device: BlockDevice) -> None:
    """Of a slot whose card has gone. If the next is in already and has a table, that decides.

    A partition that is still open stays; the device's next event brings another try.
    """
    with contextlib.suppress(OSError), nodes.node_of(device) as node:
        for partition in () if device.size and blkid.partition_table(node) else device.partitions():
            with contextlib.suppress(OSError):
                block.forget_partition(node, partition.partition_number)

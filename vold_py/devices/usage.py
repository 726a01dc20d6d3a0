"""Who else is using a device's bytes.

The kernel's exclusive claim covers mounts, swap and mappings, on a device, its disk and its
partitions. It does not pass through a loop device, in either direction. So each loop device under
this one is followed down, and from every level each other loop device is followed up.
"""

import os
from collections.abc import Iterator
from typing import NamedTuple

from vold_py.devices import nodes, sysfs
from vold_py.devices.loop import Attachment, LoopPool, attachment_of
from vold_py.devices.sysfs import BlockDevice

_MAPPINGS = ("dm-", "md")


class _Range(NamedTuple):
    start: int
    size: int

    def moved(self, by: int) -> "_Range":
        return _Range(self.start + by, self.size)

    def overlaps(self, start: int, size: int) -> bool:
        return self.start < start + size and start < self.start + self.size


class Neighbour(NamedTuple):
    disk: BlockDevice
    shared: _Range

    def users(self) -> list[BlockDevice]:
        """The disk, or those of its partitions, that have a claim on the shared bytes."""
        if not nodes.is_claimed(self.disk):
            return []
        busy = list(filter(nodes.is_claimed, self.disk.partitions()))
        # A claim on the disk shows on every partition, and covers the gaps between them too.
        if not busy or self.disk.holders():
            return [self.disk]
        return [each for each in busy if self.shared.overlaps(_start(each), each.size)]


def neighbours(device: BlockDevice, loops: LoopPool) -> list[Neighbour]:
    """The disks that share bytes with this device by way of a loop device."""
    disk = device.disk
    if not disk.name.startswith(_MAPPINGS) and loops.share_nothing_with(disk):
        return []
    return list(_Search(loops).around(device, _Range(0, device.size)))


def _start(device: BlockDevice) -> int:
    return int(device.read("start") or 0) * 512


class _Search:
    def __init__(self, loops: LoopPool) -> None:
        self._loops = loops
        self._ours: set[BlockDevice] = set()

    def around(self, device: BlockDevice, wanted: _Range) -> Iterator[Neighbour]:
        """For the device that is asked about, and those that it is made of."""
        disk = device.disk
        if disk != device:
            wanted = wanted.moved(_start(device))
        self._ours.add(disk)
        yield from self._above(disk, wanted)
        if attachment := attachment_of(disk):
            yield from self._below(attachment, wanted.moved(attachment.status.offset))
        elif disk.name.startswith(_MAPPINGS):
            self._ours.update(slave.disk for slave in disk.slaves())
            for slave in disk.slaves():
                # Which of its bytes a mapping has is unknown, but all the claims on it are ours.
                yield from self.around(slave, _Range(0, slave.size))

    def _below(self, attachment: Attachment, wanted: _Range) -> Iterator[Neighbour]:
        status = attachment.status
        backing = sysfs.by_dev(status.file_rdev) if status.file_rdev else None
        if backing:
            yield Neighbour(backing.disk, wanted.moved(_start(backing)))
            yield from self.around(backing, wanted)
        else:
            name = os.path.basename(attachment.device.read("loop/backing_file"))
            yield from self._through(
                self._loops.over(attachment.identity, name, self._ours), wanted
            )

    def _above(self, disk: BlockDevice, wanted: _Range) -> Iterator[Neighbour]:
        if self._loops.any_over_a_device():
            for part in (disk, *disk.partitions()):
                start = _start(part)
                if wanted.overlaps(start, part.size):
                    over = self._loops.over((part.dev, 0), part.name, self._ours)
                    yield from self._through(over, wanted.moved(-start))

    def _through(self, attachments: list[Attachment], wanted: _Range) -> Iterator[Neighbour]:
        for device, status in attachments:
            if wanted.overlaps(status.offset, device.size):
                inside = wanted.moved(-status.offset)
                yield Neighbour(device, inside)
                yield from self._above(device, inside)

"""What the blocking work on a volume is given, and what a mount gives back."""

import errno
from collections.abc import Callable, Collection
from typing import NamedTuple

from vold_py.devices.probe import Identity
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import VoldError
from vold_py.fstab.model import AUTO, Entry
from vold_py.kernel.programs import Cancellation
from vold_py.volumes.disk import Disk
from vold_py.volumes.layout import Layout
from vold_py.volumes.naming import Spec
from vold_py.volumes.site import Site


class Mounted(NamedTuple):
    device: BlockDevice
    """The partition or the disk, even under a mapping."""
    number: int
    """That device's number when it was mounted."""
    dev: int
    """The filesystem's number in mountinfo: a mapping's, or for btrfs a made-up one."""
    path: str
    """Its mount point in mountinfo. To resolve that anew would keep the mount busy for a moment."""
    identity: Identity
    driver: str
    """`kernel`, or the FUSE helper's name."""
    read_only: bool
    warnings: tuple[str, ...] = ()
    encryption: str = ""
    bound: bool = False
    """Whether its .android_secure is bound."""

    @property
    def source(self) -> int:
        """The number of the device that holds the filesystem."""
        return next((each.dev for each in self.device.holders()), 0) or self.number


class Job(NamedTuple):
    site: Site
    spec: Spec
    disk: Disk
    named_at_boot: Callable[[], Collection[int]]
    interrupt: Cancellation
    """Ends work that only reads: the daemon is stopping, or the card has gone."""
    abort: Cancellation
    """Ends work that writes: the card has gone."""
    password: bytes | None = None
    note_repair: Callable[[tuple[str, ...]], None] = lambda changes: None
    """Told what a checker has changed, at once: the mount may yet fail."""

    def __repr__(self) -> str:
        return f"Job({self.spec.label})"

    @property
    def target(self) -> str:
        return self.site.root.resolve(self.spec.mount_point)

    def pinned(self, device: BlockDevice | None) -> "Job":
        """For a command that named one partition of a volume that could use several."""
        if device is None:
            return self
        number = device.partition_number
        if not number and device != self.disk.device:
            raise VoldError(f"{device.name} has gone", errno=errno.ENXIO)
        return self._replace(spec=self.spec._replace(partition=number))

    def candidates(self, layout: Layout) -> list[BlockDevice]:
        return self.disk.candidates(layout, self.spec.partition, self.spec.excluded)

    def free_candidates(self, layout: Layout) -> list[BlockDevice]:
        candidates = self.candidates(layout)
        guarded = guarded_by(self.spec.entry, self.disk)
        self.disk.take(self.spec.label, candidates, guarded, self.named_at_boot())
        return candidates

    def take_whole_disk(self, layout: Layout) -> None:
        partitions = list(layout.partitions.values())
        self.disk.take(self.spec.label, [self.disk.device, *partitions], (), self.named_at_boot())


def guarded_by(line: Entry, disk: Disk) -> list[BlockDevice]:
    """With `auto` or `all`, one partition in use elsewhere rules out the whole disk."""
    return disk.device.partitions() if line.partnum in (AUTO, 0) else []

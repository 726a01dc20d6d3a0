"""What the blocking work on a volume is given, and what a mount gives back."""

from collections.abc import Callable, Collection
from typing import NamedTuple

from vold_py.devices.probe import Identity
from vold_py.devices.sysfs import BlockDevice
from vold_py.fstab.model import AUTO
from vold_py.kernel.programs import Cancellation
from vold_py.volumes.disk import Disk, Layout
from vold_py.volumes.naming import Spec
from vold_py.volumes.site import Site


class Mounted(NamedTuple):
    device: BlockDevice
    dev: int
    identity: Identity
    driver: str
    """`kernel`, or the FUSE helper's name."""
    read_only: bool
    warnings: tuple[str, ...]


class Job(NamedTuple):
    site: Site
    spec: Spec
    disk: Disk
    named_at_boot: Callable[[], Collection[int]]
    interrupt: Cancellation
    """Ends work that only reads: the daemon is stopping, or the card has gone."""
    abort: Cancellation
    """Ends work that writes: the card has gone."""

    @property
    def target(self) -> str:
        return self.site.root.resolve(self.spec.mount_point)

    def free_candidates(self, layout: Layout) -> list[BlockDevice]:
        """With `auto` or `all`, one partition in use elsewhere rules out the whole disk."""
        candidates = self.disk.candidates(layout, self.spec.partition)
        guarded = self.disk.device.partitions() if self.spec.entry.partnum in (AUTO, 0) else []
        self.disk.take(self.spec.label, candidates, guarded, self.named_at_boot())
        return candidates

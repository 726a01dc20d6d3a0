"""`volume format`: one device is overwritten, and no partition table is ever rewritten."""

import errno

from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import UsageError, VoldError
from vold_py.filesystems.catalog import FILESYSTEMS
from vold_py.filesystems.format import erase_signatures, formatter, make_filesystem
from vold_py.kernel import blkid, block
from vold_py.volumes import recovery
from vold_py.volumes.job import Job

_LARGEST_FAT = 32896 << 20
"""Above this, cards are sold as exFAT, and Android formats them so."""


def format_card(job: Job, fs_type: str, last_mounted: BlockDevice | None, *, wipe: bool) -> str:
    """Returns the type that was made. An empty `fs_type` leaves the choice to the line."""
    layout = job.disk.survey()
    recovery.settle_strays(job, layout)
    candidates = job.free_candidates(layout)
    device = (
        last_mounted if last_mounted and last_mounted in candidates else _choose(job, candidates)
    )
    if device == job.disk.device and layout.partitions:
        raise UsageError(f"{device.name} has a partition table, which is never rewritten")
    if not fs_type and job.spec.entry.fs_type in FILESYSTEMS:
        fs_type = job.spec.entry.fs_type
    filesystem = formatter(fs_type or ("vfat" if device.size <= _LARGEST_FAT else "exfat"))
    node = job.disk.node(device)
    if job.spec.entry.read_only or block.is_write_protected(node):
        raise VoldError("it is write-protected, or its line says ro", errno=errno.EROFS)
    erase_signatures(node, discard=wipe)
    job.disk.require_present()
    make_filesystem(filesystem, node)
    job.disk.require_present()
    return filesystem.name


def _choose(job: Job, candidates: list[BlockDevice]) -> BlockDevice:
    """The one that a mount would try first: never, say, a LUKS partition ahead of a FAT one."""

    def rank(device: BlockDevice) -> int:
        tags = blkid.identify(job.disk.node(device))
        return 0 if tags is None or tags.get("TYPE") in FILESYSTEMS else 2 if tags else 1

    return min(candidates, key=rank)

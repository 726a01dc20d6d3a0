"""Looking at a card before it is used: what it holds, and whether it may be written to."""

import errno

from vold_py.devices.probe import Identity
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import MediaError, UnsupportedError
from vold_py.filesystems.catalog import FILESYSTEMS, Filesystem
from vold_py.filesystems.check import Checker
from vold_py.kernel import block
from vold_py.volumes.job import Job
from vold_py.volumes.layout import Layout, other_sector_size


def why_never_written(job: Job, layout: Layout, device: BlockDevice) -> str:
    """What the card itself has against any write, a repair or a format included."""
    if block.is_write_protected(job.disk.node(device)):
        return "the card is write-protected"
    return layout.protected(device.partition_number)


def why_misread(job: Job, layout: Layout) -> str:
    """Not empty if the partitions that the kernel shows are not the ones that were made."""
    sector = int(job.disk.device.read("queue/logical_block_size") or 512)
    if other := other_sector_size(job.disk.node(job.disk.device), layout, sector):
        return (
            f"the disk holds an MBR made for {other}-byte sectors, but has sectors of {sector} here"
            f"; use its own enclosure, or `losetup -Pf -b {other} /dev/{job.disk.device.name}`"
        )
    return ""


def filesystem_of(job: Job, layout: Layout, node: str, identity: Identity | None) -> Filesystem:
    """Raises, saying what the card holds instead. Only a blank one is offered a format."""
    if identity is None:
        from vold_py.filesystems import contents

        held, hint = contents.describe(node), "it was left as it is"
        if reason := why_misread(job, layout):
            raise MediaError(f"no filesystem was found: {reason}", errno=errno.ENODATA)
        if held.kind == "blank" and _may_be_formatted(job, layout, node):
            hint = f"`vdc volume format {job.spec.label}` would make one"
        raise MediaError(f"no filesystem was found: {held.text}", hint=hint, errno=errno.ENODATA)
    if identity.fs_type not in FILESYSTEMS:
        hint = f"cards may hold {', '.join(FILESYSTEMS)}"
        raise UnsupportedError(f"it holds {identity.fs_type}, which is not mounted", hint=hint)
    return FILESYSTEMS[identity.fs_type]


def _may_be_formatted(job: Job, layout: Layout, node: str) -> bool:
    """Whether the volume has nothing but blanks, since a format might choose any of them."""
    from vold_py.filesystems import contents

    candidates = job.candidates(layout)
    if job.spec.entry.read_only or any(why_never_written(job, layout, each) for each in candidates):
        return False
    others = map(job.disk.node, candidates)
    return all(contents.describe(each).kind == "blank" for each in others if each != node)


def checker_for(job: Job, filesystem: Filesystem, node: str) -> Checker:
    timeout = job.site.settings.check_timeout
    return Checker(filesystem, node, timeout, job.interrupt, job.abort, job.disk.require_present)

"""`volume format`: one device is overwritten, and no partition table is ever rewritten."""

import contextlib
import errno

import structlog

from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import UsageError, VoldError
from vold_py.filesystems import contents
from vold_py.filesystems.catalog import FILESYSTEMS, FORMATTABLE, Filesystem
from vold_py.filesystems.format import erase_signatures, formatter, make_filesystem
from vold_py.fstab.model import Entry
from vold_py.kernel import blkid, block
from vold_py.kernel.programs import ProgramError
from vold_py.volumes import examining, opening, recovery, selection
from vold_py.volumes.job import Job
from vold_py.volumes.layout import JUMPS, Layout

log = structlog.get_logger()

_LARGEST_FAT = 32896 << 20
"""Above this, cards are sold as exFAT, and Android formats them so."""
_SMALLEST_FAT32 = 33 << 20
"""With fewer than 65,525 clusters, other systems take it for FAT16."""


def default_type(size: int) -> str:
    return "vfat" if size <= _LARGEST_FAT else "exfat"


def format_card(job: Job, fs_type: str, last_mounted: BlockDevice | None, *, wipe: bool) -> None:
    """An empty `fs_type` leaves the choice to the line."""
    layout, line = job.disk.survey(), job.spec.entry
    recovery.settle_strays(job, layout)
    candidates = job.free_candidates(layout)
    if last_mounted and last_mounted in candidates:
        device = last_mounted
    else:
        device = min(candidates, key=lambda each: _rank(job, layout, each))
    node = job.disk.node(device)
    _require_no_table(job, layout, device)
    reason = (
        "its line says ro" if line.read_only else examining.why_never_written(job, layout, device)
    )
    if reason:
        raise VoldError(f"it was not formatted: {reason}", errno=errno.EROFS)
    row = layout.rows.get(device.partition_number)
    if row and opening.is_adopted(row):
        from vold_py.volumes import partitioning  # It imports this module.

        if partitioning.reformat(job, node, row, fs_type, wipe=wipe):
            return
    if not fs_type and line.fs_type in FORMATTABLE:
        fs_type = line.fs_type
    filesystem = formatter_for(fs_type or default_type(device.size), device)
    # Where the label decides the path, the card keeps both.
    before = job.disk.identity(device) if selection.needs_identity(line) else None
    erase_signatures(node, discard=wipe)
    job.disk.require_present()
    _make(filesystem, node, _owner(line), before.label if before else "")
    job.disk.require_present()
    log.info("formatted", volume=job.spec.label, device=device.name, fs_type=filesystem.name)


def formatter_for(fs_type: str, device: BlockDevice) -> Filesystem:
    if fs_type != "fat32":
        return formatter(fs_type)
    if device.size < _SMALLEST_FAT32:  # The word also just means FAT to many people.
        log.warning("too_small_for_fat32", device=device.name, action="making FAT12 or FAT16")
        return formatter("vfat")
    fat = formatter("vfat")
    return fat._replace(mkfs=(*fat.mkfs, "-F", "32"))


def _make(filesystem: Filesystem, node: str, owner: tuple[int, int] | None, label: str) -> None:
    if label:
        with contextlib.suppress(ProgramError):  # The new type may not allow this label.
            return make_filesystem(filesystem, node, owner=owner, label=label)
    return make_filesystem(filesystem, node, owner=owner)


def _owner(line: Entry) -> tuple[int, int] | None:
    """Whoever gets the line's FAT cards also gets the top directory of one that has owners."""
    given = {name: value for name, _, value in (each.partition("=") for each in line.options)}
    uid, gid = given.get("uid", ""), given.get("gid", "0")
    return (int(uid), int(gid)) if uid.isdecimal() and gid.isdecimal() else None


def _require_no_table(job: Job, layout: Layout, device: BlockDevice) -> None:
    node = job.disk.node(device)
    if device == job.disk.device and (layout.partitions or layout.hybrid):
        reason = "it has a partition table"
    elif not (reason := examining.why_misread(job, layout)):
        held = contents.describe(node)
        if held.kind not in ("table", "adopted") or _is_bare_boot_sector(node):
            return
        reason = held.text
    hint = f"`wipefs -a /dev/{job.disk.device.name}` erases all that is on the disk"
    raise UsageError(
        f"{device.name} was not formatted, since a table is never rewritten: {reason}", hint=hint
    )


def _is_bare_boot_sector(node: str) -> bool:
    """That of a ruined FAT passes for an MBR that lists nothing."""
    start = block.read_at(node, 0, 8192)
    return start[:1] in JUMPS and b"EFI PART" not in start and not blkid.partition_table(node)


def _rank(job: Job, layout: Layout, device: BlockDevice) -> int:
    """Lowest for the one that a mount would try first: never LUKS, say, ahead of FAT."""
    tags = blkid.identify(job.disk.node(device))
    if opening.is_adopted(layout.rows.get(device.partition_number)) and not tags:
        return 4
    if tags is None or tags.get("TYPE") in FORMATTABLE:
        return 0
    # Between a blank partition and one that cannot be made anew, less is lost by the blank.
    if not tags:  # VeraCrypt, for one, has no signature.
        return 1 if contents.describe(job.disk.node(device)).kind == "blank" else 2
    return 3 if tags.get("TYPE") in FILESYSTEMS else 4

"""What a card's partition table means: which partitions hold files, and which must not change."""

from collections.abc import Mapping
from typing import NamedTuple

from vold_py.devices.sysfs import BlockDevice
from vold_py.filesystems.superblocks import field
from vold_py.kernel import blkid, block
from vold_py.kernel.blkid import TableEntry

_NOT_DATA = {
    *("0xef", "c12a7328-f81f-11d2-ba4b-00a0c93ec93b"),  # EFI system
    *("0x27", "de94bba4-06d1-4d40-a16a-bfd50179d6ac"),  # Windows recovery
    *("0x82", "0657fd6d-a4ab-43c4-84e5-0933c84b4f4f"),  # Linux swap
    "e3c9e316-0b5c-4db8-817d-f92df00215ae",  # Microsoft reserved
    "21686148-6449-6e6f-744e-656564454649",  # BIOS boot
    "19a710a2-b3ca-11e4-b026-10604b889dcf",  # android_meta, which keeps stale signatures
    *("apple_partition_map", "apple_free", "apple_patches", "apple_boot"),
}
_READ_ONLY = 1 << 60
_NO_AUTOMOUNT = 1 << 63
_ISO_BLOCK = 2048
_ISO_DESCRIPTORS = 16 * _ISO_BLOCK
JUMPS = (b"\xeb", b"\xe9")
"""The first byte of a FAT, exFAT or NTFS boot sector."""


class Table(NamedTuple):
    rows: dict[int, TableEntry]
    whole: bool = False
    """A filesystem takes the whole disk, so whatever looks like a table is none."""
    iso_size: int = 0
    """Not 0 if the table is part of a hybrid ISO."""


class Layout(NamedTuple):
    partitions: dict[int, BlockDevice]
    """By number. Empty for a card without a table."""
    data: list[int]
    """The partitions that may hold a user's files. 0 is the whole disk."""
    rows: Mapping[int, TableEntry]
    hybrid: bool = False

    def protected(self, number: int) -> str:
        """Why that partition is never written, or nothing. The disk, 0, includes them all."""
        if self.hybrid:
            return "it is a hybrid ISO image, which would fail its own check if it changed"
        for row in self.rows.values():
            if number in (0, row.number) and row.flags & _READ_ONLY:
                return f"the partition table marks partition {row.number} read-only"
        return ""


def read_table(node: str, size: int) -> Table:
    """A boot sector can pass for a table, as exFAT's does, and a table can be written into an old
    boot sector. Where both are seen, the table counts only if it leads to a filesystem.
    """
    listed = [
        row
        for row in blkid.partition_table(node)
        if row.start < size and row.size and not row.extended
    ]
    if listed and (iso_size := _hybrid_iso_size(node, listed)):
        return Table({row.number: row for row in listed}, iso_size=iso_size)
    rows = {row.number: row for row in listed if row.start}
    if rows and block.read_at(node, 0, 1) not in JUMPS:
        return Table(rows)
    whole = blkid.identify(node) != {}
    if whole and not any(_tags(node, row, size) != {} for row in rows.values()):
        return Table({}, whole=True)
    return Table(rows)


def _tags(node: str, row: TableEntry, size: int) -> dict[str, str] | None:
    return blkid.identify(node, row.start, min(row.size, size - row.start))


def _hybrid_iso_size(node: str, rows: list[TableEntry]) -> int:
    """0 also for a table written over an old ISO, whose partitions bear no relation to it."""
    descriptors = block.read_at(node, _ISO_DESCRIPTORS, 2 * _ISO_BLOCK)
    if len(descriptors) < 2 * _ISO_BLOCK or descriptors[:6] != b"\x01CD001":
        return 0
    size = max(field(descriptors, 80), 1) * _ISO_BLOCK
    starts = {size}
    boot_record = descriptors[_ISO_BLOCK:]
    if boot_record.startswith(b"\x00CD001\x01EL TORITO"):
        catalog = block.read_at(node, field(boot_record, 71) * _ISO_BLOCK, _ISO_BLOCK)
        starts |= {field(catalog, at + 8) * _ISO_BLOCK for at in range(32, len(catalog) - 31, 32)}
    for row in rows:
        again = block.read_at(node, row.start + _ISO_DESCRIPTORS, 6) == b"\x01CD001"
        if again or row.start <= _ISO_DESCRIPTORS or row.start in starts:
            return size
    return 0


def arrange(node: str, table: Table, partitions: dict[int, BlockDevice]) -> Layout:
    """`partitions` are the kernel's, and agree with the table if there is one."""
    rows = table.rows
    if table.whole or not (partitions or table.iso_size):
        return Layout({}, [0], {})
    offered = [n for n in partitions if n not in rows or not rows[n].flags & _NO_AUTOMOUNT]
    data = [n for n in offered if n not in rows or _is_data(rows[n])]
    if table.iso_size:
        return Layout(partitions, _of_hybrid(node, table, data), rows, hybrid=True)
    # A stick with nothing but an EFI partition is a stick with files on it.
    return Layout(partitions, data or (offered if offered == list(partitions) else []), rows)


def _is_data(row: TableEntry) -> bool:
    return row.type not in _NOT_DATA and not row.type.startswith("apple_driver")


def _of_hybrid(node: str, table: Table, data: list[int]) -> list[int]:
    """The image itself, and any filesystem that was added behind it.

    A mount of the whole disk keeps its partitions from being mounted, so it serves only alone.
    """
    size = block.size_of(node)
    types = {n: (_tags(node, table.rows[n], size) or {}).get("TYPE") for n in data}
    image = [n for n in data if types[n] in ("iso9660", "udf")][:1]
    added = [
        n for n in data if types[n] and n not in image and table.rows[n].start >= table.iso_size
    ]
    return image + added if added else [0]


def other_sector_size(node: str, layout: Layout, sector: int) -> int:
    """The sector size that an MBR was made for, if not the disk's: then its rows are all wrong.

    Some USB bridges show a disk with sectors of 4096 bytes, and others the same disk with 512.
    """
    other, size = (4096 if sector == 512 else 512), block.size_of(node)
    rows = [row for row in blkid.partition_table(node) if row.start and row.type.startswith("0x")]
    if layout.hybrid or any(row.start < size and _tags(node, row, size) != {} for row in rows):
        return 0
    moved = (row._replace(start=row.start * other // sector, size=size) for row in rows)
    return other if any(row.start < size and _tags(node, row, size) for row in moved) else 0

"""Whether `e2fsck -y` would say "clean" and change nothing, so that its start can be saved.

Before it says so, e2fsck reads the superblock, its first backup, the group descriptors and the
journal's superblock. What the kernel verifies as it mounts, such as checksums and the places of
the tables, is left to the kernel: a refused mount must be followed by a real check. So are the
totals of free blocks and inodes, which it works out anew.
"""

import os
import struct
import time

from vold_py.filesystems.superblocks import EXT_MAGIC, field, parse_ext
from vold_py.kernel import block

_JOURNAL_MAGIC = b"\xc0\x3b\x39\x98"
_EXTENT_MAGIC = b"\x0a\xf3"
_HAS_JOURNAL, _RESIZE_INODE, _DIR_INDEX, _SPARSE_SUPER2 = 0x4, 0x10, 0x20, 0x200
_META_BG, _EXTENTS, _WIDE, _MMP = 0x10, 0x40, 0x80, 0x100
_SET_BY_THE_KERNEL = (0, 0x4 | 0x40, 0x2 | 0x20)
"""The features, of the three sets, in which the superblock may differ from its backup."""
_MOST_GROUPS = 1 << 17


def would_pass_at_once(device: str) -> bool:
    with block.opened(device) as descriptor:
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_RANDOM)
        raw = os.pread(descriptor, 1024, 1024)
        ext = parse_ext(raw)
        if not (ext and ext.clean and not ext.check_due and _is_usual(raw)):
            return False

        def read(number: int, length: int) -> bytes:
            inside = number < min(ext.blocks, 1 << 46)
            return os.pread(descriptor, length, number * ext.block_size) if inside else b""

        first, per_group = field(raw, 20), field(raw, 32)
        groups = -(-(ext.blocks - first) // per_group)
        width = field(raw, 254, 2) if field(raw, 96) & _WIDE else 32
        if not (0 < groups <= _MOST_GROUPS and 32 <= width <= 1024):
            return False
        if (
            2 * ext.reserved_blocks > ext.blocks
            or field(raw, 12) | field(raw, 344) << 32 > ext.blocks
        ):
            return False
        # The backup is on its way while the rest is read.
        backup = (first + per_group) * ext.block_size
        os.posix_fadvise(descriptor, backup, 1024, os.POSIX_FADV_WILLNEED)
        if not _counts_fit(raw, read(first + 1, groups * width), width):
            return False
        if not _journal_is_empty(raw, read):
            return False
        return groups == 1 or _backup_agrees(raw, read(first + per_group, 1024))


def _journal_is_empty(raw: bytes, read: block.Reader) -> bool:
    """`read` takes a block's number."""
    if not field(raw, 92) & _HAS_JOURNAL:
        return not field(raw, 224)
    # The superblock keeps a copy of the journal's block map.
    node = raw[268:328]
    if node[:2] == _EXTENT_MAGIC and field(node, 6, 2):
        node = read(field(node, 16, 6), 24)
    start = field(node, 0)
    if node[:2] == _EXTENT_MAGIC:
        start = field(node, 20) | field(node, 18, 2) << 32
    journal = read(start, 36)
    return journal[:4] == _JOURNAL_MAGIC and journal[28:] == bytes(8)  # Its start and errno.


def _is_usual(raw: bytes) -> bool:
    """Nothing that e2fsck corrects in passing, and no layout that this module does not know."""
    compatible, flags = field(raw, 92), field(raw, 352)
    room = max(field(raw, 88, 2) - 128, 0)
    extra_sizes = struct.unpack_from("<2H", raw, 348) if room else ()
    quota_inodes = (field(raw, at) for at in (576, 580, 620))
    return bool(
        field(raw, 32)
        and field(raw, 76) <= 1  # The revision.
        and max(field(raw, 16), field(raw, 84)) <= field(raw, 0)  # Free inodes, and the first.
        and all(size % 4 == 0 and size <= room for size in extra_sizes)
        and all(inode in (0, 3, 4) or 11 <= inode <= field(raw, 0) for inode in quota_inodes)
        and (field(raw, 96) & _EXTENTS or not field(raw, 96) & _WIDE)
        and (compatible & _RESIZE_INODE or not field(raw, 206, 2))
        and any(raw[104:120])  # The UUID.
        and not any(raw[208:224] + raw[228:232])  # A journal on another device.
        and max(field(raw, 44), field(raw, 48)) <= time.time()
        and not flags & 0x4  # For test code only.
        and (flags & 0x3 or not compatible & _DIR_INDEX)  # Whether the hash's chars are signed.
        and not compatible & _SPARSE_SUPER2
        and not field(raw, 96) & (_META_BG | _MMP)
        and (field(raw, 224) or not compatible & _HAS_JOURNAL)
    )


def _counts_fit(raw: bytes, table: bytes, width: int) -> bool:
    blocks, inodes = field(raw, 32), field(raw, 40)
    if len(table) % width:
        return False
    # The high halves of the counts are for the largest groups only.
    layout = f"<12x3H10xH14xQ{width - 52}x" if width >= 64 else f"<12x3H10xH0s{width - 30}x"
    for free_blocks, free_inodes, folders, unused, high in struct.iter_unpack(layout, table):
        if high or free_blocks > blocks or folders > inodes or not unused <= free_inodes <= inodes:
            return False
    return True


def _backup_agrees(raw: bytes, backup: bytes) -> bool:
    return (
        backup[56:58] == EXT_MAGIC
        and all(raw[at:end] == backup[at:end] for at, end in ((0, 8), (104, 120), (336, 340)))
        and not any(
            (field(raw, 92 + 4 * n) ^ field(backup, 92 + 4 * n)) & ~ignored
            for n, ignored in enumerate(_SET_BY_THE_KERNEL)
        )
    )

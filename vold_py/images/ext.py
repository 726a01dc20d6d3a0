"""Just enough of ext2, 3 and 4 to tell which blocks are in use, and by which file."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from vold_py.filesystems.superblocks import EXT_MAGIC, field
from vold_py.images.data import Data
from vold_py.images.ranges import Range

_META_BG, _64BIT, _BIGALLOC = 0x10, 0x80, 0x200
_INODE_UNINIT, _BLOCK_UNINIT = 0x1, 0x2
_EXTENTS, _INLINE = 0x80000, 0x10000000
_EXTENT_MAGIC = b"\x0a\xf3"
_RESIZE_INODE, _DOUBLE_INDIRECT = 7, 92
_MOST_GROUPS = 1 << 17
_MOST_MAP_BLOCKS = 4096


class Group(NamedTuple):
    blocks: Range
    block_bitmap: int
    inode_bitmap: int
    inode_table: int
    free_blocks: int
    flags: int


class Ext:
    def __init__(self, data: Data, raw: bytes) -> None:
        self.data = data
        self.superblock = raw
        self.block_size = 1024 << field(raw, 24)
        wide = field(raw, 96) & _64BIT
        self._blocks = field(raw, 4) | (field(raw, 336) << 32 if wide else 0)
        self._first, self._per_group = field(raw, 20), field(raw, 32)
        self._inodes_per_group = field(raw, 40)
        self._inode_size = field(raw, 88, 2) or 128
        self._row_size = field(raw, 254, 2) if wide else 32
        self._count = -((self._first - self._blocks) // max(self._per_group, 1))
        self.groups: list[Group] = []

    @staticmethod
    def of(data: Data) -> "Ext | None":
        """None if it is not ext, or is laid out in a way that no phone's is."""
        raw = data.read(1024, 1024)
        if raw[56:58] != EXT_MAGIC or field(raw, 24) > 6:
            return None
        ext = Ext(data, raw)
        bits = 8 * ext.block_size
        sane = 0 < ext._per_group <= bits and 0 < ext._inodes_per_group <= bits
        sane = sane and 32 <= ext._row_size <= 1024 and 128 <= ext._inode_size <= 4096
        if not (sane and 0 < ext._count <= _MOST_GROUPS):
            return None
        if field(raw, 96) & _META_BG or field(raw, 100) & _BIGALLOC:
            return None
        ext.groups = list(ext._groups())
        return ext

    def _groups(self) -> Iterator[Group]:
        size = self._row_size
        table = self.data.read((self._first + 1) * self.block_size, self._count * size)
        for index in range(self._count):
            row = table[index * size : (index + 1) * size]
            places = [field(row, at) | field(row, at + 32) << 32 for at in (0, 4, 8)]
            start = self._first + index * self._per_group
            blocks = start, min(start + self._per_group, self._blocks)
            free = field(row, 12, 2) | field(row, 44, 2) << 16
            yield Group(blocks, places[0], places[1], places[2], free, field(row, 18, 2))

    def block(self, number: int) -> bytes:
        return self.data.read(number * self.block_size, self.block_size)

    def used_blocks(self, group: Group) -> int | None:
        """A bit for each of its blocks. None if the group has never been used."""
        if group.flags & _BLOCK_UNINIT:
            return None
        return int.from_bytes(self.block(group.block_bitmap), "little")

    def bookkeeping(self) -> Iterator[Range]:
        """Blocks that count as used, though mkfs may leave them unwritten."""
        tables = -(-self._count * self._row_size // self.block_size)
        backup = 1 + tables + field(self.superblock, 206, 2)
        inodes = -(-self._inodes_per_group * self._inode_size // self.block_size)
        sparse = field(self.superblock, 100) & 1
        powers = {base**power for base in (3, 5, 7) for power in range(12)}
        for index, group in enumerate(self.groups):
            if not (index and sparse) or index in powers:
                yield group.blocks[0], group.blocks[0] + backup
            yield group.block_bitmap, group.block_bitmap + 1
            yield group.inode_bitmap, group.inode_bitmap + 1
            yield group.inode_table, group.inode_table + inodes
        if growth := field(self.inode(_RESIZE_INODE), _DOUBLE_INDIRECT):
            yield growth, growth + 1
        if journal := field(self.superblock, 224):
            yield from self.blocks_of(self.inode(journal))

    def inode(self, number: int) -> bytes:
        group, index = divmod(number - 1, self._inodes_per_group)
        if group >= len(self.groups):
            return b""
        table = self.groups[group].inode_table * self.block_size
        return self.data.read(table + index * self._inode_size, self._inode_size)

    def inodes(self) -> Iterator[int]:
        """The root, and every other file and directory."""
        first = field(self.superblock, 84) or 11
        for index, group in enumerate(self.groups):
            if not group.flags & _INODE_UNINIT:
                bitmap = self.block(group.inode_bitmap)[: self._inodes_per_group // 8]
                for at, byte in enumerate(bitmap):
                    base = index * self._inodes_per_group + 8 * at + 1
                    used = (base + bit for bit in range(byte.bit_length()) if byte >> bit & 1)
                    yield from (number for number in used if number == 2 or number >= first)

    def blocks_of(self, inode: bytes, *, reserved: bool = True) -> Iterator[Range]:
        """The blocks that hold a file's bytes, and without extents its map too.

        `reserved` are those that fallocate has set aside, which read as zeros whatever they hold.
        """
        flags, root = field(inode, 32), inode[40:100]
        if flags & _INLINE or not field(inode, 28) or len(root) < 60:
            return
        if flags & _EXTENTS:
            yield from self._extents(root, reserved)
        elif field(inode, 0, 2) >> 12 != 0o12 or field(inode, 4) >= len(root):
            yield from self._indirect(root)

    def _extents(self, root: bytes, reserved: bool) -> Iterator[Range]:
        nodes = [root]
        for _ in range(_MOST_MAP_BLOCKS):
            if not nodes or not (node := nodes.pop()).startswith(_EXTENT_MAGIC):
                return
            for at in range(12, min(12 + 12 * field(node, 2, 2), len(node) - 11), 12):
                if field(node, 6, 2):
                    nodes.append(self.block(field(node, at + 4, 6)))
                else:
                    count, high, low = struct.unpack_from("<HHI", node, at + 4)
                    start = high << 32 | low
                    if reserved or count <= 0x8000:
                        yield start, start + (count - 0x8000 if count > 0x8000 else count)

    def _indirect(self, root: bytes) -> Iterator[Range]:
        pending = [(field(root, 4 * n), max(n - 11, 0)) for n in range(15)]
        maps = 0
        while pending and maps < _MOST_MAP_BLOCKS:
            number, depth = pending.pop()
            if number:
                yield number, number + 1
                if depth:
                    node, maps = self.block(number), maps + 1
                    pending += [(field(node, at), depth - 1) for at in range(0, len(node), 4)]

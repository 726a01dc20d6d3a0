"""A look into an ext or erofs filesystem that is not mounted, without privileges.

Only what a fresh image or a journal needs is read. Whatever is odd or damaged reads as empty.
"""

import stat
from collections.abc import Iterator
from typing import NamedTuple

from vold_py.filesystems.superblocks import EXT_MAGIC, field
from vold_py.kernel.block import Reader

_EROFS_MAGIC = b"\xe2\xe1\xf5\xe0"
_EXTENT_MAGIC = b"\x0a\xf3"
_JOURNAL_MAGIC = b"\xc0\x3b\x39\x98"
_MOST_BLOCKS = 16
_EXT_ROOT, _DIRECTORY = 2, 2
_EROFS_PLAIN, _EROFS_INLINE = 0, 2


class Name(NamedTuple):
    inode: int
    is_directory: bool


class _Ext:
    def __init__(self, read: Reader, superblock: bytes) -> None:
        self._read, self._super = read, superblock
        self._block = 1024 << min(field(superblock, 24), 6)
        self.root = _EXT_ROOT

    def _inode(self, number: int) -> bytes:
        raw = self._super
        group, index = divmod(number - 1, field(raw, 40) or 1)
        width = field(raw, 254, 2) if field(raw, 96) & 0x80 else 32
        first = (1024 // self._block + 1) * self._block
        descriptor = self._read(first + max(group, 0) * width, min(width, 64))
        table = field(descriptor, 8) | field(descriptor, 40) << 32
        return self._read(table * self._block + index * (field(raw, 88, 2) or 128), 128)

    def blocks(self, number: int, most: int) -> Iterator[bytes]:
        """The first blocks of a file."""
        node = self._inode(number)[40:100]
        if not node.startswith(_EXTENT_MAGIC):
            found = [field(node, at) for at in range(0, 48, 4)]
        else:
            for _ in range(min(field(node, 6, 2), 5)):
                below = field(node, 16) | field(node, 20, 2) << 32
                node = self._read(below * self._block, 12 + 12 * most)
            found = [
                (field(node, at + 8) | field(node, at + 6, 2) << 32) + n
                for at in range(12, 12 + 12 * min(field(node, 2, 2), most), 12)
                for n in range(min(field(node, at + 4, 2), most))
            ]
        return (self._read(each * self._block, self._block) for each in found[:most] if each)

    def names(self, number: int) -> Iterator[tuple[bytes, Name]]:
        for data in self.blocks(number, _MOST_BLOCKS):
            at = 0
            while (length := field(data, at + 4, 2)) >= 12:
                if inode := field(data, at):
                    name = data[at + 8 : at + 8 + field(data, at + 6, 1)]
                    yield name, Name(inode, field(data, at + 7, 1) == _DIRECTORY)
                at += length


class _Erofs:
    def __init__(self, read: Reader, superblock: bytes) -> None:
        self._read = read
        self._block = 1 << min(field(superblock, 12, 1), 16)
        self._inodes = field(superblock, 40) * self._block
        self.root = field(superblock, 14, 2)

    def _blocks(self, number: int) -> Iterator[bytes]:
        start = self._inodes + 32 * number
        inode = self._read(start, 64)
        extended, layout = field(inode, 0, 1) & 1, field(inode, 0, 1) >> 1 & 7
        if layout not in (_EROFS_PLAIN, _EROFS_INLINE) or not stat.S_ISDIR(field(inode, 4, 2)):
            return
        size, attributes = field(inode, 8), field(inode, 2, 2)
        tail = start + (64 if extended else 32) + (8 + 4 * attributes if attributes else 0)
        for at in range(0, min(size, _MOST_BLOCKS * self._block), self._block):
            inline = layout == _EROFS_INLINE and size - at < self._block
            offset = tail if inline else field(inode, 16) * self._block + at
            yield self._read(offset, min(size - at, self._block))

    def names(self, number: int) -> Iterator[tuple[bytes, Name]]:
        for data in self._blocks(number):
            rows = range(0, min(field(data, 8, 2), len(data)), 12)
            starts = [field(data, at + 8, 2) for at in rows]
            for at, start, end in zip(rows, starts, [*starts[1:], len(data)], strict=False):
                name = Name(field(data, at, 8), field(data, at + 10, 1) == _DIRECTORY)
                yield data[start:end].partition(b"\0")[0], name


def listing(read: Reader, folder: bytes = b"") -> dict[bytes, Name]:
    """The root directory, or a directory in it. Empty for any other type of filesystem."""
    raw = read(1024, 1024)
    if raw.startswith(_EROFS_MAGIC):
        tree: _Ext | _Erofs = _Erofs(read, raw)
    elif raw[56:58] == EXT_MAGIC:
        tree = _Ext(read, raw)
    else:
        return {}
    top = dict(tree.names(tree.root))
    if not folder:
        return top
    inner = top.get(folder)
    return dict(tree.names(inner.inode)) if inner and inner.is_directory else {}


def ext_has_files(read: Reader) -> bool:
    """Of an ext filesystem that has lost its superblock, and has the usual geometry."""
    usual = bytearray(1024)
    usual[24], usual[41], usual[89] = 2, 0x20, 1  # Blocks of 4096, 8192 inodes of 256 a group.
    names = {name for name, _ in _Ext(read, bytes(usual)).names(_EXT_ROOT)}
    return b"." in names and not names <= {b".", b"..", b"lost+found"}


def journal_is_idle(read: Reader) -> bool:
    """Whether an ext filesystem has no journal, or one with nothing to replay and no error."""
    raw = read(1024, 1024)
    if not field(raw, 92) & 0x4:
        return True
    if not field(raw, 224):  # It is on another device, and that keeps its own flag.
        return not field(raw, 96) & 0x4
    header = next(_Ext(read, raw).blocks(field(raw, 224), 1), b"")
    return header.startswith(_JOURNAL_MAGIC) and not field(header, 28, 8)

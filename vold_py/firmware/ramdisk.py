"""A ramdisk's files. As for the kernel, it is any run of cpio archives, each compressed or not."""

import re
import stat
from collections.abc import Callable, Iterable
from typing import Protocol

from vold_py.errors import MediaError
from vold_py.filesystems.superblocks import field
from vold_py.fstab.model import normal_path
from vold_py.fstab.text import MAX_BYTES

MAX_SIZE = 512 << 20
"""Of one ramdisk, unpacked."""
MAX_ARCHIVES = 64
MAX_FILES = 100_000

_CPIO = (b"070701", b"070702")
_CPIO_HEADER = re.compile(rb"07070[12][0-9a-fA-F]{104}")
_CPIO_HEADER_SIZE = 110
_MEDIATEK = b"\x88\x16\x88\x58"
_GZIP = b"\x1f\x8b\x08"
_LZ4_LEGACY = b"\x02\x21\x4c\x18"
_LZ4_BLOCK = 8 << 20
_PADDING = re.compile(rb"\0*")
_TOO_LARGE = f"it unpacks to more than the limit of {MAX_SIZE >> 20} MiB"


class _Decompressor(Protocol):
    @property
    def eof(self) -> bool: ...
    @property
    def unused_data(self) -> bytes: ...
    def decompress(self, data: bytes, max_length: int, /) -> bytes: ...


def files(ramdisks: Iterable[bytes], wanted: Callable[[str], object]) -> dict[str, bytes]:
    """The wanted files by absolute path. A later one replaces an earlier one."""
    archive = _Archives(wanted)
    for ramdisk in ramdisks:
        archive.add(ramdisk)
    for path, target in archive.links.items():
        if target in archive.found:
            archive.found[path] = archive.found[target]
    return archive.found


class _Archives:
    def __init__(self, wanted: Callable[[str], object]) -> None:
        self.found: dict[str, bytes] = {}
        self.links: dict[str, str] = {}
        self._wanted = wanted
        self._count = 0

    def add(self, data: bytes) -> None:
        room = MAX_SIZE
        for _ in range(MAX_ARCHIVES):
            data = data[_after_padding(data, 0) :]
            if not data:
                return
            if data.startswith(_MEDIATEK):
                data = data[512 : 512 + field(data, 4)]
            elif data.startswith(_CPIO):
                data = data[self._read_archives(data) :]
            else:
                plain, data = _decompress(data, room)
                room -= len(plain)
                if self._read_archives(plain) < len(plain):
                    raise MediaError("it holds something other than a cpio archive")
        raise MediaError(f"it has more than the limit of {MAX_ARCHIVES} archives")

    def _read_archives(self, data: bytes) -> int:
        """Returns where the last one ends."""
        position = _after_padding(data, 0)
        while data.startswith(_CPIO, position):
            position = _after_padding(data, self._read_archive(data, position))
        return position

    def _read_archive(self, data: bytes, start: int) -> int:
        position = start
        awaiting_content: dict[int, list[str]] = {}
        while True:
            if not _CPIO_HEADER.match(data, position):
                raise MediaError("its cpio archive is damaged or truncated")
            self._count += 1
            if self._count > MAX_FILES:
                raise MediaError(f"it has more than the limit of {MAX_FILES} files")
            inode, mode, links, size, name_size = (
                int(data[position + at : position + at + 8], 16) for at in (6, 14, 38, 54, 94)
            )
            position += _CPIO_HEADER_SIZE
            name = data[position : position + min(name_size, 4096)].partition(b"\0")[0]
            position += name_size + (start - position - name_size) % 4
            if name == b"TRAILER!!!":
                return min(position, len(data))
            path = normal_path(name.decode(errors="replace"))
            paths = [path] if self._wanted(path) else []
            if stat.S_ISREG(mode) and links > 1:  # Only the last hard link has the content.
                paths = awaiting_content[inode] = awaiting_content.get(inode, []) + paths
            for each in paths:
                self._keep(each, mode, data[position : position + min(size, MAX_BYTES + 1)])
            position += size + -size % 4

    def _keep(self, path: str, mode: int, content: bytes) -> None:
        self.found.pop(path, None)
        self.links.pop(path, None)
        if stat.S_ISREG(mode):
            self.found[path] = content
        elif stat.S_ISLNK(mode):
            target = content.decode(errors="replace")
            self.links[path] = normal_path(target if target[:1] == "/" else f"{path}/../{target}")


def _after_padding(data: bytes, position: int) -> int:
    padding = _PADDING.match(data, position)
    return padding.end() if padding else position


def _decompress(data: bytes, room: int) -> tuple[bytes, bytes]:
    """The first stream's content, and what follows the stream."""
    if data.startswith(_LZ4_LEGACY):
        return _lz4_legacy(data, room)
    if data.startswith(b"\x28\xb5\x2f\xfd"):
        return _zstd(data, room)
    decompressor, damage = _decompressor_for(data)
    try:
        plain = decompressor.decompress(data, room + 1)
    except damage as error:
        raise MediaError(f"it is damaged: {error}") from None
    if len(plain) > room:
        raise MediaError(_TOO_LARGE)
    if not decompressor.eof:
        raise MediaError("it is truncated")
    return plain, decompressor.unused_data or b""


def _decompressor_for(data: bytes) -> tuple[_Decompressor, type[Exception]]:
    if data.startswith(_GZIP):
        import zlib

        return zlib.decompressobj(31), zlib.error
    if data.startswith((b"\xfd7zXZ\0", b"\x5d\0\0")):
        import lzma

        return lzma.LZMADecompressor(memlimit=MAX_SIZE), lzma.LZMAError
    if data.startswith(b"BZh"):
        import bz2

        return bz2.BZ2Decompressor(), OSError
    if data.startswith(b"\x04\x22\x4d\x18"):
        import lz4.frame

        return lz4.frame.LZ4FrameDecompressor(), RuntimeError
    raise MediaError(f"its compression is unknown (it starts with {data[:4].hex(' ')})")


def _zstd(data: bytes, room: int) -> tuple[bytes, bytes]:
    """This decompressor takes no limit, so it is fed a little at a time."""
    import zstandard

    decompressor, plain, step = zstandard.ZstdDecompressor().decompressobj(), bytearray(), 1024
    for position in range(0, len(data), step):
        try:
            plain += decompressor.decompress(data[position : position + step])
        except zstandard.ZstdError as error:
            raise MediaError(f"it is damaged: {error}") from None
        if len(plain) > room:
            raise MediaError(_TOO_LARGE)
        if decompressor.eof:
            return bytes(plain), decompressor.unused_data + data[position + step :]
    raise MediaError("it is truncated")


def _lz4_legacy(data: bytes, room: int) -> tuple[bytes, bytes]:
    """Blocks, each after its size. Nothing marks the end but what cannot be a block."""
    import lz4.block

    blocks, position, total = [], len(_LZ4_LEGACY), 0
    while size := field(data, position):
        if data.startswith((_LZ4_LEGACY, *_CPIO), position):
            break
        if size == total and not data[position + 4 : position + 8].strip(b"\0"):
            position += 4  # The kernel's build appends the unpacked size.
            break
        try:
            block = data[position + 4 : position + 4 + size]
            blocks.append(lz4.block.decompress(block, uncompressed_size=_LZ4_BLOCK))
        except lz4.block.LZ4BlockError:
            if blocks and (size > 2 * _LZ4_BLOCK or data.startswith(_GZIP, position)):
                break
            raise MediaError("its LZ4 data is damaged or truncated") from None
        position += 4 + size
        total += len(blocks[-1])
        if total > room:
            raise MediaError(_TOO_LARGE)
    return b"".join(blocks), data[position:]

"""An LZ4 frame read in place, which works if its blocks stand alone, as Samsung's do."""

from vold_py.filesystems.superblocks import field
from vold_py.images import decoders
from vold_py.images.checked import Checked
from vold_py.images.data import Data, Later, damaged, truncated
from vold_py.images.packed import Packed, Unit

_INDEPENDENT, _BLOCK_SUMS, _SIZED, _CONTENT_SUM, _DICTIONARY = 0x20, 0x10, 0x08, 0x04, 0x01
_PLAIN = 1 << 31
_MOST_BLOCKS = 1 << 18


def in_place(source: Data, origin: str, stream: Data) -> Data:
    """`stream` is the same bytes the slow way, for any other frame and for the checksums."""
    return Later(lambda: _indexed(source, origin, stream) or stream, [source], None, stream.head)


def _indexed(source: Data, origin: str, stream: Data) -> Data | None:
    stream.head(1)  # The library checks the header.
    header = source.head(14)
    flags, block_size = header[4], 1 << (8 + 2 * (header[5] >> 4 & 7))
    if flags & (_INDEPENDENT | _DICTIONARY) != _INDEPENDENT:
        return None
    units: list[Unit] = []
    at = 15 if flags & _SIZED else 7
    while word := field(source.read(at, 4), 0):
        stored = word & ~_PLAIN
        if stored > block_size:
            raise damaged(origin, f"the LZ4 block at byte {at} is too long")
        if len(units) == _MOST_BLOCKS:
            return None
        units.append(Unit(at + 4, stored, block_size, word & _PLAIN, b""))
        at += 4 + stored + (4 if flags & _BLOCK_SUMS else 0)
    end = at + (8 if flags & _CONTENT_SUM else 4)
    if end > source.size:
        raise truncated(origin, "its LZ4 stream has no end")
    if end < source.size or not units:
        return None
    # No block says what it unpacks to. All but the last are full if the total says so.
    last = units.pop()
    units.append(
        last._replace(size=len(_block(source.read(last.offset, last.stored), last, origin)))
    )
    packed = Packed(source, units, unpack, origin)
    if not flags & _SIZED:
        return packed if stream.size == packed.size else None
    if field(header, 6, 8) != packed.size:
        return None
    if not flags & (_BLOCK_SUMS | _CONTENT_SUM):
        return packed
    return Checked(packed, origin, "xxHash", lambda: stream.size == packed.size, packed.size)


def _block(stored: bytes, unit: Unit, origin: str) -> bytes:
    if unit.kind == _PLAIN:
        return stored
    block = decoders.library("lz4.block")
    try:
        return bytes(block.decompress(stored, uncompressed_size=unit.size))
    except (block.LZ4BlockError, ValueError):
        raise damaged(origin, f"the LZ4 block at byte {unit.offset} is wrong") from None


def unpack(stored: bytes, unit: Unit, origin: str) -> bytes:
    content = _block(stored, unit, origin)
    if len(content) != unit.size:
        raise damaged(origin, f"the LZ4 block at byte {unit.offset} is short")
    return content

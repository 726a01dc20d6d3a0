"""zip and zip64. A stored member is read in place, and any other is a stream."""

import itertools
import struct
import zlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

from vold_py.errors import MediaError, UnsupportedError
from vold_py.images import decoders
from vold_py.images.checked import Checked, crc32
from vold_py.images.containers import Member, Reader
from vold_py.images.data import Data, broken, damaged, truncated
from vold_py.images.spool import Spool
from vold_py.images.stream import Stream

if TYPE_CHECKING:
    from zipfile import ZipInfo

_MAGIC = b"PK\3\4"
_LOCAL = struct.Struct("<4s22xHH")
_STORED, _LZMA = 0, 14
_CODECS = {8: "deflate", 12: "bzip2", _LZMA: "xz", 93: "zstd", 95: "xz"}
_ENCRYPTED, _UTF8 = 0x1, 0x800


def holds(start: bytes) -> bool:
    return start.startswith((_MAGIC, b"PK\5\6"))


def members(archive: Member, spool: Spool) -> Iterator[Member]:
    import zipfile

    data, origin = archive.data.loaded(), archive.origin
    try:
        listing = zipfile.ZipFile(Reader(data, origin)).infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError, OSError, struct.error) as error:
        _, found, record = data.read(max(data.size - 66000, 0), 66000).rpartition(b"PK\5\6")
        if not found or len(record) < 18:
            raise truncated(origin, "the zip's directory, at its end, is missing") from None
        raise damaged(origin, f"its directory is wrong ({error})") from None
    # Cut short, an archive may end with one of its members, whose directory is then the one found.
    if listing and min(row.header_offset for row in listing) > 0:
        raise truncated(origin, "the zip's directory, at its end, is missing")
    for row in listing:
        is_link = row.external_attr >> 28 == 0o12
        if not (row.filename.endswith("/") or is_link):
            path = row.filename.replace("\\", "/")
            yield Member(path, f"{origin}/{path}", _content(data, row, f"{origin}/{path}", spool))


def _content(archive: Data, row: "ZipInfo", origin: str, spool: Spool) -> Data:
    name = row.orig_filename.encode("utf-8" if row.flag_bits & _UTF8 else "cp437")
    local = archive.read(max(row.header_offset, 0), _LOCAL.size + len(name))
    if row.header_offset < 0 or not local.startswith(_MAGIC) or local[_LOCAL.size :] != name:
        raise damaged(origin, "it is not where the zip's directory says")
    if row.flag_bits & _ENCRYPTED:
        raise MediaError(f"{origin} is encrypted", hint="unzip it with its password first")
    _, name_size, extra_size = _LOCAL.unpack_from(local)
    start = row.header_offset + _LOCAL.size + name_size + extra_size
    if start + row.compress_size > archive.size:
        raise truncated(origin)
    stored = archive.cut(start, row.compress_size)
    if row.compress_type == _STORED:
        if row.file_size != row.compress_size:
            raise damaged(origin, "its two sizes differ")
        return Checked(stored, origin, "CRC-32", lambda: crc32(stored) == row.CRC, stored.size)
    if row.compress_type not in _CODECS:
        message = f"{origin} is packed by zip method {row.compress_type}, which is not supported"
        return broken(UnsupportedError(message, hint="unzip it first"))

    def unpack(chunks: Iterator[bytes]) -> Iterator[bytes]:
        if row.compress_type == _LZMA:  # Give it the header of a .lzma file.
            first = next(chunks, b"")
            size = b"\xff" * 8 if row.flag_bits & 2 else row.file_size.to_bytes(8, "little")
            chunks = itertools.chain([first[4:9] + size + first[9:]], chunks)
        value = 0
        for chunk in decoders.unpack(_CODECS[row.compress_type], origin, chunks):
            value = zlib.crc32(chunk, value)
            yield chunk
        if value != row.CRC:
            raise damaged(origin, "its CRC-32 is wrong")

    return Stream(stored, unpack, origin, spool, row.file_size)

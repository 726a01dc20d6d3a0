"""One compressed file: gzip, xz, bzip2, zstd, LZ4 or Brotli, which has only its name to go by."""

import functools
import re

from vold_py.images import decoders
from vold_py.images.containers import Member, lz4
from vold_py.images.spool import Spool, Stream

_MAGICS = {
    "gzip": (b"\x1f\x8b\x08",),
    "xz": (b"\xfd7zXZ\0",),
    "bzip2": tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)),
    "zstd": (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"),  # pzstd starts with a frame to skip.
    "lz4": (b"\x04\x22\x4d\x18",),
}
SUFFIX = re.compile(r"\.(gz|xz|bz2|zstd?|lz4|br)$", re.I)


def codec_of(start: bytes, name: str = "") -> str | None:
    by_name = "brotli" if name.lower().endswith(".br") else None
    return next((codec for codec, magic in _MAGICS.items() if start.startswith(magic)), by_name)


def unwrap(member: Member, start: bytes, spool: Spool) -> Member | None:
    codec = codec_of(start, member.name)
    if codec is None:
        return None
    origin, source = member.origin, member.data
    stream = Stream(source, functools.partial(decoders.unpack, codec, origin), origin, spool)
    data = lz4.in_place(source, origin, stream) if codec == "lz4" and source.at_random else stream
    return Member(SUFFIX.sub("", member.path), origin, data)

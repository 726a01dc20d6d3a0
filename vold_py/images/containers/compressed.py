"""One compressed file: gzip, xz, bzip2, zstd, LZ4 or Brotli, which has only its name to go by."""

import functools
import re

from vold_py.images import decoders, magics
from vold_py.images.containers import Member, lz4
from vold_py.images.spool import Spool
from vold_py.images.stream import Stream

SUFFIX = re.compile(r"\.(gz|xz|bz2|zstd?|lz4|br)$", re.I)


def unwrap(member: Member, start: bytes, spool: Spool) -> Member | None:
    codec = magics.codec_of(start) or ("brotli" if member.name.lower().endswith(".br") else None)
    if codec is None:
        return None
    origin, source = member.origin, member.data
    stream = Stream(source, functools.partial(decoders.unpack, codec, origin), origin, spool)
    data = lz4.in_place(source, origin, stream) if codec == "lz4" and source.at_random else stream
    return Member(SUFFIX.sub("", member.path), origin, data)

"""When a file was made, which statx(2) tells and Python's stat does not."""

import ctypes
import os
import struct

_AT_FDCWD = -100
_STATX_BTIME = 0x800
_BTIME_OFFSET = 80


def birth_ns(path: str) -> int | None:
    """None if the filesystem, or the C library, does not say."""
    statx = getattr(ctypes.CDLL(None), "statx", None)
    answer = ctypes.create_string_buffer(256)
    if statx is None or statx(_AT_FDCWD, os.fsencode(path), 0, _STATX_BTIME, answer):
        return None
    if not struct.unpack_from("=I", answer.raw)[0] & _STATX_BTIME:
        return None
    seconds, nanoseconds = struct.unpack_from("=qI", answer.raw, _BTIME_OFFSET)
    return int(seconds * 10**9 + nanoseconds)

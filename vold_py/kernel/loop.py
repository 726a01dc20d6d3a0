"""The loop driver's ioctls, from <linux/loop.h>."""

import fcntl
import os
import struct
from typing import NamedTuple

LOOP_MAJOR = 7
LO_FLAGS_READ_ONLY = 1
LO_FLAGS_AUTOCLEAR = 4
_LOOP_CLR_FD = 0x4C01
_LOOP_GET_STATUS64 = 0x4C05
_LOOP_CONFIGURE = 0x4C0A
_LOOP_CTL_ADD = 0x4C80
_LOOP_CTL_REMOVE = 0x4C81
_INFO = struct.Struct("=5Q4I64s64s32s2Q")


class LoopStatus(NamedTuple):
    file_dev: int
    file_inode: int
    offset: int
    size_limit: int
    flags: int


def _control(request: int, number: int) -> None:
    with open("/dev/loop-control", "rb", buffering=0) as control:
        fcntl.ioctl(control, request, number)


def add(number: int) -> None:
    _control(_LOOP_CTL_ADD, number)


def remove(number: int) -> None:
    _control(_LOOP_CTL_REMOVE, number)


def configure(loop: int, backing: int, name: str, *, offset: int, size: int, flags: int) -> None:
    """Bind the open file `backing` to the open device `loop`; EBUSY if that is taken."""
    short_name = os.fsencode(name)[:63]
    info = _INFO.pack(0, 0, 0, offset, size, 0, 0, 0, flags, short_name, b"", b"", 0, 0)
    fcntl.ioctl(loop, _LOOP_CONFIGURE, struct.pack("=II", backing, 0) + info + bytes(64))


def clear(loop: int) -> None:
    fcntl.ioctl(loop, _LOOP_CLR_FD)


def status(loop: int) -> LoopStatus:
    """ENXIO if nothing is bound."""
    fields = _INFO.unpack(fcntl.ioctl(loop, _LOOP_GET_STATUS64, bytes(_INFO.size)))
    return LoopStatus(fields[0], fields[1], fields[3], fields[4], fields[8])

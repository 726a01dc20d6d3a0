"""The loop driver's ioctls, from <linux/loop.h>."""

import fcntl
import os
import struct
from typing import NamedTuple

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
    file_rdev: int
    offset: int
    size_limit: int
    flags: int
    name: bytes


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


def lock_range(backing: int, *, offset: int, size: int, exclusive: bool) -> None:
    """Lock bytes of an open file for as long as anyone, a loop device included, has it open.

    Raises BlockingIOError if another lock is in the way.
    """
    kind = fcntl.F_WRLCK if exclusive else fcntl.F_RDLCK
    fcntl.fcntl(backing, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", kind, 0, offset, size, 0))


def clear(loop: int) -> None:
    fcntl.ioctl(loop, _LOOP_CLR_FD)


def status(loop: int) -> LoopStatus:
    """ENXIO if nothing is bound."""
    fields = _INFO.unpack(fcntl.ioctl(loop, _LOOP_GET_STATUS64, bytes(_INFO.size)))
    return LoopStatus._make((*fields[:5], fields[8], fields[9].rstrip(b"\0")))

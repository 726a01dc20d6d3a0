"""fanotify and inotify. Each group is a descriptor that turns readable, and never blocks."""

import contextlib
import ctypes
import os
import struct
from collections.abc import Iterator
from ctypes import c_char_p, c_int, c_uint, c_uint32, c_uint64

from vold_py.kernel.syscalls import checked

# Both interfaces give these the same values.
MODIFY = 0x2
CLOSE_WRITE = 0x8
ENTRY_CHANGES = 0x4 | 0x40 | 0x80 | 0x100 | 0x200
"""Attributes, both ends of a rename, creation and deletion."""

FAN_ONDIR = 0x40000000
_FAN_CLOEXEC, _FAN_NONBLOCK, _FAN_REPORT_FID = 0x1, 0x2, 0x200
_FAN_MARK_ADD, _FAN_MARK_REMOVE, _FAN_MARK_FLUSH, _FAN_MARK_FILESYSTEM = 0x1, 0x2, 0x80, 0x100
_FAN_EVENT = struct.Struct("=I4xQi4x")
_AT_FDCWD = -100
_READ_SIZE = 1 << 20
_FILES_AT_ONCE = 64

_libc = ctypes.CDLL(None, use_errno=True)
_libc.fanotify_init.argtypes = (c_uint, c_uint)
_libc.fanotify_mark.argtypes = (c_int, c_uint, c_uint64, c_int, c_char_p)
_libc.inotify_init1.argtypes = (c_int,)
_libc.inotify_add_watch.argtypes = (c_int, c_char_p, c_uint32)


def fanotify_group(*, by_handle: bool) -> int:
    """With `by_handle`, an event holds no open file, and may also tell of a directory's entries."""
    flags = _FAN_CLOEXEC | _FAN_NONBLOCK | (_FAN_REPORT_FID if by_handle else 0)
    opening = os.O_RDONLY | os.O_CLOEXEC | os.O_NONBLOCK | os.O_LARGEFILE
    return checked(_libc.fanotify_init(flags, opening), "fanotify")


def _mark(group: int, flags: int, mask: int, path: bytes | None) -> None:
    flags |= _FAN_MARK_FILESYSTEM
    checked(_libc.fanotify_mark(group, flags, mask, _AT_FDCWD, path), "fanotify")


def mark_filesystem(group: int, path: str, mask: int) -> None:
    """Hear of the filesystem that holds `path`, through any mount in any namespace."""
    _mark(group, _FAN_MARK_ADD, mask, os.fsencode(path))


def unmark_filesystem(group: int, path: str, mask: int) -> None:
    _mark(group, _FAN_MARK_REMOVE, mask, os.fsencode(path))


def unmark_all(group: int) -> None:
    _mark(group, _FAN_MARK_FLUSH, 0, None)


def fanotify_events(group: int, *, by_handle: bool) -> Iterator[tuple[int, int]]:
    """Each mask, and the open file that the caller must close, or -1. One read's worth."""
    try:
        data = os.read(group, _READ_SIZE if by_handle else _FILES_AT_ONCE * _FAN_EVENT.size)
    except BlockingIOError:
        return
    position = 0
    while position < len(data):
        length, mask, file = _FAN_EVENT.unpack_from(data, position)
        yield mask, file
        position += length


def inotify_group() -> int:
    return checked(_libc.inotify_init1(os.O_CLOEXEC | os.O_NONBLOCK), "inotify")


def inotify_watch(group: int, path: str, mask: int) -> None:
    checked(_libc.inotify_add_watch(group, os.fsencode(path), mask), f"watch {path}")


def inotify_drain(group: int) -> bool:
    """Whether there was any event."""
    with contextlib.suppress(BlockingIOError):
        return bool(os.read(group, _READ_SIZE))
    return False

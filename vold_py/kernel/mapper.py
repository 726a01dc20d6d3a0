"""Device-mapper's ioctls, from <linux/dm-ioctl.h>. `control` is an open /dev/mapper/control."""

import fcntl
import os
import struct
from collections.abc import Sequence
from typing import NamedTuple

CONTROL_DEV = os.makedev(10, 236)
_HEADER = struct.Struct("=3I7IQ128s129s7x")
_SPEC = struct.Struct("=QQiI16s")
_DM_DEV_CREATE, _DM_DEV_REMOVE, _DM_DEV_SUSPEND = 3, 4, 6
_DM_TABLE_LOAD, _DM_TABLE_CLEAR, _DM_TABLE_STATUS = 9, 10, 12
_DM_READONLY_FLAG = 1
_DM_STATUS_TABLE_FLAG = 1 << 4
_DM_SECURE_DATA_FLAG = 1 << 15
_DM_DEFERRED_REMOVE = 1 << 17


class Target(NamedTuple):
    size: int
    """In bytes. Each target starts where the one before it ends."""
    type: str
    parameters: str

    def __repr__(self) -> str:
        return f"Target({self.size}, {self.type!r}, ...)"  # The parameters may hold a key.


def _call(
    control: int, command: int, name: str, *, flags: int = 0, count: int = 0, payload: bytes = b""
) -> bytearray:
    sizes = (_HEADER.size + len(payload), _HEADER.size)
    header = _HEADER.pack(4, 0, 0, *sizes, count, 0, flags, 0, 0, 0, os.fsencode(name), b"")
    buffer = bytearray(header + payload)
    fcntl.ioctl(control, 0xC138FD00 | command, buffer)
    return buffer


def create(control: int, name: str) -> None:
    _call(control, _DM_DEV_CREATE, name)


def activate(control: int, name: str, targets: Sequence[Target], *, read_only: bool) -> None:
    """A table that is live is replaced in one call, so no kill leaves the device suspended."""
    payload = b""
    start = 0
    for target in targets:
        text = target.parameters.encode()
        text += bytes(8 - len(text) % 8)
        sectors = target.size // 512
        payload += (
            _SPEC.pack(start, sectors, 0, _SPEC.size + len(text), target.type.encode()) + text
        )
        start += sectors
    flags = _DM_SECURE_DATA_FLAG | (_DM_READONLY_FLAG if read_only else 0)
    _call(control, _DM_TABLE_LOAD, name, flags=flags, count=len(targets), payload=payload)
    _call(control, _DM_DEV_SUSPEND, name)


def clear(control: int, name: str) -> None:
    """Drop a table that was loaded and never made live."""
    _call(control, _DM_TABLE_CLEAR, name)


def status(control: int, name: str, *, table: bool = False) -> Target | None:
    """The first target of the live table, with its status as the parameters unless `table`."""
    flags = _DM_STATUS_TABLE_FLAG if table else 0
    answer = _call(control, _DM_TABLE_STATUS, name, flags=flags, payload=bytes(512))
    start, count = _HEADER.unpack_from(answer)[4:6]
    if not count:
        return None
    _, sectors, _, _, kind = _SPEC.unpack_from(answer, start)
    text = answer[start + _SPEC.size :].partition(b"\0")[0]
    return Target(sectors * 512, kind.partition(b"\0")[0].decode(), text.decode())


def remove_when_unused(control: int, name: str) -> bool:
    """False if it is in use, so that its removal is put off."""
    answer = _call(control, _DM_DEV_REMOVE, name, flags=_DM_DEFERRED_REMOVE)
    return not _HEADER.unpack_from(answer)[7] & _DM_DEFERRED_REMOVE

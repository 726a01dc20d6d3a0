"""Telling what a format of ours left behind from someone's data, so that it can be tried again.

Before mkfs starts, a note is written in three places that a new filesystem leaves free. It goes
when the format has succeeded, or has failed and been wiped, so it stays only after a kill or a
power cut. docs/fstab-and-rc.md gives its layout.
"""

import contextlib
import os
import re
from collections.abc import Iterator
from functools import partial

from vold_py.filesystems import blank, peek
from vold_py.kernel import block

_HEADING = b"vold-py unfinished format 1\n"
_NOTE = re.compile(_HEADING + rb"([0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})")
_NOTE_LENGTH = len(_HEADING) + 36
_PAGE = 4096
_MIB = 1 << 20


def _places(room: int) -> list[int]:
    return [room * fifths // 5 // _PAGE * _PAGE for fifths in (2, 3, 4)]


def _notes(device: str, room: int) -> dict[int, bytes]:
    """The UUID of each, by its offset."""
    found = {at: _NOTE.match(block.read_at(device, at, _NOTE_LENGTH)) for at in _places(room)}
    return {at: bytes.fromhex(n[1].decode().replace("-", "")) for at, n in found.items() if n}


def is_ours(device: str, room: int) -> bool:
    """Whether all that the device holds is a format that was cut short.

    mke2fs and mkfs.f2fs write the superblock last. So if there is anything at the very start, a
    signature other than the backup superblocks of that very format, or a file, someone else has
    been here.
    """
    notes = set(_notes(device, room).values())
    if len(notes) != 1 or not blank.is_erased(block.read_at(device, 0, _PAGE)):
        return False
    if blank.remnants(device, but_uuid=notes.pop()):
        return False
    return not peek.ext_has_files(partial(block.read_at, device))


def forget(device: str, room: int) -> None:
    """Call it before a filesystem is first written to: from then on, it is someone's data."""
    for at in _notes(device, room):
        block.write_at(device, at, bytes(_NOTE_LENGTH))


@contextlib.contextmanager
def noted(device: str, room: int) -> Iterator[str]:
    """Format the first `room` bytes of a blank device inside this, with the UUID that it gives."""
    import uuid

    if is_ours(device, room):
        _wipe(device, room)
    chosen = str(uuid.uuid4())
    try:
        for at in _places(room):
            block.write_at(device, at, _HEADING + chosen.encode())
        yield chosen
    except Exception:
        with contextlib.suppress(OSError):  # The notes stay, then.
            _wipe(device, room)
            forget(device, room)
        raise
    forget(device, room)


def _wipe(device: str, room: int) -> None:
    """Only pages that hold something are written, since a full disk may be why it failed."""
    with block.opened(device) as descriptor:
        with contextlib.suppress(OSError):
            os.fsync(descriptor)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    backups = [backup.offset for backup in blank.ext_backups(device, room)]
    for at in (*range(0, min(room, _MIB), _PAGE), *backups, max(room - _PAGE, 0)):
        page = block.read_at(device, at, min(_PAGE, room - at))
        if not blank.is_erased(page):
            block.write_at(device, at, bytes(len(page)))

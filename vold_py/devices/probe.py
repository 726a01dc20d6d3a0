"""What a device holds, by libblkid. Nothing here writes."""

import functools
import os
import struct
from typing import NamedTuple

from vold_py.errors import MediaError
from vold_py.kernel import blkid, block

_KIB, _PAGE = 1024, 4096
_SECTORS_FROM_THE_END = (
    *(1, 9, 16, 24, 63, 128, 255, 256, 257),
    *(399, 591, 675, 735, 911, 951, 974, 991, 3087),
)
"""Where RAID controllers keep their signatures."""
_HEAD = 9 * _PAGE
_SLOT_STARTS = struct.Struct("8s1016x" * 4)
_ZFS_LABEL = 256 * _KIB
_ZFS_PROPERTIES = 16 * _KIB, (b"\1\1\0\0", b"\1\0\0\0")
_ZFS_UBERBLOCKS = 128 * _KIB, (b"\x0c\xb1\xba\0", b"\0\xba\xb1\x0c")
"""Where they lie in a label, and how they start in either byte order. An older libblkid goes by
the uberblocks alone."""


class Identity(NamedTuple):
    """The label and the UUID come from the medium and may hold any character."""

    fs_type: str
    label: str
    uuid: str
    version: str
    usage: str
    """`filesystem`, `crypto`, `raid` or `other` (swap)."""


@functools.lru_cache(16)
def _zfs_places(size: int) -> list[tuple[int, tuple[bytes, ...]]]:
    count = size // _ZFS_LABEL
    labels = (0, 1, count - 2, count - 1) if count >= 4 else ()
    marks = [_ZFS_UBERBLOCKS] if blkid.version() < (2, 39) else [_ZFS_PROPERTIES, _ZFS_UBERBLOCKS]
    return [(n * _ZFS_LABEL + at, either) for n in labels for at, either in marks]


def _may_be_zfs(device: int, size: int) -> bool:
    """libblkid reads all four labels whole, which takes longer than its other probes together."""
    for at, marks in _zfs_places(size):
        starts = b"".join(_SLOT_STARTS.unpack(os.pread(device, _PAGE, at).ljust(_PAGE)))
        if marks[0] in starts or marks[1] in starts:
            return True
    return False


def _unlikely(device: int, size: int) -> list[str]:
    """The types that are slow to look for, and that a few bytes rule out."""
    # libblkid searches 256 KiB for an XFS log. Every sector of one starts with a magic number
    # or with its cycle, which counts from 1.
    names = [] if any(os.pread(device, 4, 0)) else ["xfs_external_log"]
    return names if _may_be_zfs(device, size) else [*names, "zfs_member"]


@functools.lru_cache(16)
def _stretches(size: int) -> list[tuple[int, int]]:
    """The start and the end of each run of pages that libblkid is going to read."""
    places = {size - 512 * sectors for sectors in _SECTORS_FROM_THE_END}
    places |= {63 * _KIB, *(64 * _KIB << n for n in range(7))} | {at for at, _ in _zfs_places(size)}
    found = [(0, _HEAD)]
    for at in sorted({at - at % _PAGE for at in places if _HEAD <= at < size}):
        start = found.pop()[0] if at - found[-1][1] <= _PAGE else at
        found.append((start, at + _PAGE))
    return found


def prefetch(device: int, size: int) -> None:
    """libblkid reads some forty places, one by one. Asked for at once, they come twice as fast."""
    for start, end in _stretches(size):
        os.posix_fadvise(device, start, end - start, os.POSIX_FADV_WILLNEED)


def identify(path: str) -> Identity | None:
    """None if no filesystem is recognised; MediaError if more than one is."""
    with block.opened(path) as device:
        os.posix_fadvise(device, 0, 0, os.POSIX_FADV_RANDOM)
        return identify_open(path, device, os.lseek(device, 0, os.SEEK_END))


def identify_open(path: str, device: int, size: int) -> Identity | None:
    """For a caller that has it open, with readahead off."""
    prefetch(device, size)
    tags = blkid.identify(path, but=_unlikely(device, size))
    if tags is None:
        raise MediaError(
            f"{path} is ambiguous: it has the signatures of {' and '.join(blkid.signatures(path))}",
            hint="`wipefs DEVICE` lists them, and `wipefs -o OFFSET DEVICE` erases the stale one",
        )
    if "TYPE" not in tags:
        return None
    return Identity(*(tags.get(key, "") for key in ("TYPE", "LABEL", "UUID", "VERSION", "USAGE")))

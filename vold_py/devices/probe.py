"""What a device holds, by libblkid. Nothing here writes."""

import os
from typing import NamedTuple

from vold_py.errors import MediaError
from vold_py.kernel import blkid, block

_KIB, _PAGE = 1024, 4096
_SECTORS_FROM_THE_END = (63, 128, 255, 256, 257, 399, 591, 675, 735, 911, 951, 974, 991, 3087)
"""Where RAID controllers keep their signatures."""
_ZFS_LABEL = 256 * _KIB
_ZFS_MARKS = {
    16 * _KIB: (b"\1\1\0\0", b"\1\0\0\0"),
    128 * _KIB: (b"\x0c\xb1\xba\0", b"\0\xba\xb1\x0c"),
}
"""In a label, in either byte order: how its list of properties starts, and its uberblocks."""


class Identity(NamedTuple):
    """The label and the UUID come from the medium and may hold any character."""

    fs_type: str
    label: str
    uuid: str
    version: str
    usage: str
    """`filesystem`, `crypto`, `raid` or `other` (swap)."""


def _zfs_places(size: int) -> list[tuple[int, tuple[bytes, ...]]]:
    count = size // _ZFS_LABEL
    labels = (0, 1, count - 2, count - 1) if count >= 4 else ()
    return [(n * _ZFS_LABEL + at, marks) for n in labels for at, marks in _ZFS_MARKS.items()]


def _may_be_zfs(device: int, size: int) -> bool:
    """libblkid reads all four labels whole, which takes longer than its other probes together."""
    for at, marks in _zfs_places(size):
        page = os.pread(device, _PAGE, at)
        if any(mark in page[slot : slot + 8] for mark in marks for slot in range(0, _PAGE, _KIB)):
            return True
    return False


def _read_ahead(device: int, size: int) -> None:
    """libblkid reads some forty places, one by one. Asked for at once, they come twice as fast."""
    os.posix_fadvise(device, 0, 0, os.POSIX_FADV_RANDOM)
    pages = {size - 512 * sectors for sectors in _SECTORS_FROM_THE_END}
    pages |= {64 * _KIB << n for n in range(7)} | {at for at, _ in _zfs_places(size)}
    spans = [(page * _PAGE, _PAGE) for page in sorted({at // _PAGE for at in pages})]
    for start, length in ((0, 9 * _PAGE), (size - 3 * _PAGE, 3 * _PAGE), *spans):
        if 0 <= start < size:
            os.posix_fadvise(device, start, length, os.POSIX_FADV_WILLNEED)


def identify(path: str) -> Identity | None:
    """None if no filesystem is recognised; MediaError if more than one is."""
    with block.opened(path) as device:
        size = os.lseek(device, 0, os.SEEK_END)
        _read_ahead(device, size)
        tags = blkid.identify(path, but="" if _may_be_zfs(device, size) else "zfs_member")
    if tags is None:
        raise MediaError(
            f"{path} is ambiguous: it has the signatures of {' and '.join(blkid.signatures(path))}",
            hint="`wipefs DEVICE` lists them, and `wipefs -o OFFSET DEVICE` erases the stale one",
        )
    if "TYPE" not in tags:
        return None
    return Identity(*(tags.get(key, "") for key in ("TYPE", "LABEL", "UUID", "VERSION", "USAGE")))

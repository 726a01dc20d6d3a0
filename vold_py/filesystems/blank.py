"""Whether a device is blank, which alone permits formatting it unasked.

Android looks at the first 4 KiB. Here the first MiB must be erased, and no signature may be found
anywhere that a filesystem keeps one.
"""

import os
from collections.abc import Iterator
from typing import NamedTuple

from vold_py.filesystems.superblocks import EXT_MAGIC, F2FS_MAGIC, field
from vold_py.kernel import blkid, block

CRYPTO_FOOTER_SIZE = 16384
CRYPTO_FOOTER_MAGICS = (b"\xc4\xb1\xb5\xd0", b"\xc5\xb1\xb5\xd0")  # The second is Samsung's.
_MIB = 1 << 20
_AT_THE_END = (
    (64, b"AVBf", "an AVB footer"),
    (509, b"NTFS    ", "an NTFS backup boot sector"),
    *((CRYPTO_FOOTER_SIZE, magic, "an Android crypto footer") for magic in CRYPTO_FOOTER_MAGICS),
)


class ExtBackup(NamedTuple):
    offset: int
    block_size: int
    uuid: bytes


def is_erased(data: bytes) -> bool:
    """Flash erases to ones, everything else to zeros."""
    return len(data) in (data.count(0), data.count(0xFF))


def remnants(device: str, *, but_uuid: bytes = b"") -> list[str]:
    """The signatures that show there is, or was, something here.

    The backup superblocks of the ext filesystem with `but_uuid` are passed over.
    """
    found = blkid.signatures(device)
    size = block.size_of(device)
    for distance, magic, what in _AT_THE_END:
        if size >= distance and block.read_at(device, size - distance, len(magic)) == magic:
            found.append(what)
    if found:
        return found
    if block.read_at(device, 5120, 4) == F2FS_MAGIC:
        return ["an f2fs backup superblock"]
    if block.read_at(device, 64 * _MIB + 64, 8) == b"_BHRfS_M":
        return ["a btrfs backup superblock"]
    for offset, block_size, uuid in ext_backups(device, size):
        if uuid != but_uuid:
            command = f"e2fsck -B {block_size} -b {offset // block_size}"
            return [f"an ext backup superblock (try `{command}`)"]
    return []


def why_not_blank(device: str) -> str:
    """Empty if it is blank."""
    if found := remnants(device):
        return f"it holds {' and '.join(found)}"
    start = block.read_at(device, 0, _MIB)
    if len(start) < 4096:
        return f"it is only {len(start)} bytes long"
    pages = (start[at : at + 4096] for at in range(0, len(start), 4096))
    return "" if all(map(is_erased, pages)) else "it holds data of no known type"


def ext_backups(device: str, size: int) -> Iterator[ExtBackup]:
    with open(device, "rb", buffering=0) as file:
        for shift in range(3):
            block_size = 1024 << shift
            for group_bits in range(8, 14 + shift):
                for group in (1, 3, 5, 7, 9, 25, 27, 49):
                    number = (group << group_bits) + (shift == 0)
                    if number * block_size >= size:
                        break
                    raw = os.pread(file.fileno(), 120, number * block_size)
                    if raw[56:58] == EXT_MAGIC and field(raw, 24) == shift:
                        yield ExtBackup(number * block_size, block_size, raw[104:120])

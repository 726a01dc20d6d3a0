"""The ASEC file: sectors of filesystem, then one clear sector. See docs/obb-and-asec.md."""

import errno
import re
import struct
from typing import NamedTuple

from vold_py.appstorage import mounts
from vold_py.errors import MediaError, UsageError
from vold_py.kernel import block

SECTOR = 512
_LAYOUT = struct.Struct("<IBBBBB")
_MAGIC = 0xC0DEF00D
_VERSION = 1
_TWOFISH = 1
_EXT4 = 1
_CHUNK = 1 << 16
_MOST_MIB = (1 << 21) - (1 << 15)
"""Android counts a container's sectors in 32 bits."""


class Superblock(NamedTuple):
    size: int
    """The bytes before it."""
    encrypted: bool
    fs_type: str

    def write(self, file: str) -> None:
        cipher = _TWOFISH if self.encrypted else 0
        options = _EXT4 if self.fs_type == "ext4" else 0
        sector = _LAYOUT.pack(_MAGIC, _VERSION, cipher, 0, options, 0).ljust(SECTOR, b"\0")
        block.write_at(file, self.size, sector)


def _last_sector_in_use(file: str) -> int:
    """FAT lengthens a file with zeros, so those follow the superblock if a resize is cut short."""
    end = mounts.size_of(file)
    while end:
        start = max(end - _CHUNK, 0)
        if used := len(block.read_at(file, start, end - start).rstrip(b"\0")):
            return (start + used - 1) // SECTOR * SECTOR
        end = start
    return 0


def read(file: str) -> Superblock:
    size = _last_sector_in_use(file)
    magic, version, cipher, _, options, _ = _LAYOUT.unpack(block.read_at(file, size, _LAYOUT.size))
    if magic != _MAGIC or not size:
        message = f"{file} does not end in an ASEC superblock"
        raise MediaError(message, hint="was it copied whole?", errno=errno.EMEDIUMTYPE)
    if version != _VERSION:
        message = f"{file} is an ASEC of version {version}, and only {_VERSION} is known"
        raise MediaError(message, errno=errno.EMEDIUMTYPE)
    return Superblock(size, bool(cipher), "ext4" if options & _EXT4 else "vfat")


def is_id(text: str) -> bool:
    return len(text) <= 250 and bool(re.fullmatch(r"[\w-]+(\.[\w-]+)*", text, re.ASCII))


def size_for(mib: int, fs_type: str) -> int:
    """Android's allowance for the filesystem's own needs, so that both make the same file."""
    if not 1 <= mib <= _MOST_MIB:
        raise UsageError(f"a container has from 1 to {_MOST_MIB} MiB")
    sectors = mib * 2048
    if fs_type == "ext4":
        extra, unit = min(-(-sectors // 50), 32768), 8
    else:
        extra, unit = (sectors // 128 + 2) * 2, 64
    return -(-(sectors + extra) // unit) * unit * SECTOR

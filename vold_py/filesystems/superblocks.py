"""The few superblock fields that decide whether to run a tool. The tools do the real work."""

import struct
import time
from typing import NamedTuple

from vold_py.kernel.block import read_at

EXT_MAGIC = b"\x53\xef"
F2FS_MAGIC = b"\x10\x20\xf5\xf2"
_EROFS_MAGIC = b"\xe2\xe1\xf5\xe0"
_MARKS_BEYOND_EXT = ((4086, b"SWAP"), (32769, b"CD001"), (32769, b"BEA01"), (65600, b"_BHRfS_M"))


def field(data: bytes, offset: int, size: int = 4) -> int:
    """A little-endian number; 0 if `data` ends before it."""
    return int.from_bytes(data[offset : offset + size], "little")


class Ext(NamedTuple):
    block_size: int
    blocks: int
    reserved_blocks: int
    inode_size: int
    clean: bool
    check_due: bool
    """By its mount count or interval, or because it has orphaned inodes."""
    needs_replay: bool
    panics_on_error: bool


def read_ext(device: str) -> Ext | None:
    return _parse_ext(read_at(device, 1024, 1024))


def _parse_ext(raw: bytes) -> Ext | None:
    if raw[56:58] != EXT_MAGIC or field(raw, 24) > 6:
        return None
    incompat = field(raw, 96)
    (most_mounts,) = struct.unpack_from("<h", raw, 54)
    overdue = field(raw, 68) and not 0 <= time.time() - field(raw, 64) < field(raw, 68)
    orphans = field(raw, 232) or field(raw, 100) & 0x10000
    wide = bool(incompat & 0x80)
    return Ext(
        block_size=1024 << field(raw, 24),
        blocks=field(raw, 4) | (field(raw, 336) << 32) * wide,
        reserved_blocks=field(raw, 8) | (field(raw, 340) << 32) * wide,
        inode_size=field(raw, 88, 2),
        clean=field(raw, 58, 2) == 1 and not incompat & 0x4,
        check_due=bool(0 < most_mounts <= field(raw, 52, 2) or overdue or orphans),
        needs_replay=bool(incompat & 0x4),
        panics_on_error=field(raw, 60, 2) == 3,
    )


def is_plainly_ext(device: str) -> bool:
    """An ext superblock, and no mark of another filesystem that could have been laid over it.

    libblkid reads all over the device to say the same, which takes longer than the mount does.
    """
    start = read_at(device, 0, 65608)
    rivals = any(start.startswith(magic, offset) for offset, magic in _MARKS_BEYOND_EXT)
    return start[:1024] == bytes(1024) and _parse_ext(start[1024:2048]) is not None and not rivals


def filesystem_size(device: str) -> int | None:
    return size_declared_in(read_at(device, 0, 2048))


def size_declared_in(raw: bytes) -> int | None:
    """The bytes that an ext, f2fs, erofs or squashfs filesystem covers, from its first 2 KiB."""
    if ext := _parse_ext(raw[1024:]):
        return ext.blocks * ext.block_size
    if raw[1024:1028] == F2FS_MAGIC:
        return field(raw, 1060, 8) << min(field(raw, 1040), 16)
    if raw[1024:1028] == _EROFS_MAGIC:
        return field(raw, 1060) << min(field(raw, 1036, 1), 16)
    if raw[:4] == b"hsqs":
        return -(-field(raw, 40, 8) // 4096) * 4096
    return None


def _has_feature(device: str, ext_field: int, ext_bit: int, f2fs_bit: int) -> bool:
    raw = read_at(device, 1024, 3072)
    if raw.startswith(F2FS_MAGIC):
        return bool(field(raw, 2180) & f2fs_bit)
    return bool(_parse_ext(raw) and field(raw, ext_field) & ext_bit)


def supports_encryption(device: str) -> bool:
    return _has_feature(device, 96, 0x10000, 0x1)


def has_quota(device: str) -> bool:
    return _has_feature(device, 100, 0x100, 0x80)


def ext_is_clean(device: str) -> bool:
    ext = read_ext(device)
    return bool(ext and ext.clean)


def f2fs_is_clean(device: str) -> bool:
    """Whether the newer checkpoint was written by an unmount, and asks for no check."""
    raw = read_at(device, 1024, 128)
    block_bits, segment_bits = min(field(raw, 16), 16), min(field(raw, 20), 16)
    packs = [
        read_at(device, (field(raw, 76) + (n << segment_bits)) << block_bits, 136) for n in (0, 1)
    ]
    newest = max(packs, key=lambda pack: field(pack, 0, 8))
    unmounted, error, wants_fsck = 0x1, 0x8, 0x10
    return field(newest, 132) & (unmounted | error | wants_fsck) == unmounted


def exfat_is_clean(device: str) -> bool:
    dirty, media_failure = 0x2, 0x4
    return not field(read_at(device, 0, 512), 106, 2) & (dirty | media_failure)


def ntfs_is_clean(device: str) -> bool:
    """The dirty bit of $Volume, which ntfs-3g would mount read-write regardless."""
    boot = read_at(device, 0, 512).ljust(512, b"\0")
    per_cluster = boot[13] if boot[13] <= 128 else 1 << min(256 - boot[13], 16)
    cluster = field(boot, 11, 2) * per_cluster
    (per_record,) = struct.unpack_from("b", boot, 64)
    size = min(per_record * cluster if per_record > 0 else 1 << -per_record, 65536)
    record = bytearray(read_at(device, field(boot, 48, 8) * cluster + 3 * size, size))
    # The last two bytes of each sector are kept in the update sequence array.
    saved = field(bytes(record), 4, 2)
    for sector in range(1, len(record) // 512 + 1):
        record[sector * 512 - 2 : sector * 512] = record[saved + 2 * sector :][:2].ljust(2)
    data = bytes(record)
    position = field(data, 20, 2)
    while length := field(data, position + 4):
        if field(data, position) == 0x70:
            return not field(data, position + field(data, position + 20, 2) + 10, 2) & 1
        position += length
    return False

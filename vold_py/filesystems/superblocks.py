"""The few superblock fields that decide whether to run a tool. The tools do the real work."""

import struct
import time
from typing import NamedTuple

from vold_py.kernel.block import read_at

EXT_MAGIC = b"\x53\xef"
F2FS_MAGIC = b"\x10\x20\xf5\xf2"
_EROFS_MAGIC = b"\xe2\xe1\xf5\xe0"
_EXT = struct.Struct("<4x2I12x2I20xHh2sH4x2I16xH6x2I128xI100x2I")


def field(data: bytes, offset: int, size: int = 4) -> int:
    """A little-endian number; 0 if `data` ends before it."""
    return int.from_bytes(data[offset : offset + size], "little")


class Ext(NamedTuple):
    block_size: int
    cluster_size: int
    blocks: int
    reserved_blocks: int
    inode_size: int
    clean: bool
    check_due: bool
    """By its mount count or interval, or because it has orphaned inodes."""
    needs_replay: bool
    has_orphans: bool


def read_ext(device: str) -> Ext | None:
    return parse_ext(read_at(device, 1024, 1024))


def parse_ext(raw: bytes) -> Ext | None:
    blocks, reserved, block_bits, cluster_bits, mounts, most_mounts, magic, state, *rest = (
        _EXT.unpack_from(raw.ljust(_EXT.size, b"\0"))
    )
    if magic != EXT_MAGIC or block_bits > 6:
        return None
    checked, interval, inode_size, incompat, ro_compat, last_orphan, *high = rest
    high_blocks, high_reserved = high if incompat & 0x80 else (0, 0)
    overdue = interval and not 0 <= time.time() - checked < interval
    orphans = last_orphan or ro_compat & 0x10000
    return Ext(
        block_size=1024 << block_bits,
        cluster_size=1024 << min(max(block_bits, cluster_bits), 20),
        blocks=blocks | high_blocks << 32,
        reserved_blocks=reserved | high_reserved << 32,
        inode_size=inode_size,
        clean=state == 1 and not incompat & 0x4,
        check_due=bool(0 < most_mounts <= mounts or overdue or orphans),
        needs_replay=bool(incompat & 0x4),
        has_orphans=bool(orphans),
    )


def filesystem_size(device: str) -> int | None:
    return size_declared_in(read_at(device, 0, 2048))


def size_declared_in(raw: bytes) -> int | None:
    """The bytes that an ext, f2fs, erofs or squashfs filesystem covers, from its first 2 KiB."""
    if ext := parse_ext(raw[1024:]):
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
    return bool(parse_ext(raw) and field(raw, ext_field) & ext_bit)


def supports_encryption(device: str) -> bool:
    return _has_feature(device, 96, 0x10000, 0x1)


def has_quota(device: str) -> bool:
    return _has_feature(device, 100, 0x100, 0x80)


def ext_is_clean(device: str) -> bool:
    ext = read_ext(device)
    return bool(ext and ext.clean)


def ext_is_sealed(device: str) -> str:
    """Why the filesystem was made never to be changed. Empty if it was not."""
    raw = read_at(device, 1024, 1024)
    for bit, name in ((0x4000, "shared_blocks"), (0x1000, "read-only")):
        if raw[56:58] == EXT_MAGIC and field(raw, 100) & bit:
            return f"it has the feature {name}, so it can only be read"
    return ""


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

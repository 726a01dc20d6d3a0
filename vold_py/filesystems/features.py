"""What in a superblock keeps a kernel from mounting it, or from writing to it, by name."""

import os

from vold_py.filesystems.superblocks import EXT_MAGIC, field
from vold_py.kernel import block

_EXT_SHARED_BLOCKS = 0x4000
_EXT_READABLE = 0x3E7D6
"""The incompatible features that Linux has."""
_EXT_NAMES = {0x1: "compression", 0x8: "journal_dev", 0x1000: "dirdata"}
_EXT_CASEFOLD = 0x20000
_EROFS_COMPRESSORS = {0x2: "LZMA", 0x4: "DEFLATE", 0x8: "Zstandard"}
_F2FS_READ_ONLY = 0x4000


def _named(bits: int, names: dict[int, str]) -> str:
    found = (1 << n for n in range(32) if bits >> n & 1)
    return " and ".join(names.get(bit, hex(bit)) for bit in found)


def why_read_only(fs_type: str, read: block.Reader) -> str:
    """Empty unless the filesystem was made never to be written."""
    if fs_type.startswith("ext") and field(read(1124, 4), 0) & _EXT_SHARED_BLOCKS:
        return f"its {fs_type} has the feature shared_blocks, which bars writing"
    if fs_type == "f2fs" and field(read(3204, 4), 0) & _F2FS_READ_ONLY:
        return "its f2fs has the feature ro, which bars writing"
    return ""


def why_refused(fs_type: str, device: str) -> str:
    """A likely cause, once the driver has refused. Empty if the superblock shows none."""
    raw = block.read_at(device, 1024, 1024)
    size, page = _block_size(fs_type, device, raw), os.sysconf("SC_PAGE_SIZE")
    if size > page or (fs_type == "f2fs" and size != page):
        return (
            f"its block size is {size} bytes ({size >> 10} KiB), "
            f"and this kernel's pages have {page}"
        )
    if fs_type.startswith("ext") and raw[56:58] == EXT_MAGIC:
        if unknown := field(raw, 96) & ~_EXT_READABLE:
            return f"it has the feature {_named(unknown, _EXT_NAMES)}, which Linux lacks"
        if field(raw, 96) & _EXT_CASEFOLD and not os.path.exists("/sys/fs/ext4/features/casefold"):
            return "it has the feature casefold, and this kernel lacks CONFIG_UNICODE"
    if fs_type == "erofs" and field(raw, 80) & 0x2 and (used := field(raw, 84, 2) & ~1):
        names = _named(used, _EROFS_COMPRESSORS)
        return f"it is compressed with {names}, which this kernel may lack"
    return ""


def _block_size(fs_type: str, device: str, raw: bytes) -> int:
    if fs_type.startswith("ext"):
        return 1024 << min(field(raw, 24), 16)
    if fs_type == "erofs":
        return 1 << min(field(raw, 12, 1), 26)
    if fs_type == "f2fs":
        return 1 << min(field(raw, 16), 26)
    if fs_type == "xfs":
        return int.from_bytes(block.read_at(device, 4, 4), "big")
    return field(block.read_at(device, 0x10090, 4), 0) if fs_type == "btrfs" else 0

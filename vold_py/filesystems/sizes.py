"""How many bytes a filesystem says that it covers. Most drivers mount one that is cut short."""

from collections.abc import Callable

from vold_py.filesystems import fat
from vold_py.filesystems.superblocks import field, size_declared_in
from vold_py.kernel.block import Reader

_UDF_ANCHOR, _UDF_PARTITION = 2, 5


def declared_size(fs_type: str, read: Reader) -> int:
    """`fs_type` is libblkid's name for what is there. 0 if the size is not known."""
    measure = _BY_TYPE.get(fs_type)
    return measure(read) if measure else 0


def _big(data: bytes, offset: int, size: int = 4) -> int:
    return int.from_bytes(data[offset : offset + size], "big")


def _android(read: Reader) -> int:
    return size_declared_in(read(0, 2048)) or 0


def _f2fs(read: Reader) -> int:
    raw = read(1024, 3072)
    if not field(raw, 2201, 1):
        return _android(read)
    # It spans several devices, and the first has this many segments.
    blocks = field(raw, 72) + (field(raw, 2265) << min(field(raw, 20), 16))
    return blocks << min(field(raw, 16), 16)


def _exfat(read: Reader) -> int:
    boot = read(0, 512)
    return field(boot, 72, 8) << min(field(boot, 108, 1), 12)


def _ntfs(read: Reader) -> int:
    boot = read(0, 512)
    return field(boot, 40, 8) * field(boot, 11, 2)


def _xfs(read: Reader) -> int:
    raw = read(0, 16)
    return _big(raw, 4) * _big(raw, 8, 8)


def _iso9660(read: Reader) -> int:
    for sector in range(16, 48):
        descriptor = read(sector * 2048, 132)
        if descriptor.startswith(b"\1CD001"):
            return field(descriptor, 80) * field(descriptor, 128, 2)
    return 0


def _udf(read: Reader) -> int:
    """The end of its last partition. Sector 256 says where their descriptors are."""
    for sector in (512, 1024, 2048, 4096):
        anchor = read(256 * sector, 24)
        if (field(anchor, 0, 2), field(anchor, 12)) == (_UDF_ANCHOR, 256):
            raw = read(field(anchor, 20) * sector, min(field(anchor, 16), 64 * sector))
            ends = (
                field(raw, at + 188) + field(raw, at + 192)
                for at in range(0, len(raw), sector)
                if field(raw, at, 2) == _UDF_PARTITION
            )
            return max(ends, default=0) * sector
    return 0


def _hfs(read: Reader) -> int:
    header = read(1024, 48)
    if header.startswith(b"BD"):  # Plain HFS, or HFS+ inside such a wrapper.
        return _big(header, 28, 2) * 512 + _big(header, 18, 2) * _big(header, 20)
    return _big(header, 40) * _big(header, 44)


def _cramfs(read: Reader) -> int:
    raw = read(0, 12)
    return field(raw, 4) if field(raw, 0) == 0x28CD3D45 and field(raw, 8) & 1 else 0


_BY_TYPE: dict[str, Callable[[Reader], int]] = {
    **dict.fromkeys(("ext2", "ext3", "ext4", "ext4dev", "erofs"), _android),
    "f2fs": _f2fs,
    "vfat": lambda read: fat.Layout(read(0, 512)).size,
    "exfat": _exfat,
    "ntfs": _ntfs,
    "xfs": _xfs,
    "btrfs": lambda read: field(read(0x100D1, 8), 0, 8),  # This device's share.
    "squashfs": lambda read: field(read(40, 8), 0, 8),
    "iso9660": _iso9660,
    "udf": _udf,
    "hfs": _hfs,
    "hfsplus": _hfs,
    "cramfs": _cramfs,
    "romfs": lambda read: _big(read(8, 4), 0),
}

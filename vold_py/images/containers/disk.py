"""A dump of a whole disk: a GPT of 512- or 4096-byte sectors, or an MBR."""

import re
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from vold_py.errors import MediaError
from vold_py.filesystems.superblocks import field, size_declared_in
from vold_py.images.containers import Image
from vold_py.images.data import Data, broken, damaged, truncated

_MAGIC = b"EFI PART"
_SECTOR_SIZES = (512, 4096)
_HEADER = struct.Struct("<8s4xII4x4Q16xQIII")
_ENTRY = struct.Struct("<16s16sQQ8x72s")
_MBR_ENTRY = struct.Struct("<B3xB3xII")
_EXTENDED, _PROTECTIVE = (0x05, 0x0F, 0x85), 0xEE
_MAX_TABLE = 1 << 20


class Row(NamedTuple):
    number: int
    start: int
    size: int
    name: str = ""
    uuid: str = ""


def holds(start: bytes) -> bool:
    if size_declared_in(start):
        return False
    return any(start.startswith(_MAGIC, at) for at in _SECTOR_SIZES) or bool(_mbr_entries(start))


def rows(data: Data, origin: str) -> list[Row]:
    start = data.head(8192)
    kinds = [kind for _, kind, _, _ in _mbr_entries(start)]
    if kinds and _PROTECTIVE not in kinds:
        return list(_mbr(data))
    data = data.loaded()
    places = [(size, size) for size in _SECTOR_SIZES]
    places += [(size, (data.size // size - 1) * size) for size in _SECTOR_SIZES]
    for sector_size, at in places:
        if at > 0 and (found := _gpt(data, sector_size, at)) is not None:
            return found
    raise damaged(origin, "both copies of its GPT are missing or have a wrong checksum")


def images(disk: Image) -> list[Image]:
    """Empty if it is only a table, as Qualcomm's gpt_main0.bin is."""
    size = disk.data.loaded().size
    try:
        table = rows(disk.data, disk.origin)
    except MediaError:
        if size < _MAX_TABLE:  # A template, whose checksums the flashing tool fills in.
            return []
        raise
    # Two bytes mark an MBR, and any file may have them.
    is_doubtful = size < _MAX_TABLE or not any(row.name for row in table)
    if is_doubtful and all(row.start + row.size > size for row in table):
        return []
    found = []
    for row in table:
        names = [f"{name}{'p' if name[-1:].isdigit() else ''}{row.number}" for name in _names(disk)]
        origin = f"{disk.origin}/p{row.number}"
        data = disk.data.cut(row.start, row.size)
        if row.start + row.size > size:
            why = f"{row.name or names[0]} ends at byte {row.start + row.size}, and it at {size}"
            data = broken(truncated(disk.origin, why))
        tags = {"PARTLABEL": row.name, "PARTUUID": row.uuid}
        found.append(Image(row.name or names[0], origin, data, tags=tags, aliases=tuple(names)))
    return found


def _names(disk: Image) -> list[str]:
    """What the phone's kernel may have called the disk."""
    if lun := re.fullmatch(r"lun([0-7])", disk.name, re.I):
        return [disk.name, "sd" + "abcdefgh"[int(lun[1])]]
    if re.fullmatch(r"mmcblk\d+|sd[a-z]", disk.name):
        return [disk.name]
    is_ufs = disk.data.head(8192).startswith(_MAGIC, 4096)
    return [disk.name, "sda" if is_ufs else "mmcblk0"]


def _gpt(data: Data, sector_size: int, at: int) -> list[Row] | None:
    raw = data.read(at, 512)
    if len(raw) < 512 or not raw.startswith(_MAGIC):
        return None
    _, length, checksum, own, *_, table_at, count, row_size, table_sum = _HEADER.unpack_from(raw)
    if zlib.crc32(raw[:16] + bytes(4) + raw[20:length]) != checksum or own * sector_size != at:
        return None
    if row_size < _ENTRY.size or count * row_size > _MAX_TABLE:
        return None
    table = data.read(table_at * sector_size, count * row_size)
    if len(table) != count * row_size or zlib.crc32(table) != table_sum:
        return None
    found = []
    for index in range(count):
        kind, guid, first, last, name = _ENTRY.unpack_from(table, index * row_size)
        if any(kind) and first <= last:
            label = name.decode("utf-16-le", "replace").partition("\0")[0]
            parts = guid[3::-1], guid[5:3:-1], guid[7:5:-1], guid[8:10], guid[10:]
            uuid = "-".join(part.hex() for part in parts)
            size = (last - first + 1) * sector_size
            found.append(Row(index + 1, first * sector_size, size, label, uuid))
    return found


def _mbr_entries(sector: bytes) -> list[tuple[int, int, int, int]]:
    """Number, type, first sector and count. A filesystem's boot sector ends with the same mark."""
    is_filesystem = re.search(rb"FAT|NTFS", sector[3:11] + sector[54:62] + sector[82:90])
    if sector[510:512] != b"\x55\xaa" or is_filesystem:
        return []
    entries = list(_MBR_ENTRY.iter_unpack(sector[446:510]))
    if any(flag not in (0, 0x80) for flag, *_ in entries):
        return []
    return [
        (number, kind, first, count)
        for number, (_, kind, first, count) in enumerate(entries, 1)
        if kind and first and count
    ]


def _mbr(data: Data) -> Iterator[Row]:
    def row(number: int, first: int, count: int) -> Row:
        disk_id = field(data.head(512), 440)
        return Row(number, first * 512, count * 512, uuid=f"{disk_id:08x}-{number:02x}")

    for number, kind, base, count in _mbr_entries(data.head(512)):
        if kind not in _EXTENDED:
            yield row(number, base, count)
            continue
        seen: set[int] = set()
        links, logical = [base], 5
        while links and (at := links.pop()) not in seen and len(seen) < 128:
            seen.add(at)
            for _, inner, first, sectors in _mbr_entries(data.read(at * 512, 512)):
                if inner in _EXTENDED:
                    links.append(base + first)
                else:
                    yield row(logical, at + first, sectors)
                    logical += 1

"""Whether Windows has finished with an NTFS volume.

A hibernated Windows, which includes one shut down with Fast Startup, keeps part of the volume in
memory and writes it back as it wakes. ntfs3 does not look, and the one program of ntfs-3g that
does, ntfs-3g.probe, mounts the volume for writing to find out.
"""

from collections.abc import Iterator

from vold_py.errors import MediaError
from vold_py.filesystems.superblocks import field
from vold_py.kernel.block import read_at

_TABLE, _LOG, _VOLUME, _ROOT = 0, 2, 3, 5
_LIST, _INFORMATION, _DATA, _INDEX_ROOT, _INDEX_BLOCKS = 0x20, 0x70, 0x80, 0x90, 0xA0
_HIBERNATION_FILE = "hiberfil.sys".encode("utf-16le")
_MOST_BYTES = 64 << 20
_SHUT_DOWN = "start Windows, and restart it or turn Fast Startup off"


def why_not_writable(device: str) -> str:
    try:
        volume = _Volume(device)
        if field(volume.value(_VOLUME, _INFORMATION, 0, 12), 10, 2) & 1:
            return "its ntfs is marked dirty; check it in Windows, and eject it there"
        if volume.is_hibernated():
            return f"Windows is hibernated on it, or used Fast Startup; {_SHUT_DOWN}"
        return _unfinished_log(volume.value(_LOG, _DATA, 0, 8192))
    except MediaError as error:
        return f"{error}; check it in Windows"


def _unfinished_log(start: bytes) -> str:
    """By the newer of the log's two restart pages. A log that was never used has neither."""
    pages = [page for page in (start[:4096], start[4096:]) if page[:4] in (b"RSTR", b"CHKD")]
    if not pages:
        return ""
    page = max(pages, key=lambda each: field(each, field(each, 24, 2), 8))
    area = field(page, 24, 2)
    if field(page, 28, 2) >= 2:  # Windows 8 and later go back to version 1.1 as they let go.
        return f"Windows still has it cached, as after hibernation or Fast Startup; {_SHUT_DOWN}"
    if field(page, area + 12, 2) != 0xFFFF and not field(page, area + 14, 2) & 2:
        return "its ntfs has an unfinished log; plug it into Windows, and eject it there"
    return ""


def _restored(block: bytes) -> bytes:
    """The last two bytes of each sector are kept in the update sequence array."""
    whole, saved = bytearray(block), field(block, 4, 2)
    for sector in range(1, len(block) // 512 + 1):
        whole[sector * 512 - 2 : sector * 512] = block[saved + 2 * sector :][:2].ljust(2)
    return bytes(whole)


def _attributes(record: bytes, kind: int) -> Iterator[bytes]:
    at = field(record, 20, 2)
    while field(record, at) != 0xFFFFFFFF and (length := field(record, at + 4)):
        if field(record, at) == kind and not (kind == _DATA and field(record, at + 9, 1)):
            yield record[at : at + length]
        at += length


def _runs(attribute: bytes) -> Iterator[tuple[int, int, int | None]]:
    """Each run's place in the value, its length, and its place on the volume, in clusters."""
    at, position, cluster = field(attribute, 32, 2), field(attribute, 16, 8), 0
    while header := field(attribute, at, 1):
        middle = at + 1 + (header & 15)
        length = field(attribute, at + 1, header & 15)
        at = middle + (header >> 4)
        cluster += int.from_bytes(attribute[middle:at], "little", signed=True)
        yield position, length, cluster if header >> 4 and cluster >= 0 else None
        position += length


class _Volume:
    def __init__(self, device: str) -> None:
        self._device = device
        boot = read_at(device, 0, 512).ljust(512, b"\0")
        sectors = boot[13] if boot[13] <= 128 else 1 << min(256 - boot[13], 16)
        self._cluster = field(boot, 11, 2) * sectors
        size = boot[64] * self._cluster if boot[64] < 128 else 1 << 256 - boot[64]
        self._record_size = min(size, 65536)
        first = read_at(device, field(boot, 48, 8) * self._cluster, self._record_size)
        self._table = list(_attributes(_restored(first), _DATA))
        self._table = self._parts(_TABLE, _DATA)

    def value(self, number: int, kind: int, start: int, length: int) -> bytes:
        if not (parts := self._parts(number, kind)):
            raise MediaError(f"record {number} of its ntfs is incomplete")
        return self._read(parts, start, length)

    def is_hibernated(self) -> bool:
        for reference in self._in_root(_HIBERNATION_FILE):
            number, record = reference & (1 << 48) - 1, self._record(reference & (1 << 48) - 1)
            # An index block that is out of use may still name a file that is gone.
            if field(record, 22, 2) & 3 == 1 and field(record, 16, 2) == reference >> 48:
                header = self.value(number, _DATA, 0, 4096)
                if len(header) < 4096 or header[:4].lower() == b"hibr":
                    return True
        return False

    def _in_root(self, name: bytes) -> Iterator[int]:
        root = self.value(_ROOT, _INDEX_ROOT, 0, self._record_size)
        size = max(field(root, 8), 512)
        blocks = self._read(self._parts(_ROOT, _INDEX_BLOCKS), 0, _MOST_BYTES)
        nodes = [root[16:]]
        nodes += [_restored(blocks[at : at + size])[24:] for at in range(0, len(blocks), size)]
        for node in nodes:
            at = field(node, 0)
            while (length := field(node, at + 8, 2)) and not field(node, at + 12, 2) & 2:
                if node[at + 82 : at + 82 + 2 * field(node, at + 80, 1)].lower() == name:
                    yield field(node, at, 8)
                at += length

    def _record(self, number: int) -> bytes:
        record = self._read(self._table, number * self._record_size, self._record_size)
        if record[:4] != b"FILE":
            raise MediaError(f"record {number} of its ntfs cannot be read")
        return _restored(record)

    def _parts(self, number: int, kind: int) -> list[bytes]:
        """An attribute that outgrows its record goes on in others, which a list names."""
        record = self._record(number)
        listed = self._read(list(_attributes(record, _LIST)), 0, 1 << 18)
        others, at = set(), 0
        while length := field(listed, at + 4, 2):
            if field(listed, at) == kind:
                others.add(field(listed, at + 16, 6))
            at += length
        records = [record, *map(self._record, sorted(others - {number}))]
        return [part for each in records for part in _attributes(each, kind)]

    def _read(self, parts: list[bytes], start: int, length: int) -> bytes:
        if not parts:
            return b""
        first = min(parts, key=lambda part: field(part, 16, 8))
        if not field(first, 8, 1):
            return first[field(first, 20, 2) :][: field(first, 16)][start : start + length]
        data = bytearray(max(min(length, field(first, 48, 8) - start), 0))
        for position, count, cluster in (run for part in parts for run in _runs(part)):
            low = max(position * self._cluster, start)
            high = min((position + count) * self._cluster, start + len(data))
            if low < high and cluster is not None:
                found = read_at(
                    self._device, (cluster - position) * self._cluster + low, high - low
                )
                data[low - start : low - start + len(found)] = found
        return bytes(data)

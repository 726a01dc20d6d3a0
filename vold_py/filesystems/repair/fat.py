"""Reading a FAT volume, and steering fsck.vfat 4.2 past what it gets wrong.

It takes the second byte of a double-byte character for `\\` or `|`, and renames the file. It
erases a label that is not ASCII. It frees the clusters that a file has beyond its size, and drops
a file's last cluster if the table says free. It does save a chain that no entry leads to.
"""

import contextlib
import itertools
import re
import struct
from collections.abc import Callable, Iterator, Sequence

from vold_py.errors import MediaError
from vold_py.filesystems.fat import Layout
from vold_py.filesystems.repair.copies import Copy, Draft
from vold_py.filesystems.repair.trees import BOOT_SECTOR, Area, File, Runs, Step, Tree, numbers
from vold_py.filesystems.superblocks import field

_DELETED, _LONG_NAME, _LABEL, _FOLDER = 0xE5, 0x0F, 0x08, 0x10
_DOTS = (b".          ", b"..         ")
_LARGEST_FOLDER = 65536 * 32
_REFUSED = re.compile(rb'[\x00-\x1f\x7f*?<>|"\\/:.]')
_LEGAL = re.compile(rb"(?:^\x05|[\x81-\xfe])[\x31-\x7e]|^\x05|\x7f")
"""A first byte of 05 stands for E5. Trail bytes start at 40, and in Johab at 31."""
_PLAIN_LABEL = b"LABEL      "
_STRIDE = 4096


class Volume(Tree):
    def __init__(self, copy: Copy) -> None:
        self._copy = copy
        boot = copy.read(0, 512)
        self.layout = layout = Layout(boot)
        fits = 0 < layout.clusters <= layout.table_size * 8 // layout.bits - 2
        if not (fits and layout.cluster and layout.tables) or (layout.heap | layout.sector) % 512:
            raise MediaError("its boot sector describes no possible layout")
        mask = (1 << min(layout.bits, 28)) - 1
        super().__init__(layout.heap, layout.cluster, self._table(layout.tables[0]), mask)
        self.label = 0
        self.empty_with_clusters: list[int] = []
        copy.read(0, layout.heap)
        self.areas.append(Area(0, 512, Step.BOOT, BOOT_SECTOR))
        self.areas.append(Area(512, layout.reserved - 512, Step.BOOT, "the count of free clusters"))
        for start in layout.tables:
            step = Step.TABLE if start == layout.reserved else Step.SPARE_TABLE
            self.areas.append(Area(start, layout.table_size, step, "the allocation table"))
        root = [(layout.fixed_root, layout.heap - layout.fixed_root)]
        self._waiting = [("", self._folder("", field(boot, 44))[0] if layout.bits == 32 else root)]
        while self._waiting:
            self._list(*self._waiting.pop())

    def _table(self, start: int) -> Sequence[int]:
        count, bits = self.layout.clusters + 2, self.layout.bits
        data = self._copy.read(start, -(-count * bits // 8))
        if bits == 12:
            return [field(data, n * 3 // 2, 2) >> n % 2 * 4 & 0xFFF for n in range(count)]
        return numbers("I" if bits == 32 else "H", data)

    def _folder(self, path: str, first: int) -> tuple[list[tuple[int, int]], Runs]:
        clusters, shared = self.folder_chain(path, first, _LARGEST_FOLDER)
        return [(self.offset(cluster), self.cluster) for cluster in clusters], shared

    def _list(self, folder: str, places: list[tuple[int, int]]) -> None:
        """Like the kernel and the checker, this reads on past an entry that marks the end."""
        long_name: list[bytes] = []
        for start, length in places:
            self.areas.append(Area(start, length, Step.FOLDER, f"entries in {folder or '/'}"))
            data = self._copy.read(start, length)
            for at in range(0, min(len(data.rstrip(b"\0")) + 32, length), 32):
                entry = data[at : at + 32]
                if entry[0] not in (0, _DELETED):
                    if entry[11] == _LONG_NAME:
                        long_name = [entry] if entry[0] & 0x40 else [*long_name, entry]
                        continue
                    if not entry[11] & _LABEL and entry[:11] not in _DOTS:
                        self._add(f"{folder}/{_name(entry, long_name)}", start + at, entry)
                    elif entry[11] & _LABEL and not (folder or self.label):
                        self.label = start + at
                long_name = []

    def _add(self, path: str, slot: int, entry: bytes) -> None:
        high, low, size = struct.unpack_from("<H4xHI", entry, 20)
        first = low | high << 16 if self.layout.bits == 32 else low
        if entry[11] & _FOLDER:
            places, shared = self._folder(path, first)
            self._waiting.append((path, places))
            self.files.append(File(path, slot, runs=shared, alias=entry[:11]))
            return
        runs, held = self.chain(first, size)
        shown = held if self.breaks_off(runs) else size
        self.files.append(File(path, slot, size, (shown,), runs, held == size, entry[:11]))
        if first and not size:
            self.empty_with_clusters.append(slot)

    def freed_in(self, after: Tree) -> int:
        changed = _unequal(self.table, after.table)
        return sum(1 for n in changed if self.table[n] & self.mask and not after.table[n])

    def ease(self, draft: Draft, *, boldly: bool) -> "Volume":
        """Turn faults that the checker would mend at a loss into lost chains, which it saves."""
        volume = self
        if boldly and self.table[0] & self.mask < self.mask - 15:
            self._link(draft, 0, self.mask & ~0xFF | draft.read(21, 1)[0] | 0xF0)
        if len(self.layout.tables) > 1 and any(not self.table[n] for n in self.loose_ends):
            # The spare table is about to be overwritten, and may know how a broken chain goes on.
            spare = self._table(self.layout.tables[1])
            for cluster in _unequal(self.table, spare):
                if not self.table[cluster]:
                    self._link(draft, cluster, spare[cluster] & self.mask)
            volume = Volume(draft)
        for cluster in volume.loose_ends:
            self._link(draft, cluster, self.mask)
        for slot in volume.empty_with_clusters:
            draft.write(slot + 26, bytes(2))
            if self.layout.bits == 32:
                draft.write(slot + 20, bytes(2))
        return volume

    def _link(self, draft: Draft, cluster: int, value: int) -> None:
        at, shift = divmod(cluster * self.layout.bits, 8)
        size = 4 if self.layout.bits == 32 else 2
        for start in self.layout.tables:
            rest = field(draft.read(start + at, size), 0, size) & ~(self.mask << shift)
            draft.write(start + at, (rest | value << shift).to_bytes(size, "little"))

    def finish(self, draft: Draft, repair: Callable[..., object]) -> bool:
        """The checker's one run has saved every lost chain."""
        return False

    @contextlib.contextmanager
    def disguised(self, draft: Draft) -> Iterator[None]:
        """Give the label, and each legal name that the checker refuses, a stand-in."""
        reserved = draft.read(0, self.layout.reserved)
        taken = {file.alias[1:] for file in self.files}
        serials = (b"%09X" % n for n in itertools.count())
        stand_ins: dict[bytes, bytes] = {}
        for file in self.files:
            if _is_wrongly_refused(file.alias):
                while file.alias not in stand_ins:
                    name = _with_checksum(b"~" + next(serials), _checksum(file.alias))
                    if name[1:] not in taken and not _REFUSED.search(name):
                        stand_ins[file.alias] = name
                draft.write(file.slot, stand_ins[file.alias])
        label = draft.read(self.label, 11)
        if self.label:
            draft.write(self.label, _PLAIN_LABEL)
        draft.write(self.layout.dirty_mark + 6, _PLAIN_LABEL if self.label else b"NO NAME    ")
        yield
        if self.label and draft.read(self.label, 11) == _PLAIN_LABEL:
            draft.write(self.label, label)
        self._restore_reserved(draft, reserved)
        if stand_ins:
            self._restore_names(draft, {name[1:]: real for real, name in stand_ins.items()})

    def _restore_reserved(self, draft: Draft, reserved: bytes) -> None:
        """Of all before the tables, only the dirty mark and the free count are the checker's."""
        kept = [(self.layout.dirty_mark, 1)]
        if self.layout.bits == 32 and (summary := field(reserved, 48, 2) * self.layout.sector):
            kept += [(summary, 512)] if summary < len(reserved) else []
        mended = [(start, draft.read(start, length)) for start, length in kept]
        for start, data in [(0, reserved), *mended]:
            draft.write(start, data)

    def _restore_names(self, draft: Draft, real: dict[bytes, bytes]) -> None:
        """The checker may have moved an entry within its folder, or deleted it."""
        for area in self.areas:
            data = draft.read(area.offset, area.length) if area.step == Step.FOLDER else b""
            for at in range(0, len(data.rstrip(b"\0")), 32):
                if data[at] in (ord("~"), _DELETED) and (name := real.get(data[at + 1 : at + 11])):
                    first = name[0] if data[at] != _DELETED else _DELETED
                    draft.write(area.offset + at, bytes([first]) + name[1:])


def _unequal(one: Sequence[int], other: Sequence[int]) -> Iterator[int]:
    for start in range(2, len(one), _STRIDE):
        end = min(start + _STRIDE, len(one))
        if one[start:end] != other[start:end]:
            yield from (n for n in range(start, end) if one[n] != other[n])


def _is_wrongly_refused(name: bytes) -> bool:
    if not _REFUSED.search(name) or name.startswith(b" "):
        return False
    return not _REFUSED.search(_LEGAL.sub(b"", name[:8]) + _LEGAL.sub(b"", b" " + name[8:]))


def _checksum(name: bytes) -> int:
    total = 0
    for byte in name:
        total = ((total >> 1 | total << 7) + byte) & 0xFF
    return total


def _with_checksum(start: bytes, checksum: int) -> bytes:
    """A long name belongs to the short one whose checksum it carries, so that must not change."""
    return start + bytes([checksum - _checksum(start + b"\0") & 0xFF])


def _name(entry: bytes, long_name: list[bytes]) -> str:
    count = len(long_name)
    order = [count | 0x40, *range(count - 1, 0, -1)]
    if [part[0] for part in long_name] == order and {part[13] for part in long_name} == {
        _checksum(entry[:11])
    }:
        text = b"".join(part[1:11] + part[14:26] + part[28:] for part in reversed(long_name))
        return text.decode("utf-16le", "replace").partition("\0")[0]
    short = entry[:11].replace(b"\x05", b"\xe5", 1) if entry[0] == 5 else entry[:11]
    base, extension = (part.decode("cp437").rstrip() for part in (short[:8], short[8:]))
    return f"{base}.{extension}" if extension else base

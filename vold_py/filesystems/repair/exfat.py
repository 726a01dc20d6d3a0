"""Reading an exFAT volume, and steering fsck.exfat 1.2 past what it gets wrong.

It strips the vendor and other benign entries that the specification allows. It deletes a file
whose entry has a wrong checksum, and rounds a file's size up where its chain goes on. It never
frees a cluster, but saves those that no file has only when it is asked to.
"""

import contextlib
import struct
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from vold_py.errors import MediaError
from vold_py.filesystems.exfat import BITMAP, UPCASE, Layout
from vold_py.filesystems.repair.copies import Copy, Draft
from vold_py.filesystems.repair.trees import BOOT_SECTOR, Area, File, Runs, Step, Tree, numbers
from vold_py.filesystems.superblocks import field

_IN_USE, _LABEL, _FILE, _STREAM, _NAME = 0x80, 0x83, 0x85, 0xC0, 0xC1
_BENIGN = 0x20
_END, _BAD = 0xFFFFFFFF, 0xFFFFFFF7
_LARGEST_FOLDER = 256 << 20
_LARGEST_UPCASE = 1 << 17
_PIECE = 4096

Entries = list[tuple[int, bytes]]
"""The offset and the bytes of each entry of a set, which may span clusters."""


class Volume(Tree):
    def __init__(self, copy: Copy) -> None:
        self._copy = copy
        self.layout = layout = Layout(copy.read(0, 512))
        if layout.sector < 512 or not layout.clusters or layout.table < 24 * layout.sector:
            raise MediaError("its boot sector describes no possible layout")
        table = copy.read(layout.table, 4 * (layout.clusters + 2))
        super().__init__(layout.heap, layout.cluster, numbers("I", table), _END)
        copy.read(0, 24 * layout.sector)
        self.areas.append(Area(0, 512, Step.BOOT, BOOT_SECTOR))
        self.areas.append(Area(512, 24 * layout.sector - 512, Step.BOOT, "the boot region"))
        self.areas.append(Area(layout.table, len(table), Step.TABLE, "the allocation table"))
        self.bitmap = 0
        self._extended: list[Entries] = []
        self._benign: list[tuple[int, bytes, bool]] = []
        self._to_seal: list[Entries] = []
        root, _ = self.folder_chain("", layout.root, _LARGEST_FOLDER)
        self._owned = len(root)
        self._waiting = [("", root)]
        while self._waiting:
            self._list(*self._waiting.pop())
        # Of two files with one name, the hashes decide which is found, and a repair mends those.
        names = Counter(file.path.lower() for file in self.files if file.path.startswith("/"))
        self.doubtful += [file.path for file in self.files if names[file.path.lower()] > 1]

    def _entries(self, folder: str, clusters: list[int]) -> Iterator[tuple[int, bytes]]:
        piece = min(self.cluster, _PIECE)
        for cluster in clusters:
            for start in range(self.offset(cluster), self.offset(cluster + 1), piece):
                self.areas.append(Area(start, piece, Step.FOLDER, f"entries in {folder or '/'}"))
                data = self._copy.read(start, piece)
                for at in range(0, piece, 32):
                    if not data[at]:
                        return
                    yield start + at, data[at : at + 32]

    def _list(self, folder: str, clusters: list[int]) -> None:
        members: Entries = []
        for slot, entry in self._entries(folder, clusters):
            kind = entry[0]
            if members and kind >= _STREAM and len(members) <= members[0][1][1]:
                members.append((slot, entry))
                continue
            self._add(folder, members)
            members = [(slot, entry)] if kind == _FILE else []
            if kind in (BITMAP, UPCASE) and not folder:
                self._add_table(entry)
            elif kind & _IN_USE and kind & _BENIGN:
                self._benign.append((slot, entry, not folder))
            elif kind & _IN_USE and kind not in (_FILE, _STREAM, _NAME):
                name = "the label" if kind == _LABEL else f"an entry of type {kind:#x}"
                self.files.append(File(f"{name} in {folder or '/'}", slot, alias=entry))
        self._add(folder, members)

    def _add_table(self, entry: bytes) -> None:
        """The checker and the kernel both take these to be in one piece."""
        start, size = self.offset(field(entry, 20)), field(entry, 24, 8)
        self._owned += -(-size // self.cluster)
        if entry[0] == UPCASE:
            self._copy.read(start, min(size, _LARGEST_UPCASE))
            return
        data = self._copy.read(start, -(-self.layout.clusters // 8))
        self.areas.append(Area(start, len(data), Step.TABLE, "the allocation bitmap"))
        self.bitmap = int.from_bytes(data, "little") & (1 << self.layout.clusters) - 1

    def _add(self, folder: str, members: Entries) -> None:
        if len(members) < 3 or members[1][1][0] != _STREAM:
            return
        (slot, head), (_, stream), *rest = members
        flags, length, valid, first, size = struct.unpack("<xBxB4xQ4xIQ", stream)
        text = b"".join(entry[2:] for _, entry in rest if entry[0] == _NAME)
        path = f"{folder}/{text[: 2 * length].decode('utf-16le', 'replace')}"
        extras = b"".join(entry for _, entry in rest if entry[0] != _NAME)
        runs, held = self.chain(first, size, contiguous=bool(flags & 2))
        self._owned += sum(count for _, count in runs)
        if len(members) == head[1] + 1:
            if extras:
                self._extended.append(members)
            odd_folder = head[4] & 0x10 and (size % self.cluster or valid > size)
            if odd_folder or _checksum(entry for _, entry in members) != field(head, 2, 2):
                self._to_seal.append(members)
                self.doubtful.append(path)
        if head[4] & 0x10:
            self.files.append(File(path, slot, runs=self._enter(path, runs), alias=extras))
        else:
            # What lies between the valid size and the size reads as zeros, with no cluster.
            fails = held < min(size, valid) and not flags & 2 and self.breaks_off(runs)
            shown = (held, held) if fails else (size, valid)
            self.files.append(File(path, slot, size, shown, runs, held == size, extras))

    def _enter(self, path: str, runs: Runs) -> Runs:
        clusters: list[int] = []
        self._waiting.append((path, clusters))
        for first, count in runs:
            for cluster in range(first, first + count):
                if len(clusters) * self.cluster >= _LARGEST_FOLDER or not self.claim(path, cluster):
                    return ((cluster, 1),)
                clusters.append(cluster)
        return ()

    def freed_in(self, after: Tree) -> int:
        assert isinstance(after, Volume)
        return (self.bitmap & ~after.bitmap).bit_count()

    def ease(self, draft: Draft, *, boldly: bool) -> "Volume":
        """End each chain where its file ends. Boldly, also trust an entry over its checksum."""
        for cluster in self.loose_ends:
            draft.write(self.layout.table + 4 * cluster, _END.to_bytes(4, "little"))
        if not (boldly and self._to_seal):
            return self
        for members in self._to_seal:
            (_, head), (slot, stream) = members[:2]
            if head[4] & 0x10:
                size = min(field(stream, 24, 8), _LARGEST_FOLDER)
                for at in (8, 24):
                    draft.write(slot + at, (size + -size % self.cluster).to_bytes(8, "little"))
            _seal(draft, members, 0)
        return Volume(draft)

    def finish(self, draft: Draft, repair: Callable[..., object]) -> bool:
        """Save lost clusters as files. That allocates, so it needs the bitmap mended first.

        The checker would also take a bad cluster, or a vendor's, for lost. Then all stay as
        they are: allocated, and in no file.
        """
        mended = Volume(draft)
        is_plain = not (self._extended or any(entry[0] != 0xA0 for _, entry, _ in self._benign))
        if mended.bitmap.bit_count() <= mended._owned or not is_plain or _BAD in self.table:
            return False
        repair("-s")
        return True

    @contextlib.contextmanager
    def disguised(self, draft: Draft) -> Iterator[None]:
        """In a file's set, a benign entry passes as a blank part of the name. Elsewhere it
        passes as a second label, or outside the root as a deleted entry."""
        extras = [
            (members, [(slot, entry) for slot, entry in members[2:] if entry[0] & _BENIGN])
            for members in self._extended
        ]
        errors = [_checksum_error(draft, members) for members, _ in extras]
        for (members, benign), error in zip(extras, errors, strict=True):
            for slot, _ in benign:
                draft.write(slot, bytes([_NAME]).ljust(32, b"\0"))
            _seal(draft, members, error)
        for slot, _, in_root in self._benign:
            draft.write(slot, _blank(in_root))
        yield
        for members, benign in extras:
            error = _checksum_error(draft, members)
            in_use = draft.read(members[0][0], 1)[0] & _IN_USE
            for slot, entry in benign:
                if draft.read(slot + 1, 31) == bytes(31):
                    draft.write(slot, bytes([entry[0] & ~_IN_USE | in_use]) + entry[1:])
            if in_use:
                _seal(draft, members, error)
        for slot, entry, in_root in self._benign:
            if draft.read(slot, 32) == _blank(in_root):
                draft.write(slot, entry)


def _blank(in_root: bool) -> bytes:
    return bytes([_LABEL if in_root else _LABEL & ~_IN_USE]).ljust(32, b"\0")


def _checksum(entries: Iterable[bytes]) -> int:
    data, total = b"".join(entries), 0
    for byte in data[:2] + data[4:]:
        total = ((total >> 1 | total << 15) + byte) & 0xFFFF
    return total


def _checksum_error(draft: Draft, members: Entries) -> int:
    entries = [draft.read(slot, 32) for slot, _ in members]
    return _checksum(entries) ^ field(entries[0], 2, 2)


def _seal(draft: Draft, members: Entries, error: int) -> None:
    """`error` keeps a checksum that was wrong as wrong as it was."""
    checksum = _checksum(draft.read(slot, 32) for slot, _ in members) ^ error
    draft.write(members[0][0] + 2, checksum.to_bytes(2, "little"))

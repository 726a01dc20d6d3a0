"""What a FAT or exFAT volume holds, as the kernel's driver would read it, and how two differ.

Contents are never read. A file has kept its bytes if it has kept its clusters, and none of
those was written to.
"""

import array
import bisect
import enum
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from vold_py.errors import MediaError
from vold_py.filesystems.repair.copies import SECTOR

Runs = tuple[tuple[int, int], ...]
"""The first cluster and the count of each run of consecutive ones."""

BOOT_SECTOR = "the boot sector"
_LONGEST_PATH = 8192


class File(NamedTuple):
    path: str
    slot: int
    """The offset of its entry."""
    size: int = 0
    shown: tuple[int, ...] = ()
    """The sizes that decide what a reader gets. Empty for a folder."""
    runs: Runs = ()
    """The clusters that a reader gets. For a folder, only one that it shares with another."""
    whole: bool = True
    alias: bytes = b""

    @property
    def essence(self) -> tuple[object, ...]:
        """An entry may move within its sector, since that is written whole or not at all."""
        return self.path, self.alias, self.slot // SECTOR, self.shown, self.runs


class Step(enum.IntEnum):
    """The order of writing. Nothing points at a thing before it is there."""

    UNUSED_SPACE = 0
    TABLE = 1
    SPARE_TABLE = 2
    FOLDER = 3
    BOOT = 4


class Area(NamedTuple):
    offset: int
    length: int
    step: Step
    name: str


def numbers(code: str, data: bytes) -> Sequence[int]:
    """Little-endian numbers, of an `array` type code."""
    found = array.array(code, data)
    if sys.byteorder == "big":
        found.byteswap()
    return found


class Tree:
    """`table` gives each cluster's successor, in the bits of `mask`."""

    def __init__(self, heap: int, cluster: int, table: Sequence[int], mask: int) -> None:
        self.heap, self.cluster, self.table, self.mask = heap, cluster, table, mask
        self.files: list[File] = []
        self.areas: list[Area] = []
        self.loose_ends: list[int] = []
        """The last clusters of chains, where the table goes on or says free."""
        self.doubtful: list[str] = []
        """The paths whose entries only a bold repair takes on trust."""
        self._in_folders: set[int] = set()
        self._patience = 4 * len(table) + (1 << 16)

    def offset(self, cluster: int) -> int:
        return self.heap + (cluster - 2) * self.cluster

    def chain(self, first: int, size: int, *, contiguous: bool = False) -> tuple[Runs, int]:
        """The clusters of `size` bytes, and how many of those bytes they do hold."""
        table, end = self.table, len(self.table)
        wanted = left = -(-size // self.cluster)
        runs, last = [], 0
        while left and 2 <= first < end:
            stop = min(first + left, end) - 1
            last = stop if contiguous else first
            while last < stop and table[last] == last + 1:
                last += 1
            runs.append((first, last + 1 - first))
            left -= last + 1 - first
            self._patience -= 1 if contiguous else last + 1 - first
            if self._patience < 0:
                raise MediaError("its files' cluster chains run into each other or in circles")
            first = 0 if contiguous else table[last] & self.mask
        if last and not contiguous:
            self._ends_at(last)
        return tuple(runs), min(size, (wanted - left) * self.cluster)

    def breaks_off(self, runs: Runs) -> bool:
        """Whether a reader gets an error after these clusters. With no first cluster it gets
        zeros, and a cluster number out of range may get it anything."""
        after = self.table[sum(runs[-1]) - 1] & self.mask if runs else 1
        return not 0 < after < self.mask - 8

    def folder_chain(self, path: str, first: int, most_bytes: int) -> tuple[list[int], Runs]:
        """The clusters of a folder that has no size, up to one that a folder has already."""
        clusters: list[int] = []
        while 2 <= first < len(self.table):
            if not self.claim(path, first):
                return clusters, ((first, 1),)
            if len(clusters) * self.cluster >= most_bytes:
                raise MediaError(f"{path or '/'} is larger than a folder can be")
            clusters.append(first)
            first = self.table[first] & self.mask
        if clusters:
            self._ends_at(clusters[-1])
        return clusters, ()

    def claim(self, path: str, cluster: int) -> bool:
        """Whether this is the first folder to have the cluster."""
        if len(path) > _LONGEST_PATH:
            raise MediaError(f"the folders in {path[:100]} are nested too deep")
        known = cluster in self._in_folders
        self._in_folders.add(cluster)
        return not known

    def _ends_at(self, cluster: int) -> None:
        if self.table[cluster] & self.mask < self.mask - 8:  # Neither bad nor an end.
            self.loose_ends.append(cluster)

    def freed_in(self, after: "Tree") -> int:
        """How many of the clusters that are allocated here are free there."""
        raise NotImplementedError

    def areas_of(self, sectors: Sequence[int]) -> list[Area]:
        areas = sorted(self.areas)
        starts = [area.offset for area in areas]
        unused = Area(0, 0, Step.UNUSED_SPACE, "")
        found = (areas[bisect.bisect_right(starts, each * SECTOR) - 1] for each in sectors)
        return [
            area if sector * SECTOR < area.offset + area.length else unused
            for sector, area in zip(sectors, found, strict=True)
        ]


def harmed(before: Tree, after: Tree, sectors: Sequence[int]) -> list[File]:
    """The files and folders that would read differently once these sectors are written."""
    written = sorted({(each * SECTOR - before.heap) // before.cluster + 2 for each in sectors})

    def is_written(first: int, count: int) -> bool:
        return bisect.bisect_left(written, first) != bisect.bisect_left(written, first + count)

    kept = Counter(file.essence for file in after.files)
    at_slot = {file.slot: file for file in after.files}
    lost = []
    for file in before.files:
        kept[file.essence] -= 1
        is_there = kept[file.essence] >= 0 or _completes(at_slot.get(file.slot), file)
        if not is_there or any(is_written(*run) for run in file.runs):
            lost.append(file)
    return lost


def cut_short(before: Tree, after: Tree) -> list[File]:
    """The files whose clusters ended before their size did, and were not found again."""
    at_slot = {file.slot: file for file in after.files}
    broken = (file for file in before.files if not file.whole)
    return [file for file in broken if not _completes(at_slot.get(file.slot), file)]


def _completes(new: File | None, old: File) -> bool:
    if not new or old.whole or not new.whole or not old.runs:
        return False
    if (new.path, new.alias, new.size) != (old.path, old.alias, old.size):
        return False
    *earlier, (first, count) = old.runs
    same_start = list(new.runs[: len(earlier)]) == earlier and len(new.runs) > len(earlier)
    return same_start and new.runs[len(earlier)][0] == first and new.runs[len(earlier)][1] >= count


def differences(before: Tree, after: Tree, lost: list[File]) -> Iterator[str]:
    at_slot = {file.slot: file for file in after.files}
    at_path = {file.path: file for file in after.files}
    accounted_for = {file.path for file in before.files}
    for old in dict.fromkeys([*lost, *(file for file in before.files if not file.whole)]):
        new = at_slot.get(old.slot)
        if new is None or (new.path != old.path and new.runs[:1] != old.runs[:1]):
            new = at_path.get(old.path)
        if new is None:
            yield f"removed {old.path}"
        elif new.path != old.path:
            accounted_for.add(new.path)
            yield f"renamed {old.path} to {new.path}"
        elif new.size != old.size:
            yield f"changed the size of {old.path} from {old.size} to {new.size} bytes"
        elif _completes(new, old):
            yield f"found the rest of {old.path}"
        else:
            yield f"changed the entry or the clusters of {old.path}"
    for new in after.files:
        if new.path not in accounted_for:
            yield f"saved {new.size} lost bytes as {new.path}" if new.shown else f"made {new.path}"

"""Sparse copies, in memory, of the parts of a card that were read. A checker can have its way
with one, and only the sectors that differ in the end go back."""

import contextlib
import errno
import os
from collections.abc import Callable, Iterable, Iterator, Sequence

from vold_py.errors import BusyError, MediaError
from vold_py.kernel import inheritance

SECTOR = 512
_PAGE = 4096
_STRIDE = 256
"""Pages that are moved at once."""
_MOST_PAGES = (512 << 20) // _PAGE
_ZEROS = bytes(_PAGE)


def _pages(offset: int, length: int) -> range:
    return range(offset // _PAGE, -(-(offset + length) // _PAGE))


def _runs(numbers: Iterable[int]) -> Iterator[tuple[int, int]]:
    """The first and the count of each run of consecutive numbers, none longer than a stride."""
    first = count = 0
    for number in sorted(numbers):
        if count and (number != first + count or count == _STRIDE):
            yield first, count
            count = 0
        first, count = first if count else number, count + 1
    if count:
        yield first, count


class Copy:
    def __init__(self, stack: contextlib.ExitStack, size: int) -> None:
        self.size = size
        self.descriptor = os.memfd_create("rehearsal")
        stack.callback(os.close, self.descriptor)
        os.ftruncate(self.descriptor, size)

    def read(self, offset: int, length: int) -> bytes:
        if offset < 0 or offset + length > self.size:
            raise MediaError("its tables or folders lie beyond the end of its device")
        self._need(_pages(offset, length))
        return os.pread(self.descriptor, length, offset)

    def _need(self, pages: range) -> None:
        raise NotImplementedError


class Snapshot(Copy):
    """The card as it was found. `checkpoint` raises if the work is to end."""

    def __init__(
        self, stack: contextlib.ExitStack, device: str, checkpoint: Callable[[], None]
    ) -> None:
        self._path = device
        self._device = os.open(device, os.O_RDONLY)
        stack.callback(os.close, self._device)
        super().__init__(stack, os.lseek(self._device, 0, os.SEEK_END))
        self.checkpoint = checkpoint
        self.pages: set[int] = set()
        self.filled: set[int] = set()
        """The pages that are not all zeros, and so take memory."""

    def _need(self, pages: Iterable[int]) -> None:
        for first, count in _runs(page for page in pages if page not in self.pages):
            self.checkpoint()
            data = os.pread(self._device, count * _PAGE, first * _PAGE)
            if len(data) < min(count * _PAGE, self.size - first * _PAGE):
                raise MediaError("it ended while it was being read")
            for at in range(0, len(data), _PAGE):
                if (page := data[at : at + _PAGE]) != _ZEROS:
                    os.pwrite(self.descriptor, page, first * _PAGE + at)
                    self.filled.add(first + at // _PAGE)
            self.pages.update(range(first, first + count))
            if len(self.filled) > _MOST_PAGES:
                raise MediaError("its tables and folders are too large to rehearse a repair on")

    def widen(self, draft: "Draft") -> bool:
        """Fetch what a draft touched and this lacks. If there was any, the draft is worthless."""
        missing = draft.touched() - self.pages
        self._need(missing)
        return bool(missing)

    def commit(self, draft: "Draft", steps: Iterable[Sequence[int]]) -> None:
        """Write each step's sectors, and see them on the medium before the next step begins."""
        try:
            descriptor = os.open(self._path, os.O_RDWR | os.O_EXCL)
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
            raise BusyError("it came into use while it was being checked") from None
        try:
            runs = [list(_runs(step)) for step in steps]
            if not all(_holds(descriptor, self, step) for step in runs):
                raise BusyError("it was changed while it was being checked")
            for step in runs:
                for first, count in step:
                    os.pwrite(
                        descriptor, draft.read(first * SECTOR, count * SECTOR), first * SECTOR
                    )
                os.fsync(descriptor)
                # A worn card may accept a write and forget it.
                if not _holds(descriptor, draft, step):
                    raise OSError(errno.EIO, "what was written did not stay")
        finally:
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            with inheritance.withheld():  # No child may keep the claim from the mount that follows.
                os.close(descriptor)


def _holds(descriptor: int, copy: Copy, runs: list[tuple[int, int]]) -> bool:
    """Whether the medium itself, not the kernel's cache, has these sectors as the copy does."""
    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    return all(
        os.pread(descriptor, count * SECTOR, first * SECTOR)
        == copy.read(first * SECTOR, count * SECTOR)
        for first, count in runs
    )


class Draft(Copy):
    """A snapshot's twin, to be changed. It is blank wherever the snapshot was not read."""

    def __init__(self, stack: contextlib.ExitStack, snapshot: Snapshot) -> None:
        super().__init__(stack, snapshot.size)
        self.path = f"/proc/self/fd/{self.descriptor}"
        self.snapshot = snapshot
        self._read: set[int] = set()
        for first, count in _runs(snapshot.filled):
            self.write(first * _PAGE, os.pread(snapshot.descriptor, count * _PAGE, first * _PAGE))

    def _need(self, pages: range) -> None:
        self.snapshot.checkpoint()
        self._read.update(pages)

    def write(self, offset: int, data: bytes) -> None:
        os.pwrite(self.descriptor, data, offset)

    def touched(self) -> set[int]:
        return self._read | self._written()

    def changed_sectors(self) -> list[int]:
        changed = []
        for first, count in _runs(self._written()):
            old, new = (
                os.pread(copy.descriptor, count * _PAGE, first * _PAGE)
                for copy in (self.snapshot, self)
            )
            if old != new:
                changed += [
                    (first * _PAGE + at) // SECTOR
                    for at in range(0, len(old), SECTOR)
                    if old[at : at + SECTOR] != new[at : at + SECTOR]
                ]
        return changed

    def _written(self) -> set[int]:
        pages: set[int] = set()
        end = 0
        while end < self.size:
            try:
                start = os.lseek(self.descriptor, end, os.SEEK_DATA)
            except OSError as error:
                if error.errno != errno.ENXIO:
                    raise
                break
            end = os.lseek(self.descriptor, start, os.SEEK_HOLE)
            pages.update(_pages(start, min(end, self.size) - start))
        return pages

"""Bytes that can be read at random, however they are stored. Containers nest by wrapping these.

Making one does no work. `head` and `read` do as little as they can, and are for finding one's way:
they may return bytes whose checksum has yet to be checked. Whatever is mounted or written out goes
through `settled` first.
"""

import bisect
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from vold_py.errors import FAILURES, MediaError, VoldError

STEP = 1 << 20
NEAR = 1 << 20
"""How far into a compressed stream a look may go without a spool."""
MAX_SIZE = 1 << 42
QUICK_CHECK = 128 << 20
"""A checksum over more bytes than this would hold up a mount, so it is left to `extract`."""


class LimitError(MediaError):
    """Past a stated limit. It ends the whole scan, where other errors spoil only one member."""


def damaged(origin: str, why: str) -> MediaError:
    return MediaError(f"{origin} is damaged: {why}", hint="download it again")


def truncated(origin: str, why: str = "") -> MediaError:
    message = f"{origin} is truncated: {why}" if why else f"{origin} is truncated"
    return MediaError(message, hint="was the download interrupted? Fetch it again")


class Data:
    at_random = True
    """False if a read far from the start costs a spool."""

    @property
    def size(self) -> int:
        raise NotImplementedError

    def read(self, offset: int, size: int) -> bytes:
        """Fewer bytes than `size` only at the end."""
        raise NotImplementedError

    def head(self, size: int) -> bytes:
        return self.read(0, size)

    def stream(self) -> Iterator[bytes]:
        """All of it in order, with no spool."""
        return (self.read(offset, STEP) for offset in range(0, self.size, STEP))

    def cut(self, offset: int, size: int) -> "Data":
        """The caller knows that the range exists."""
        return Joined([Run(0, size, self, offset)], size)

    def below(self) -> Iterable["Data"]:
        """What it is made from."""
        return ()

    def loaded(self) -> "Data":
        """The same bytes, spooled if they cannot be read at random."""
        return self

    def flat(self, exact: bool) -> "Data":
        """The same bytes with nothing left to find out, so that they can be pickled.

        Without `exact`, error correction data that would have to be computed reads as zeros.
        """
        return self

    def verify(self, *, thorough: bool = False) -> list[str]:
        """Check the checksums that reading does not, and name those that were too slow to."""
        skipped = [name for each in self.below() for name in each.verify(thorough=thorough)]
        return list(dict.fromkeys(skipped))

    def settled(self) -> "Data":
        self.verify()
        return self.flat(False)

    def files(self) -> set["File"]:
        return {file for each in self.below() for file in each.files()}


class File(Data):
    """A file or a block device. Only a copy that was unpickled keeps it open."""

    def __init__(self, path: str) -> None:
        self.path = path
        status = os.stat(path)
        self._size = status.st_size or _end_of(path)
        self._identity = status.st_dev, status.st_ino
        self.stamp = f"{status.st_ino}-{self._size}-{status.st_ctime_ns}"
        self._held: int | None = None

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        self._held = os.open(self.path, os.O_RDONLY)
        status = os.fstat(self._held)
        if (status.st_dev, status.st_ino) != self._identity:
            raise MediaError(f"{self.path} was replaced while it was being opened")

    @property
    def size(self) -> int:
        return self._size

    def read(self, offset: int, size: int) -> bytes:
        size = min(size, self._size - offset)
        if size <= 0:
            return b""
        descriptor = os.open(self.path, os.O_RDONLY) if self._held is None else self._held
        try:
            data = os.pread(descriptor, size, offset)
        finally:
            if self._held is None:
                os.close(descriptor)
        if len(data) < size:
            raise MediaError(f"{self.path} has shrunk since it was opened")
        return data

    def files(self) -> set["File"]:
        return {self}


def _end_of(path: str) -> int:
    with open(path, "rb", buffering=0) as file:
        return file.seek(0, os.SEEK_END)


class Memory(Data):
    def __init__(self, content: bytes) -> None:
        self._content = content

    @property
    def size(self) -> int:
        return len(self._content)

    def read(self, offset: int, size: int) -> bytes:
        return self._content[offset : offset + size]


class Fill(Data):
    """One word, without end."""

    def __init__(self, word: bytes) -> None:
        self._word = word

    @property
    def size(self) -> int:
        return MAX_SIZE

    def read(self, offset: int, size: int) -> bytes:
        skip = offset % len(self._word)
        return (self._word * (size // len(self._word) + 2))[skip : skip + size]


class Run(NamedTuple):
    """`size` bytes at `start`, which are those of `data` at `offset`."""

    start: int
    size: int
    data: Data
    offset: int

    @property
    def end(self) -> int:
        return self.start + self.size

    def within(self, start: int, end: int) -> "Run":
        start, end = max(start, self.start), min(end, self.end)
        return Run(start, end - start, self.data, self.offset + start - self.start)


def append(runs: list[Run], run: Run) -> None:
    """As part of the last, if it goes on from that."""
    if runs:
        start, size, data, offset = runs[-1]
        if data is run.data and start + size == run.start and offset + size == run.offset:
            runs[-1] = Run(start, size + run.size, data, offset)
            return
    runs.append(run)


class Joined(Data):
    """Runs that do not overlap, with zeros between them."""

    def __init__(self, runs: Iterable[Run], size: int) -> None:
        self.runs = sorted((run for run in runs if run.size), key=lambda run: run.start)
        self._starts = [run.start for run in self.runs]
        self._size = size

    @property
    def size(self) -> int:
        return self._size

    def runs_in(self, start: int, end: int) -> Iterator[Run]:
        first = max(bisect.bisect_right(self._starts, start) - 1, 0)
        for index in range(first, bisect.bisect_left(self._starts, end)):
            if self.runs[index].end > start:
                yield self.runs[index].within(start, end)

    def read(self, offset: int, size: int) -> bytes:
        return self._gather(offset, size, lambda run: run.data.read(run.offset, run.size))

    def head(self, size: int) -> bytes:
        def look(run: Run) -> bytes:
            if run.offset + run.size > NEAR or isinstance(run.data, File):
                return run.data.read(run.offset, run.size)
            return run.data.head(run.offset + run.size)[run.offset :]

        return self._gather(0, size, look)

    def _gather(self, offset: int, size: int, read: Callable[[Run], bytes]) -> bytes:
        end = min(offset + size, self._size)
        if end <= offset:
            return b""
        parts = []
        for run in self.runs_in(offset, end):
            if run.start > offset:
                parts.append(bytes(run.start - offset))
            parts.append(read(run))
            if len(parts[-1]) != run.size:
                raise truncated("the image", "a part of it lies past the end of its file")
            offset = run.end
        if end > offset:
            parts.append(bytes(end - offset))
        return b"".join(parts)

    def below(self) -> Iterable[Data]:
        return dict.fromkeys(run.data for run in self.runs)

    def flat(self, exact: bool) -> "Joined":
        flats = {each: each.flat(exact) for each in self.below()}
        runs: list[Run] = []
        for start, size, data, offset in self.runs:
            inner = flats[data]
            if offset + size > inner.size:
                raise truncated("the image", "a part of it lies past the end of its file")
            if not isinstance(inner, Joined):
                append(runs, Run(start, size, inner, offset))
                continue
            for part in inner.runs_in(offset, offset + size):
                append(runs, Run(part.start - offset + start, *part[1:]))
        return Joined(runs, self._size)


def runs_of(flat: Data, start: int, end: int) -> Iterable[Run]:
    """The parts of a range that are not holes."""
    if isinstance(flat, Joined):
        return flat.runs_in(start, end)
    return [Run(start, end - start, flat, start)] if end > start else []


class Later(Data):
    """Made when it is first read, from `sources`. `head` is a cheaper way to its first bytes."""

    def __init__(
        self,
        make: Callable[[], Data],
        sources: Iterable[Data],
        size: int | None = None,
        head: Callable[[int], bytes] | None = None,
    ) -> None:
        self._make = make
        self._sources = list(sources)
        self._size = size
        self._head = head
        self._made: Data | None = None
        self.failure: VoldError | OSError | None = None
        self._lock = threading.Lock()

    def made(self) -> Data:
        if self._made:
            return self._made
        with self._lock:
            if not (self._made or self.failure):
                try:
                    self._made = self._make()
                except FAILURES as error:
                    self.failure = error
        if self.failure:
            raise self.failure
        assert self._made
        return self._made

    @property
    def size(self) -> int:
        return self.made().size if self._size is None else self._size

    def read(self, offset: int, size: int) -> bytes:
        return self.made().read(offset, size)

    def head(self, size: int) -> bytes:
        return self._head(size) if self._head else self.made().head(size)

    def stream(self) -> Iterator[bytes]:
        return self.made().stream()

    def below(self) -> Iterable[Data]:
        return [*self._sources, self.made()]

    def loaded(self) -> Data:
        self.made().loaded()
        return self

    def flat(self, exact: bool) -> Data:
        return self.made().flat(exact)

    def files(self) -> set[File]:
        return {file for each in self._sources for file in each.files()}


def broken(error: VoldError | OSError) -> Data:
    """Stands for bytes that cannot be had, and gives the cause to whoever wants them."""
    data = Later(lambda: Memory(b""), ())
    data.failure = error
    return data

"""What cannot be read at random is unpacked once to a spool, and only when that is needed."""

import contextlib
import errno
import fcntl
import os
import threading
from collections.abc import Callable, Iterable, Iterator

from vold_py.errors import VoldError
from vold_py.images.data import NEAR, STEP, Data, File, LimitError, Memory, damaged, runs_of
from vold_py.images.places import MissingError

Progress = Callable[[str, float | None], None]
"""Names an activity and how far it is: None if that is unknown, 1 when it has ended."""
Chunks = Iterable[tuple[int, bytes]]
"""Bytes, each with its offset, in order. The last marks the end, and may be empty."""

MAX_STREAM = 64 << 30
PREFIX = "spool-"
_RESERVE = 16 << 20
_BLOCK = bytes(4096)


class NotUnpackedError(MissingError):
    """It would take a spool, and this run may write nothing."""


def silent(activity: str, fraction: float | None) -> None:
    """The progress of work that nobody watches."""


def key_of(origin: str, data: Data) -> str:
    """A file name that is the same in every process, until a file under `data` changes."""
    import hashlib

    stamps = sorted((file.path, file.stamp) for file in data.files())
    return hashlib.sha256(ascii((origin, stamps)).encode()).hexdigest()[:16]


def chunks_of(flat: Data) -> Chunks:
    """All but its holes."""
    for run in runs_of(flat, 0, flat.size):
        for done in range(0, run.size, STEP):
            yield run.start + done, run.data.read(run.offset + done, min(STEP, run.size - done))
    yield flat.size, b""


def in_order(stream: Iterable[bytes]) -> Chunks:
    offset = 0
    for chunk in stream:
        yield offset, chunk
        offset += len(chunk)


def stored_size(flat: Data) -> int:
    return sum(run.size for run in runs_of(flat, 0, flat.size))


def require_space(folder: str, needed: int, what: str) -> None:
    space = os.statvfs(folder)
    free = space.f_bavail * space.f_frsize
    if space.f_blocks and free < needed:
        raise VoldError(
            f"{what} needs {-(-needed >> 20)} MiB in {folder}, which has {free >> 20} MiB free",
            hint="make room there",
            errno=errno.ENOSPC,
        )


def write_with_holes(target: int, chunks: Chunks, reached: Callable[[int], None]) -> int:
    """Fill a new file, and return its size. Blocks of zeros take no room."""
    end = 0
    for offset, chunk in chunks:
        view, start = memoryview(chunk), 0
        zeros = [at for at in range(0, len(chunk), len(_BLOCK)) if chunk.startswith(_BLOCK, at)]
        for stop in (*zeros, len(chunk)):
            while start < stop:
                start += os.pwrite(target, view[start:stop], offset + start)
            start = stop + len(_BLOCK)
        end = offset + len(chunk)
        reached(end)
    os.ftruncate(target, end)
    return end


@contextlib.contextmanager
def reporting(
    progress: Progress, activity: str, size: int | None
) -> Iterator[Callable[[int], None]]:
    try:
        yield lambda done: progress(activity, min(done / size, 0.999) if size else None)
    finally:
        progress(activity, 1)


class Spool:
    """A folder of unpacked files. `folder` makes it, and is not called until one is needed."""

    def __init__(
        self, folder: Callable[[], str], progress: Progress = silent, *, create: bool = True
    ) -> None:
        self._folder = folder
        self._create = create
        self.progress = progress
        self._seen: dict[str, int] = {}

    def anew(self) -> "Spool":
        """For another scan, whose streams must get the numbers that they had in the last."""
        return Spool(self._folder, self.progress, create=self._create)

    def number(self, origin: str) -> int:
        """Tells apart streams of one origin: a gzip in a gzip, or two members of one name."""
        self._seen[origin] = self._seen.get(origin, 0) + 1
        return self._seen[origin]

    def file(
        self, key: str, origin: str, chunks: Callable[[], Chunks], size: int | None, needed: int
    ) -> File:
        """The spool of that key: `size` bytes if that is known, `needed` of them on the disk."""
        folder = self._folder()
        path = os.path.join(folder, PREFIX + key)
        if os.path.exists(path):
            return File(path)
        if not self._create:
            raise NotUnpackedError(f"{origin} has not been unpacked")
        what = f"unpacking {os.path.basename(origin)}"
        partial = os.open(f"{path}.part", os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        try:
            fcntl.flock(partial, fcntl.LOCK_EX)  # Several lines, or runs, may want the same one.
            if not os.path.exists(path):
                os.ftruncate(partial, 0)
                require_space(folder, needed + _RESERVE, what)
                with reporting(self.progress, what, size) as report:

                    def reached(done: int) -> None:
                        report(done)
                        require_space(folder, _RESERVE, f"going on {what}")

                    write_with_holes(partial, chunks(), reached)
                os.rename(f"{path}.part", path)
        finally:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(f"{path}.part")
            os.close(partial)
        return File(path)


class Stream(Data):
    """What `unpack` makes of the chunks of `source`. It checks its format's checksum at the end."""

    at_random = False

    def __init__(
        self,
        source: Data,
        unpack: Callable[[Iterator[bytes]], Iterator[bytes]],
        origin: str,
        spool: Spool,
        size: int | None = None,
    ) -> None:
        self._source = source
        self._unpack = unpack
        self._origin = origin
        self._spool = spool
        self._size = size
        self._start = b""
        self._whole: Data | None = None
        self._lock = threading.Lock()
        self._key = f"{origin}:{spool.number(origin)}"

    @property
    def size(self) -> int:
        if self._size is None:
            self._size = sum(map(len, self.stream()))
        return self._size

    def stream(self) -> Iterator[bytes]:
        if self._whole:
            yield from self._whole.stream()
            return
        total = 0
        for chunk in self._unpack(self._source.stream()):
            total += len(chunk)
            if self._size is not None and total > self._size:
                raise damaged(self._origin, f"it unpacks to more than its {self._size} bytes")
            self._hold_to_limit(total)
            yield chunk
        if self._size not in (None, total):
            raise damaged(self._origin, f"it unpacks to {total} bytes, not {self._size}")

    def _hold_to_limit(self, size: int) -> None:
        if max(size, self._size or 0) > MAX_STREAM:
            raise LimitError(f"{self._origin} unpacks to over the limit of {MAX_STREAM >> 30} GiB")

    def read(self, offset: int, size: int) -> bytes:
        end = offset + size
        if not self._whole and end > NEAR:
            self.loaded()
        if self._whole:
            return self._whole.read(offset, size)
        start = self._start
        if len(start) < end:
            parts = bytearray()
            for chunk in self.stream():
                parts += chunk
                if len(parts) >= 2 * end:
                    break
            start = self._start = bytes(parts[: 2 * end])
        return start[offset:end]

    def below(self) -> Iterable[Data]:
        return [self._source]

    def loaded(self) -> Data:
        with self._lock:
            if not self._whole:
                self._whole = self._in_memory() or self._spool.file(
                    key_of(self._key, self),
                    self._origin,
                    lambda: in_order(self.stream()),
                    self._size,
                    self._size or (self._source.size if self._source.at_random else 0),
                )
                self._size = self._whole.size
        return self

    def _in_memory(self) -> Data | None:
        self._hold_to_limit(0)
        content = bytearray()
        for chunk in self.stream():
            content += chunk
            if len(content) > NEAR:
                return None
        return Memory(bytes(content))

    def flat(self, exact: bool) -> Data:
        self.loaded()
        assert self._whole
        return self._whole

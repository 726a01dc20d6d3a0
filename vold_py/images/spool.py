"""Unpacking to files: with holes, with progress, and after a look at the free space."""

import contextlib
import errno
import fcntl
import os
from collections.abc import Callable, Iterable, Iterator

from vold_py.errors import VoldError
from vold_py.images.data import STEP, Data, File, runs_of
from vold_py.images.places import MissingError

Progress = Callable[[str, float | None], None]
"""Names an activity and how far it is: None if that is unknown, 1 when it has ended."""
Chunks = Iterable[tuple[int, bytes]]
"""Bytes, each with its offset, in order. The last marks the end, and may be empty."""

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
        partial = os.open(f"{path}.part", os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        try:
            fcntl.flock(partial, fcntl.LOCK_EX)  # Several lines, or runs, may want the same one.
            if not os.path.exists(path):
                os.ftruncate(partial, 0)
                self._fill(partial, folder, origin, chunks(), size, needed)
                os.rename(f"{path}.part", path)
        finally:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(f"{path}.part")
            os.close(partial)
        return File(path)

    def _fill(
        self, target: int, folder: str, origin: str, chunks: Chunks, size: int | None, needed: int
    ) -> None:
        what = f"unpacking {os.path.basename(origin)}"
        require_space(folder, needed + _RESERVE, what)
        with reporting(self.progress, what, size) as report:

            def reached(done: int) -> None:
                report(done)
                require_space(folder, _RESERVE, f"the rest of {what}")

            write_with_holes(target, chunks, reached)


class TemporarySpool(Spool):
    """Files with no name, so that not even a kill leaves one. `closing` gets each to close."""

    def __init__(self, closing: contextlib.ExitStack, progress: Progress = silent) -> None:
        super().__init__(_temporary_folder, progress)
        self._closing = closing

    def anew(self) -> Spool:
        return self

    def file(
        self, key: str, origin: str, chunks: Callable[[], Chunks], size: int | None, needed: int
    ) -> File:
        import tempfile

        folder = _temporary_folder()
        file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        target = self._closing.enter_context(file).fileno()
        try:
            self._fill(target, folder, origin, chunks(), size, needed)
        except BaseException:
            os.ftruncate(target, 0)
            raise
        return File(f"/proc/{os.readlink('/proc/self')}/fd/{target}")


def _temporary_folder() -> str:
    """/tmp is often memory, and a spool is often gigabytes."""
    return os.environ.get("TMPDIR") or ("/var/tmp" if os.access("/var/tmp", os.W_OK) else "/tmp")

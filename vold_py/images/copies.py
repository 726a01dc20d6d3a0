"""Raw copies of packed images, for `--images`. The original is only ever read.

A copy is kept, because a writable mount stores data in it: none is ever deleted or overwritten.
Its name holds the original's size and time, so a new build gets a new copy.
"""

import contextlib
import errno
import fcntl
import os
from collections.abc import Callable, Iterator

from vold_py.errors import BusyError
from vold_py.images import spool
from vold_py.images.data import Data, File
from vold_py.images.places import COPIES, FALLBACK
from vold_py.images.spool import Progress

_READ_ONLY = (errno.EROFS, errno.EACCES, errno.EPERM)


class Original:
    """The files that `data` is made from.

    A sparse image has its copies beside it if it can. A `partition` of a download never does.
    """

    def __init__(self, paths: list[str], data: Callable[[], Data], partition: str = "") -> None:
        self._paths = paths
        self._data = data
        self._statuses = [os.stat(path) for path in paths]
        self._stamp = self._stamp_now()
        folder, name = os.path.split(os.path.abspath(paths[0]))
        self._name = f"{name}.{partition}" if partition else name
        self._folders = [FALLBACK + folder]
        if not partition:
            self._folders.insert(0, os.path.join(folder, COPIES))
        first = self._statuses[0]
        self._stem = f"{self._name}.{first.st_size}-{first.st_mtime_ns // 10**6}"

    def existing(self, warnings: list[str], *, remember: bool) -> str | None:
        """This build's copy, if it has one. Without `remember`, nothing is written."""
        return next(filter(os.path.exists, map(self._path, self._folders)), None)

    def copy(self, progress: Progress, warnings: list[str]) -> str:
        with open(self._paths[0], "rb") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # Several lines, or runs, may want the same image.
            if found := self.existing(warnings, remember=True):
                return found
            data = self._data().settled()
            earlier = [p for p in self._listed(f"{self._name}.") if p.endswith(".raw")]
            made = self._in_a_folder(lambda folder: self._make(folder, data, progress))
        if earlier := [path for path in earlier if not os.path.islink(path)]:
            newest = max(earlier, key=os.path.getmtime)
            warnings.append(f"{self._name} has changed; its old copy is kept as {newest}")
        return made

    def _listed(self, prefix: str) -> Iterator[str]:
        for folder in self._folders:
            with contextlib.suppress(FileNotFoundError, NotADirectoryError, PermissionError):
                yield from (f"{folder}/{n}" for n in os.listdir(folder) if n.startswith(prefix))

    def _in_a_folder(self, write: Callable[[str], str]) -> str:
        for folder in self._folders:
            try:
                os.makedirs(folder, exist_ok=True)
                return write(folder)
            except OSError as error:
                if error.errno not in _READ_ONLY or folder == self._folders[-1]:
                    raise
        raise AssertionError("there is always a folder")

    def _path(self, folder: str) -> str:
        return f"{folder}/{self._stem}.raw"

    def _stamp_now(self) -> str:
        return ",".join(File(path).stamp for path in self._paths)

    def _make(self, folder: str, data: Data, progress: Progress) -> str:
        from concurrent.futures import ThreadPoolExecutor

        what, partial = f"unpacking {self._name}", f"{folder}/{self._stem}.part"
        with contextlib.suppress(FileNotFoundError):
            os.unlink(partial)
        target = os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            os.fchmod(target, self._statuses[0].st_mode & 0o666)
            with (
                ThreadPoolExecutor(1) as pool,
                spool.reporting(progress, what, data.size) as reached,
            ):
                copy = pool.submit(self._path, folder)
                spool.write_with_holes(target, spool.chunks_of(data), reached)
                os.fsync(target)
            if self._stamp_now() != self._stamp:
                raise BusyError(f"{self._paths[0]} changed while it was read", hint="try again")
            if not os.path.exists(copy.result()):
                os.rename(partial, copy.result())
        finally:
            os.close(target)
            with contextlib.suppress(OSError):
                os.unlink(partial)
        return copy.result()


def of_sparse(path: str) -> Original:
    """A sparse image in a folder, with any pieces beside it that go on from it."""
    from vold_py.images import sparse

    folder, name = os.path.split(path)
    stems = (name, name.removesuffix(".img"))
    pieces = [piece for each in os.listdir(folder) if (piece := sparse.PIECE.fullmatch(each))]
    numbered = sorted((int(p["number"]), f"{folder}/{p[0]}") for p in pieces if p["stem"] in stems)
    numbered = [(number, each) for number, each in numbered if os.path.isfile(each)]
    if not (numbered and numbered[0][0] and sparse.continues(File(path), File(numbered[0][1]))):
        numbered = []
    paths = [path, *(each for _, each in numbered)]

    def data() -> Data:
        sparse.require_all(numbered, first=numbered[0][0] if numbered else 0)
        return sparse.image([(each, File(each)) for each in paths], path)

    return Original(paths, data)

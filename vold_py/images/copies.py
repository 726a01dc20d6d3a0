"""Raw copies of packed images, for `--images`. The original is only ever read.

A copy is kept, because a writable mount stores data in it: none is ever deleted or overwritten.
Its name holds the original's size, time and SHA-256, so a new build gets a new copy.
"""

import contextlib
import errno
import fcntl
import os
import time
from collections.abc import Callable, Iterator

from vold_py.errors import BusyError, MediaError
from vold_py.images import spool
from vold_py.images.data import Data, File
from vold_py.images.places import COPIES, FALLBACK
from vold_py.images.spool import Progress
from vold_py.kernel.mountinfo import mount_holding, read_mounts

_READ_ONLY = (errno.EROFS, errno.EACCES, errno.EPERM)
_KEEP_CTIME = ("ext2", "ext3", "ext4", "xfs", "btrfs", "f2fs", "tmpfs", "zfs", "overlay")
_TICK_NS = 20 * 10**6


class Original:
    """The files that `data` is made from.

    A sparse image has its copies beside it if it can. A `partition` of a download never does.
    """

    def __init__(self, paths: list[str], data: Callable[[], Data], partition: str = "") -> None:
        self._paths = paths
        self._data = data
        self._partition = partition
        self._statuses = [os.stat(path) for path in paths]
        self._stamp = self._stamp_now()
        self._digest = ""
        folder, name = os.path.split(os.path.abspath(paths[0]))
        self._name = f"{name}.{partition}" if partition else name
        self._folders = [FALLBACK + folder]
        if not partition:
            self._folders.insert(0, os.path.join(folder, COPIES))
        first = self._statuses[0]
        self._stem = f"{self._name}.{first.st_size}-{first.st_mtime_ns // 10**6}"

    def existing(self, warnings: list[str], *, remember: bool) -> str | None:
        """This build's copy, if it has one. Without `remember`, nothing is written."""
        if not any(path.endswith(".raw") for path in self._listed(f"{self._stem}.")):
            return None
        for folder in self._folders:
            if os.path.exists(path := self._path(folder)):
                if remember:
                    self._note_digest(folder)
                return os.path.realpath(path) if os.path.islink(path) else path
        linked = {os.path.realpath(p) for p in self._listed(f"{self._stem}.") if os.path.islink(p)}
        for folder in self._folders:
            old = f"{folder}/{self._stem}.raw"
            unclaimed = os.path.exists(old) and os.path.realpath(old) not in linked
            if unclaimed and self._adopt(old, warnings, remember):
                return old
        return None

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
        return f"{folder}/{self._stem}.{self._sha256()[:32]}.raw"

    def _stamp_now(self) -> str:
        return ",".join(File(path).stamp for path in self._paths)

    def _sha256(self) -> str:
        """From a note, if the files are provably those that it was taken of."""
        for folder in self._folders:
            with (
                contextlib.suppress(OSError, ValueError),
                open(f"{folder}/{self._stem}.seen") as note,
            ):
                stamp, digest = note.read().split()
                if stamp == self._stamp and len(bytes.fromhex(digest)) == 32:
                    self._digest = digest
        if not self._digest:
            import hashlib

            # A change within the same tick of the clock would leave the same ctime.
            newest = max(status.st_ctime_ns for status in self._statuses)
            tick = _TICK_NS if newest % 10**9 else 10**9 + _TICK_NS
            time.sleep(min(max(newest + tick - time.time_ns(), 0), tick) / 10**9)
            state = hashlib.sha256()
            for path in self._paths:
                for chunk in File(path).stream():
                    state.update(chunk)
            self._digest = state.hexdigest()
        return self._digest

    def _note_digest(self, folder: str) -> None:
        path, line = f"{folder}/{self._stem}.seen", f"{self._stamp} {self._digest}\n"
        with contextlib.suppress(OSError, ValueError), open(path) as note:
            if note.read() == line:
                return
        mounts = read_mounts()
        homes = [mount_holding(os.path.realpath(each), mounts) for each in self._paths]
        if all(home and home.fs_type in _KEEP_CTIME for home in homes):
            flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW
            with contextlib.suppress(OSError), open(os.open(path, flags, 0o644), "w") as note:
                note.write(line)

    def _adopt(self, old: str, warnings: list[str], remember: bool) -> bool:
        """Whether a version 1 copy is this build's. If so, a link by the new name records it."""
        from vold_py.images import lineage, sparse

        if self._partition:
            return False
        path = self._paths[0]
        # Version 1 unpacked the first piece, whether or not there were more.
        piece, has_more = sparse.first_piece(File(path), path)
        verdict = lineage.judge(path, piece, old)
        if verdict == lineage.Verdict.OTHER:
            return False
        try:
            self._data().flat(False)
        except MediaError:
            has_more = True
        if has_more or self._paths[1:]:
            if lineage.equal(piece, File(old)):
                return False
            warnings.append(
                f"{old} is opened for what was written to it, but it was made from only the "
                f"first piece of {self._name}; `touch` that to start again from all of them"
            )
            return True
        if verdict == lineage.Verdict.UNSURE:
            warnings.append(
                f"{old} is taken for the copy of {self._name}, though nothing proves it; "
                "if that is a new build, `touch` it"
            )

        def link(folder: str) -> str:
            target = os.path.basename(old) if folder == os.path.dirname(old) else old
            os.symlink(target, self._path(folder))
            self._note_digest(folder)
            return old

        if remember:
            with contextlib.suppress(OSError):
                self._in_a_folder(link)
        return True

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
        self._note_digest(folder)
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

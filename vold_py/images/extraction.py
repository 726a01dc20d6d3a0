"""Writing a download's partitions out as raw images, with every checksum checked.

A file gets its name only once it is whole.
"""

import collections
import contextlib
import hashlib
import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from typing import NamedTuple

from vold_py.errors import FAILURES, UsageError, VoldError, describe
from vold_py.images import spool
from vold_py.images.data import STEP, File, damaged, runs_of
from vold_py.images.download import Download, Partition
from vold_py.images.spool import Chunks, Progress, silent

_MOST_AT_ONCE = 4
_STOP_SECONDS = 1.0


class Extracted(NamedTuple):
    name: str
    path: str
    size: int
    error: str
    """Empty if the file is there, and whole."""


def extract(
    download: Download, folder: str, names: Sequence[str] = (), progress: Progress = silent
) -> Iterator[Extracted]:
    """Each partition, or those named, to FOLDER/NAME.img, which is replaced if it is there."""
    chosen = {} if names else dict(download.partitions)
    for name in names:
        # Without a suffix, a name means the only slot that has data.
        slots = [each for suffix in ("_a", "_b") if (each := download.find(name + suffix))]
        if not (found := download.find(name) or (slots[0] if len(slots) == 1 else None)):
            hint = "; ".join([f"it has {', '.join(download.partitions)}", *download.problems])
            raise UsageError(f"{download.source} has no partition {name}", hint=hint)
        chosen[name] = found
    os.makedirs(folder, exist_ok=True)
    return _all(download, chosen, folder, progress)


def _all(
    download: Download, chosen: dict[str, Partition], folder: str, progress: Progress
) -> Iterator[Extracted]:
    sources = set(map(os.path.realpath, download.paths))
    stopped = threading.Event()

    def watched(activity: str, fraction: float | None) -> None:
        progress(activity, fraction)
        if stopped.is_set() and fraction != 1:
            raise VoldError("stopped")

    def one(name: str) -> Extracted:
        path = os.path.join(folder, f"{name}.img")
        try:
            if os.path.realpath(path) in sources:
                raise UsageError(f"{path} is part of the download", hint="choose another folder")
            return Extracted(name, path, _write(chosen[name], path, watched), "")
        except FAILURES as error:
            return Extracted(name, path, 0, describe(error))

    waiting = collections.deque((name, Future[Extracted]()) for name in chosen)
    results = [result for _, result in waiting]

    def work() -> None:
        with contextlib.suppress(IndexError):
            while not stopped.is_set():
                name, result = waiting.popleft()
                try:
                    result.set_result(one(name))
                except Exception as error:
                    result.set_exception(error)

    # An executor's threads would hold up an interrupt until a long checksum had ended.
    count = min(len(os.sched_getaffinity(0)), _MOST_AT_ONCE)
    workers = [threading.Thread(target=work, daemon=True) for _ in range(count)]
    try:
        for worker in workers:
            worker.start()
        for result in results:
            yield result.result()
    finally:
        stopped.set()
        for worker in filter(threading.Thread.is_alive, workers):
            worker.join(_STOP_SECONDS)


def _write(partition: Partition, path: str, progress: Progress) -> int:
    partition.require_whole()
    data = partition.data
    folder, name = os.path.split(path)
    with spool.reporting(progress, f"checking {name}", None) as started:
        started(0)
        data.verify(thorough=True)
    if data.at_random:
        flat = data.flat(True)
        chunks, size = spool.chunks_of(flat), flat.size
        # A raw file may be nearly all zeros, which take no room.
        sure = (run.size for run in runs_of(flat, 0, size) if not isinstance(run.data, File))
        spool.require_space(folder or ".", sum(sure), f"extracting {name}")
    else:
        chunks, size = spool.in_order(data.stream()), None
    if partition.sha256:
        chunks = _hashed(chunks, partition)
    with _replacing(path) as target, spool.reporting(progress, f"extracting {name}", size) as done:
        return spool.write_with_holes(target, chunks, done)


@contextlib.contextmanager
def _replacing(path: str) -> Iterator[int]:
    """A new file that takes that name on success. Until then it has none, or else a hidden one."""
    with contextlib.ExitStack() as stack:
        folder = os.open(os.path.dirname(path) or ".", os.O_PATH)
        stack.callback(os.close, folder)
        name = os.path.basename(path)
        partial, is_named = f".{name}.{os.getpid()}.part", False
        try:
            try:
                target = os.open(".", os.O_WRONLY | os.O_TMPFILE, 0o666, dir_fd=folder)
            except OSError:
                flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
                target, is_named = os.open(partial, flags, 0o666, dir_fd=folder), True
            stack.callback(os.close, target)
            yield target
            if is_named:
                os.fsync(target)  # A network filesystem tells of a full disk no sooner.
            else:
                os.link(f"/proc/self/fd/{target}", partial, dst_dir_fd=folder)
            os.rename(partial, name, src_dir_fd=folder, dst_dir_fd=folder)
        except OSError as error:
            blamed = path if error.filename in (None, partial) else error.filename
            raise OSError(error.errno, error.strerror, blamed) from None
        finally:
            with contextlib.suppress(OSError):
                os.unlink(partial, dir_fd=folder)


def _hashed(chunks: Chunks, partition: Partition) -> Chunks:
    state, position, zeros = hashlib.sha256(), 0, memoryview(bytes(STEP))
    for offset, chunk in chunks:
        for start in range(position, offset, STEP):
            state.update(zeros[: offset - start])
        state.update(chunk)
        position = offset + len(chunk)
        yield offset, chunk
    if state.digest() != partition.sha256:
        raise damaged(partition.origin, f"the SHA-256 of {partition.name} is wrong")

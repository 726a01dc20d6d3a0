"""Writing a download's partitions out as raw images, with every checksum checked.

A file gets its name only once it is whole.
"""

import contextlib
import hashlib
import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from vold_py.errors import FAILURES, UsageError, VoldError, describe
from vold_py.images import spool
from vold_py.images.data import STEP, damaged
from vold_py.images.download import Download, Partition
from vold_py.images.spool import Chunks, Progress, silent

_MOST_AT_ONCE = 4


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
    everything = [*download.partitions.values(), *chosen.values()]
    sources = {os.path.realpath(file.path) for each in everything for file in each.data.files()}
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

    with ThreadPoolExecutor(min(len(os.sched_getaffinity(0)), _MOST_AT_ONCE)) as pool:
        try:
            yield from pool.map(one, chosen)
        finally:
            stopped.set()


def _write(partition: Partition, path: str, progress: Progress) -> int:
    data = partition.data
    folder, name = os.path.split(path)
    data.verify(thorough=True)
    if data.at_random:
        flat = data.flat(True)
        chunks, size = spool.chunks_of(flat), flat.size
    else:
        chunks, size = spool.in_order(data.stream()), None
    if partition.sha256:
        chunks = _hashed(chunks, partition)
    partial = os.path.join(folder, f".{name}.{os.getpid()}.part")
    target = os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
    try:
        with spool.reporting(progress, f"extracting {name}", size) as reached:
            size = spool.write_with_holes(target, chunks, reached)
        os.rename(partial, path)
        return size
    except OSError as error:
        raise OSError(
            error.errno, error.strerror, error.filename2 or error.filename or path
        ) from None
    finally:
        os.close(target)
        with contextlib.suppress(FileNotFoundError):
            os.unlink(partial)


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

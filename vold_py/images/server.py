"""The process that serves packed images as files through FUSE, for loop devices to lie on.

It knows nothing of downloads. The file NAME is the data pickled in the state folder's plan-NAME,
which is loaded at the first lookup. A NAME that ends in .rw takes writes, to a file of its own.
It clears up and exits by itself once no file of its is open and no run may yet want one.
"""

import errno
import fcntl
import importlib
import os
import pickle
import stat
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any

from vold_py.errors import FAILURES, describe
from vold_py.images import packed  # noqa: F401  Loaded while the first plan is still being made.
from vold_py.images.data import Data

MOUNT, PLAN, WRITES, WRITABLE = "served", "plan-", "writes-", ".rw"
_BLOCK = 4096
_MOST_FAILURES = 100


class Overlay(Data):
    """Copy-on-write: a block that has been written is read from `path`, at the same offset."""

    def __init__(self, base: Data, path: str) -> None:
        self._base = base
        self._file = os.open(path, os.O_RDWR | os.O_CREAT | os.O_TRUNC, 0o600)
        os.ftruncate(self._file, base.size)
        self._written: dict[int, int] = {}
        """A bit for each block, 4096 of them to a number."""
        self._lock = threading.Lock()

    @property
    def size(self) -> int:
        return self._base.size

    def _has(self, block: int) -> bool:
        return bool(self._written.get(block >> 12, 0) >> (block & 0xFFF) & 1)

    def read(self, offset: int, size: int) -> bytes:
        end, parts = min(offset + size, self.size), []
        while offset < end:
            ours, stop = self._has(offset // _BLOCK), offset // _BLOCK + 1
            while stop * _BLOCK < end and self._has(stop) == ours:
                stop += 1
            length = min(stop * _BLOCK, end) - offset
            read = os.pread(self._file, length, offset) if ours else self._base.read(offset, length)
            parts.append(read)
            offset += length
        return b"".join(parts)

    def write(self, offset: int, content: bytes) -> None:
        end = offset + len(content)
        if end > self.size:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        start = offset - offset % _BLOCK
        with self._lock:
            whole = self.read(start, offset - start) + content + self.read(end, -end % _BLOCK)
            if os.pwrite(self._file, whole, start) < len(whole):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            for block in range(start // _BLOCK, -(-end // _BLOCK)):
                self._written[block >> 12] = self._written.get(block >> 12, 0) | 1 << (
                    block & 0xFFF
                )


class Operations:
    """mfusepy calls these by name, from several threads."""

    use_ns = True

    def __init__(self, state: str) -> None:
        self._state = state
        self._folder = os.open(state, os.O_RDONLY | os.O_DIRECTORY)
        self._files: dict[str, Data] = {}
        self._said: set[str] = set()
        self._lock = threading.Lock()
        self.retiring = threading.Lock()
        self._opened = 0
        self._idle = threading.Event()

    def _file(self, path: str) -> Data:
        with self._lock:
            if path not in self._files:
                with open(f"{self._state}/{PLAN}{path[1:]}", "rb") as plan:
                    try:
                        data = pickle.load(plan)
                    except FAILURES as error:
                        raise self._refusal(error) from None
                if path.endswith(WRITABLE):
                    data = Overlay(data, f"{self._state}/{WRITES}{path[1:]}")
                self._files[path] = data
            return self._files[path]

    def _refusal(self, error: Exception) -> OSError:
        """The reader gets only EIO, so the cause goes to the log."""
        cause = describe(error)
        if cause not in self._said and len(self._said) < _MOST_FAILURES:
            self._said.add(cause)
            print(cause, file=sys.stderr, flush=True)
        return OSError(errno.EIO, cause)

    def __call__(self, operation: str, *arguments: Any) -> Any:
        """How fusepy calls them."""
        return getattr(self, operation)(*arguments)

    def init(self, path: str) -> None:
        os.ftruncate(sys.stderr.fileno(), 0)  # libfuse's remarks on starting explain no failure.
        self._idle.set()
        threading.Thread(target=self._retire, daemon=True).start()

    def _retire(self) -> None:
        while self._idle.wait():
            fcntl.flock(self._folder, fcntl.LOCK_EX)  # Each run holds it shared.
            if not self._opened:
                from vold_py.images import serving

                with self.retiring:
                    if serving.retire(self._state):
                        os._exit(0)
            fcntl.flock(self._folder, fcntl.LOCK_UN)
            time.sleep(0.1)

    def open(self, path: str, flags: int) -> int:
        with self._lock:
            self._opened += 1
            self._idle.clear()
        return 0

    def release(self, path: str, handle: int) -> int:
        with self._lock:
            self._opened -= 1
            if not self._opened:
                self._idle.set()
        return 0

    def getattr(self, path: str, handle: int | None = None) -> dict[str, int]:
        if path == "/":
            return {"st_mode": stat.S_IFDIR | 0o500, "st_nlink": 2}
        mode = 0o600 if path.endswith(WRITABLE) else 0o400
        return {"st_mode": stat.S_IFREG | mode, "st_nlink": 1, "st_size": self._file(path).size}

    def readdir(self, path: str, handle: int) -> Iterator[str]:
        yield from (".", "..", *(name[1:] for name in list(self._files)))

    def read(self, path: str, size: int, offset: int, handle: int) -> bytes:
        try:
            return self._file(path).read(offset, size)
        except FAILURES as error:
            raise self._refusal(error) from None

    def write(self, path: str, content: bytes, offset: int, handle: int) -> int:
        file = self._file(path)
        if not isinstance(file, Overlay):
            raise OSError(errno.EROFS, os.strerror(errno.EROFS))
        try:
            file.write(offset, content)
        except FAILURES as error:
            raise self._refusal(error) from None
        return len(content)


def _binding() -> Any:
    """Naming the library saves mfusepy a run of ldconfig."""
    cause = ""
    given = os.environ.get("FUSE_LIBRARY_PATH")
    for library in [given] if given else ["libfuse3.so.3", "libfuse.so.2", ""]:
        os.environ["FUSE_LIBRARY_PATH"] = library
        # Debian has fusepy, of which mfusepy is a fork, and that knows only libfuse 2.
        for name in ["mfusepy"] if library.endswith(".3") else ["mfusepy", "fusepy"]:
            try:
                return importlib.import_module(name)
            except OSError as error:
                cause = str(error)
            except ImportError as error:
                cause = cause or str(error)
    raise SystemExit(f"mfusepy or libfuse cannot be loaded ({cause})")


def main(state: str) -> None:
    os.closerange(4, os.sysconf("SC_OPEN_MAX"))  # 3 is the lock that says we are alive.
    os.chdir("/")
    warnings.simplefilter("ignore")  # The log is for causes.
    operations = Operations(state)
    try:
        _binding().FUSE(
            operations,
            f"{state}/{MOUNT}",
            foreground=True,
            fsname="vold-py",
            kernel_cache=True,
            attr_timeout=86400,
            entry_timeout=86400,
        )
    except RuntimeError:
        raise SystemExit(1) from None  # libfuse has said why.
    with operations.retiring:
        os._exit(0)


if __name__ == "__main__":
    main(sys.argv[1])

"""Small files that a power cut leaves as they were, or as they were meant to be."""

import contextlib
import errno
import os
import stat
from collections.abc import Iterator


@contextlib.contextmanager
def directory(path: str) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def make_directories(path: str) -> None:
    """For root alone."""
    if not os.path.isdir(path):
        make_directories(os.path.dirname(path))
        os.mkdir(path, 0o700)
        _sync_parent(path)


def read(path: str, limit: int) -> bytes | None:
    """None if it is not there. An image's files are not trusted: no link is followed."""
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    except (FileNotFoundError, NotADirectoryError):
        return None
    try:
        status = os.fstat(descriptor)
        if not stat.S_ISREG(status.st_mode) or status.st_size > limit:
            raise OSError(errno.EINVAL, f"not a plain file of at most {limit} bytes", path)
        return os.pread(descriptor, limit, 0)
    finally:
        os.close(descriptor)


def replace(path: str, content: bytes) -> None:
    """For root alone."""
    unready = os.path.join(os.path.dirname(path), ".vold-py.tmp")
    with contextlib.suppress(FileNotFoundError):
        os.unlink(unready)
    try:
        with open(os.open(unready, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.rename(unready, path)
    except OSError as error:
        with contextlib.suppress(OSError):
            os.unlink(unready)
        raise OSError(error.errno, error.strerror, path) from None
    _sync_parent(path)


def remove(path: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.unlink(path)
        _sync_parent(path)


def set_aside(path: str) -> str:
    """Give it the first free name of PATH.1, PATH.2 and so on, which is returned."""
    number = 1
    while os.path.lexists(f"{path}.{number}"):
        number += 1
    os.rename(path, f"{path}.{number}")
    _sync_parent(path)
    return f"{path}.{number}"


def _sync_parent(path: str) -> None:
    with directory(os.path.dirname(path)) as descriptor:
        os.fsync(descriptor)

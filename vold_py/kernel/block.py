"""Asking a block device about itself, and the ioctls of <linux/fs.h>."""

import contextlib
import ctypes
import errno
import fcntl
import os
import struct
from collections.abc import Callable

from vold_py.kernel import inheritance

_BLKROGET = 0x125E
_BLKPG = 0x1269
_BLKDISCARD = 0x1277
_BLKPG_ADD_PARTITION = 1
_BLKPG_DEL_PARTITION = 2
_FITRIM = 0xC0185879


Reader = Callable[[int, int], bytes]
"""Takes an offset and a length."""


class opened(contextlib.AbstractContextManager[int]):
    """For reading. The kernel drops a device's cache at its last close, so this also keeps that."""

    def __init__(self, path: str) -> None:
        self._path = path

    def __enter__(self) -> int:
        self._descriptor = os.open(self._path, os.O_RDONLY)
        return self._descriptor

    def __exit__(self, *_: object) -> None:
        os.close(self._descriptor)


def size_of(path: str) -> int:
    """In bytes, of a block device or a file."""
    with opened(path) as device:
        return os.lseek(device, 0, os.SEEK_END)


def read_at(path: str, offset: int, length: int) -> bytes:
    """Fewer bytes than `length` only where the device ends."""
    with opened(path) as device:
        return reader(device)(offset, length)


def reader(descriptor: int) -> Reader:
    """For single looks at headers, for which readahead only costs time."""
    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_RANDOM)

    def read(offset: int, length: int) -> bytes:
        # A damaged header can point anywhere.
        return os.pread(descriptor, length, offset) if offset + length < 1 << 63 else b""

    return read


def write_at(path: str, offset: int, data: bytes) -> None:
    """Returns once the data is on the medium."""
    with open(path, "r+b") as device:
        device.seek(offset)
        device.write(data)
        device.flush()
        os.fsync(device.fileno())


def flush(path: str) -> None:
    with opened(path) as device:
        os.fsync(device)


def discard(path: str) -> None:
    """Give up the whole of a device's content. Many devices cannot, and that is no error."""
    with open(path, "r+b", buffering=0) as device, contextlib.suppress(OSError):
        fcntl.ioctl(device, _BLKDISCARD, struct.pack("=2Q", 0, device.seek(0, os.SEEK_END)))


def is_read_only(path: str) -> bool:
    with opened(path) as device:
        return fcntl.ioctl(device, _BLKROGET, bytes(4)) != bytes(4)


def is_write_protected(path: str) -> bool:
    """Readers tell of a protected card in one of three ways: a flag, EROFS or EACCES."""
    try:
        if is_read_only(path):
            return True
        os.close(os.open(path, os.O_RDWR))
    except OSError as error:
        if error.errno not in (errno.EROFS, errno.EACCES):
            raise
        return True
    return False


def is_claimed(path: str) -> bool:
    """Whether it is mounted in any namespace, swapped on, mapped, or being checked or formatted.

    A disk is also claimed when one of its partitions is. The test is itself a brief claim.
    """
    # Opened plainly first, so that waking a slow device does not hold up other threads.
    with opened(path):
        return is_claimed_while_open(path)


def is_claimed_while_open(path: str) -> bool:
    """`is_claimed`, for a caller that has the device open."""
    try:
        with inheritance.withheld():
            os.close(os.open(path, os.O_RDONLY | os.O_EXCL))
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise
        return True
    return False


def trim(mount_point: str) -> int:
    """Discard a mounted filesystem's free space, and return how many bytes that was."""
    descriptor = os.open(mount_point, os.O_RDONLY | os.O_DIRECTORY)
    try:
        answer = fcntl.ioctl(descriptor, _FITRIM, struct.pack("=3Q", 0, 2**64 - 1, 0))
    finally:
        os.close(descriptor)
    return int(struct.unpack("=3Q", answer)[1])


def add_partition(disk: str, number: int, start: int, size: int) -> None:
    """Tell the kernel of a partition. The table on the disk is not touched."""
    _blkpg(disk, _BLKPG_ADD_PARTITION, number, start, size)


def forget_partition(disk: str, number: int) -> None:
    _blkpg(disk, _BLKPG_DEL_PARTITION, number, 0, 0)


def _blkpg(disk: str, operation: int, number: int, start: int, size: int) -> None:
    partition = ctypes.create_string_buffer(struct.pack("qqi132x", start, size, number))
    request = struct.pack("iiiP", operation, 0, len(partition), ctypes.addressof(partition))
    with opened(disk) as device:
        fcntl.ioctl(device, _BLKPG, request)

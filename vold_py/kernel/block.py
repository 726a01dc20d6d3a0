"""Asking a block device about itself, and the ioctls of <linux/fs.h>."""

import errno
import fcntl
import os
import struct

_BLKROGET = 0x125E
_FITRIM = 0xC0185879


def size_of(path: str) -> int:
    """In bytes, of a block device or a file."""
    with open(path, "rb", buffering=0) as device:
        return device.seek(0, os.SEEK_END)


def read_at(path: str, offset: int, length: int) -> bytes:
    """Fewer bytes than `length` only where the device ends."""
    with open(path, "rb") as device:
        if offset >= device.seek(0, os.SEEK_END):
            return b""
        device.seek(offset)
        return device.read(length)


def is_read_only(path: str) -> bool:
    with open(path, "rb", buffering=0) as device:
        return fcntl.ioctl(device, _BLKROGET, bytes(4)) != bytes(4)


def is_claimed(path: str) -> bool:
    """Whether it is mounted in any namespace, swapped on, mapped, or being checked or formatted.

    A disk is also claimed when one of its partitions is. The test is itself a brief claim.
    """
    try:
        os.close(os.open(path, os.O_RDONLY | os.O_EXCL | os.O_NONBLOCK))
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

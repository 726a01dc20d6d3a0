"""Flushing a filesystem by its device."""

import fcntl
import os

from vold_py.kernel.block import opened

_BLKFLSBUF = 0x1261


def flush_filesystem_on(device: str) -> None:
    """As syncfs, then the device's own cache.

    syncfs needs an open file, so an `umount` meanwhile would fail as busy. This way it waits.
    Nor is a write error used up here: the flush before the unmount still reports it.
    """
    with opened(device) as descriptor:
        fcntl.ioctl(descriptor, _BLKFLSBUF)
        os.fsync(descriptor)

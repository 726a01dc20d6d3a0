"""Device nodes, for hosts where /dev gains none or holds stale ones."""

import contextlib
import errno
import os
import stat
import threading
from collections.abc import Iterator

from vold_py.devices.sysfs import BlockDevice


def is_node_for(path: str, dev: int) -> bool:
    try:
        found = os.stat(path)
    except OSError:
        return False
    return stat.S_ISBLK(found.st_mode) and found.st_rdev == dev


@contextlib.contextmanager
def opened_node(device: BlockDevice) -> Iterator[str]:
    """A path to `device`: the usual one in /dev if it is right, else a node made for the while."""
    dev = device.dev
    usual = f"/dev/{device.name}"
    if not dev:
        raise OSError(errno.ENODEV, os.strerror(errno.ENODEV), usual)
    if is_node_for(usual, dev):
        yield usual
        return
    path = f"/dev/.{device.name}.vold-py.{threading.get_native_id()}.{os.urandom(2).hex()}"
    os.mknod(path, stat.S_IFBLK | 0o600, dev)
    try:
        yield path
    finally:
        os.unlink(path)

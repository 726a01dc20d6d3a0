"""Device nodes, for hosts where /dev gains none or holds stale ones."""

import contextlib
import errno
import os
import re
import stat
from collections.abc import Iterator

from vold_py.devices import sysfs
from vold_py.devices.sysfs import BlockDevice
from vold_py.kernel import block
from vold_py.kernel.mountinfo import Mount


def is_node_for(path: str, dev: int, kind: int = stat.S_IFBLK) -> bool:
    try:
        found = os.stat(path)
    except OSError:
        return False
    return stat.S_IFMT(found.st_mode) == kind and found.st_rdev == dev


@contextlib.contextmanager
def private_node(name: str, dev: int, kind: int = stat.S_IFBLK) -> Iterator[str]:
    """A node that nobody else knows of, made for the while."""
    path = f"/dev/.{os.path.basename(name)}.vold-py.{os.urandom(4).hex()}"
    os.mknod(path, kind | 0o600, dev)
    try:
        yield path
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(path)


def node(name: str, dev: int, kind: int = stat.S_IFBLK) -> contextlib.AbstractContextManager[str]:
    """/dev/NAME if that is the right node, else a private one."""
    usual = f"/dev/{name}"
    if not dev:
        raise OSError(errno.ENODEV, os.strerror(errno.ENODEV), usual)
    if is_node_for(usual, dev, kind):
        return contextlib.nullcontext(usual)
    return private_node(name, dev, kind)


def node_of(device: BlockDevice) -> contextlib.AbstractContextManager[str]:
    return node(device.name, device.dev)


def is_claimed(device: BlockDevice) -> bool:
    """As `block.is_claimed`. One that has gone is not."""
    with contextlib.suppress(OSError), node_of(device) as path:
        return block.is_claimed(path)
    return False


def device_named(path: str) -> BlockDevice | None:
    """The device behind a path that the kernel recorded, which may be a private node long gone."""
    if private := re.search(r"/\.([^/]+)\.vold-py\.[0-9a-f]{8}", path):
        return sysfs.by_name(private[1])
    try:
        return sysfs.by_node(path)
    except OSError:
        return None


def device_of(mount: Mount) -> BlockDevice | None:
    # btrfs shows a made-up device number, so only its source tells.
    return device_named(mount.source) if mount.fs_type == "btrfs" else sysfs.by_dev(mount.dev)

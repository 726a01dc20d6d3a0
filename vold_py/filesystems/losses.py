"""Whether a mounted filesystem has lost writes.

The kernel tells only the first flush that asks, which may have been anyone's `sync -f`. After
that, what is left to go by is the state of the filesystem and the kernel's log.
"""

import contextlib
import errno
import os
import re

from vold_py.devices.sysfs import BlockDevice
from vold_py.filesystems import stopped, superblocks
from vold_py.kernel import block, syscalls
from vold_py.kernel.mountinfo import Mount

_STOPPED = "the filesystem had stopped writing after an error"
_LOGGED = "the kernel has logged failed writes"
_IN_THE_LOG = {
    "ext": (r"EXT4-fs \({0}\): mounted ", r"\(device {0}\): ext4_end_bio:"),
    "xfs": (r"XFS \({0}\): Mounting ", r"\b{0}: writeback error on inode"),
    "f2fs": (r"F2FS-fs \({0}\): Mounted ", r" error, dev {0}, sector \d+ op 0x1:"),
}
"""How a mount of a device starts, and how a write to it fails."""


def before_unmount(mount: Mount, device: BlockDevice | None) -> str:
    """Flushes it. Returns why writes were lost, if any were."""
    if "ro" not in mount.options:
        try:
            syscalls.syncfs(mount.mount_point)
        except OSError as error:
            return os.strerror(error.errno or errno.EIO)
        if device and _has_stopped(mount, device):
            return _STOPPED
    return _LOGGED if device and _is_logged(mount, device) else ""


def after_unmount(mount: Mount, device: BlockDevice, node: str, descriptor: int) -> str:
    """The same, for what the unmount itself wrote. `descriptor` was opened before it."""
    # XFS's message has no newline, so it shows only once another follows it, as the unmount's does.
    if mount.fs_type == "xfs" and _is_logged(mount, device):
        return _LOGGED
    if mount.read_only:
        return ""
    try:
        os.fsync(descriptor)
        # Unless it is still mounted elsewhere, only a journal that was aborted stays in use.
        is_last = mount.fs_type.startswith("ext") and not block.is_claimed(node)
        ext = superblocks.read_ext(node) if is_last else None
        return _STOPPED if ext and ext.needs_replay else ""
    except OSError as error:
        return os.strerror(error.errno or errno.EIO)


def _has_stopped(mount: Mount, device: BlockDevice) -> bool:
    """Some drivers decide on read-only as they mount, with no harm."""
    if not mount.read_only:
        return stopped.refuses_writes(mount)
    if mount.fs_type.startswith("ext"):
        return "emergency_ro" in mount.super_options or _ext_count(device, "errors") > 0
    return mount.fs_type in ("vfat", "exfat", "f2fs", "btrfs")


def _ext_count(device: BlockDevice, what: str) -> int:
    with contextlib.suppress(OSError), open(f"/sys/fs/ext4/{device.name}/{what}_count") as count:
        return int(count.read())
    return 0


def _is_logged(mount: Mount, device: BlockDevice) -> bool:
    family = "ext" if mount.fs_type.startswith("ext") else mount.fs_type
    # ext4 does not log every mount, so an earlier one's failure could pass for this one's.
    if family not in _IN_THE_LOG or (family == "ext" and not _ext_count(device, "warning")):
        return False
    start, failure = (each.format(re.escape(device.name)) for each in _IN_THE_LOG[family])
    return bool(re.search(failure, re.split(start, syscalls.kernel_log())[-1]))

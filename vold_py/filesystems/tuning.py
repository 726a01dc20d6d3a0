"""Changing an unmounted ext or f2fs filesystem to be what its fstab line says."""

import contextlib

from vold_py.devices import sysfs
from vold_py.errors import FAILURES, UnsupportedError
from vold_py.filesystems import superblocks
from vold_py.filesystems.check import Checker
from vold_py.filesystems.format import TIMEOUT
from vold_py.kernel import programs, syscalls

RESERVED_DISK_GID = 1065
_SMALLEST_GROWTH = {"ext4": 1 << 20, "f2fs": 8 << 20}


def _run(*argv: str) -> None:
    programs.run(argv, timeout=TIMEOUT, outlive=True)


def grow(checker: Checker, size: int) -> bool:
    """Grow, and never shrink, to `size` bytes. True if the filesystem is now larger."""
    driver, device = checker.filesystem.driver, checker.device
    before = superblocks.filesystem_size(device) or size
    if size - before < _SMALLEST_GROWTH[driver]:
        return False
    programs.require("resize2fs" if driver == "ext4" else "resize.f2fs")
    checker.at_boot(force=True)
    if driver == "ext4":
        _run("resize2fs", device, f"{size // 1024}K")
    else:
        _run("resize.f2fs", "-t", str(size // _sector_size(device)), device)
    return (superblocks.filesystem_size(device) or 0) > before


def _sector_size(device: str) -> int:
    """The unit in which resize.f2fs counts."""
    known = sysfs.by_node(device)
    return int(known.disk.read("queue/logical_block_size") or 512) if known else 512


def reserve(checker: Checker, size: int) -> None:
    """Set an ext filesystem's reserved space, to at most 2% as Android does."""
    ext = superblocks.read_ext(checker.device)
    if ext and (blocks := min(size // ext.block_size, ext.blocks // 50)) != ext.reserved_blocks:
        _tune(checker, "-r", str(blocks), "-g", str(RESERVED_DISK_GID))


def enable_quota(checker: Checker) -> None:
    ext = superblocks.read_ext(checker.device)
    if ext:
        kinds = "usrquota,grpquota,prjquota" if ext.inode_size >= 256 else "usrquota,grpquota"
        _tune(checker, "-O", "quota", "-Q", kinds)


def enable_encryption(checker: Checker) -> None:
    if superblocks.supports_encryption(checker.device):
        return
    if checker.filesystem.name == "ext4":
        _tune(checker, "-O", "encrypt")
    elif checker.filesystem.name == "f2fs":
        argv = ["fsck.f2fs", "-O", "encrypt", checker.device]
        programs.run(argv, ok=(0, 1), timeout=TIMEOUT, stdin=2 * checker.filesystem.answers)
    else:
        raise UnsupportedError(f"{checker.filesystem.name} has no file encryption")


def _tune(checker: Checker, *arguments: str) -> None:
    """A later journal replay would undo the change, so an unclean filesystem is checked first."""
    checker.require_changeable()
    if not checker.filesystem.is_clean(checker.device):
        checker.at_boot()
    _run("tune2fs", *arguments, checker.device)


def kernel_mounts_quota(scratch_device: str) -> bool:
    """Found by trying it on a scratch device, since nothing in /proc or /sys tells.

    A kernel without the vfsv1 quota format refuses to mount a filesystem that has the feature,
    so turning it on there would lock the user out of their image.
    """
    with contextlib.suppress(*FAILURES):
        _run("mke2fs", "-q", "-F", "-t", "ext4", "-O", "quota,^has_journal", scratch_device)
        syscalls.try_filesystem("ext4", scratch_device)
        return True
    return False

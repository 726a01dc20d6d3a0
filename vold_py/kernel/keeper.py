"""A process that makes a device writable again once its read-only mount has gone.

The kernel keeps a device's read-only flag until someone clears it, and whoever set it may be long
gone by then. This file is run as a script, without the package or site-packages, to stay small.

The mark is an attribute of the device's directory in sysfs, so it lasts exactly as long as the
flag does, and shows in every namespace. Whoever changes either holds a lock on that directory.
"""

import ctypes
import errno
import fcntl
import os
import stat
import sys
import time

MARK = "trusted.vold-py.read-only"
WATCHED = b" watched"
"""Ends the mark once the inotify descriptor has the mount, so that there is no need to poll."""

_BLKROSET = 0x125D
_CLONE_NEWNS = 0x20000
_MS_REC_PRIVATE = 0x44000
_MNT_DETACH = 0x2
_IN_DELETE_SELF = 0x400
_libc = ctypes.CDLL(None, use_errno=True)


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def new_notifier() -> int:
    return _checked(_libc.inotify_init1(os.O_CLOEXEC))


def watch(notifier: int, mount_point: str) -> None:
    """It turns readable when the filesystem's last mount goes, and does not keep that busy."""
    _checked(_libc.inotify_add_watch(notifier, os.fsencode(mount_point), _IN_DELETE_SELF))


def mark_on(directory: int | str) -> bytes:
    try:
        return os.getxattr(directory, MARK)
    except OSError:
        return b""


def set_flag(node: str, read_only: bool, open_flags: int = 0) -> None:
    device = os.open(node, os.O_RDONLY | os.O_NONBLOCK | open_flags)
    try:
        fcntl.ioctl(device, _BLKROSET, int(read_only).to_bytes(4, sys.byteorder))
    finally:
        os.close(device)


def _leave_all_mounts(dev: int) -> None:
    """Or this process would keep its mount namespace alive, and with it the mount it waits for."""
    _checked(_libc.mount(None, b"/", None, ctypes.c_ulong(_MS_REC_PRIVATE), None))
    _checked(_libc.mount(b"keeper", b"/proc", b"tmpfs", ctypes.c_ulong(0), None))
    os.chdir("/proc")
    os.mknod("node", stat.S_IFBLK | 0o600, dev)
    _checked(_libc.umount2(b"/", _MNT_DETACH))


def _keep(directory: int, notifier: int, token: bytes) -> None:
    fcntl.flock(directory, fcntl.LOCK_EX)  # The mount has been made, or has failed, or never will.
    watched = mark_on(directory) == token + WATCHED
    fcntl.flock(directory, fcntl.LOCK_UN)
    if watched:
        os.read(notifier, 4096)
    pause = 0.001
    while True:
        fcntl.flock(directory, fcntl.LOCK_EX)
        if not mark_on(directory).startswith(token) or "dev" not in os.listdir(directory):
            return
        try:
            # The driver claims the device until it has written whatever it is going to.
            set_flag("node", False, os.O_EXCL)
            os.removexattr(directory, MARK)
            return
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
        fcntl.flock(directory, fcntl.LOCK_UN)
        time.sleep(pause)
        pause = min(pause * 2, 1.0)


def _main(number: str, notifier: str, token: str) -> None:
    _checked(_libc.unshare(_CLONE_NEWNS))
    directory = os.open(f"/sys/dev/block/{number}", os.O_RDONLY)
    _leave_all_mounts(os.makedev(*map(int, number.split(":"))))
    if os.fork() == 0:
        os.closerange(0, 3)
        _keep(directory, int(notifier), token.encode())
    os._exit(0)


if __name__ == "__main__":
    _main(*sys.argv[1:])

"""Calls into libc. Each raises an OSError that names the operation and the path."""

import ctypes
import errno
import os
import struct
from ctypes import c_char_p, c_int, c_long, c_uint, c_ulong

from vold_py.kernel.flags import MS_BIND, MS_MOVE, MS_PRIVATE, MS_REC, UMOUNT_NOFOLLOW
from vold_py.kernel.mountinfo import kernel_filesystems

CLONE_NEWNS = 0x20000
_AT_FDCWD = -100
_AT_STATX_DONT_SYNC = 0x4000
_PR_SET_PDEATHSIG = 1
_SWAP_FLAG_PREFER = 0x8000
_SYSLOG_READ_ALL, _SYSLOG_SIZE = 3, 10
# Calls added since Linux 5.1 have one number on every architecture but Alpha and MIPS.
_SYS_FSOPEN = 430
_SYS_FSCONFIG = 431
_FSOPEN_CLOEXEC = 1
_FSCONFIG_SET_FLAG = 0
_FSCONFIG_SET_STRING = 1
_FSCONFIG_CMD_CREATE = 6

_libc = ctypes.CDLL(None, use_errno=True)
_libc.mount.argtypes = (c_char_p, c_char_p, c_char_p, c_ulong, c_char_p)
_libc.umount2.argtypes = (c_char_p, c_int)
_libc.swapon.argtypes = (c_char_p, c_int)
_libc.swapoff.argtypes = (c_char_p,)
_libc.syncfs.argtypes = (c_int,)
_libc.unshare.argtypes = (c_int,)
_libc.prctl.argtypes = (c_int, c_ulong, c_ulong, c_ulong, c_ulong)
_libc.statx.argtypes = (c_int, c_char_p, c_int, c_uint, c_char_p)
_libc.syscall.restype = c_long


def checked(result: int, operation: str) -> int:
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, f"{operation}: {os.strerror(code)}")
    return result


def _encode(text: str | None) -> bytes | None:
    if text and "\0" in text:
        raise OSError(errno.EINVAL, f"{text!r} holds a NUL byte")
    return os.fsencode(text) if text else None


def mount(
    source: str | None, target: str, fs_type: str | None = None, flags: int = 0, data: str = ""
) -> None:
    result = _libc.mount(_encode(source), _encode(target), _encode(fs_type), flags, _encode(data))
    checked(result, f"mount {source} on {target}" if source else f"change the mount {target}")


def bind(source: str, target: str) -> None:
    mount(source, target, flags=MS_BIND)


def move(source: str, target: str) -> None:
    """The kernel refuses this with EINVAL when the mount above `source` is shared."""
    mount(source, target, flags=MS_MOVE)


def umount2(target: str, flags: int = UMOUNT_NOFOLLOW) -> None:
    checked(_libc.umount2(_encode(target), flags), f"unmount {target}")


def swapon(path: str, priority: int | None = None) -> None:
    flags = 0 if priority is None else _SWAP_FLAG_PREFER | priority
    checked(_libc.swapon(_encode(path), flags), f"swapon {path}")


def swapoff(path: str) -> None:
    checked(_libc.swapoff(_encode(path)), f"swapoff {path}")


def syncfs(path: str) -> None:
    """Flush the filesystem at the directory `path`. Unlike unmounting, it reports write errors."""
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        checked(_libc.syncfs(descriptor), f"flush {path}")
    finally:
        os.close(descriptor)


def kernel_log() -> str:
    """What `dmesg` prints. Empty where that is not allowed."""
    # Each line gains a prefix, so the text is longer than the log.
    buffer = ctypes.create_string_buffer(4 * max(_libc.klogctl(_SYSLOG_SIZE, None, 0), 0))
    length = _libc.klogctl(_SYSLOG_READ_ALL, buffer, len(buffer))
    return ctypes.string_at(buffer, max(length, 0)).decode(errors="replace")


def enter_private_mount_namespace() -> None:
    checked(_libc.unshare(CLONE_NEWNS), "enter a new mount namespace")
    mount(None, "/", flags=MS_REC | MS_PRIVATE)


def signal_on_parent_death(number: int) -> None:
    """The "parent" is the thread that forked, so that thread must wait for this process."""
    checked(_libc.prctl(_PR_SET_PDEATHSIG, number, 0, 0, 0), "prctl")


def _fsopen(fs_type: str) -> int:
    return int(_libc.syscall(c_long(_SYS_FSOPEN), _encode(fs_type), c_long(_FSOPEN_CLOEXEC)))


def has_driver(fs_type: str) -> bool:
    """Whether the kernel can mount this type. Asking loads the driver's module, if it has one."""
    context = _fsopen(fs_type)
    if context < 0:
        return fs_type in kernel_filesystems()
    os.close(context)
    return True


def cached_device_of(path: str) -> int:
    """st_dev without asking the filesystem, so that a dead NFS server or FUSE helper is no trap."""
    buffer = ctypes.create_string_buffer(256)
    checked(_libc.statx(_AT_FDCWD, _encode(path), _AT_STATX_DONT_SYNC, 0, buffer), f"stat {path}")
    return os.makedev(*struct.unpack_from("=II", buffer, 136))


def is_mount_point(path: str) -> bool:
    """os.path.ismount for a path with no symlink in it, by `cached_device_of`."""
    try:
        return cached_device_of(path) != cached_device_of(os.path.dirname(path))
    except OSError:
        return False


def refused_options(fs_type: str, options: list[str]) -> list[str]:
    """The options that a driver rejects, found without mounting.

    mount(2) only says EINVAL. Drivers that still parse their options at mount time accept
    everything here, so an empty list proves nothing.
    """
    context = _fsopen(fs_type)
    if context < 0:
        return []

    try:
        return [option for option in options if _set_option(context, option) < 0]
    finally:
        os.close(context)


def try_filesystem(fs_type: str, device: str, *options: str) -> None:
    """Have the driver bring a filesystem up and down again, without mounting it anywhere."""
    context = _fsopen(fs_type)
    checked(context, f"open {fs_type}")
    try:
        for option in (f"source={device}", *options):
            checked(_set_option(context, option), f"open {device}")
        checked(_fsconfig(context, _FSCONFIG_CMD_CREATE, None, None), f"open {device}")
    finally:
        os.close(context)


def _set_option(context: int, option: str) -> int:
    key, equals, value = os.fsencode(option).partition(b"=")
    if equals:
        return _fsconfig(context, _FSCONFIG_SET_STRING, key, value)
    return _fsconfig(context, _FSCONFIG_SET_FLAG, key, None)


def _fsconfig(context: int, command: int, key: bytes | None, value: bytes | None) -> int:
    number = c_long(_SYS_FSCONFIG)
    return int(_libc.syscall(number, c_long(context), c_long(command), key, value, c_long(0)))

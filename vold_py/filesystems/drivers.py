"""Mounting a device: with the kernel's driver where there is one, else with a FUSE helper.

Only the gate calls `mount`.
"""

import errno
import os
import sys
import time
from contextlib import ExitStack
from typing import NamedTuple

from vold_py.errors import MediaError, UnsupportedError, UsageError, VoldError
from vold_py.filesystems import features
from vold_py.filesystems.catalog import FAT_SERVER, FILESYSTEMS, HELPERS, Filesystem
from vold_py.filesystems.options import ANDROID_ONLY, Options, name_of
from vold_py.kernel import programs, syscalls
from vold_py.kernel.flags import MNT_DETACH, MS_BIND, MS_PROPAGATION, MS_RDONLY, MS_REMOUNT
from vold_py.kernel.mountinfo import Mount

_NOT_MAINLINE = ("yaffs2", "rawfs", "sdfat", "texfat")
_NEED_A_JOURNAL = ("data", "data_err", "commit", "journal_checksum", "journal_async_commit")
"""ext4 refuses these beside `noload`."""
_MAY_WANT_REPLAY = (errno.EROFS, errno.EINVAL, errno.EIO)
_FAT_READER = FILESYSTEMS["vfat"]._replace(
    helper=("pyfatfs",),
    helper_option_names=frozenset(
        {"uid", "gid", "umask", "fmask", "dmask", "codepage", "shortname", "time_offset"}
    ),
)
_FUSEFAT_FAULTS = (
    "fusefat shows dates a month late, the label as a file, and short names such as notes.txt "
    "in capitals, and cannot open a file that has only a short name outside ASCII"
)
_HELPER_TIMEOUT = 120.0
_HELPER_EXIT_TIMEOUT = 60.0


class Driver(NamedTuple):
    fs_type: str
    """What mount(2) is given, unless there is a helper."""
    helper: Filesystem | None = None
    read_only_because: str = ""

    @property
    def name(self) -> str:
        return self.helper.helper[0] if self.helper else "kernel"


def choose(fs_type: str, fuse_vfat: str) -> Driver:
    """Raises UnsupportedError, naming what to install, if nothing here can mount the type."""
    filesystem = FILESYSTEMS.get(fs_type)
    if fs_type == "ntfs":  # A kernel driver of that name is the old, read-only one.
        candidates = ["ntfs3"]
    else:
        candidates = [fs_type, filesystem.driver] if filesystem else [fs_type]
    for name in candidates:
        if syscalls.has_driver(name):
            return Driver(name)
    missing = f"this kernel has no {fs_type} driver"
    if not (filesystem and filesystem.helper):
        spelling = "" if filesystem else "check the type's spelling, "
        hint = f"{spelling}load its module, or use a kernel that has it"
        if fs_type in _NOT_MAINLINE:
            hint = "it is in no mainline kernel, so this needs the vendor's"
        raise UnsupportedError(missing, hint=hint)
    program = filesystem.helper[0]
    package = programs.DEBIAN_PACKAGES[program]
    if fs_type == "vfat" and fuse_vfat == "off":
        hint = f"load the module, or install the package {package} and drop --fuse-vfat off"
        raise UnsupportedError(missing, hint=hint)
    if fs_type == "vfat" and fuse_vfat == "ro" and _can_read_fat():
        why = (
            f"{missing}, and pyfatfs only reads (--fuse-vfat rw writes through fusefat, at a risk)"
        )
        return Driver(fs_type, _FAT_READER, why)
    if not programs.find(program):
        raise UnsupportedError(
            f"{missing}, and no {program}", hint=f"install the package {package}"
        )
    if fs_type == "vfat" and fuse_vfat == "ro":
        why = f"{missing}, and fusefat can lose data when it writes (--fuse-vfat rw lets it)"
        return Driver(fs_type, filesystem, why)
    return Driver(fs_type, filesystem)


def for_frequent_flushes(driver: Driver) -> Driver:
    """ntfs-3g in the place of ntfs3, if it can run here.

    ntfs3 stores how much of a file is valid only along with a change of its times. So if it is
    flushed during a file's last write, the rest of that write reads as zeros for ever after.
    """
    ntfs = FILESYSTEMS["ntfs"]
    if driver.fs_type != ntfs.driver or not programs.find(ntfs.helper[0]):
        return driver
    has_fuse = syscalls.has_driver("fuseblk") and os.path.exists("/dev/fuse")
    return Driver(ntfs.name, ntfs) if has_fuse else driver


def _can_read_fat() -> bool:
    """libfuse comes with fusermount."""
    from importlib.util import find_spec

    has_libfuse = programs.find("fusermount3") or programs.find("fusermount")
    return bool(has_libfuse and find_spec("pyfatfs") and find_spec("mfusepy"))


def name_for(mounted: Mount, fs_type: str) -> str:
    """What `Driver.name` was, for a mount that is found made. `fs_type` is what it holds."""
    if not mounted.fs_type.startswith("fuse"):
        return "kernel"
    known = FILESYSTEMS.get(fs_type)
    return mounted.fs_type.partition(".")[2] or (known.helper[0] if known and known.helper else "")


def mount(driver: Driver, device: str, target: str, options: Options) -> list[str]:
    """Mount, and return a warning for each way in which that departs from what was asked."""
    # Given a propagation flag, mount(2) would mount nothing.
    options = options._replace(flags=options.flags & ~MS_PROPAGATION)
    if driver.helper:
        _mount_with_helper(driver.helper, device, target, options)
        return [*options.warnings, *([_FUSEFAT_FAULTS] if driver.name == "fusefat" else [])]
    return _mount_in_kernel(driver.fs_type, device, target, options)


def without_replay(fs_type: str, options: Options) -> Options:
    """The same options if they already say so, or if this type has no way to."""
    word = FILESYSTEMS[fs_type].without_replay if fs_type in FILESYSTEMS else ""
    if not word or word in options.words:
        return options
    clashing = _NEED_A_JOURNAL if fs_type.startswith("ext") else ()
    words = [each for each in options.words if name_of(each) not in clashing]
    warning = "its journal was not replayed, so the latest changes may be missing"
    return Options(options.flags, (*words, word), (*options.warnings, warning))


def _mount_in_kernel(fs_type: str, device: str, target: str, options: Options) -> list[str]:
    asked = list(options.words)
    while True:
        words = list(options.words)
        try:
            syscalls.mount(device, target, fs_type, options.flags, ",".join(words))
            return list(options.warnings)
        except OSError as error:
            tried = options
            if error.errno == errno.EINVAL and (dropped := _to_drop(fs_type, words)):
                kept = tuple(word for word in words if word not in dropped)
                said = (f"dropped the option {word}: this kernel refuses it" for word in dropped)
                options = Options(options.flags, kept, (*options.warnings, *said))
                asked = [word for word in asked if word not in dropped]
            elif error.errno in _MAY_WANT_REPLAY and options.flags & MS_RDONLY:
                options = without_replay(fs_type, options)
            if options is tried:
                raise _explained(error, fs_type, device, asked) from None


def _to_drop(fs_type: str, words: list[str]) -> list[str]:
    """The Android options that the driver names; failing that, all that it may object to."""
    refused = syscalls.refused_options(fs_type, words)
    return [word for word in refused or words if name_of(word) in ANDROID_ONLY]


def _explained(error: OSError, fs_type: str, device: str, words: list[str]) -> Exception:
    """mount(2) has one errno for a bad option, a bad superblock and a missing feature."""
    if error.errno == errno.ESRCH:
        hint = "use a kernel with CONFIG_QFMT_V2, or run `tune2fs -O ^quota` on it"
        return UnsupportedError("this kernel cannot mount a filesystem with quotas", hint=hint)
    if error.errno not in (errno.EINVAL, errno.EUCLEAN, errno.EBADMSG, errno.EOPNOTSUPP):
        return error
    if refused := syscalls.refused_options(fs_type, words):
        message = f"the {fs_type} driver refuses the option {', '.join(refused)}"
        return UsageError(message, hint="correct the line's fourth field")
    is_device = os.path.exists(device) and not os.path.isdir(device)
    if is_device and (cause := features.why_refused(fs_type, device)):
        hint = "mount it on a kernel that can, or build the image without that"
        return MediaError(f"the {fs_type} driver refused it: {cause}", hint=hint)
    return MediaError(
        f"the {fs_type} driver refused it ({os.strerror(error.errno)})",
        hint=f"`dmesg` tells why: damage, a missing feature, or an option in {','.join(words)!r}",
    )


def _mount_with_helper(filesystem: Filesystem, device: str, target: str, options: Options) -> None:
    given = {name_of(word): word for word in options.words}
    if "umask" not in given and "fmask" not in filesystem.helper_option_names and "dmask" in given:
        given["umask"] = given["dmask"].replace("dmask", "umask")
    words = [word for name, word in given.items() if name in filesystem.helper_option_names]
    words += ["allow_other", "default_permissions", "nodev", "nosuid"]
    if options.flags & MS_RDONLY:
        words.append("ro")
    name = filesystem.helper[0]
    if name == "fusefat":
        # As fuseblk it claims its device, and shows in mountinfo like the other helpers.
        source = device.replace("\\", "\\\\").replace(",", "\\,")
        words += ["blkdev", f"fsname={source}", "subtype=fusefat"]
        words += [] if "ro" in words else ["rw+"]
    command, env = _fat_server() if filesystem is _FAT_READER else (filesystem.helper, {})
    argv = [*command, "-o", ",".join(words), device, target]
    before = syscalls.cached_device_of(target)
    done = programs.run(
        argv, timeout=_HELPER_TIMEOUT, ok=programs.ANY_STATUS, env=env, cwd="/", outlive=True
    )
    if done.status:
        raise programs.ProgramError(name, done)
    if syscalls.cached_device_of(target) == before:
        raise MediaError(f"{name} mounted nothing: {done.summary}")
    with ExitStack() as undo:
        undo.callback(syscalls.umount2, target, MNT_DETACH)
        # A helper may fall back to read-only, and exfat-fuse ignores noexec.
        fell_back = MS_RDONLY if os.statvfs(target).f_flag & os.ST_RDONLY else 0
        syscalls.mount(None, target, flags=MS_REMOUNT | MS_BIND | options.flags | fell_back)
        undo.pop_all()


def _fat_server() -> tuple[tuple[str, ...], dict[str, str]]:
    """Its command and environment. It is run as a script, so that it is known by its name."""
    folder = os.path.dirname(os.path.abspath(__file__))
    search = [os.path.dirname(os.path.dirname(folder)), os.environ.get("PYTHONPATH", "")]
    env = {"PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join(filter(None, search))}
    return (sys.executable, f"{folder}/{FAT_SERVER}"), env


def await_helper_exit(device: str) -> None:
    """A FUSE helper writes its last blocks after the unmount has returned."""
    from vold_py.kernel import holders

    running = holders.started_on(device, HELPERS)
    deadline = time.monotonic() + _HELPER_EXIT_TIMEOUT
    while running := [helper for helper in running if helper.alive]:
        if time.monotonic() > deadline:
            message = f"{holders.names(running)} is still writing to the device"
            raise VoldError(message, errno=errno.ETIMEDOUT)
        time.sleep(0.005)

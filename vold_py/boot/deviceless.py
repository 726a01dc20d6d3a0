"""Lines that need no block device: binds, remounts, tmpfs, overlay, and UBIFS on raw flash."""

import contextlib
import errno
import os
import re
import time

from vold_py.boot.context import Run
from vold_py.devices import flash
from vold_py.errors import BusyError, UsageError
from vold_py.filesystems import drivers, gate, options
from vold_py.filesystems.directories import make_directory
from vold_py.fstab.model import Entry
from vold_py.kernel import syscalls
from vold_py.kernel.flags import MNT_DETACH, MS_BIND, MS_PROPAGATION, MS_REC, MS_REMOUNT
from vold_py.kernel.mountinfo import Mount, mount_at, read_mounts
from vold_py.kernel.paths import Root

ALREADY = "already mounted"


def mount(run: Run, entry: Entry, warnings: list[str]) -> str:
    """Returns a few words on what was done."""
    target = run.root.resolve(entry.mount_point)
    existing = mount_at(target, read_mounts())
    if entry.alters_a_mount:
        return _alter(run, entry, target, existing, warnings)
    if existing and is_mount_of(entry, existing, run.root):
        return ALREADY
    if existing and not (entry.flags & MS_BIND or entry.fs_type == "overlay" or entry.place == "/"):
        raise occupied(entry, existing)
    if entry.flags & MS_BIND:
        return _bind(run.root, entry)
    driver = drivers.choose(entry.fs_type, run.settings.fuse_vfat)
    chosen = options.for_line(entry)
    if entry.fs_type == "overlay":
        chosen = chosen._replace(words=tuple(_inside(run.root, entry, w) for w in chosen.words))
    with contextlib.ExitStack() as undo:
        source = _ubi_volume(run, entry, undo) if entry.fs_type == "ubifs" else entry.source
        target = make_directory(run.root, entry.mount_point)
        warnings += gate.mount_without_device(driver, source, target, chosen)
        undo.callback(syscalls.umount2, target, MNT_DETACH)
        set_propagation(entry, target)
        undo.pop_all()
    return source


def occupied(entry: Entry, existing: Mount) -> BusyError:
    return BusyError(
        f"{entry.mount_point} already has another mount: {existing.source} ({existing.fs_type})",
        hint="unmount that first, or run umount-all",
    )


def set_propagation(entry: Entry, target: str) -> None:
    """mount(2) ignores all else when given a propagation flag, so that takes a second call."""
    if entry.flags & MS_PROPAGATION:
        syscalls.mount(None, target, flags=entry.flags & (MS_PROPAGATION | MS_REC))


def is_mount_of(entry: Entry, found: Mount, root: Root) -> bool:
    if entry.flags & MS_BIND:
        source = root.resolve(entry.source)
        return os.path.exists(source) and os.path.samefile(source, found.mount_point)
    if entry.source.startswith("ubi@"):
        with contextlib.suppress(OSError):
            number = flash.ubi_number(flash.mtd_number(entry.source[4:]))
            return (found.fs_type, found.source) == ("ubifs", f"ubi{number}_0")
    source = _ubi_name(entry.source) if entry.fs_type == "ubifs" else entry.source
    return (found.fs_type, found.source) == (entry.fs_type, source)


def _alter(run: Run, entry: Entry, target: str, existing: Mount | None, warnings: list[str]) -> str:
    root = run.root
    if not (root.is_host or run.system_is_root) and target == root.directory:
        raise UsageError("the mount that holds --root is the host's, and is left as it is")
    if existing is None:
        raise UsageError(f"nothing is mounted on {entry.mount_point}, so nothing can be changed")
    if entry.flags & MS_REMOUNT:
        chosen = options.for_line(entry)
        # A filesystem that is mounted outside the root too must not change there.
        shown = [each for each in read_mounts() if each.dev == existing.dev]
        local = MS_BIND if not root.is_host and len(shown) > 1 else 0
        flags = chosen.flags & ~MS_PROPAGATION | local
        warnings += gate.remount(existing, chosen._replace(flags=flags))
    set_propagation(entry, target)
    return "changed"


def _bind(root: Root, entry: Entry) -> str:
    source = root.resolve(entry.source)
    is_directory = os.path.isdir(source) or not os.path.exists(root.resolve(entry.mount_point))
    os.stat(source)
    target = make_directory(root, entry.mount_point) if is_directory else root.resolve(entry.place)
    flags = options.for_line(entry).flags
    syscalls.mount(source, target, flags=flags & (MS_BIND | MS_REC))
    with contextlib.ExitStack() as undo:
        undo.callback(syscalls.umount2, target, MNT_DETACH)
        # A new bind ignores ro and the like.
        if restrictions := flags & ~(MS_BIND | MS_REC | MS_PROPAGATION):
            syscalls.mount(None, target, flags=MS_REMOUNT | MS_BIND | restrictions)
        set_propagation(entry, target)
        undo.pop_all()
    return f"a bind of {entry.source}"


def _inside(root: Root, entry: Entry, option: str) -> str:
    """An overlay's directories are paths in the tree."""
    name, _, value = option.partition("=")
    if name.rstrip("+") not in ("lowerdir", "upperdir", "workdir", "datadir"):
        return option
    paths = [path and root.resolve(path) for path in value.split(":")]
    if name == "lowerdir" and entry.has("overlayfs_remove_missing_lowerdir"):
        paths = list(filter(os.path.isdir, paths))
    return f"{name}={':'.join(paths)}"


def _ubi_name(source: str) -> str:
    """Unisoc's init makes /dev/ubi0_NAME, which the kernel knows as ubi0:NAME."""
    return re.sub(r"^/dev/(ubi\d+)_(?=\D)", r"\1:", source)


def _ubi_volume(run: Run, entry: Entry, undo: contextlib.ExitStack) -> str:
    if run.settings.images is not None:
        hint = "write the image to nandsim with ubiformat, and leave out --images"
        raise UsageError("UBIFS needs raw flash, which --images does not look up", hint=hint)
    if not entry.source.startswith("ubi@"):
        return _ubi_name(entry.source)
    while True:
        try:
            mtd = flash.mtd_number(entry.source[4:])
            break
        except OSError as error:
            waiting = entry.has("wait") and time.monotonic() < run.patience.deadline
            if error.errno != errno.ENOENT or not waiting:
                raise
            time.sleep(0.01)
    number = flash.ubi_number(mtd)
    if number is None:
        number = flash.attach_ubi(mtd)
        undo.callback(flash.detach_ubi, number)
    return flash.first_volume(number)

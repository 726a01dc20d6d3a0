"""ASEC: an app's own filesystem, in a file on /data or in the first card's .android_secure."""

import contextlib
import errno
import os
import stat

import structlog

from vold_py.appstorage import ASEC_MOUNTS, asec_file, mounts
from vold_py.appstorage.asec_file import SECTOR, Superblock
from vold_py.appstorage.mounts import SAFE_FLAGS, Host
from vold_py.errors import MediaError, UnsupportedError, UsageError, VoldError
from vold_py.filesystems import drivers, gate, repair
from vold_py.filesystems.catalog import FILESYSTEMS
from vold_py.filesystems.check import Checker
from vold_py.filesystems.directories import make_directory
from vold_py.filesystems.format import TIMEOUT, formatter, make_filesystem
from vold_py.filesystems.options import Options
from vold_py.kernel import block, programs, syscalls
from vold_py.kernel.flags import MS_NOEXEC, MS_RDONLY, MS_REMOUNT
from vold_py.kernel.mountinfo import Mount, mount_at, read_mounts

log = structlog.get_logger()

_INTERNAL = "/data/app-asec"
_EXTERNAL = "/mnt/secure/asec"
_SYSTEM = 1000
_FIRST_APP = 10000
_WRITABLE = SAFE_FLAGS | MS_NOEXEC
_FINAL = SAFE_FLAGS | MS_RDONLY


def _checked(name: str) -> str:
    if not asec_file.is_id(name):
        hint = "no dot may be first, last or doubled"
        raise UsageError("an ID has up to 250 letters, digits, `_`, `-` and dots", hint=hint)
    return name


def _place(host: Host, name: str) -> str:
    return host.root.resolve(f"{ASEC_MOUNTS}/{_checked(name)}", follow=False)


def _find(host: Host, name: str) -> str | None:
    paths = (f"{folder}/{_checked(name)}.asec" for folder in (_INTERNAL, _EXTERNAL))
    return next((p for p in paths if os.path.lexists(host.root.resolve(p, follow=False))), None)


def fspath(host: Host, name: str) -> str:
    """The file, as inside the root."""
    found = _find(host, name)
    if found is None:
        raise VoldError(
            f"there is no {name}.asec in {_INTERNAL} or {_EXTERNAL}", errno=errno.ENOENT
        )
    return found


def _file(host: Host, name: str) -> str:
    return host.root.resolve(fspath(host, name), follow=False)


def _require_new(host: Host, name: str) -> None:
    if found := _find(host, name):
        raise VoldError(f"{found} is there already", errno=errno.EADDRINUSE)


def path(host: Host, name: str) -> str:
    fspath(host, name)
    return f"{ASEC_MOUNTS}/{name}"


def names(host: Host) -> list[str]:
    found = set()
    for folder in (_INTERNAL, _EXTERNAL):
        with contextlib.suppress(FileNotFoundError), os.scandir(host.root.resolve(folder)) as files:
            found |= {each.name for each in files if each.is_file(follow_symlinks=False)}
    return sorted(n[:-5] for n in found if n.endswith(".asec") and asec_file.is_id(n[:-5]))


def _options(fs_type: str, flags: int, uid: int, mask: int) -> Options:
    words = ("errors=remount-ro",) if fs_type == "ext4" else mounts.fat_words(uid, 0, mask)
    return Options(flags, words)


def _require_writing_driver(host: Host, fs_type: str) -> None:
    if why := drivers.choose(fs_type, host.fuse_vfat).read_only_because:
        raise UnsupportedError(f"a FAT container cannot be written here: {why}")


def _folder(host: Host, *, external: bool) -> str:
    if not external:
        host.require_mounted(_INTERNAL)
        make_directory(host.root, os.path.dirname(_INTERNAL))
        os.makedirs(host.root.resolve(_INTERNAL), 0o700, exist_ok=True)
        return host.root.resolve(_INTERNAL)
    folder = host.root.resolve(_EXTERNAL)
    if not mount_at(folder, read_mounts()):
        hint = "mount the table's first volume; it needs a .android_secure"
        raise VoldError(f"no card is bound on {_EXTERNAL}", hint=hint, errno=errno.ENODEV)
    return folder


def _allocate(file: str, size: int) -> None:
    """A hole that a full card could not fill later would be a write error inside the container."""
    with open(file, "r+b") as opened:
        start = opened.seek(0, os.SEEK_END)
        space = os.fstatvfs(opened.fileno())
        if space.f_blocks and size - start > space.f_bavail * space.f_frsize:
            message = f"{os.path.dirname(file)} has no room for {size - start} bytes"
            raise VoldError(message, errno=errno.ENOSPC)
        os.posix_fallocate(opened.fileno(), start, size - start)


def create(
    host: Host, name: str, mib: int, fs_type: str, key: bytes | None, uid: int, *, external: bool
) -> None:
    """It is left mounted for writing. An empty `fs_type` makes only the file."""
    place = _place(host, name)
    superblock = Superblock(asec_file.size_for(mib, fs_type), bool(key), fs_type)
    if fs_type:
        formatter(fs_type)
        mounts.require_cipher(key)
        _require_writing_driver(host, fs_type)
    with mounts.working_on(place), contextlib.ExitStack() as undo:
        _require_new(host, name)
        mounts.require_unmounted(place)
        file = os.path.join(_folder(host, external=external), f"{name}.asec")
        os.close(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
        undo.callback(os.unlink, file)
        _allocate(file, superblock.size + SECTOR)
        superblock.write(file)
        block.flush(os.path.dirname(file))
        if fs_type:
            with mounts.exposed(host, file, superblock.size, key, read_only=False) as node:
                make_filesystem(formatter(fs_type), node)
                options = _options(fs_type, _WRITABLE, uid, 0)
                mounts.mount(host, mounts.admit(node, fs_type, key), file, place, options)
        undo.pop_all()
        if fs_type == "ext4":
            os.chown(place, uid, _SYSTEM)
            os.chmod(place, stat.S_ISGID | 0o750)


def mount(host: Host, name: str, key: bytes | None, uid: int, *, read_only: bool) -> None:
    place = _place(host, name)
    with mounts.working_on(place):
        file = _file(host, name)
        mounts.require_unmounted(place)
        size, _, fs_type = asec_file.read(file)
        if not read_only:
            _require_writing_driver(host, fs_type)
        # fixperms remounts an ext4 container for writing, even one that was mounted read-only.
        sealed = read_only and not (fs_type == "ext4" and os.access(file, os.W_OK))
        with mounts.exposed(host, file, size, key, read_only=sealed) as node:
            admitted = mounts.admit(node, fs_type, key)
            if not read_only:
                _check(host, fs_type, node)
            options = _options(fs_type, _FINAL if read_only else _WRITABLE, uid, 0o222)
            mounts.mount(host, admitted, file, place, options)


def _check(host: Host, fs_type: str, node: str) -> None:
    """One whose card was pulled is treated as that card is."""
    checker = Checker(FILESYSTEMS[fs_type], node)
    verdict = repair.admit(checker, policy=host.repair, check="dirty", may_write=True)
    if verdict.changes:
        log.warning("repaired", device=node, changes=list(verdict.changes))
    if not verdict.writable:
        raise MediaError(verdict.reason, hint="it can still be mounted ro")


def unmount(host: Host, name: str, *, force: bool) -> None:
    place = _place(host, name)
    with mounts.working_on(place):
        mounts.unmount(host.root, mounts.require_mounted(host.root, place), force=force)


def destroy(host: Host, name: str, *, force: bool) -> None:
    place = _place(host, name)
    with mounts.working_on(place):
        file = _file(host, name)
        if container := mounts.at(host.root, place):
            mounts.unmount(host.root, container, force=force)
        os.unlink(file)
        block.flush(os.path.dirname(file))


def rename(host: Host, old: str, new: str) -> None:
    places = _place(host, old), _place(host, new)
    with mounts.working_on(*places):
        file = _file(host, old)
        for place in places:
            mounts.require_unmounted(place)
        _require_new(host, new)
        os.rename(file, os.path.join(os.path.dirname(file), f"{new}.asec"))
        block.flush(os.path.dirname(file))


def _remount(mounted: Mount, flags: int) -> None:
    syscalls.syncfs(mounted.mount_point)
    gate.remount(mounted, Options(MS_REMOUNT | flags, ()))


def finalize(host: Host, name: str) -> None:
    place = _place(host, name)
    with mounts.working_on(place):
        _remount(mounts.require_mounted(host.root, place).mount, _FINAL)


def fix_permissions(host: Host, name: str, gid: int, private: str) -> None:
    """Everything goes to `system`, and files named `private` to the app's group. Ends read-only."""
    if gid < _FIRST_APP:
        raise UsageError(f"GID must be an app's, from {_FIRST_APP} up")
    place = _place(host, name)
    with mounts.working_on(place):
        mounted = mounts.require_mounted(host.root, place).mount
        if mounted.fs_type != "ext4":
            return
        if {"norecovery", "noload"}.intersection(mounted.super_options):
            raise MediaError("its journal was not replayed", hint="unmount it, and mount it rw")
        _remount(mounted, _WRITABLE)
        try:
            _hand_over(place, gid, private)
        finally:
            _remount(mounted, _FINAL)


def _hand_over(place: str, gid: int, private: str) -> None:
    """No symlink is followed, and no other filesystem entered."""
    dev = os.stat(place).st_dev
    for _, folders, files, directory in os.fwalk(place):
        if os.fstat(directory).st_dev != dev:
            folders.clear()
            continue
        os.fchown(directory, _SYSTEM, _SYSTEM)
        os.fchmod(directory, 0o755)
        folders[:] = [name for name in folders if name != "lost+found"]
        for name in files:
            descriptor = os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=directory)
            try:
                status, same = os.fstat(descriptor), f"/proc/self/fd/{descriptor}"
                if stat.S_ISREG(status.st_mode) and status.st_dev == dev:
                    os.chown(same, _SYSTEM, gid if name == private else _SYSTEM)
                    os.chmod(same, 0o640 if name == private else 0o644)
            finally:
                os.close(descriptor)


def resize(host: Host, name: str, mib: int, key: bytes | None) -> None:
    """The file grows first, so a resize that is cut short is finished by asking again."""
    place = _place(host, name)
    with mounts.working_on(place):
        file = _file(host, name)
        mounts.require_unmounted(place)
        old = asec_file.read(file)
        new = old._replace(size=asec_file.size_for(mib, old.fs_type))
        if new.size < old.size:
            raise UsageError("a container can only grow")
        if old.fs_type != "ext4":
            if new == old:
                return
            raise UsageError("only an ext4 container can be resized")
        programs.require("resize2fs")
        with mounts.exposed(host, file, old.size, key, read_only=True) as node:
            mounts.admit(node, "ext4", key)
            checker = Checker(FILESYSTEMS["ext4"], node)
            if not FILESYSTEMS["ext4"].is_clean(node) or checker.inspect():
                hint = "nothing was changed; mount it rw once, or copy its files to a new one"
                raise MediaError("its filesystem is damaged, or was not unmounted", hint=hint)
        _extend(file, old, new)
        with mounts.exposed(host, file, new.size, key, read_only=False) as node:
            # Without -f it asks for the full check that it has just had.
            programs.run(["resize2fs", "-f", node], timeout=TIMEOUT, outlive=True)
            block.flush(node)


def _extend(file: str, old: Superblock, new: Superblock) -> None:
    """Writing the new superblock is what lengthens the file, so one can always be found."""
    try:
        new.write(file)
        with open(file, "r+b") as opened:
            opened.truncate(new.size + SECTOR)
            os.posix_fallocate(opened.fileno(), old.size, new.size + SECTOR - old.size)
    except OSError:
        os.truncate(file, old.size + SECTOR)
        raise

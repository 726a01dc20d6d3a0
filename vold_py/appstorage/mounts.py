"""A container's stack: its file, a loop device, perhaps a Twofish mapping, and the mount.

Only the kernel knows what is mounted, so a new daemon knows all that the last one did. The loop
device and the mapping remove themselves after the mount.
"""

import contextlib
import errno
import os
import re
import stat
import threading
import time
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import structlog

from vold_py.appstorage import ASEC_MOUNTS, OBB_MOUNTS
from vold_py.devices import mapper, nodes, sysfs
from vold_py.devices.loop import LoopPool, attachment_of
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import FAILURES, BusyError, MediaError, UsageError, VoldError, describe
from vold_py.filesystems import catalog, drivers, gate
from vold_py.filesystems.directories import make_directory
from vold_py.filesystems.options import Options
from vold_py.kernel import holders, syscalls
from vold_py.kernel.flags import MNT_DETACH, MS_NODEV, MS_NOSUID
from vold_py.kernel.mountinfo import Mount, mount_holding, read_mounts
from vold_py.kernel.paths import Root

log = structlog.get_logger()

SAFE_FLAGS = MS_NODEV | MS_NOSUID
_CIPHER = "twofish-cbc-plain"
_RELEASE_SECONDS = 5.0
_lock = threading.Lock()
_at_work: set[str] = set()


class Host(NamedTuple):
    root: Root
    fuse_vfat: str
    repair: str
    is_slot: Callable[[str], bool]
    """Tells by DEVPATH the loop devices that are card slots."""
    require_mounted: Callable[[str], None]
    """Raises if a path in the tree belongs on a boot partition that is not there."""


class Container(NamedTuple):
    mount: Mount
    loop: BlockDevice

    @property
    def file(self) -> str:
        return self.loop.read("loop/backing_file")


def parse_key(word: str) -> bytes | None:
    if word == "none":
        return None
    if not re.fullmatch(r"(?:[0-9a-fA-F]{16}){2,4}", word):
        hint = "it is the key and not the password; see docs/obb-and-asec.md"
        raise UsageError("KEY must be `none`, or 32, 48 or 64 hex digits", hint=hint)
    return bytes.fromhex(word)


def fat_words(uid: int, gid: int, mask: int) -> tuple[str, ...]:
    masks = (f"fmask={mask:04o}", f"dmask={mask:04o}")
    return ("utf8", f"uid={uid}", f"gid={gid}", *masks, "shortname=mixed")


@contextlib.contextmanager
def working_on(*places: str) -> Iterator[None]:
    """One command at a time for a mount point. Another is refused, as it is for a volume."""
    with _lock:
        if _at_work.intersection(places):
            raise BusyError("another command is at work on it")
        _at_work.update(places)
    try:
        yield
    finally:
        with _lock:
            _at_work.difference_update(places)


def mounted(root: Root) -> list[Container]:
    folders = (root.resolve(OBB_MOUNTS), root.resolve(ASEC_MOUNTS))
    found = []
    for mount in read_mounts():
        if os.path.dirname(mount.mount_point) in folders:
            device = sysfs.by_dev(mount.dev) or nodes.device_named(mount.source)
            if device and mapper.kind_of(device):
                device = next(iter(device.slaves()), None)
            if device and device.read("loop/autoclear") == "1":
                found.append(Container(mount, device))
    return found


def at(root: Root, place: str) -> Container | None:
    return next((each for each in mounted(root) if each.mount.mount_point == place), None)


def require_mounted(root: Root, place: str) -> Container:
    container = at(root, place)
    if container is None:
        raise VoldError("it is not mounted", errno=errno.ENOENT)
    return container


def require_unmounted(place: str) -> None:
    if any(mount.mount_point == place for mount in read_mounts()):
        raise BusyError(f"it is mounted on {place}")


def size_of(file: str) -> int:
    """In whole sectors' bytes. A symlink, a device or a FIFO on a card is no container."""
    status = os.lstat(file)
    if not stat.S_ISREG(status.st_mode):
        raise UsageError(f"{file} is not a regular file")
    if status.st_size < 512:
        raise MediaError(f"{file} is too short to hold a filesystem", errno=errno.ENODATA)
    return status.st_size // 512 * 512


def require_cipher(key: bytes | None) -> None:
    if key:
        mapper.require("an encrypted container")


@contextlib.contextmanager
def exposed(
    host: Host, file: str, size: int, key: bytes | None, *, read_only: bool
) -> Iterator[str]:
    """The node that shows the first `size` bytes in the clear. Unless mounted, it then goes."""
    require_cipher(key)
    with contextlib.ExitStack() as stack:
        node = stack.enter_context(
            LoopPool(host.is_slot).attached(file, read_only=read_only, size=size)
        )
        if key:
            node = stack.enter_context(
                mapper.crypt("container", node, _CIPHER, key, read_only=read_only)
            )
        yield node


def admit(node: str, fs_type: str, key: bytes | None) -> gate.Admission:
    """Nothing in a container checks its key but the filesystem that the key shows."""
    admitted = gate.admit(node)
    if admitted.identity and catalog.same_family(admitted.identity.fs_type, fs_type):
        return admitted
    if key:
        message = f"the key is wrong, or it needs none: it shows no {fs_type} filesystem"
        raise VoldError(message, hint="nothing was written", errno=errno.EKEYREJECTED)
    hint = "it may be encrypted, and need its key, or be an archive of another kind"
    raise MediaError(f"it holds no {fs_type} filesystem", hint=hint, errno=errno.ENODATA)


def mount(host: Host, admitted: gate.Admission, file: str, place: str, options: Options) -> None:
    assert admitted.identity is not None
    driver = drivers.choose(admitted.identity.fs_type, host.fuse_vfat)
    folder = ASEC_MOUNTS if os.path.dirname(place) == host.root.resolve(ASEC_MOUNTS) else OBB_MOUNTS
    make_directory(host.root, folder)
    if os.path.islink(place):
        raise UsageError(f"{place} is a symlink")
    with contextlib.ExitStack() as undo:
        os.makedirs(place, 0o755, exist_ok=True)
        undo.callback(_remove_place, place)
        for warning in gate.mount(admitted, driver, place, options):
            log.warning("container_warning", path=place, message=warning)
        undo.callback(syscalls.umount2, place, MNT_DETACH)
        if not os.path.exists(file):  # The pull's clean-up came too early to see this mount.
            raise VoldError("its card was removed", errno=errno.ENODEV)
        undo.pop_all()
    log.info("container_mounted", path=place, file=file)


def note_of(place: str) -> str:
    """A symlink that keeps a client's own name for the file, where the kernel has another."""
    return os.path.join(os.path.dirname(place), f".{os.path.basename(place)}")


def _remove_place(place: str) -> None:
    """This also takes the mount from any private namespace that was made while it was there."""
    with contextlib.suppress(OSError):
        os.rmdir(place)
    with contextlib.suppress(OSError):
        if os.path.islink(note_of(place)):
            os.unlink(note_of(place))


def unmount(root: Root, container: Container, *, force: bool) -> None:
    """Returns once the file is free of it."""
    place, dev = container.mount.mount_point, container.mount.dev
    attachment = container.loop.read("diskseq"), container.file
    holders.clear([dev], force=force)
    release(root, dev, "force" if force else "ask")
    write_error = None
    try:
        syscalls.syncfs(place)
    except OSError as error:
        write_error = error
    syscalls.umount2(place)
    _remove_place(place)
    deadline = time.monotonic() + _RELEASE_SECONDS
    while (container.loop.read("diskseq"), container.file) == attachment:
        if time.monotonic() > deadline:
            raise BusyError(f"it is unmounted here, but {container.loop.name} is still in use")
        time.sleep(0.005)
    log.info("container_unmounted", path=place)
    if write_error:
        raise MediaError(f"it is unmounted, but some writes were lost ({describe(write_error)})")


def _lies_on(container: Container, dev: int) -> bool:
    # The path tells nothing once its mount is detached, and st_dev is not the mount's on btrfs.
    with contextlib.suppress(OSError):
        attachment = attachment_of(container.loop)
        if attachment and attachment.status.file_dev == dev:
            return True
    holding = mount_holding(container.file, read_mounts())
    return holding is not None and holding.dev == dev


def release(root: Root, dev: int, how: Literal["ask", "force", "gone"]) -> None:
    """Unmount the containers whose files are on a filesystem. `gone` waits for nobody."""
    for container in mounted(root):
        place = container.mount.mount_point
        if container.mount.dev == dev or not _lies_on(container, dev):
            continue
        if how == "gone":
            release(root, container.mount.dev, how)
            with contextlib.suppress(OSError):
                syscalls.umount2(place, MNT_DETACH)
            _remove_place(place)
            log.warning("container_lost", path=place)
            continue
        try:
            with working_on(place):
                unmount(root, container, force=how == "force")
        except FAILURES as error:
            message = f"its container on {place}: {describe(error)}"
            raise VoldError(message, errno=error.errno) from None

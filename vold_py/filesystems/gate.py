"""The one gate before every mount, for cards and boot lines alike.

`admit` comes before anything that may write, a check included, and `mount` takes only what it
has admitted. A format or a mkswap, which has no filesystem to admit, asks `require_free`.
"""

import contextlib
import errno
import os
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from vold_py.devices import nodes, probe, read_only, sysfs, usage
from vold_py.devices.loop import LoopPool, attachment_of
from vold_py.devices.probe import Identity
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import BusyError, MediaError
from vold_py.filesystems import drivers, features, panics, sizes, superblocks
from vold_py.filesystems.drivers import Driver
from vold_py.filesystems.options import Options, name_of
from vold_py.kernel import block, loop, syscalls
from vold_py.kernel.flags import MS_BIND, MS_RDONLY
from vold_py.kernel.mountinfo import Mount

_WITHOUT_WRITER = ("erofs", "squashfs", "iso9660", "cramfs", "romfs")
_RAID_MAGICS = (b"\xfc\x4e\x2b\xa9", b"\xa9\x2b\x4e\xfc", b"Intel Raid ISM", b"\xde\x11\xde\x11")
"""Linux's in either byte order, Intel's and DDF's."""


class Admission(NamedTuple):
    device: str
    identity: Identity | None
    """None if libblkid knows nothing on it."""
    read_only_because: str = ""
    """If this is set, nothing may write to the device: no repair, and `mount` is read-only."""
    is_entangled: bool = False
    """An idle device shares its bytes through a loop, and the kernel would let both be mounted.
    So take a lock against the other's mount, and ask again."""


def require_free(device: str, loops: LoopPool | None = None, *, reading: bool = False) -> None:
    """Raises BusyError if anything else is using the device's bytes.

    One who is only `reading` may share them with a read-only loop device. `loops` saves looking
    at every loop device anew.
    """
    with block.opened(device):
        _require_free(device, sysfs.by_node(device), loops, reading)


def _require_free(
    device: str, known: BlockDevice | None, loops: LoopPool | None, reading: bool
) -> bool:
    """Returns whether it is entangled."""
    if known:
        read_only.release(known)
    hint = "`findmnt` and `lsblk` show where; it was not touched"
    if block.is_claimed_while_open(device):
        raise BusyError(f"{device} is in use elsewhere", hint=hint)
    if known and os.path.isdir("/sys/class/udc"):  # A USB gadget does not claim what it shares.
        from vold_py.devices import gadget

        gadget.refuse_if_exported(known)
    neighbours = usage.neighbours(known, loops or LoopPool()) if known else []
    for other in (user for each in neighbours for user in each.users()):
        if other.read("ro") != "1" or not (reading or block.is_read_only(device)):
            raise BusyError(f"{device} is in use through /dev/{other.name}", hint=hint)
    return bool(neighbours)


def admit(
    device: str, loops: LoopPool | None = None, *, card: bool = False, reading: bool = False
) -> Admission:
    """Raises BusyError if it is in use, and MediaError if what it holds must be left alone."""
    with block.opened(device) as descriptor:
        known = sysfs.by_dev(os.fstat(descriptor).st_rdev)
        entangled = _require_free(device, known, loops, reading)
        size = os.lseek(descriptor, 0, os.SEEK_END)
        read = block.reader(descriptor)
        identity = probe.identify_open(device, descriptor, size)
        if identity is None:
            return Admission(device, None, "", entangled)
        _refuse_member("it", identity)
        if known and known.disk != known:
            _refuse_mirrored(known.disk)
        needed = sizes.declared_size(identity.fs_type, read)
        if needed <= size:
            reason = features.why_read_only(identity.fs_type, read)
            return Admission(device, identity, reason, entangled)
    reason = f"it is truncated: the filesystem has {needed} bytes, and its device {size}"
    if not card:
        raise MediaError(reason, hint="copy the image again")
    return Admission(device, identity, reason, entangled)


def _refuse_member(subject: str, identity: Identity | None) -> None:
    if identity and identity.usage == "raid":
        raise MediaError(
            f"{subject} holds {identity.fs_type}, a part of a RAID or LVM device",
            hint="it was left alone; assemble that and mount it, or if the signature is stale, "
            "erase it with `wipefs -o OFFSET DEVICE`",
        )


def _refuse_mirrored(disk: BlockDevice) -> None:
    """Half of a mirror whose metadata is at its end shows the whole array's partitions."""
    size = disk.size
    with nodes.node_of(disk) as node:
        for start, length in (((size & ~0xFFFF) - 0x10000, 4), (size - 0x3000, 0x3000)):
            tail = block.read_at(node, max(start, 0), length)
            if any(magic in tail for magic in _RAID_MAGICS):
                _refuse_member(f"its disk {disk.name}", probe.identify(node))


def mount(admitted: Admission, driver: Driver, target: str, options: Options) -> list[str]:
    """Mount, and return a warning for each way in which that departs from what was asked."""
    return ready(admitted, driver, target, options)()


def ready(
    admitted: Admission, driver: Driver, target: str, options: Options
) -> Callable[[], list[str]]:
    """`mount` in two halves. What this returns does the slow one."""
    device, warnings = admitted.device, []
    reason = admitted.read_only_because or driver.read_only_because
    if reason and not options.flags & MS_RDONLY:
        warnings.append(f"mounted read-only: {reason}")
        options = options._replace(flags=options.flags | MS_RDONLY)
    options = _defused(driver.fs_type, options)
    if driver.fs_type.startswith("ext"):
        options = _for_ext(device, options)
    return partial(_mount, driver, device, target, options, warnings)


def _mount(
    driver: Driver, device: str, target: str, options: Options, warnings: list[str]
) -> list[str]:
    # A helper opens the device for reading only.
    if not options.flags & MS_RDONLY or driver.helper or driver.fs_type in _WITHOUT_WRITER:
        return warnings + drivers.mount(driver, device, target, options)
    with read_only.held(device, target, warnings):
        warnings += drivers.mount(driver, device, target, options)
    return warnings


def _defused(fs_type: str, options: Options) -> Options:
    words, warnings = panics.defused(fs_type, options.words)
    return Options(options.flags, words, options.warnings + warnings)


def _for_ext(device: str, options: Options) -> Options:
    words, warnings = panics.overrides(device, options.words)
    options = Options(options.flags, options.words + words, options.warnings + warnings)
    if options.flags & MS_RDONLY:
        from vold_py.filesystems import peek

        # To stop at an error, ext4 writes to its journal, and the device's flag does not bar that.
        if not _refuses_writes(device):
            words = tuple(word for word in options.words if name_of(word) != "errors")
            options = options._replace(words=(*words, "errors=continue"))
        # ext4 moves a journal's error into the superblock, whatever the device's flag says.
        if not peek.journal_is_idle(partial(block.read_at, device)):
            return drivers.without_replay("ext4", options)
    return options


def _refuses_writes(device: str) -> bool:
    known = sysfs.by_node(device)
    attachment = attachment_of(known.disk) if known else None
    return bool(attachment and attachment.status.flags & loop.LO_FLAGS_READ_ONLY)


def mount_without_device(driver: Driver, source: str, target: str, options: Options) -> list[str]:
    return drivers.mount(driver, source, target, _defused(driver.fs_type, options))


def remount(mounted: Mount, options: Options) -> list[str]:
    """Change a mount's flags and options, and return warnings.

    To ask for a read-only filesystem to become writable is to ask the same for its device.
    """
    options = _defused(mounted.fs_type, options)
    device = None if options.flags & (MS_RDONLY | MS_BIND) else nodes.device_of(mounted)
    with contextlib.ExitStack() as stack:
        if device and mounted.read_only:
            node = stack.enter_context(nodes.node_of(device))
            ext = superblocks.read_ext(node) if mounted.fs_type.startswith("ext") else None
            if ext and ext.needs_replay and "norecovery" in mounted.super_options:
                message = "its journal was not replayed, so writing to it would do damage"
                raise MediaError(message, hint="mount it without ro", errno=errno.EROFS)
            if ext and read_only.is_held(node) and "errors" not in map(name_of, options.words):
                options = options._replace(words=(*options.words, panics.MILD))
            stack.enter_context(read_only.lifted(node))
        data = ",".join(options.words)
        syscalls.mount(None, mounted.mount_point, flags=options.flags, data=data)
    return list(options.warnings)


def release(device: str) -> None:
    """After an unmount: the device is as writable as it was before, by the time this returns."""
    with contextlib.suppress(OSError):
        if known := sysfs.by_node(device):
            read_only.release(known)

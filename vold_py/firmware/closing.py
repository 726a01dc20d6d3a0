"""Undoing `open`. Only what it made is unmounted, and not while any of it is in use."""

import contextlib
import errno
import os
import time

from vold_py.devices import nodes
from vold_py.devices.span import layers
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import BusyError, VoldError
from vold_py.firmware.anchor import Anchor, require_root
from vold_py.images import serving
from vold_py.kernel import holders, syscalls
from vold_py.kernel.flags import MNT_DETACH, UMOUNT_NOFOLLOW
from vold_py.kernel.mountinfo import Mount, is_within, mount_at, read_mounts

_DYING_SECONDS = 0.3
_RELEASE_SECONDS = 10.0
_AGAIN = "then run `vold-py close` again"


def close(directory: str) -> bool:
    """False if nothing was open there."""
    require_root("closing a tree")
    root = os.path.realpath(directory)
    mounts = read_mounts()
    anchors = [(m, a) for m in mounts if m.mount_point == root and (a := Anchor.of(m))]
    if not anchors:
        _explain_no_anchor(root, mounts)
        return False
    base, anchor = anchors[-1]
    tree = _above(base, mounts)
    if mount_at(root, mounts) not in [base, *tree]:
        raise BusyError(f"another mount hides {root}", hint=f"unmount that, {_AGAIN}")
    _require_ours(anchor, tree, mounts)
    _require_idle(root, [base, *tree])
    loops = {loop: loop.read("diskseq") for mount in tree for loop in _loops_under(mount)}
    filesystems = {mount.dev for mount in tree if _loops_under(mount)}
    for mount in tree:
        if not is_within(mount.mount_point, anchor.stage):
            _unmount(mount)
    if any(mount.mount_point == anchor.stage for mount in tree):
        # An APEX's loop device holds the partition that it lies in, until both have gone.
        syscalls.umount2(anchor.stage, MNT_DETACH | UMOUNT_NOFOLLOW)
    _await_release(loops, filesystems)
    serving.remove(anchor.state)
    _unmount(base)
    anchor.remove_directories()
    return True


def _explain_no_anchor(root: str, mounts: list[Mount]) -> None:
    inside = [m for m in mounts if is_within(m.mount_point, root)]
    near = [m for m in mounts if m in inside or is_within(root, m.mount_point)]
    if trees := [m.mount_point for m in near if Anchor.of(m)]:
        raise VoldError(f"{root} is not the root of an opened tree", hint=f"{trees[-1]} is one")
    if inside:
        raise VoldError(
            f"{inside[-1].mount_point} was not mounted by `vold-py open`, and was left alone",
            hint="`umount-all` undoes `mount-all`",
        )


def _above(base: Mount, mounts: list[Mount]) -> list[Mount]:
    """All that is mounted on it or in it, ordered so that each is in view at its turn."""
    children = [m for m in mounts if m.parent_id == base.id and m is not base]
    children.sort(key=lambda child: len(child.mount_point))
    return [each for child in children for each in (*_above(child, mounts), child)]


def _require_ours(anchor: Anchor, tree: list[Mount], mounts: list[Mount]) -> None:
    made = anchor.revealed()
    for mount in (m for m in mounts if m in tree and not is_within(m.mount_point, anchor.stage)):
        made[mount.dev, mount.root] -= 1
        if made[mount.dev, mount.root] < 0:
            raise BusyError(
                f"{mount.mount_point} has a mount that `open` did not make "
                f"({mount.source}, {mount.fs_type})",
                hint=f"unmount that, {_AGAIN}",
            )


def _require_idle(root: str, tree: list[Mount]) -> None:
    """The children of an `open` that was just killed take a moment to go."""
    deadline = time.monotonic() + _DYING_SECONDS
    while users := holders.of_filesystems({mount.dev for mount in tree}):
        if time.monotonic() > deadline:
            hint = f"nothing was unmounted; leave it, {_AGAIN}"
            raise BusyError(f"{root} is in use by {holders.names(users)}", hint=hint)
        time.sleep(0.05)


def _unmount(mount: Mount) -> None:
    try:
        syscalls.umount2(mount.mount_point)
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise
        users = holders.names(holders.of_filesystems([mount.dev]))
        message = f"{mount.mount_point} is in use by {users or 'this process, or a loop device'}"
        raise BusyError(message, hint=f"leave it, {_AGAIN}") from None


def _loops_under(mount: Mount) -> list[BlockDevice]:
    with contextlib.suppress(OSError):
        if device := nodes.device_of(mount):
            return [layer for layer in layers(device) if layer.name.startswith("loop")]
    return []


def _await_release(loops: dict[BlockDevice, str], filesystems: set[int]) -> None:
    """Loop devices clear themselves, unless their filesystem is still mounted somewhere."""
    started = time.monotonic()
    while left := [
        loop
        for loop, sequence in loops.items()
        if loop.read("loop/backing_file") and loop.read("diskseq") == sequence
    ]:
        waited = time.monotonic() - started
        places = _mounted_elsewhere(filesystems) if waited > _DYING_SECONDS else []
        if places:
            message = f"a part of the tree is still mounted {' and '.join(places)}"
            raise BusyError(message, hint=f"unmount it there, {_AGAIN}")
        if waited > _RELEASE_SECONDS:
            names = ", ".join(f"/dev/{loop.name}" for loop in left)
            raise BusyError(f"something still has {names} open", hint=f"end that, {_AGAIN}")
        time.sleep(0.005 if waited < _DYING_SECONDS else 0.2)


def _mounted_elsewhere(filesystems: set[int]) -> list[str]:
    places = [f"on {mount.mount_point}" for mount in read_mounts() if mount.dev in filesystems]
    others = {str(holder) for dev in filesystems for holder in holders.with_mount_of(dev)}
    return places + [f"in the mount namespace of {holder}" for holder in sorted(others)]

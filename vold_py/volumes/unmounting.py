"""Unmounting a card. It ends flushed and released, or else mounted just as it was."""

import contextlib
import errno
import os
import signal
import time

from vold_py.errors import BusyError, MediaError, describe
from vold_py.filesystems import drivers
from vold_py.kernel import block, holders, syscalls
from vold_py.kernel.holders import Holder
from vold_py.volumes import housekeeping, layers
from vold_py.volumes.job import Job, Mounted
from vold_py.volumes.layers import Layers

_BRIEF_TRIES = 5
_BRIEF_PAUSE = 0.05
_GRACE = ((signal.SIGTERM, 3.0), (signal.SIGKILL, 10.0))
_RELEASE_SECONDS = 1.0


def is_mounted(job: Job, mounted: Mounted) -> bool:
    return layers.find(job.site, job.target, mounted.dev).card is not None


def unmount(job: Job, mounted: Mounted, *, force: bool) -> list[str]:
    """Returns warnings."""
    place = job.target
    found = layers.find(job.site, place, mounted.dev)
    if found.card is None or layers.helper_has_died(place):
        abandon(job, mounted)
        return [f"{mounted.driver} had died, so its last writes may be lost"] * bool(found.card)
    if found.foreign:
        where = found.foreign[0].mount_point
        raise BusyError(f"it is held by the mount on {where}", hint="unmount that first")
    devs = [mounted.dev, *(cover.dev for cover in found.covers)]
    _clear_of_holders(devs, force=force)
    if job.site.settings.secure_dir and not found.card.read_only:
        with contextlib.suppress(OSError):
            housekeeping.disarm_autorun(place)
    try:
        syscalls.syncfs(place)
        write_error = None
    except OSError as error:
        write_error = error
    try:
        _peel(found)
    except OSError as error:
        if job.disk.is_present():
            layers.restore(job.site, job.spec, place, mounted.dev)
            users = holders.names(holders.of_filesystems(devs)) or "the kernel, or a container"
            raise BusyError(f"it is held by {users} ({describe(error)})") from None
        layers.detach(job.site, place, mounted.dev)
    try:
        _release(job, mounted)
    finally:
        job.site.tidy()
    if write_error:
        raise MediaError(f"it is unmounted, but some writes were lost ({describe(write_error)})")
    return []


def abandon(job: Job, mounted: Mounted) -> None:
    """For a card that has gone, or that someone else has unmounted. No process is harmed."""
    layers.detach(job.site, job.target, mounted.dev)
    job.site.tidy()


def _clear_of_holders(devs: list[int], *, force: bool) -> None:
    users = holders.of_filesystems(devs)
    for _ in range(0 if force else _BRIEF_TRIES):
        if users:
            time.sleep(_BRIEF_PAUSE)
            users = holders.of_filesystems(devs)
    for number, seconds in _GRACE if force else ():
        users = _signalled(users, devs, number, seconds)
    if users:
        hint = "" if force else "close them, or add `force`"
        raise BusyError(f"it is held by {holders.names(users)}", hint=hint)


def _signalled(users: list[Holder], devs: list[int], number: int, seconds: float) -> list[Holder]:
    """Who still holds it after the grace period. One that has let go gets no further signal."""
    deadline = time.monotonic() + seconds
    told: set[int] = set()
    while users and time.monotonic() < deadline:
        for user in users:
            if user.process.pid not in told:
                told.add(user.process.pid)
                user.signal(number)
        time.sleep(_BRIEF_PAUSE)
        users = holders.of_filesystems(devs)
    return users


def _peel(found: Layers) -> None:
    """The cover goes last but one, to leave .android_secure in view for the least time."""
    for mount in filter(None, (*found.binds, *found.covers, found.card)):
        for remaining in reversed(range(_BRIEF_TRIES)):
            try:
                syscalls.umount2(mount.mount_point)
                break
            except OSError as error:
                # A passing stat() makes a mount busy for a moment.
                if error.errno != errno.EBUSY or not remaining:
                    raise
                time.sleep(_BRIEF_PAUSE / 5)


def _release(job: Job, mounted: Mounted) -> None:
    node = job.disk.node(mounted.device)
    deadline = time.monotonic() + _RELEASE_SECONDS
    if job.disk.is_claimed(node):
        _evict_copies(job)
    while job.disk.is_claimed(node):
        if time.monotonic() > deadline:
            users = holders.names(holders.with_mount_of(mounted.dev)) or "another process"
            message = f"it is unmounted here, but still in use in the mount namespace of {users}"
            raise BusyError(message, hint="do not remove it until that lets go")
        time.sleep(_BRIEF_PAUSE / 5)
    if mounted.driver != "kernel":
        drivers.await_helper_exit(node)
    block.flush(node)
    job.disk.require_present()


def _evict_copies(job: Job) -> None:
    """A private namespace made while the card was mounted has its own copy of the mounts.

    The kernel detaches those when the directory under them is removed.
    """
    for directory in (job.target, job.site.root.resolve(job.spec.asec)):
        with contextlib.suppress(OSError):
            before = os.stat(directory)
            os.rmdir(directory)
            os.mkdir(directory)
            os.chown(directory, before.st_uid, before.st_gid)
            os.chmod(directory, before.st_mode)

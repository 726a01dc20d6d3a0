"""Unmounting a card. It ends flushed and released, or else mounted just as it was."""

import contextlib
import errno
import os
import time

from vold_py.errors import FAILURES, BusyError, MediaError, describe
from vold_py.filesystems import drivers, gate
from vold_py.kernel import block, holders, syscalls
from vold_py.volumes import housekeeping, layers, places
from vold_py.volumes.job import Job, Mounted
from vold_py.volumes.layers import Layers

_BRIEF_TRIES = 5
_BRIEF_PAUSE = 0.05
_RELEASE_SECONDS = 1.0


def still_mounted(job: Job, mounted: Mounted) -> Mounted | None:
    """After an unmount that failed: a card that stays gets back all its layers."""
    if layers.find(job.site, job.target, mounted.dev).card is None:
        return None
    bound = False
    with contextlib.suppress(*FAILURES):
        bound = layers.restore(job.site, job.spec, job.target, mounted.dev)
    return mounted._replace(bound=bound)


def unmount(job: Job, mounted: Mounted, *, force: bool, lost: str) -> list[str]:
    """Returns warnings. `lost` is the error of an earlier flush, if any."""
    place = job.target
    found = layers.find(job.site, place, mounted.dev)
    if found.card is None or layers.helper_has_died(place):
        abandon(job, mounted)
        return [f"{mounted.driver} had died, so its last writes may be lost"] if found.card else []
    if found.foreign:
        where = found.foreign[0].mount_point
        raise BusyError(f"it is held by the mount on {where}", hint="unmount that first")
    devs = [mounted.dev, *(cover.dev for cover in found.covers)]
    holders.clear(devs, force=force)
    job.site.release_dependents(mounted.dev, "force" if force else "ask")
    if housekeeping.is_wanted(job, mounted.encryption) and not found.card.read_only:
        with contextlib.suppress(OSError):
            housekeeping.disarm_autorun(place)
    source = job.site.node_path(mounted.source)
    try:
        syscalls.syncfs(place)
    except OSError as error:
        lost = describe(error)
    try:
        _peel(found)
    except OSError as error:
        if job.disk.is_present():
            users = holders.names(holders.of_filesystems(devs)) or "the kernel, or a container"
            raise BusyError(f"it is held by {users} ({describe(error)})") from None
        layers.detach(job.site, place, mounted.dev)
    try:
        _release(job, mounted, source)
    finally:
        places.remove(job)
        job.site.tidy()
    if lost:
        raise MediaError(f"it is unmounted, but some writes were lost ({lost})")
    return []


def abandon(job: Job, mounted: Mounted) -> None:
    """For a card that has gone, or that someone else has unmounted. No process is harmed."""
    job.site.release_dependents(mounted.dev, "gone")
    layers.detach(job.site, job.target, mounted.dev)
    with contextlib.suppress(*FAILURES):
        gate.release(job.disk.node(mounted.device))
    places.remove(job)
    job.site.tidy()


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


def _release(job: Job, mounted: Mounted, source: str) -> None:
    """`source` is the node that was mounted, which for an encrypted card is a mapping's."""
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
        drivers.await_helper_exit(source)
    gate.release(node)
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

"""The mount sequence. A card is made ready on staging, and appears whole or not at all."""

import contextlib
import errno
import os
import time

from vold_py.devices import probe
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import FAILURES, BusyError, MediaError, UnsupportedError, VoldError, describe
from vold_py.filesystems import drivers, options
from vold_py.filesystems.catalog import FILESYSTEMS, Filesystem
from vold_py.filesystems.check import Checker
from vold_py.filesystems.directories import make_directory
from vold_py.filesystems.drivers import Driver
from vold_py.filesystems.options import Options
from vold_py.kernel import block, holders, syscalls
from vold_py.kernel.flags import MS_RDONLY
from vold_py.kernel.mountinfo import mount_at, read_mounts
from vold_py.volumes import housekeeping, layers, recovery
from vold_py.volumes.disk import Layout
from vold_py.volumes.job import Job, Mounted
from vold_py.volumes.layers import SECURE_DIR

_MOVE_TRIES = 5
_MOVE_PAUSE = 0.25
_ALIASES = (SECURE_DIR.upper(), "ANDROI~1")
_ENDS_THE_SEARCH = (errno.ECANCELED, errno.ENODEV, errno.EBUSY, errno.ETIMEDOUT, errno.ENXIO)


def mount(job: Job, layout: Layout | None) -> Mounted:
    """Try each candidate in turn. If none mounts, raise what matters most."""
    try:
        try:
            return _mount(job, layout)
        except FAILURES as error:
            if error.errno != errno.ENXIO:
                raise
        # A re-read of the table takes the partitions away for a moment, and brings the same back.
        return _mount(job, None)
    except BaseException:
        job.site.tidy()
        raise


def _mount(job: Job, layout: Layout | None) -> Mounted:
    target = make_directory(job.site.root, job.spec.mount_point)
    if os.path.ismount(target):
        if adopted := recovery.adopt(job):
            return adopted
        other = mount_at(target, read_mounts())
        # A bind is how a container is given the directory, and is there to be mounted on.
        if other and other.root == "/":
            raise BusyError(f"{other.source} is mounted on {job.spec.mount_point} already")
    layout = layout or job.disk.survey()
    recovery.settle_strays(job, layout)
    failures: list[VoldError | OSError] = []
    for device in job.free_candidates(layout):
        try:
            mounted = _mount_device(job, device)
        except FAILURES as error:
            if error.errno in _ENDS_THE_SEARCH:
                raise
            failures.append(VoldError(f"{device.name}: {describe(error)}", errno=error.errno))
        else:
            passed = [f"passed over {each}" for each in failures if each.errno != errno.ENODATA]
            return mounted._replace(warnings=(*mounted.warnings, *passed))
    raise min(failures, key=lambda each: (each.errno != errno.EIO, each.errno == errno.ENODATA))


def _mount_device(job: Job, device: BlockDevice) -> Mounted:
    node = job.disk.node(device)
    identity = probe.identify(node)
    if identity is None:
        hint = f"`vdc volume format {job.spec.label}` would make one, erasing what is there"
        raise MediaError("no filesystem was found", hint=hint, errno=errno.ENODATA)
    filesystem = FILESYSTEMS.get(identity.fs_type)
    if filesystem is None:
        hint = f"cards may hold {', '.join(FILESYSTEMS)}"
        raise UnsupportedError(f"it holds {identity.fs_type}, which is not mounted", hint=hint)
    driver = drivers.choose(filesystem.name, job.site.settings.fuse_vfat)
    chosen = options.for_card(filesystem, job.spec.entry)
    warnings: list[str] = []
    if not _check(job, filesystem, node, warnings):
        chosen = chosen._replace(flags=chosen.flags | MS_RDONLY)
    dev = os.stat(node).st_rdev
    read_only = _stage_and_move(job, driver, node, chosen, warnings)
    return Mounted(device, dev, identity, driver.name, read_only, tuple(warnings))


def _check(job: Job, filesystem: Filesystem, node: str, warnings: list[str]) -> bool:
    """Whether the card may be written to. Raises MediaError if it may not even be mounted."""
    settings = job.site.settings
    checker = Checker(
        filesystem, node, settings.check_timeout, job.interrupt, job.abort, job.disk.require_present
    )
    clean = filesystem.is_clean(node)
    wanted = settings.check == "always" or (settings.check == "dirty" and not clean)
    reason = ""
    if block.is_write_protected(node):
        reason = "the card is write-protected"
    elif not (clean or filesystem.repair):
        reason = f"its {filesystem.name} is marked dirty; check it in Windows, and eject it there"
    may_write = not (reason or job.spec.entry.read_only)
    try:
        if wanted and may_write and filesystem.repair:
            warnings += ["it was repaired"] * checker.mend()
        elif wanted and (problem := checker.inspect()):
            reason = f"{reason or 'it cannot be repaired here'}, and has faults ({problem})"
    except UnsupportedError as error:
        reason = reason or f"it cannot be checked: {error}"
    warnings += [f"mounted read-only: {reason}"] * bool(reason)
    return may_write and not reason


def _stage_and_move(
    job: Job, driver: Driver, node: str, chosen: Options, warnings: list[str]
) -> bool:
    """Returns whether the mount is read-only."""
    site, dev = job.site, os.stat(node).st_rdev
    with site.staging(job.spec.label) as staging, contextlib.ExitStack() as undo:
        job.interrupt.check()
        job.disk.require_present()
        if driver.helper:
            undo.callback(drivers.await_helper_exit, node)
        undo.callback(layers.detach, site, staging, dev)
        warnings += _mount_or_read_only(driver, node, staging, chosen)
        read_only = _is_read_only(driver, staging)
        if read_only and not (chosen.flags & MS_RDONLY or any("read-only" in w for w in warnings)):
            warnings.append("mounted read-only: its driver would not write to it")
        if site.settings.secure_dir:
            warnings += [] if read_only else housekeeping.prepare(staging)
            warnings += _hide(job, driver, staging)
        job.abort.check()
        _move(staging, job.target, dev)
        undo.pop_all()
    return read_only


def _is_read_only(driver: Driver, staging: str) -> bool:
    if driver.helper:
        return bool(os.statvfs(staging).f_flag & os.ST_RDONLY)
    return not os.access(staging, os.W_OK)  # On FAT, statvfs would read the whole table.


def _mount_or_read_only(driver: Driver, node: str, staging: str, chosen: Options) -> list[str]:
    warnings = []
    if not chosen.flags & MS_RDONLY:
        try:
            return drivers.mount(driver, node, staging, chosen)
        except OSError as error:
            if error.errno not in (errno.EROFS, errno.EACCES):
                raise
        warnings.append("mounted read-only: the card refuses writes")
    with block.writes_refused(node):
        read_only = chosen._replace(flags=chosen.flags | MS_RDONLY)
        return warnings + drivers.mount(driver, node, staging, read_only)


def _hide(job: Job, driver: Driver, staging: str) -> list[str]:
    if not layers.has_secure_dir(staging):
        odd = os.path.lexists(f"{staging}/{SECURE_DIR}")
        return [f"{SECURE_DIR} is not a directory, so it is neither bound nor covered"] * odd
    layers.bind_secure_dir(job.site, job.spec, staging)
    layers.cover_secure_dir(staging)
    # A kernel driver knows that these are the same directory. A FUSE helper hides that from it.
    leaks = [name for name in _ALIASES if driver.helper and os.path.isdir(f"{staging}/{name}")]
    return [f"through {driver.name}, {SECURE_DIR} can still be reached as {name}" for name in leaks]


def _move(staging: str, target: str, dev: int) -> None:
    for remaining in reversed(range(_MOVE_TRIES)):
        try:
            return syscalls.move(staging, target)
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
        if remaining:
            time.sleep(_MOVE_PAUSE)
    users = holders.names(holders.of_filesystems([dev])) or "no process"
    raise BusyError(f"the card cannot be moved from staging, which is held by {users}")

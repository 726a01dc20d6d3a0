"""The mount sequence. A card is made ready on staging, and appears whole or not at all."""

import contextlib
import errno
import os
import time
from typing import NamedTuple

from vold_py.devices import nodes
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import FAILURES, BusyError, MediaError, VoldError, describe
from vold_py.filesystems import drivers, gate, options, repair
from vold_py.filesystems.catalog import Filesystem
from vold_py.filesystems.drivers import Driver
from vold_py.filesystems.gate import Admission
from vold_py.filesystems.options import Options
from vold_py.filesystems.repair import Verdict
from vold_py.kernel import holders, syscalls
from vold_py.kernel.flags import MS_RDONLY
from vold_py.kernel.mountinfo import mount_at, read_mounts
from vold_py.volumes import examining, housekeeping, layers, opening, places, recovery, sharing
from vold_py.volumes.job import Job, Mounted
from vold_py.volumes.layers import SECURE_DIR
from vold_py.volumes.layout import Layout
from vold_py.volumes.opening import Opened

LOCKED = (errno.ENOKEY, errno.EKEYREJECTED)
_MOVE_TRIES = 5
_MOVE_PAUSE = 0.25
_ALIASES = (SECURE_DIR.upper(), "ANDROI~1")
_ENDS_THE_SEARCH = (errno.ECANCELED, errno.ENODEV, errno.EBUSY, errno.ETIMEDOUT, errno.ENXIO)
_DAMAGE = (errno.EIO, errno.EUCLEAN, errno.EBADMSG, errno.EINVAL, errno.ENOENT, errno.EROFS)


class _Staged(NamedTuple):
    dev: int
    read_only: bool
    bound: bool
    warnings: list[str]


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
        places.remove(job)
        job.site.tidy()
        raise


def _mount(job: Job, layout: Layout | None) -> Mounted:
    target = places.make(job)
    if syscalls.is_mount_point(target):
        if adopted := recovery.adopt(job):
            return adopted
        other = mount_at(target, read_mounts())
        # A bind is how a container is given the directory, and is there to be mounted on.
        if other and other.root == "/":
            raise BusyError(f"{other.source} is mounted on {job.spec.mount_point} already")
    layout = layout or job.disk.survey()
    recovery.settle_strays(job, layout)
    failures: list[VoldError] = []
    for device in job.free_candidates(layout):
        try:
            mounted = _mount_device(job, layout, device)
        except FAILURES as error:
            if error.errno in _ENDS_THE_SEARCH:
                raise
            failures.append(VoldError(f"{device.name}: {describe(error)}", errno=error.errno))
        else:
            passed = [f"passed over {each}" for each in failures if each.errno != errno.ENODATA]
            passed += opening.passed_over(job, layout.rows, device)
            return mounted._replace(warnings=(*mounted.warnings, *passed))
    raise min(failures, key=lambda each: (each.errno != errno.EIO, each.errno == errno.ENODATA))


def _mount_device(job: Job, layout: Layout, device: BlockDevice) -> Mounted:
    number, row = device.dev, layout.rows.get(device.partition_number)
    reason = examining.why_never_written(job, layout, device)
    frozen = bool(reason) or job.spec.entry.read_only
    lent = sharing.needs_check(job, device)
    with opening.opened(job, device, row, password=job.password, read_only=frozen) as opened:
        identity = opened.admission.identity
        filesystem = examining.filesystem_of(job, layout, opened.node, identity)
        assert identity is not None
        driver = drivers.choose(filesystem.name, job.site.settings.fuse_vfat)
        chosen = options.for_card(filesystem, job.spec.entry)
        reason = reason or opened.admission.read_only_because
        verdict = _check(job, filesystem, opened.node, may_write=not (frozen or reason), lent=lent)
        warnings = [*opened.warnings, *_account(job, filesystem, verdict, reason, frozen=frozen)]
        if verdict.writable:
            driver = drivers.for_frequent_flushes(driver)
        else:
            chosen = _for_reading(driver, chosen)
        warnings += places.hidden_by_mount(job)
        job.site.note_volume(number, job.spec.label, job.target)
        try:
            staged = _stage_and_move(job, driver, opened, chosen)
        except FAILURES as error:
            broken = verdict.damaged or opened.admission.read_only_because
            if not (broken and error.errno in _DAMAGE):
                raise
            why = verdict.reason or reason
            raise MediaError(f"the {filesystem.name} filesystem is damaged ({why})") from None
    if lent:
        sharing.note_checked(job, device)
    return Mounted(
        *(device, number, staged.dev, job.target, identity, driver.name, staged.read_only),
        warnings=(*warnings, *staged.warnings),
        encryption=opened.encryption,
        bound=staged.bound,
    )


def _check(job: Job, filesystem: Filesystem, node: str, *, may_write: bool, lent: bool) -> Verdict:
    """A card that was `lent` to a USB host is checked whatever its flags and --check say."""
    settings = job.site.settings
    verdict = repair.admit(
        examining.checker_for(job, filesystem, node),
        policy=settings.repair,
        check="always" if lent else settings.check,
        may_write=may_write,
    )
    job.note_repair(verdict.changes)
    return verdict


def _account(
    job: Job, filesystem: Filesystem, verdict: Verdict, reason: str, *, frozen: bool
) -> list[str]:
    """The warnings that a check leads to. `reason` is what ruled writing out before it."""
    warnings = ["it was repaired"] if verdict.changes else []
    if reasons := "; ".join(filter(None, (reason, verdict.reason))):
        if verdict.damaged and filesystem.repair and not (frozen or reason):
            reasons += f"; `vdc volume repair {job.spec.label}` repairs it, at that cost"
        warnings.append(f"mounted read-only: {reasons}")
    return warnings


def _for_reading(driver: Driver, chosen: Options) -> Options:
    words = chosen.words
    if driver.fs_type.startswith("ext"):
        # To "remount" it read-only, ext4 writes to the journal, whatever the device's flag says.
        words = (*(word for word in words if not word.startswith("errors=")), "errors=continue")
    return chosen._replace(flags=chosen.flags | MS_RDONLY, words=words)


def _stage_and_move(job: Job, driver: Driver, opened: Opened, chosen: Options) -> _Staged:
    site = job.site
    with site.staging(job.spec.label) as staging, contextlib.ExitStack() as undo:
        job.interrupt.check()
        job.disk.require_present()
        undo.callback(_let_go, driver, opened.node)
        undo.callback(_unstage, job, staging)
        warnings = _mount_or_read_only(driver, _by_usual_name(opened), staging, chosen)
        dev = _dev_at(staging, opened.node)
        read_only = _is_read_only(driver, staging)
        if read_only and not (chosen.flags & MS_RDONLY or any("read-only" in w for w in warnings)):
            warnings.append("mounted read-only: its driver would not write to it")
        if housekeeping.is_wanted(job, opened.encryption) and not read_only:
            warnings += housekeeping.prepare(staging)
        bound = site.settings.secure_dir and _hide(job, driver, staging, warnings)
        job.abort.check()
        _move(staging, job.target, dev)
        undo.pop_all()
    return _Staged(dev, read_only, bound, warnings)


def _by_usual_name(opened: Opened) -> Admission:
    """umount(8) finds a device in the mount table by name, so that is /dev/sda1 if it can be."""
    usual = f"/dev/{opened.device.name}"
    if opened.encryption or not nodes.is_node_for(usual, os.stat(opened.node).st_rdev):
        return opened.admission
    return opened.admission._replace(device=usual)


def _dev_at(staging: str, node: str) -> int:
    dev = syscalls.cached_device_of(staging)
    if dev != os.stat(node).st_rdev and (found := mount_at(staging, read_mounts())):
        return found.dev  # On btrfs, the files of each subvolume show yet another number.
    return dev


def _unstage(job: Job, staging: str) -> None:
    if found := mount_at(staging, read_mounts()):
        layers.detach(job.site, staging, found.dev)


def _let_go(driver: Driver, node: str) -> None:
    if driver.helper:
        drivers.await_helper_exit(node)
    with contextlib.suppress(*FAILURES):
        gate.release(node)


def _is_read_only(driver: Driver, staging: str) -> bool:
    if driver.helper:
        return bool(os.statvfs(staging).f_flag & os.ST_RDONLY)
    return not os.access(staging, os.W_OK)  # On FAT, statvfs would read the whole table.


def _mount_or_read_only(
    driver: Driver, admitted: Admission, staging: str, chosen: Options
) -> list[str]:
    """A driver may read what it will not write: a worn card, or features that it barely knows."""
    try:
        return gate.mount(admitted, driver, staging, chosen)
    except FAILURES as error:
        if error.errno == errno.ENOENT and not os.path.exists(admitted.device):
            raise VoldError(f"{admitted.device} has gone", errno=errno.ENXIO) from None
        if chosen.flags & MS_RDONLY or error.errno not in (errno.EROFS, errno.EACCES, errno.EIO):
            raise
        reason = "the card refuses writes"
        if error.errno == errno.EIO:
            reason = f"a writable mount failed ({describe(error)})"
    read_only = _for_reading(driver, chosen)
    return [f"mounted read-only: {reason}", *gate.mount(admitted, driver, staging, read_only)]


def _hide(job: Job, driver: Driver, staging: str, warnings: list[str]) -> bool:
    """Returns whether there was anything to bind and cover."""
    if not layers.has_secure_dir(staging):
        if os.path.lexists(f"{staging}/{SECURE_DIR}"):
            warnings.append(f"{SECURE_DIR} is not a directory, so it is neither bound nor covered")
        return False
    layers.bind_secure_dir(job.site, job.spec, staging)
    layers.cover_secure_dir(job.spec, staging)
    # A kernel driver knows that these are the same directory. A FUSE helper hides that from it.
    leaks = [name for name in _ALIASES if driver.helper and os.path.isdir(f"{staging}/{name}")]
    warnings += [f"through {driver.name}, {SECURE_DIR} can still be reached as {n}" for n in leaks]
    return True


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

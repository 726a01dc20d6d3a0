"""`volume repair`: the repair that is never done unasked, since it may cost files."""

import errno

from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import FAILURES, BusyError, UnsupportedError, VoldError
from vold_py.filesystems import repair, stopped
from vold_py.filesystems.catalog import FILESYSTEMS
from vold_py.volumes import examining, layers, opening, recovery
from vold_py.volumes.job import Job, Mounted
from vold_py.volumes.layout import Layout


def require_possible(job: Job, mounted: Mounted) -> None:
    """Asked before the unmount, so that a repair which cannot be done disturbs nobody."""
    mount = layers.find(job.site, job.target, mounted.dev).card
    if mount and not stopped.refuses_writes(mount):
        raise BusyError("it is mounted writable", hint="unmount it first")
    _require_writable(job, job.disk.survey(), mounted.device)
    if not (
        mounted.identity.fs_type in FILESYSTEMS and FILESYSTEMS[mounted.identity.fs_type].repair
    ):
        hint = "use the tools of the system that made it"
        raise UnsupportedError(f"vold-py cannot repair {mounted.identity.fs_type}", hint=hint)


def repair_card(job: Job) -> tuple[str, ...]:
    """Repair the first filesystem that a mount would try, and return what changed."""
    layout = job.disk.survey()
    recovery.settle_strays(job, layout)
    failures = []
    for device in job.free_candidates(layout):
        try:
            return _repair_device(job, layout, device)
        except FAILURES as error:
            if error.errno != errno.ENODATA:
                raise
            failures.append(error)
    raise failures[0]


def _require_writable(job: Job, layout: Layout, device: BlockDevice) -> None:
    reason = "its line says ro" if job.spec.entry.read_only else ""
    if reason := reason or layout.protected(device.partition_number):
        raise VoldError(f"it was not repaired: {reason}", errno=errno.EROFS)


def _repair_device(job: Job, layout: Layout, device: BlockDevice) -> tuple[str, ...]:
    _require_writable(job, layout, device)
    if reason := examining.why_never_written(job, layout, device):
        raise VoldError(f"it was not repaired: {reason}", errno=errno.EROFS)
    row = layout.rows.get(device.partition_number)
    with opening.opened(job, device, row, password=job.password, read_only=False) as opened:
        filesystem = examining.filesystem_of(job, layout, opened.node, opened.admission.identity)
        if reason := opened.admission.read_only_because:
            hint = "copy its files off, or the whole card into a file of the full size"
            raise VoldError(f"it was not repaired: {reason}", hint=hint, errno=errno.EROFS)
        changes = repair.in_full(examining.checker_for(job, filesystem, opened.node))
    job.note_repair(changes)
    return changes

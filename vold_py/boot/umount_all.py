"""Undoing mount_all. Only what a line of the table accounts for is unmounted, and never lazily."""

import contextlib
import errno
from functools import partial

from vold_py.boot import deviceless, placeholder, swap
from vold_py.boot.context import Run
from vold_py.boot.plan import Step, has_device
from vold_py.boot.results import Outcome, Result
from vold_py.devices import flash, nodes, span
from vold_py.devices.loop import attachment_of
from vold_py.devices.span import Span
from vold_py.errors import FAILURES, BusyError, describe
from vold_py.filesystems import drivers
from vold_py.filesystems.directories import is_scaffold
from vold_py.fstab.model import Entry
from vold_py.kernel import syscalls
from vold_py.kernel.mountinfo import Mount, is_within, mount_at, read_mounts


def umount_all(run: Run, steps: list[Step], swaps: list[Entry]) -> list[Outcome]:
    """An outcome for each line that had something to undo."""
    outcomes = []
    work = [(line, partial(swap.swapoff, run, line)) for line in swaps]
    work += [(step.lines[0], partial(unmount_step, run, step)) for step in reversed(steps)]
    for entry, undo in work:
        try:
            outcomes += [Outcome.of(entry, "unmounted", "")] * undo()
        except FAILURES as error:
            outcomes.append(Outcome.of(entry, "failed", describe(error), result=Result.FAIL))
    return outcomes


def unmount_step(run: Run, step: Step) -> bool:
    """False if nothing of the step's was mounted."""
    if step.lines[0].alters_a_mount:
        return False
    spans = []
    for line in filter(has_device, step.lines):
        with contextlib.suppress(*FAILURES):
            spans.append(run.sources.find(line))
    target = run.root.resolve(step.place)
    found = mount_at(target, read_mounts())
    ours = found is not None and _accounts_for(run, step, spans, found)
    if found and ours:
        unmount(found)
    if lingering := [name for each in spans for name in span.release(each)]:
        raise BusyError(f"something still has {', '.join(lingering)} open")
    for line in step.lines:
        if ours and line.source.startswith("ubi@"):
            _detach_ubi(line)
    return ours


def _accounts_for(run: Run, step: Step, spans: list[Span], found: Mount) -> bool:
    if any(not has_device(e) and deviceless.is_mount_of(e, found, run.root) for e in step.lines):
        return True
    if not any(map(has_device, step.lines)):
        return False
    device = nodes.device_of(found)
    if device is None:
        return placeholder.is_one(found)
    # Our own loop device counts even if its image has since been replaced or deleted.
    attachments = filter(None, map(attachment_of, span.layers(device)))
    return any(each.is_under(device) for each in spans) or any(a.is_ours for a in attachments)


def unmount(mount: Mount) -> None:
    """Unmount it with what we put inside it. Raises BusyError, naming who is in the way."""
    target = mount.mount_point
    inside = [
        m for m in read_mounts() if m.mount_point != target and is_within(m.mount_point, target)
    ]
    inner = placeholder.inner(target) if placeholder.is_one(mount) else None
    ids = {mount.id} | {each.id for each in inside}
    inside = [each for each in inside if each.parent_id in ids]
    if others := [m.mount_point for m in inside if not (is_scaffold(m) or m.mount_point == inner)]:
        raise BusyError(f"{others[-1]} is mounted inside it", hint="unmount that first")
    for each in [*sorted(inside, key=lambda m: m.mount_point, reverse=True), mount]:
        try:
            syscalls.umount2(each.mount_point)
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
            from vold_py.kernel import holders

            users = holders.names(holders.of_filesystems([each.dev])) or "the kernel"
            raise BusyError(f"{each.mount_point} is in use by {users}") from None
    if mount.fs_type.startswith("fuse"):
        drivers.await_helper_exit(mount.source)


def _detach_ubi(line: Entry) -> None:
    number = flash.ubi_number(flash.mtd_number(line.source[4:]))
    if number is not None:
        try:
            flash.detach_ubi(number)
        except OSError as error:
            if error.errno != errno.EBUSY:  # Another of its volumes is in use.
                raise

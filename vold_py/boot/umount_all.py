"""Undoing mount_all. Only what a line of the table accounts for is unmounted, and never lazily."""

import contextlib
import errno
from collections.abc import Callable
from functools import partial

from vold_py.boot import deviceless, placeholder, skeleton, stacking, swap, system_as_root
from vold_py.boot.context import Run
from vold_py.boot.plan import Step, has_device, make_plan
from vold_py.boot.results import Outcome, Result
from vold_py.boot.system_as_root import SystemAsRoot, is_on_our_loop
from vold_py.devices import flash, nodes, span
from vold_py.devices.span import Span
from vold_py.errors import FAILURES, BusyError, MediaError, describe
from vold_py.filesystems import drivers, gate, losses
from vold_py.filesystems.directories import is_scaffold
from vold_py.fstab.model import Entry, Table
from vold_py.kernel import block, syscalls
from vold_py.kernel.mountinfo import Mount, is_within, read_mounts


def umount_all(run: Run, table: Table) -> list[Outcome]:
    """An outcome for each line that had something to undo."""
    outcomes = _undo([(e, partial(swap.swapoff, run, e)) for e in swap.swap_lines(table)])
    # What an earlier run mounted beside the root's image shows again once that has gone.
    for as_root in (True, False) if system_as_root.is_mounted(run, table) else (False,):
        system = SystemAsRoot(table, as_root)
        steps = make_plan(system.table, run.settings, run.properties).steps
        outcomes += system.restored(unmount_steps(run, steps))
        if any(each.outcome == "failed" for each in outcomes):
            break
    return outcomes


def unmount_steps(run: Run, steps: list[Step]) -> list[Outcome]:
    return _undo([(step.lines[0], partial(unmount_step, run, step)) for step in reversed(steps)])


def _undo(work: list[tuple[Entry, Callable[[], bool]]]) -> list[Outcome]:
    outcomes = []
    for entry, undo in work:
        try:
            if undo():
                outcomes.append(Outcome.of(entry, "unmounted", ""))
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
    found = skeleton.mount_under(target, read_mounts())
    ours = found is not None and _accounts_for(run, step, spans, found)
    lost = ""
    if found and ours:
        with stacking.unmounting(run, step.lines, found):
            lost = _unmount(found)
    lingering = [name for each in spans for name in span.release(each)]
    _report(lost)
    if lingering:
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
    return any(each.is_under(device) for each in spans) or is_on_our_loop(found)


def unmount(mount: Mount) -> None:
    """Unmount it with what we put inside it.

    Raises BusyError, naming who is in the way, or MediaError if it went but lost writes.
    """
    _report(_unmount(mount))


def _report(lost: str) -> None:
    if lost:
        hint = "see `dmesg`; if it is an image, the disk that holds it may be full"
        raise MediaError(f"it is unmounted, but some writes were lost ({lost})", hint=hint)


def _unmount(mount: Mount) -> str:
    """Returns why writes were lost, if any were."""
    target = mount.mount_point
    inside = [
        m
        for m in read_mounts()
        if is_within(m.mount_point, target) and (m.mount_point != target or skeleton.is_one(m))
    ]
    inner = placeholder.inner(target) if placeholder.is_one(mount) else None
    ids = {mount.id} | {each.id for each in inside}
    inside = [each for each in inside if each.parent_id in ids and each.id != mount.id]
    foreign = (m for m in inside if not (is_scaffold(m) or skeleton.is_one(m)))
    if others := [each.mount_point for each in foreign if each.mount_point != inner]:
        raise BusyError(f"{others[-1]} is mounted inside it", hint="unmount that first")
    inside.sort(key=lambda each: each.mount_point, reverse=True)
    return "; ".join(filter(None, map(_unmount_one, [*inside, mount])))


def _unmount_one(mount: Mount) -> str:
    """umount(2) succeeds whatever became of the data, so the flushes around it have to tell."""
    device = nodes.device_of(mount) if mount.root == "/" else None
    with contextlib.ExitStack() as stack:
        lost = losses.before_unmount(mount, device) if device or mount.fs_type == "ubifs" else ""
        node, descriptor = "", None
        with contextlib.suppress(OSError):  # A device that has gone must not keep its mount.
            if device:
                node = stack.enter_context(nodes.node_of(device))
                descriptor = stack.enter_context(block.opened(node))
        try:
            syscalls.umount2(mount.mount_point)
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
            from vold_py.kernel import holders

            users = holders.names(holders.of_filesystems([mount.dev])) or "the kernel"
            # The kernel tells of a lost write only once.
            also = f", and some writes were lost ({lost})" if lost else ""
            raise BusyError(f"{mount.mount_point} is in use by {users}{also}") from None
        if mount.fs_type.startswith("fuse"):
            drivers.await_helper_exit(mount.source)
        if device and descriptor is not None:
            gate.release(node)
            late = losses.after_unmount(mount, device, node, descriptor)
            lost = lost or late
    return lost


def _detach_ubi(line: Entry) -> None:
    number = flash.ubi_number(flash.mtd_number(line.source[4:]))
    if number is not None:
        try:
            flash.detach_ubi(number)
        except OSError as error:
            if error.errno != errno.EBUSY:  # Another of its volumes is in use.
                raise

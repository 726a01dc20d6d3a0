"""Carrying out a plan. Steps run side by side, each after those that it depends on."""

import errno
import os
import threading
from collections.abc import Callable

from vold_py.boot import deviceless, skeleton
from vold_py.boot.context import Run
from vold_py.boot.partition import BlankError, Partition
from vold_py.boot.plan import Step, has_device, idle_flags, key_location, must_verify
from vold_py.boot.results import Outcome, Result
from vold_py.boot.side_by_side import Job, run_all
from vold_py.errors import FAILURES, UsageError, describe
from vold_py.fstab.model import Entry
from vold_py.kernel.mountinfo import is_within


class _Latch:
    """Set once, for jobs to wait for."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._lock.acquire()
        self.set = self._lock.release

    def wait(self) -> Job[None]:
        if self._lock.locked():
            yield "waiting"
        with self._lock:
            pass


def execute(run: Run, steps: list[Step], report: Callable[[list[Outcome]], None]) -> None:
    """`report` is called, from several threads, as each step ends."""
    ended = [_Latch() for _ in steps]
    outcomes: list[list[Outcome]] = [[] for _ in steps]

    def work(index: int) -> Job[None]:
        step = steps[index]
        try:
            for other in step.after:
                yield from ended[other].wait()
            for other in _reached_through_symlinks(run, steps, index):
                yield from ended[other].wait()
            parents = [(steps[other], outcomes[other]) for other in step.parents]
            outcomes[index] = _blocked(step, parents) or (yield from _mount_step(run, step))
        except Exception as error:
            detail = (
                describe(error) if isinstance(error, FAILURES) else f"internal error: {error!r}"
            )
            outcomes[index] = [Outcome.failure(line, detail) for line in step.lines]
        finally:
            ended[index].set()
        report(outcomes[index])

    run_all(map(work, range(len(steps))))


def _reached_through_symlinks(run: Run, steps: list[Step], index: int) -> list[int]:
    """A link such as /firmware -> /vendor/firmware shows only once the root is mounted."""
    target = run.root.resolve(steps[index].place)
    if target == run.root.directory.rstrip("/") + steps[index].place:
        return []
    return [n for n in range(index) if is_within(target, run.root.resolve(steps[n].place))]


def _blocked(step: Step, parents: list[tuple[Step, list[Outcome]]]) -> list[Outcome]:
    """Mounted on a bare directory, it would be hidden as soon as its parent came up."""
    for parent, outcomes in parents:
        kinds = {outcome.outcome for outcome in outcomes}
        if "locked" in kinds:
            return [Outcome.of(line, "locked", f"{parent.place} is locked") for line in step.lines]
        if "mounted" not in kinds:
            reason = f"it lies in {parent.place}, which did not mount"
            return [Outcome.failure(line, reason) for line in step.lines]
    return []


def _mount_step(run: Run, step: Step) -> Job[list[Outcome]]:
    """The first line that mounts wins. Only if none does may a blank partition be formatted."""
    if os.geteuid():
        raise UsageError("mounting needs root", hint="use sudo, or --dry-run to see the plan")
    failures: dict[int, Outcome] = {}
    blank = []
    for line in step.lines:
        outcome, is_blank = yield from _attempt(run, line, may_format=False)
        if outcome.outcome != "failed":
            return _with_winner(step, outcome, failures)
        failures[line.line] = outcome
        if is_blank:
            blank.append(line)
    for line in blank:
        if line.has("formattable") and not line.read_only:
            outcome, _ = yield from _attempt(run, line, may_format=True)
            if outcome.outcome != "failed":
                return _with_winner(step, outcome, failures)
            failures[line.line] = outcome
    if (
        blank
        and key_location(blank[0]) is not None
        and not any(e.has("formattable") for e in blank)
    ):
        reason = "it is encryptable and blank, so it needs a wipe through recovery"
        return [Outcome.of(e, "failed", reason, result=Result.NEEDS_RECOVERY) for e in step.lines]
    return list(failures.values())


def _attempt(run: Run, line: Entry, *, may_format: bool) -> Job[tuple[Outcome, bool]]:
    """The outcome, and whether it failed for being blank."""
    partition = Partition(run, line, may_format=may_format) if has_device(line) else None
    warnings = partition.warnings if partition else idle_flags(line)
    try:
        if partition:
            return _furnished(run, line, (yield from partition.mount())), False
        if must_verify(line, run.properties):
            raise UsageError(f"{line.fs_type} has no block device, so it cannot be verified")
        detail = deviceless.mount(run, line, warnings)
        return Outcome.of(line, "mounted", detail, warnings), False
    except FAILURES as error:
        # Of a packed image that is damaged, the kernel can only say that much.
        causes = run.sources.read_errors()[-2:] if error.errno == errno.EIO else []
        detail = "; ".join([describe(error), *causes])
        return Outcome.failure(line, detail, warnings), isinstance(error, BlankError)


def _furnished(run: Run, line: Entry, outcome: Outcome) -> Outcome:
    """A new root gets the mount points that the other lines are about to need."""
    is_new = outcome.outcome == "mounted" and outcome.detail != deviceless.ALREADY
    if not (run.system_is_root and line.place == "/" and is_new):
        return outcome
    try:
        warnings = skeleton.supply(run.root, run.places)
    except OSError as error:
        warnings = [f"the mount points that its image lacks cannot be supplied: {describe(error)}"]
    return outcome._replace(warnings=(*outcome.warnings, *warnings))


def _with_winner(step: Step, winner: Outcome, failures: dict[int, Outcome]) -> list[Outcome]:
    def passed_over(line: Entry) -> Outcome:
        why = f": {failures[line.line].detail}" if line.line in failures else ""
        return Outcome.of(line, "skipped", f"its alternative on line {winner.line} was used{why}")

    return [winner if line.line == winner.line else passed_over(line) for line in step.lines]

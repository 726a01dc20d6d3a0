"""Repairing FAT and exFAT: on a copy of the tables and folders first, and then on the card.

The checker never writes to the card. What is copied back after a lossless repair differs only
in what no reader of a file depends on, so it does no harm if only part of it arrives.
"""

import contextlib
import errno
import time
from typing import NamedTuple

from vold_py.errors import MediaError, VoldError, describe
from vold_py.filesystems.check import Checker
from vold_py.filesystems.repair import exfat, fat, trees
from vold_py.filesystems.repair.copies import Draft, Snapshot
from vold_py.filesystems.repair.trees import Step, Tree
from vold_py.filesystems.repair.verdict import SOUND, UNCLEAN, Reach, Verdict, faulty, listed

Volume = fat.Volume | exfat.Volume

_VOLUMES: dict[str, type[Volume]] = {"vfat": fat.Volume, "exfat": exfat.Volume}
_MOST_ROUNDS = 8
_REFUSALS = (errno.EIO, errno.EROFS, errno.EACCES, errno.EPERM, errno.ENOSPC, errno.EREMOTEIO)


class _Outcome(NamedTuple):
    draft: Draft
    after: Tree
    remaining: str
    """What the checker still complains of."""


def mend(checker: Checker, reach: Reach, problem: str) -> Verdict:
    """`problem` is what the checker said of the card itself, legal names included."""
    with contextlib.ExitStack() as stack:
        try:
            return _Rehearsal(stack, checker).mend(reach, problem)
        except MediaError as error:
            raise MediaError(f"{problem}; {error}" if problem else str(error)) from None
        except MemoryError:
            raise MediaError("there is not enough memory to rehearse its repair") from None


class _Rehearsal:
    def __init__(self, stack: contextlib.ExitStack, checker: Checker) -> None:
        self._stack = stack
        self._checker = checker
        self._deadline = time.monotonic() + checker.timeout
        self._snapshot = Snapshot(stack, checker.device, self._checkpoint)
        self._before = _VOLUMES[checker.filesystem.name](self._snapshot)

    def _checkpoint(self) -> None:
        if self._checker.cancel_inspection:
            self._checker.cancel_inspection.check()
        if time.monotonic() > self._deadline:
            message = f"the rehearsal of a repair timed out after {self._checker.timeout:g} s"
            raise VoldError(message, errno=errno.ETIMEDOUT)

    def mend(self, reach: Reach, problem: str) -> Verdict:
        filesystem, device, before = self._checker.filesystem, self._checker.device, self._before
        clean = filesystem.is_clean(device)
        if problem and (clean or reach == Reach.NOTHING):
            problem = self._true_problem() or filesystem.overlooked(device)
            if clean and not problem and reach < Reach.EVERYTHING:
                return SOUND
        if reach == Reach.NOTHING:
            return faulty(problem) if problem else UNCLEAN
        draft, after, remaining = self._rehearse(reach)
        sectors = draft.changed_sectors()
        lost = trees.harmed(before, after, sectors)
        freed = before.freed_in(after)
        at_stake = [file.path for file in lost] + before.doubtful
        if clean:  # Only an interrupted write excuses a file whose size promises too much.
            at_stake += [file.path for file in trees.cut_short(before, after)]
        if freed:
            at_stake.append(f"{freed * before.cluster} bytes that are in no file")
        if remaining or (at_stake and reach == Reach.LOSSLESS):
            told = remaining or (problem if clean else self._true_problem())
            return faulty(told or UNCLEAN.reason, list(dict.fromkeys(at_stake)))
        areas = before.areas_of(sectors)
        changes = list(trees.differences(before, after, lost))
        changes += [f"accepted the damaged entry of {path}" for path in before.doubtful]
        if freed:
            changes.append(f"freed {at_stake[-1]}")
        unnamed = ("",) if clean else ("", trees.BOOT_SECTOR)
        changes += [f"corrected {area.name}" for area in areas if area.name not in unnamed]
        if not clean:
            changes.append("cleared the dirty mark")
        steps = [
            [sector for sector, area in zip(sectors, areas, strict=True) if area.step == step]
            for step in Step
        ]
        return self._commit(draft, [step for step in steps if step], listed(changes))

    def _on(self, draft: Draft) -> Checker:
        checker = self._checker
        return checker._replace(
            device=draft.path,
            cancel_repair=checker.cancel_inspection,
            before_repair=lambda: None,
            pass_fds=(draft.descriptor,),
        )

    def _true_problem(self) -> str:
        """What the checker says when it cannot mistake a legal name or entry for damage."""
        with contextlib.ExitStack() as stack:
            draft = Draft(stack, self._snapshot)
            with self._before.disguised(draft):
                return self._on(draft).inspect()

    def _rehearse(self, reach: Reach) -> _Outcome:
        """A repair may reach parts of the card that were not copied. Then it is done again."""
        for _ in range(_MOST_ROUNDS):
            with contextlib.ExitStack() as stack:
                outcome = self._try(Draft(stack, self._snapshot), reach)
                if not self._snapshot.widen(outcome.draft):
                    self._stack.enter_context(stack.pop_all())
                    return outcome
        raise MediaError("each repair of it uncovers more")

    def _try(self, draft: Draft, reach: Reach) -> _Outcome:
        checker, boldly = self._on(draft), reach > Reach.LOSSLESS

        def repair(*options: str) -> None:
            checker.write((*reach.command(checker.filesystem), *options))

        volume = self._before.ease(draft, boldly=boldly)
        with volume.disguised(draft):
            repair()
            remaining = checker.inspect()
            if remaining and boldly:  # One repair can bring the next fault to light.
                repair()
                remaining = checker.inspect()
            if not remaining and volume.finish(draft, repair):
                remaining = checker.inspect()
        return _Outcome(draft, type(volume)(draft), remaining)

    def _commit(self, draft: Draft, steps: list[list[int]], changes: tuple[str, ...]) -> Verdict:
        if not steps:
            return SOUND
        self._checker.before_repair()
        self._snapshot.checkpoint = lambda: None  # A stop need not cut these few writes short.
        try:
            self._snapshot.commit(draft, steps)
        except OSError as error:
            if error.errno not in _REFUSALS:
                raise
            self._checker.before_repair()
            reason = f"it needs a repair, and fails writes ({describe(error)}); it may be worn out"
            return Verdict(False, reason)
        return Verdict(True, changes=changes)

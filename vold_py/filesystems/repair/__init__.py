"""Whether a card may be written to, and what may be repaired on it to that end.

A checker's own idea of a safe repair renames, truncates and deletes. So for FAT and exFAT it only
ever gets a copy (`rehearsal`), and for the others its findings decide (`ext`, `logged`).
"""

import errno

from vold_py.errors import FAILURES, MediaError, UnsupportedError, describe
from vold_py.filesystems.check import Checker
from vold_py.filesystems.repair.verdict import SOUND, UNCLEAN, Reach, Verdict, faulty

__all__ = ["Verdict", "admit", "in_full", "on_boot_line"]

_POLICIES = {"never": Reach.NOTHING, "safe": Reach.LOSSLESS, "always": Reach.ROUTINE}


def admit(checker: Checker, *, policy: str, check: str, may_write: bool) -> Verdict:
    """Check a card before its mount. `policy` is that of --repair, and `check` that of --check.

    Damage is a verdict, never an error: the kernel may well read the card.
    """
    filesystem = checker.filesystem
    if reason := filesystem.forbids_writing(checker.device):
        return Verdict(False, reason)
    if check == "never" or (check == "dirty" and filesystem.is_clean(checker.device)):
        return Verdict(may_write)
    try:
        verdict = _mend(checker, _POLICIES[policy] if may_write else Reach.NOTHING)
    except UnsupportedError as error:
        return Verdict(False, f"it cannot be checked: {error}")
    return verdict if may_write else _for_reading(verdict)


def on_boot_line(checker: Checker, *, may_write: bool) -> Verdict:
    """What `check` asks for, of a type that Android has no command for."""
    if may_write:
        return _mend(checker, Reach.ROUTINE)
    return _for_reading(_mend(checker, Reach.NOTHING))


def _for_reading(verdict: Verdict) -> Verdict:
    return Verdict(False) if verdict in (SOUND, UNCLEAN) else verdict


def in_full(checker: Checker) -> tuple[str, ...]:
    """Repair an unmounted filesystem, whatever that costs, and return what was changed.

    Raises MediaError if faults remain, and UnsupportedError if nothing here can repair the type.
    """
    filesystem = checker.filesystem
    if not filesystem.repair:
        hint = "repair it with the tools of the system that made it"
        raise UnsupportedError(f"vold-py does not repair {filesystem.name}", hint=hint)
    if reason := filesystem.forbids_writing(checker.device):
        raise UnsupportedError(f"it is not repaired, since {reason}")
    verdict = _mend(checker, Reach.EVERYTHING)
    if not verdict.writable:
        done = f"; so far: {'; '.join(verdict.changes[:10])}" if verdict.changes else ""
        raise MediaError(
            f"the {filesystem.name} filesystem could not be repaired: {verdict.reason}{done}",
            hint=f"copy it with dd, then run {filesystem.inspect[0]} on the copy",
        )
    return verdict.changes


def _mend(checker: Checker, reach: Reach) -> Verdict:
    try:
        return _by_type(checker, reach)
    except FAILURES as error:
        if error.errno != errno.EIO:
            raise
        checker.before_repair()  # A card that has gone fails in the same way as a bad one.
        return faulty(describe(error))


def _by_type(checker: Checker, reach: Reach) -> Verdict:
    """A sound card, which is nearly every card, loads none of the code that repairs."""
    filesystem, device = checker.filesystem, checker.device
    if filesystem.driver == "ext4":
        from vold_py.filesystems.repair import ext

        return ext.mend(checker, reach)
    if not filesystem.rehearsed:
        from vold_py.filesystems.repair import logged

        return logged.mend(checker, reach)
    problem = checker.inspect() or filesystem.overlooked(device)
    if not problem and reach < Reach.EVERYTHING and filesystem.is_clean(device):
        return SOUND
    from vold_py.filesystems.repair import rehearsal

    return rehearsal.mend(checker, reach, problem)

"""Whether a card may be written to, and what may be repaired on it to that end."""

from typing import NamedTuple

from vold_py.errors import MediaError, UnsupportedError
from vold_py.filesystems.check import Checker


class Verdict(NamedTuple):
    writable: bool
    reason: str = ""
    """Why not, with the files at stake. Empty if the caller ruled writing out, and all is well."""
    changes: tuple[str, ...] = ()
    """What was changed on the card, a short sentence for each thing."""
    damaged: bool = False
    """Whether faults remain, so that `in_full` has work to do."""


def admit(checker: Checker, *, policy: str, check: str, may_write: bool) -> Verdict:
    """Check a card before its mount. `policy` is that of --repair, and `check` that of --check.

    Damage is a verdict, never an error: the kernel may well read the card.
    """
    filesystem = checker.filesystem
    clean = filesystem.is_clean(checker.device)
    if reason := filesystem.forbids_writing(checker.device):
        return Verdict(False, reason)
    if check == "never" or (check == "dirty" and clean):
        return Verdict(may_write)
    try:
        if may_write and filesystem.repair and policy != "never":
            return Verdict(True, changes=("its checker mended it",) if checker.mend() else ())
        if problem := checker.inspect():
            return Verdict(False, f"it has faults ({problem})", damaged=True)
    except UnsupportedError as error:
        return Verdict(False, f"it cannot be checked: {error}")
    except MediaError as error:
        return Verdict(False, str(error), damaged=True)
    return Verdict(may_write)


def in_full(checker: Checker) -> tuple[str, ...]:
    """Repair an unmounted filesystem, whatever that costs, and return what was changed.

    Raises MediaError if faults remain, and UnsupportedError if nothing here can repair the type.
    """
    if not checker.filesystem.repair:
        raise UnsupportedError(f"vold-py cannot repair {checker.filesystem.name}")
    return ("its checker mended it",) if checker.mend() else ()

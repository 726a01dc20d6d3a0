"""How far a repair may go, and what comes of it."""

import enum
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from vold_py.filesystems.catalog import Command, Filesystem

_MOST_NAMES = 5
_MOST_CHANGES = 200
_LONGEST = 200


class Reach(enum.IntEnum):
    NOTHING = 0
    LOSSLESS = 1
    ROUTINE = 2
    """Whatever the checker does when it is told to ask no questions."""
    EVERYTHING = 3

    def command(self, filesystem: Filesystem) -> Command:
        in_full = filesystem.repair_in_full if self == Reach.EVERYTHING else ()
        return in_full or filesystem.repair


class Verdict(NamedTuple):
    writable: bool
    reason: str = ""
    """Why not, with the files at stake. Empty if the caller ruled writing out, and all is well."""
    changes: tuple[str, ...] = ()
    """What was changed on the card, a short sentence for each thing."""
    damaged: bool = False
    """Whether faults remain, so that `in_full` has work to do."""


SOUND = Verdict(True)
UNCLEAN = Verdict(False, "it was not cleanly unmounted", damaged=True)


def faulty(problem: str, at_stake: Sequence[str] = ()) -> Verdict:
    if not at_stake:
        return Verdict(False, f"it has faults ({problem})", damaged=True)
    names = ", ".join(name[-_LONGEST:] for name in at_stake[:_MOST_NAMES])
    if len(at_stake) > _MOST_NAMES:
        names += f" and {len(at_stake) - _MOST_NAMES} more"
    return Verdict(False, f"a repair could alter or remove {names} ({problem})", damaged=True)


def listed(changes: Iterable[str]) -> tuple[str, ...]:
    """Without repeats, and short enough for the log and for `status`."""
    lines = [
        line for line in dict.fromkeys(each.strip()[: 2 * _LONGEST] for each in changes) if line
    ]
    if len(lines) > _MOST_CHANGES:
        lines[_MOST_CHANGES:] = [f"and {len(lines) - _MOST_CHANGES} more changes"]
    return tuple(lines)

"""What mount_all reports."""

import enum
from collections.abc import Collection, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Literal, NamedTuple

from vold_py.fstab.model import Diagnostic, Entry

Kind = Literal["mounted", "skipped", "failed", "locked", "planned", "unmounted", "absent"]


class Result(enum.IntEnum):
    """The child's exit status, in Android 6.0's numbering."""

    NOT_ENCRYPTED = 0
    MIGHT_BE_ENCRYPTED = 1
    NEEDS_ENCRYPTION = 2
    NEEDS_RECOVERY = 3
    DEFAULT_FILE_ENCRYPTED = 4
    NON_DEFAULT_FILE_ENCRYPTED = 5
    FAIL = 255


_MOST_PRESSING_FIRST = (
    Result.FAIL,
    Result.NEEDS_RECOVERY,
    Result.NEEDS_ENCRYPTION,
    Result.MIGHT_BE_ENCRYPTED,
    Result.NON_DEFAULT_FILE_ENCRYPTED,
    Result.DEFAULT_FILE_ENCRYPTED,
    Result.NOT_ENCRYPTED,
)


class Outcome(NamedTuple):
    """What became of one line."""

    line: int
    source: str
    mount_point: str
    fs_type: str
    outcome: Kind
    detail: str
    warnings: Sequence[str] = ()
    result: int = Result.NOT_ENCRYPTED
    """This line's share of the overall result."""
    mounted_on: str = ""
    """Where it went instead of `mount_point`: `/`, for a /system line that holds the root."""

    @property
    def place(self) -> str:
        return self.mounted_on or self.mount_point

    @staticmethod
    def of(
        entry: Entry,
        kind: Kind,
        detail: str,
        warnings: Iterable[str] = (),
        result: Result = Result.NOT_ENCRYPTED,
    ) -> "Outcome":
        place = (entry.line, entry.source, entry.mount_point, entry.fs_type)
        return Outcome(*place, kind, detail, tuple(dict.fromkeys(warnings)), result)

    @staticmethod
    def failure(entry: Entry, detail: str, warnings: Iterable[str] = ()) -> "Outcome":
        if entry.has("nofail"):
            return Outcome.of(entry, "failed", f"{detail} (nofail: not counted)", warnings)
        return Outcome.of(entry, "failed", detail, warnings, Result.FAIL)

    def as_json(self) -> dict[str, object]:
        detail = "; ".join(filter(None, (self.detail, *self.warnings)))
        return self._asdict() | {"detail": detail, "result": Result(self.result).name}


def overall(outcomes: Iterable[Outcome]) -> Result:
    return most_pressing({outcome.result for outcome in outcomes})


def most_pressing(seen: Collection[int]) -> Result:
    return next((each for each in _MOST_PRESSING_FIRST if each in seen), Result.NOT_ENCRYPTED)


class Report(NamedTuple):
    result: Result
    outcomes: list[Outcome]
    """In file order."""
    warnings: Sequence[Diagnostic] = ()
    """About the table's text. Its errors are among the outcomes."""
    facts: Mapping[str, str] = MappingProxyType({})
    """The properties that follow from the table."""

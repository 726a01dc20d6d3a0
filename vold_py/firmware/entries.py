"""A line of a table, and what became of it."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from vold_py.fstab.model import Entry

Kind = Literal["mounted", "absent", "skipped", "failed", "planned"]


class MountEntry(NamedTuple):
    """What became of one line of the table, or of one APEX module."""

    table: str
    """Where the line came from. For an APEX, its path in the tree."""
    line: int
    """0 if it is in no file."""
    source: str
    mount_point: str
    fs_type: str
    outcome: Kind
    detail: str
    warnings: tuple[str, ...] = ()


class Line(NamedTuple):
    table: str
    entry: Entry

    def ended(self, outcome: Kind, detail: str, warnings: Iterable[str] = ()) -> MountEntry:
        entry = self.entry
        place = (entry.line, entry.source, entry.mount_point, entry.fs_type)
        return MountEntry(self.table, *place, outcome, detail, tuple(dict.fromkeys(warnings)))

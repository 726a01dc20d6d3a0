"""What `open` is asked, and what became of each line of the table."""

from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

from vold_py.fstab.model import Entry

Kind = Literal["mounted", "absent", "skipped", "failed", "planned"]
Verify = Literal["auto", "always", "never"]


class Choices(NamedTuple):
    fstab: str | None
    properties: Mapping[str, str]
    writable: bool
    verify: Verify
    dry_run: bool = False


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


class Opened(NamedTuple):
    tables: list[str]
    slot: str
    """Empty if neither the download nor its table has slots."""
    entries: list[MountEntry]
    unused: list[str]
    warnings: list[str]
    errors: list[str]
    """About the download as a whole. Those of single lines are among the entries."""

    @property
    def table(self) -> str:
        return " + ".join(self.tables)

    @property
    def is_empty(self) -> bool:
        return not any(entry.outcome in ("mounted", "planned") for entry in self.entries)

    @property
    def is_whole(self) -> bool:
        return not self.errors and all(entry.outcome != "failed" for entry in self.entries)

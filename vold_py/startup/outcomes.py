"""What became of the lines of a daemon's tables. A row follows its line through an edit."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import structlog

from vold_py.boot.results import Outcome
from vold_py.fstab.model import Entry, Table

log = structlog.get_logger()


class Row(NamedTuple):
    path: str
    entry: Entry | None
    """None for a line that did not parse."""
    outcome: Outcome


def _is_same_line(old: Entry | None, new: Entry) -> bool:
    """Other options do not change what was mounted, or where."""
    return old is not None and (old.source, old.place, old.fs_type) == (
        new.source,
        new.place,
        new.fs_type,
    )


class Outcomes:
    def __init__(self) -> None:
        self._rows: dict[str, dict[int, Row]] = {}

    def __iter__(self) -> Iterator[Row]:
        """Those of the lines that something was done for."""
        rows = (row for table in self._rows.values() for row in table.values())
        return (row for row in rows if row.outcome.outcome != "skipped")

    def follow(self, table: Table) -> None:
        """Renumber the table's rows, and drop those of the lines that it no longer has."""
        old = list(self._rows.get(table.file, {}).values())
        faulty = {(error.line, error.message) for error in table.errors}
        kept = [row for row in old if (row.outcome.line, row.outcome.detail) in faulty]
        for entry in table.entries:
            if row := next((each for each in old if _is_same_line(each.entry, entry)), None):
                old.remove(row)
                kept.append(Row(table.file, entry, row.outcome._replace(line=entry.line)))
        self._rows[table.file] = {row.outcome.line: row for row in kept}

    def drop_warnings(self, beginning: str) -> None:
        """For what is no longer so."""
        for rows in self._rows.values():
            for line, row in rows.items():
                kept = [each for each in row.outcome.warnings if not each.startswith(beginning)]
                rows[line] = row._replace(outcome=row.outcome._replace(warnings=kept))

    def record(self, table: Table, outcomes: Iterable[Outcome]) -> None:
        """`table` has the lines that the outcomes are numbered by."""
        rows = self._rows.setdefault(table.file, {})
        entries = {entry.line: entry for entry in table.entries}
        for outcome in outcomes:
            if outcome.outcome != "skipped" or outcome.line not in rows:
                rows[outcome.line] = Row(table.file, entries.get(outcome.line), outcome)
            where = {"at": f"{table.file}:{outcome.line}", "mount_point": outcome.mount_point}
            levels = {"failed": log.error, "skipped": log.debug}
            levels.get(outcome.outcome, log.info)(
                f"entry_{outcome.outcome}", **where, detail=outcome.detail
            )
            for warning in outcome.warnings:
                log.warning("entry_warning", **where, message=warning)

"""The tables that a daemon has in use. An edit that brings errors is never taken."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping

from vold_py.errors import UsageError
from vold_py.fstab import parser
from vold_py.fstab.model import Entry, Table
from vold_py.kernel.mountinfo import is_within
from vold_py.startup.diagnostics import log_diagnostics


def load_table(path: str) -> Table:
    table = parser.load(path)
    log_diagnostics("table_diagnostic", table.diagnostics)
    return table


def _stamp(path: str) -> object:
    with contextlib.suppress(OSError):
        status = os.stat(path)
        return status.st_ino, status.st_size, status.st_ctime_ns
    return None


class Tables(Mapping[str, Table]):
    """By path."""

    def __init__(self, on_changed: Callable[[], None]) -> None:
        self._on_changed = on_changed
        self._in_use: dict[str, Table] = {}
        self._last_read: dict[str, tuple[object, Table]] = {}

    def __getitem__(self, path: str) -> Table:
        return self._in_use[path]

    def __iter__(self) -> Iterator[str]:
        return iter(self._in_use)

    def __len__(self) -> int:
        return len(self._in_use)

    def lines(self) -> list[Entry]:
        return [entry for table in self.values() for entry in table.entries]

    def within(self, path: str, place: str) -> Table:
        """The lines that are mounted at a place or inside it."""
        entries = self[path].entries
        return Table(path, tuple(each for each in entries if is_within(each.place, place)), ())

    def read(self, path: str) -> Table:
        """Take the file into use if it is new or edited. Returns what it holds, taken or not."""
        if path not in self or _stamp(path) != self._last_read[path][0]:
            self._take({path: self._load(path)})
        return self._last_read[path][1]

    def reread(self) -> None:
        """Raises UsageError, and keeps every table as it was, if one now has an error."""
        loaded = {path: self._load(path) for path in self}
        if errors := [error for _, table in loaded.values() for error in table.errors]:
            raise UsageError(str(errors[0]), hint="the volumes stay as they were")
        self._take(loaded)

    @staticmethod
    def _load(path: str) -> tuple[object, Table]:
        return _stamp(path), load_table(path)

    def _take(self, loaded: Mapping[str, tuple[object, Table]]) -> None:
        self._last_read.update(loaded)
        sound = {
            path: table
            for path, (_, table) in loaded.items()
            if not (table.errors and path in self and self[path].entries)
        }
        if sound:
            self._in_use.update(sound)
            self._on_changed()

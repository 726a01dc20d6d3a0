"""What mount_all's child tells its parent through their pipe.

Both are the same program, so marshal will do, and it touches far fewer pages than json.
"""

import marshal
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, BinaryIO

from vold_py.boot.results import Outcome, Report, Result
from vold_py.fstab.model import Diagnostic

Progress = Callable[[str, float | None], None]

_LENGTH_SIZE = 4


def _rows(outcomes: Iterable[Outcome]) -> list[tuple[object, ...]]:
    return [
        (*each[:6], list(each.warnings), int(each.result), each.mounted_on) for each in outcomes
    ]


class Teller:
    """The child's end, for any of its threads."""

    def __init__(self, pipe: int) -> None:
        self._pipe = pipe
        self._lock = threading.Lock()

    def _send(self, *message: Any) -> None:
        data = marshal.dumps(message)
        data = len(data).to_bytes(_LENGTH_SIZE) + data
        with self._lock:
            while data:
                data = data[os.write(self._pipe, data) :]

    def plan(
        self, outcomes: Iterable[Outcome], warnings: Iterable[Diagnostic], facts: Mapping[str, str]
    ) -> None:
        """It replaces any before it."""
        self._send("plan", _rows(outcomes), list(map(tuple, warnings)), dict(facts))

    def ended(self, outcomes: Iterable[Outcome]) -> None:
        self._send("ended", _rows(outcomes))

    def progress(self, activity: str, fraction: float | None) -> None:
        self._send("progress", activity, fraction)


def _messages(pipe: BinaryIO) -> Iterator[Any]:
    """Less the last, if the child died in the middle of it."""
    while len(heading := pipe.read(_LENGTH_SIZE)) == _LENGTH_SIZE:
        length = int.from_bytes(heading)
        if len(data := pipe.read(length)) == length:
            yield marshal.loads(data)


def listen(pipe: BinaryIO, progress: Progress, on_ended: Callable[[], None]) -> Report:
    """What the child said. A line that it never finished is still `planned`."""
    rows, warnings, facts = [], [], {}
    for kind, *parts in _messages(pipe):
        if kind == "plan":
            rows, warnings, facts = parts
        elif kind == "ended":
            rows += parts[0]
            on_ended()
        else:
            progress(*parts)
    outcomes = [Outcome(*row) for row in rows]
    ended = {each.line for each in outcomes if each.outcome != "planned"}
    latest = [each for each in outcomes if each.outcome != "planned" or each.line not in ended]
    latest.sort(key=lambda each: each.line)
    return Report(Result.FAIL, latest, [Diagnostic(*row) for row in warnings], facts)

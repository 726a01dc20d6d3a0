"""Text for people: colour, sizes, aligned tables and trees."""

import os
import sys
from collections.abc import Iterable, Sequence
from typing import TextIO

from vold_py.errors import printable
from vold_py.kernel.mountinfo import is_within

_COLORS = {
    **dict.fromkeys(("mounted", "Mounted", "ok", "unmounted"), "32"),
    **dict.fromkeys(("failed", "error", "missing"), "31"),
    **dict.fromkeys(("locked", "warning", "limited", "Checking", "Unmounting", "Formatting"), "33"),
    **dict.fromkeys(("skipped", "NoMedia"), "2"),
}
_as_json = False


def use_color(stream: TextIO) -> bool:
    return stream.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"


def to_journal() -> bool:
    """Whether stderr is the stream that systemd connected to its journal."""
    if "JOURNAL_STREAM" not in os.environ:
        return False
    stream = os.fstat(sys.stderr.fileno())
    return os.environ["JOURNAL_STREAM"] == f"{stream.st_dev}:{stream.st_ino}"


def fail(message: str) -> None:
    """A command's last word."""
    print(f"{'<3>' if to_journal() else ''}vold-py: {message}", file=sys.stderr)


def paint(word: str, stream: TextIO) -> str:
    return f"\033[{_COLORS[word]}m{word}\033[0m" if word in _COLORS and use_color(stream) else word


def size(count: object) -> str:
    if not isinstance(count, int):
        return "-"
    exponent = min(max(count.bit_length() - 1, 0) // 10, 5)
    value = count / 1024**exponent
    return f"{value:.{int(exponent > 0 and value < 10)}f}{'BKMGTP'[exponent]}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    cells = [[printable("-" if cell is None else str(cell)) for cell in row] for row in rows]
    cells = [list(header), *cells] if header else cells
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        pairs = zip(row, widths, strict=True)
        padded = (paint(cell, sys.stdout) + " " * (width - len(cell)) for cell, width in pairs)
        print("  ".join(padded).rstrip())


def print_json(value: object) -> None:
    import json

    print(json.dumps(value, indent=1))


def complain_as_json() -> None:
    """Only on request, since loading structlog takes about as long as a whole mount-all."""
    from vold_py import log

    global _as_json
    _as_json = True
    log.configure("json")


def complain(place: str, severity: str, message: str) -> None:
    """In the form that editors and CI systems recognise."""
    sys.stdout.flush()
    if _as_json:
        import structlog

        getattr(structlog.get_logger(), severity)("diagnostic", at=place, message=message)
        return
    print(f"{place}: {paint(severity, sys.stderr)}: {printable(message)}", file=sys.stderr)


def tree(paths: Sequence[str]) -> list[tuple[int, str]]:
    """Each path's index, and the path drawn as a branch of the one that it lies in."""
    unicode = (sys.stdout.encoding or "").lower().startswith("utf")
    fork, last, trunk = ("├─", "└─", "│ ") if unicode else ("|-", "`-", "| ")

    def branches(members: list[int], prefix: str | None) -> list[tuple[int, str]]:
        groups: list[list[int]] = []
        for index in members:
            if (
                groups
                and paths[index] != paths[groups[-1][0]]
                and is_within(paths[index], paths[groups[-1][0]])
            ):
                groups[-1].append(index)
            else:
                groups.append([index])
        rows = []
        for group in groups:
            mark, below = (last, "  ") if group is groups[-1] else (fork, trunk)
            rows.append((group[0], ("" if prefix is None else prefix + mark) + paths[group[0]]))
            rows += branches(group[1:], "" if prefix is None else prefix + below)
        return rows

    return branches(sorted(range(len(paths)), key=lambda index: paths[index].split("/")), None)

"""Help text that fits the terminal."""

import contextlib
import os

_WIDEST = 100
_NARROWEST = 40


def columns() -> int:
    """shutil could tell too, but it imports three compressors."""
    width = 80
    with contextlib.suppress(OSError):
        width = os.get_terminal_size().columns or width
    if os.environ.get("COLUMNS", "").isdecimal():
        width = int(os.environ["COLUMNS"]) or width
    return max(min(width, _WIDEST), _NARROWEST)


def wrap(text: str, width: int, first: str = "", rest: str = "") -> list[str]:
    """Lines end only at spaces, so that options and paths stay whole."""
    import textwrap

    return textwrap.wrap(
        text,
        width,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )


def fill(text: str, width: int) -> str:
    """An indented line is a shell command, and can still be pasted once it is wrapped."""
    lines = []
    for line in text.splitlines():
        if line.startswith(" "):
            lines.append(" \\\n".join(wrap(line.strip(), width - 2, "  ", "      ")))
        else:
            lines.append("\n".join(wrap(line, width)))
    return "\n".join(lines)


def definitions(rows: list[tuple[str, str]], width: int) -> str:
    """Terms, each with its meaning beside it or, if the term is long, below it."""
    margin = min(max(len(term) for term, _ in rows) + 4, width * 2 // 5)
    lines = []
    for term, meaning in rows:
        head = wrap(term, width, "  ", "    ")
        beside = head.pop() if len(head[-1]) + 2 <= margin else ""
        lines += [*head, *wrap(meaning, width, beside.ljust(margin), " " * margin)]
    return "\n".join(lines)

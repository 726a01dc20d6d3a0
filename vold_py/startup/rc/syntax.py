"""Words, statements and ${} expansion."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from vold_py.errors import UsageError

_PIECE = re.compile(
    r"""(?P<end>\n)|(?P<blank>[ \t]+)|(?P<joint>\\(?:\n[ \t]*|\Z))|\\(?P<escaped>.)"""
    r"""|"(?P<quoted>[^"]*)"|(?P<unclosed>"[^\n]*)|(?P<plain>[^ \t\n"\\]+)"""
)
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}
_REFERENCE = re.compile(r"\$(?:(?P<dollar>\$)|\{(?P<braced>[^}]*)\}|(?P<rest>.*))", re.DOTALL)


class Statement(NamedTuple):
    line: int
    words: tuple[str, ...]
    unclosed_quote: bool = False


def statements(text: str) -> Iterator[Statement]:
    """An unclosed quote spoils its own line. On Android it silently eats the rest of the file."""
    text += "\n"
    words: list[str] = []
    pieces: list[str] = []
    line = first_line = 1
    position = 0
    spoilt = False
    while match := _PIECE.match(text, position):
        kind = match.lastgroup or ""
        position = match.end()
        if not (words or pieces or spoilt):
            first_line = line
        if kind == "plain" and not pieces and match[0].startswith("#"):
            position = text.index("\n", position)
        elif kind in ("plain", "quoted"):
            pieces.append(match[kind])
        elif kind == "escaped":
            pieces.append(_ESCAPES.get(match[kind], match[kind]))
        spoilt = spoilt or kind == "unclosed"
        ends = kind == "end" or position == len(text)
        if pieces and (ends or kind == "blank"):
            words.append("".join(pieces))
            pieces = []
        if ends and (words or spoilt):
            yield Statement(first_line, tuple(words), spoilt)
            words, spoilt = [], False
        line += match[0].count("\n")


def expand(word: str, properties: Mapping[str, str]) -> str:
    def value(match: re.Match[str]) -> str:
        if match["dollar"] or match["rest"] == "":
            return match["dollar"] or ""
        if (match["rest"] or "").startswith("{"):
            raise UsageError(f"{word!r} has a ${{ without its }}")
        name, _, default = (match["braced"] or match["rest"] or "").partition(":-")
        if not (found := properties.get(name) or default):
            hint = f"give it with --prop {name or 'NAME'}=VALUE, or write $$ for a dollar sign"
            raise UsageError(f"the property {name!r} is not set", hint=hint)
        return found

    return _REFERENCE.sub(value, word)

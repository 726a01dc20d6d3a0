"""Android's text protocol, with no I/O: bytes in, requests out; replies in, bytes out."""

import errno
import os
from collections.abc import Iterator
from typing import NamedTuple

from vold_py.errors import VoldError, describe, printable
from vold_py.fstab.words import c_integer

MAX_REQUEST = 4096
MAX_WORDS = 64
_MAX_REASON = 2000
"""Android's clients read into a buffer of 4096 bytes."""

_CODE_OF_ERRNO = {
    errno.ENODEV: 401,
    errno.ENODATA: 402,
    errno.EIO: 403,
    errno.EBUSY: 405,
    errno.ENOENT: 406,
}


class Request(NamedTuple):
    sequence: int | None
    words: tuple[str, ...]
    error: str = ""
    """Why it is malformed, in which case there are no words."""


class Reply(NamedTuple):
    code: int
    text: str


STOPPING = Reply(405, "The daemon is stopping")


def failure(what: str, error: VoldError | OSError) -> Reply:
    """Android's code and wording, followed by the reason that Android leaves out."""
    number = error.errno or errno.EINVAL
    text = f"{what} ({os.strerror(number)}): {describe(error)}"
    return Reply(_CODE_OF_ERRNO.get(number, 400), text[:_MAX_REASON])


def quoted(text: str) -> str:
    escaped = printable(text).replace("\\", "\\\\").replace('"', '\\"')
    return f'"{escaped}"'


def split_words(text: str) -> list[str]:
    """Raises ValueError with Android's wording. As there, each space ends a word."""
    words = [""]
    in_quotes = False
    characters = iter(text)
    for char in characters:
        if char == "\\":
            escaped = next(characters, "")
            if escaped not in ("\\", '"', ""):
                raise ValueError("Unsupported escape sequence")
            words[-1] += escaped
        elif char == '"':
            in_quotes = not in_quotes
        elif char == " " and not in_quotes:
            words.append("")
        else:
            words[-1] += char
    if in_quotes:
        raise ValueError("Unclosed quotes error")
    if len(words) > MAX_WORDS:
        raise ValueError("Command too long")
    return words


def _split_sequence(text: str) -> tuple[int | None, str]:
    """No command starts with a digit or a sign, so a word that does is a sequence number."""
    first, space, rest = text.partition(" ")
    if not space or first[:1] not in set("+-0123456789"):
        return None, text
    try:
        return c_integer(first), rest
    except ValueError:
        raise ValueError("Invalid sequence number") from None


def parse_request(data: bytes) -> Request:
    sequence = None
    try:
        sequence, text = _split_sequence(os.fsdecode(data))
        if len(data) > MAX_REQUEST:
            raise ValueError("Command too large for buffer")
        return Request(sequence, tuple(split_words(text)))
    except ValueError as error:
        return Request(sequence, (), str(error))


class Framing:
    """One connection's framing. Its first request decides between NUL and newline."""

    def __init__(self) -> None:
        self._terminator = b""
        self._pending = b""
        self._skipping = False

    def feed(self, data: bytes) -> Iterator[Request]:
        """An oversize request yields one error at once; its tail is never taken for a command."""
        data = self._pending + data
        self._terminator = self._terminator or next((e for e in (b"\0", b"\n") if e in data), b"")
        if self._terminator == b"\n":
            data = data.replace(b"\r\n", b"\n").replace(b"\0", b"\n")
        *whole, self._pending = data.split(self._terminator or b"\0")
        for message in whole:
            skipped, self._skipping = self._skipping, False
            if not skipped:
                yield parse_request(message)
        if self._skipping or len(self._pending) > MAX_REQUEST:
            skipped, self._skipping = self._skipping, True
            start, self._pending = self._pending, b""
            if not skipped:
                yield parse_request(start)

    def encode(self, reply: Reply, sequence: int | None = None) -> bytes:
        head = f"{reply.code}" if sequence is None else f"{reply.code} {sequence}"
        return f"{head} {printable(reply.text)}".encode() + (self._terminator or b"\0")

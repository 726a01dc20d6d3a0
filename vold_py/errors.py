"""Failures that are reported to a person, split by whose fault they are.

Anything else that is raised, OSError aside, is a bug in vold-py.
"""

import errno as errno_codes
import os


class VoldError(Exception):
    """Says what failed, on what and why. The hint says what to try.

    `errno` is what the control socket maps to a reply code.
    """

    default_errno = errno_codes.EINVAL

    def __init__(self, message: str, *, hint: str = "", errno: int | None = None) -> None:
        super().__init__(f"{message}; {hint}" if hint else message)
        self.errno = self.default_errno if errno is None else errno


class UsageError(VoldError):
    """The caller asked for something that makes no sense."""


class MediaError(VoldError):
    """What a device or an image holds is damaged, ambiguous or not what was expected."""

    default_errno = errno_codes.EIO


class UnsupportedError(VoldError):
    """This host lacks a driver or a program."""

    default_errno = errno_codes.EOPNOTSUPP


class BusyError(VoldError):
    """Someone else is using it."""

    default_errno = errno_codes.EBUSY


FAILURES = (VoldError, OSError)
"""What a step that touches the system is expected to raise."""


def describe(error: BaseException) -> str:
    """One sentence, without the `[Errno 2]` prefix that Python gives an OSError."""
    if isinstance(error, OSError) and error.strerror:
        if isinstance(error.filename, str | bytes):
            return f"{os.fsdecode(error.filename)}: {error.strerror}"
        return error.strerror
    return str(error)


def printable(text: str) -> str:
    """Text from a card or a client can neither end a message nor drive a terminal."""
    if text.isprintable():
        return text
    return "".join(
        char if char.isprintable() else "".join(f"\\x{byte:02x}" for byte in _bytes(char))
        for char in text
    )


def _bytes(char: str) -> bytes:
    return os.fsencode(char) if "\udc80" <= char <= "\udcff" else char.encode(errors="replace")

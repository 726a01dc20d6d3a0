"""Reading a configuration file as editors really save one. Tables and rc files both come here."""

import codecs
import os
import re

from vold_py.errors import UsageError, describe
from vold_py.fstab.model import Diagnostic

MAX_BYTES = 1 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ODD_SPACES = "\xa0\u1680\u2000-\u200a\u202f\u205f\u3000\udca0"
_COLOR_CODE = r"\x1b\[[0-9;]*[mK]"
_INVISIBLE = "\xad\u200b-\u200f\u2060\ufeff"


def read_bytes(path: str) -> bytes:
    """Raises UsageError, whose message leaves the path to the caller."""
    try:
        # Without O_NONBLOCK, opening a FIFO that has no writer would hang.
        with open(path, "rb", opener=lambda p, flags: os.open(p, flags | os.O_NONBLOCK)) as file:
            os.set_blocking(file.fileno(), True)
            return file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UsageError(f"cannot read it: {error.strerror}", hint="check the path") from None
    except ValueError as error:
        raise UsageError(f"cannot read it: {describe(error)}") from None


def decode(data: bytes, file: str) -> tuple[str, list[Diagnostic]]:
    """Text with LF line ends and plain spaces, and a warning for what Android would trip over."""
    if len(data) > MAX_BYTES:
        raise UsageError("it is larger than the limit of 1 MiB", hint="is it the right file?")
    quirks = []
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), _guess(data))
    if encoding == "utf-8":
        text = data.removeprefix(codecs.BOM_UTF8).decode("utf-8", "surrogateescape")
        if data.startswith(codecs.BOM_UTF8):
            quirks.append("a byte-order mark")
    else:
        text = data.decode(encoding, "replace")
        quirks.append(f"the {encoding.upper()} encoding")
    # DOS editors end a file with Ctrl-Z, and a file cut from a flash image ends in padding.
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise UsageError("it holds NUL bytes, so it is not text", hint="is it the right file?")
    if "\r" in text:
        quirks.append("CRLF line ends" if "\r\n" in text else "CR line ends")
        text = re.sub("\r*\n|\r", "\n", text)
    if re.search(_COLOR_CODE, text):
        quirks.append("a terminal's colour codes")
        text = re.sub(_COLOR_CODE, "", text)
    advice = "which Android does not read; save it as plain UTF-8 with LF line ends"
    found = [Diagnostic(file, 0, "warning", f"the file has {each}, {advice}") for each in quirks]
    if text.isascii():
        return text, found
    lines = text.split("\n")
    for index, line in enumerate(lines):
        lines[index], complaints = _clean(line)
        found += [Diagnostic(file, index + 1, "warning", each) for each in complaints]
    return "\n".join(lines), found


def _guess(data: bytes) -> str:
    """UTF-16 without a mark gives itself away: ASCII text has a NUL in every second byte."""
    sample = data[:256]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) * 3 > len(sample) and min(even, odd) * 8 < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _clean(line: str) -> tuple[str, list[str]]:
    cleaned = re.sub(f"[{_INVISIBLE}]", "", re.sub(f"[{_ODD_SPACES}]", " ", line))
    statement = re.split(r"(?:^|\s)#", cleaned, maxsplit=1)[0]
    complaints = []
    if not line.startswith(statement) and statement.strip():
        complaints.append(
            "a no-break space or an invisible character was read as plain spacing, "
            "which Android would not do; retype the line"
        )
    if re.search("[\udc80-\udcff]", statement):
        complaints.append("bytes that are not UTF-8 are taken as they are; save the file as UTF-8")
    return cleaned, complaints

"""Text to entries. A line with an error yields no entry, and never stops the lines after it.

What Android's own parser accepts gets at most a warning, unless it could not mean what it says.
"""

import functools
import re

from vold_py.errors import UsageError
from vold_py.fstab import lint, text
from vold_py.fstab.model import AUTO, Diagnostic, Entry, FlagValue, Table
from vold_py.fstab.words import read_fs_mgr_flag, read_mount_options

MAX_LINES = 1000
"""Blank lines and comments are not counted."""
MAX_LINE_LENGTH = 4096


def load(path: str) -> Table:
    try:
        return _parse_again(text.read_bytes(path), path)
    except UsageError as error:
        return Table(path, (), (Diagnostic(path, 0, "error", str(error)),))


@functools.lru_cache(1)
def _parse_again(data: bytes, file: str) -> Table:
    """mount_all's child reads the table that its parent has just read."""
    return parse(data, file)


def parse(data: bytes, file: str = "fstab") -> Table:
    try:
        content, diagnostics = text.decode(data, file)
        rows = _rows(content)
    except UsageError as error:
        return Table(file, (), (Diagnostic(file, 0, "error", str(error)),))
    entries = []
    android = any(lint.has_android_source(fields) for _, fields in rows)
    for number, fields in rows:
        warnings: list[str] = []
        try:
            entry = _parse_line(number, fields, warnings, android=android)
        except UsageError as error:
            diagnostics.append(Diagnostic(file, number, "error", str(error)))
        else:
            entries += [entry] if entry else []
        diagnostics += [Diagnostic(file, number, "warning", each) for each in warnings]
    diagnostics += [Diagnostic(file, line, "warning", each) for line, each in lint.table(entries)]
    return Table(file, tuple(entries), tuple(sorted(diagnostics, key=lambda each: each.line)))


def _rows(content: str) -> list[tuple[int, list[str]]]:
    rows = []
    for number, line in enumerate(content.split("\n"), 1):
        stripped = line.strip(" \t\f\v")
        if stripped and not stripped.startswith("#"):
            rows.append((number, re.split("[ \t]+", stripped)))
            if len(rows) > MAX_LINES:
                raise UsageError(f"it has more than the limit of {MAX_LINES} entries")
    if not rows:
        raise UsageError("it has no entries", hint=f"a line is {lint.LAYOUT}")
    return rows


def _parse_line(
    number: int, fields: list[str], warnings: list[str], *, android: bool
) -> Entry | None:
    if sum(map(len, fields)) > MAX_LINE_LENGTH:
        raise UsageError(f"the line is longer than the limit of {MAX_LINE_LENGTH} characters")
    comment = next((i for i, field in enumerate(fields) if field.startswith("#")), len(fields))
    fields = fields[:comment]
    if fields[0] == "dev_mount":
        return _parse_dev_mount(number, fields, warnings)
    if fields[0] in ("map_mount", "asec") and len(fields) < 5:
        warnings.append(f"the legacy vold.fstab keyword {fields[0]} has no effect")
        return None
    lint.require_android_layout(fields, android_table=android)
    warnings += lint.fields(fields)
    source, mount_point, fs_type, options, fs_mgr = fields[:5]
    flags, fs_options = read_mount_options(options.split(","))
    fs_mgr_flags = (
        {} if fs_mgr.isdigit() and len(fields) <= 6 else _parse_fs_mgr_flags(fs_mgr, warnings)
    )
    entry = Entry(number, source, mount_point, fs_type, flags, fs_options, fs_mgr_flags)
    if entry.has("voldmanaged"):
        entry = _with_volume(entry, warnings)
    warnings += lint.entry(entry)
    return entry


def _parse_fs_mgr_flags(field: str, warnings: list[str]) -> dict[str, FlagValue]:
    found = {}
    for item in field.split(","):
        if item not in ("", "defaults"):
            name, value, complaint = read_fs_mgr_flag(item)
            if value is not None:
                found[name] = value
            if complaint and not lint.TEMPLATE.search(item):
                warnings.append(complaint)
    return found


def _with_volume(entry: Entry, warnings: list[str]) -> Entry:
    parts = entry.text("voldmanaged").split(":")
    if len(parts) != 2 or not parts[0]:
        warnings.append("no volume is made: write voldmanaged=LABEL:auto, LABEL:all or LABEL:N")
        return entry._replace(label="", partnum=AUTO)
    label, partition = parts
    # The label becomes a file name, a property name and a word on the socket.
    if not re.fullmatch(r"[\w@+-]+(\.[\w@+-]+)*", label) or len(label) > 64:
        hint = "use up to 64 letters, digits, `_`, `-` and inner dots"
        raise UsageError(f"{label!r} cannot be a volume's label", hint=hint)
    if re.fullmatch("[0-9]{1,9}", partition):
        return entry._replace(label=label, partnum=int(partition))
    if partition not in ("auto", "all"):
        warnings.append(f"partition {partition!r} is not auto, all or a number; it is read as auto")
    return entry._replace(label=label, partnum=AUTO)


def _parse_dev_mount(number: int, fields: list[str], warnings: list[str]) -> Entry:
    """A line of the vold.fstab that Android used up to 4.2."""
    paths = [field for field in fields[4:] if field.startswith("/")]
    if not paths or not re.fullmatch("auto|[1-9][0-9]{0,8}", fields[3]):
        hint = "write dev_mount LABEL MOUNT_POINT auto|N SYSFS_PATH..., counting N from 1"
        raise UsageError("this legacy vold.fstab line is malformed", hint=hint)
    flags: dict[str, FlagValue] = {"voldmanaged": f"{fields[1]}:{fields[3]}"}
    for word in (field for field in fields[4:] if field not in paths):
        known = [flag for flag in ("nonremovable", "encryptable") if flag in word]
        flags |= dict.fromkeys(known, True)
        if not known:
            warnings.append(f"unknown dev_mount flag {word!r} is ignored")
    entry = Entry(number, paths[0], fields[2], "auto", 0, "", flags, more_sources=tuple(paths[1:]))
    entry = _with_volume(entry, warnings)
    warnings += lint.entry(entry)
    return entry

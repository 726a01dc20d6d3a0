"""Android's two ways to store `persist.*`: a file for each up to 8.1, and one protobuf from 9.

A directory keeps the form that it has, so that the phone it came from can still read it.
"""

import os
import stat
from collections.abc import Iterator
from typing import NamedTuple

from vold_py.errors import describe
from vold_py.kernel import durable

FILE = "persistent_properties"
_PREFIX = "persist."
_MAX_SIZE = 16 << 20
_MAX_VALUE_SIZE = 1 << 16
_VARINT, _SIZED = 0, 2
_FIXED_SIZES = {1: 8, 5: 4}


class _Field(NamedTuple):
    number: int
    content: bytes | None
    """None unless it is a string or a message."""
    raw: bytes


def _read_varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for index, byte in enumerate(data[at : at + 10]):
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return value, at + index + 1
    raise ValueError("a number does not end")


def _fields(data: bytes) -> Iterator[_Field]:
    start = 0
    while start < len(data):
        tag, at = _read_varint(data, start)
        number, kind = tag >> 3, tag & 7
        if number and kind in _FIXED_SIZES:
            size = _FIXED_SIZES[kind]
        elif number and kind in (_VARINT, _SIZED):
            value, at = _read_varint(data, at)
            size = value if kind == _SIZED else 0
        else:
            raise ValueError(f"byte {start} starts no field")
        end = at + size
        if end > len(data):
            raise ValueError("it is truncated")
        yield _Field(number, data[at:end] if kind == _SIZED else None, data[start:end])
        start = end


def _sized(number: int, content: bytes) -> bytes:
    head, size = bytearray([number << 3 | _SIZED]), len(content)
    while size >= 0x80:
        head.append(size & 0x7F | 0x80)
        size >>= 7
    return bytes([*head, size]) + content


def _property_in(field: _Field) -> tuple[str, str] | None:
    if field.number != 1 or field.content is None:
        return None
    parts = {each.number: each.content or b"" for each in _fields(field.content)}
    return os.fsdecode(parts.get(1, b"")), os.fsdecode(parts.get(2, b""))


def decode(data: bytes) -> dict[str, str]:
    """Raises ValueError."""
    return dict(filter(None, map(_property_in, _fields(data))))


def with_property(data: bytes, name: str, value: str) -> bytes:
    """Every other record stays as it is, byte for byte. Raises ValueError."""
    others = [each.raw for each in _fields(data) if (_property_in(each) or [None])[0] != name]
    record = _sized(1, os.fsencode(name)) + _sized(2, os.fsencode(value))
    return b"".join(others) + _sized(1, record)


def _single_files(directory: str) -> list[str]:
    try:
        return sorted(name for name in os.listdir(directory) if name.startswith(_PREFIX))
    except FileNotFoundError:
        return []


def _read_single(path: str) -> str:
    status = os.lstat(path)
    others_may = status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    if others_may or status.st_uid or status.st_gid or status.st_nlink != 1:
        raise PermissionError(0, "it is not root's alone, or has a second link", path)
    return os.fsdecode(durable.read(path, _MAX_VALUE_SIZE) or b"")


def load(directory: str) -> tuple[dict[str, str], list[str]]:
    """The properties, and why each thing that was passed over was. Nothing is written."""
    path, problems = f"{directory}/{FILE}", []
    try:
        if (data := durable.read(path, _MAX_SIZE)) is not None:
            stored = decode(data)
            problems += [
                f"{n!r} is no {_PREFIX}* name" for n in stored if not n.startswith(_PREFIX)
            ]
            return {name: stored[name] for name in stored if name.startswith(_PREFIX)}, problems
    except ValueError as error:
        problems.append(f"{path} is damaged: {error}")
    stored = {}
    for name in _single_files(directory):
        try:
            stored[name] = _read_single(f"{directory}/{name}")
        except OSError as error:
            problems.append(describe(error))
    return stored, problems


def save(directory: str, name: str, value: str) -> None:
    """A damaged protobuf, which Android would delete, is set aside."""
    path = f"{directory}/{FILE}"
    data = durable.read(path, _MAX_SIZE)
    try:
        decode(data or b"")
    except ValueError:
        durable.set_aside(path)
        data = None
    if data is None and _single_files(directory):
        durable.replace(f"{directory}/{name}", os.fsencode(value))
    else:
        durable.replace(path, with_property(data or b"", name, value))

"""Android's two ways to store `persist.*`: a file for each up to 8.1, and one protobuf from 9.

A directory keeps the form that it has, so that the phone it came from can still read it.
"""

import os
import stat

from vold_py.errors import MediaError, describe
from vold_py.images.protobuf import Message
from vold_py.kernel import durable

FILE = "persistent_properties"
_PREFIX = "persist."
_MAX_SIZE = 16 << 20
_MAX_VALUE_SIZE = 1 << 16


def _records(data: bytes) -> list[tuple[str, str, bytes]]:
    """Each property's name, value and whole record. Raises ValueError."""
    try:
        whole = Message(data)
        parts = [(Message(record), record) for record in whole.strings(1)]
        if not whole.has(0):  # As zeros would parse.
            return [(os.fsdecode(m.string(1)), os.fsdecode(m.string(2)), raw) for m, raw in parts]
    except MediaError:
        pass
    raise ValueError("it is not a protobuf of properties")


def _sized(number: int, content: bytes) -> bytes:
    head, size = bytearray([number << 3 | 2]), len(content)
    while size >= 0x80:
        head.append(size & 0x7F | 0x80)
        size >>= 7
    return bytes([*head, size]) + content


def decode(data: bytes) -> dict[str, str]:
    """Raises ValueError."""
    return {name: value for name, value, _ in _records(data)}


def with_property(data: bytes, name: str, value: str) -> bytes:
    """Every other record stays as it is, byte for byte. Raises ValueError."""
    records = [raw for other, _, raw in _records(data) if other != name]
    records.append(_sized(1, os.fsencode(name)) + _sized(2, os.fsencode(value)))
    return b"".join(_sized(1, record) for record in records)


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

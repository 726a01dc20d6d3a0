"""Android's dynamic partitions: the metadata at the start of `super` (liblp, version 10)."""

import hashlib
import struct
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from vold_py.devices.span import Extent, Span
from vold_py.errors import MediaError
from vold_py.images.data import Data, Joined, Run, truncated

T = TypeVar("T")

_GEOMETRY = struct.Struct("<4sI32sIII")
_HEADER = struct.Struct("<4sHHI32sI32s12I")
_PARTITION = struct.Struct("<36s4I")
_EXTENT = struct.Struct("<QIQI")
_DEVICE = struct.Struct("<QIIQ36sI")
_GEOMETRY_MAGIC = b"gDla"
_HEADER_MAGIC = b"0PLA"
_METADATA_START = 3 * 4096
_MAX_METADATA = 16 << 20
_SLOT_SUFFIXED, _DISABLED = 0x2, 0x8
_DEVICE_SLOT_SUFFIXED = 0x1
_LINEAR, _ZERO = 0, 1


class Piece(NamedTuple):
    device: int | None
    """An index into `Metadata.devices`; None for zeros."""
    offset: int
    size: int


class Metadata(NamedTuple):
    partitions: dict[str, list[Piece]]
    devices: list[str]
    """The physical partitions that hold the pieces. The first is `super` itself."""
    warnings: list[str]
    size: int
    """Of `super` itself."""


class Named(NamedTuple):
    name: str
    data: Data

    def read(self, offset: int, size: int) -> bytes:
        return self.data.read(offset, size)


def holds(start: bytes) -> bool:
    """By its first 12 KiB, or as much of them as there is."""
    return _GEOMETRY_MAGIC in (start[4096:4100], start[8192:8196])


def is_layout(start: bytes) -> bool:
    """A super_empty image has the metadata and no data."""
    return start.startswith(_GEOMETRY_MAGIC)


def read_metadata(super_: Span | Named, suffix: str) -> Metadata:
    """The metadata of the slot with that suffix, from its backup if the first copy is damaged."""
    warnings: list[str] = []

    def either(what: str, read: Callable[[int], T], first: int, backup: int) -> T:
        try:
            return read(first)
        except MediaError as error:
            try:
                found = read(backup)
            except MediaError:
                message = f"the {what} of {super_.name} is unusable: {error}"
                raise MediaError(message, hint="is it a whole super image?") from None
            warnings.append(f"the {what} of {super_.name} was read from its backup: {error}")
            return found

    if is_layout(super_.read(0, 4)):
        raise MediaError(f"{super_.name} is a super_empty image: a layout with no data")
    size, slots = either("geometry", lambda at: _geometry(super_.read(at, 4096)), 4096, 8192)
    slot = int(suffix == "_b")
    if slot >= slots:
        raise MediaError(f"{super_.name} has no metadata for slot {suffix}")
    first = _METADATA_START + slot * size
    metadata = either(
        "metadata", lambda at: _tables(super_.read(at, size), suffix), first, first + slots * size
    )
    return metadata._replace(warnings=warnings)


def joined(name: str, pieces: list[Piece], device: Callable[[int], Data]) -> Joined:
    runs, start = [], 0
    for index, offset, size in pieces:
        if index is not None:
            if offset + size > device(index).size:
                raise truncated("the super image", f"{name} reaches past its end")
            runs.append(Run(start, size, device(index), offset))
        start += size
    return Joined(runs, start)


def span_of(name: str, metadata: Metadata, device: Callable[[int], Span]) -> Span:
    extents: list[Extent] = []
    for index, offset, size in metadata.partitions[name]:
        if index is None:
            extents.append(Extent("", 0, size))
            continue
        piece = device(index).cut(offset, size)
        if piece.size != size:
            raise MediaError(f"{piece.name} is truncated: {name} reaches past its end")
        extents += piece.extents
    if not extents:
        raise MediaError(f"{name} is empty in super", hint="is ro.boot.slot_suffix right?")
    return Span(name, tuple(extents))


def _checked(data: bytes, at: int, what: str) -> None:
    """The checksum of a structure is taken with its own field, at `at`, zeroed."""
    if hashlib.sha256(data[:at] + bytes(32) + data[at + 32 :]).digest() != data[at : at + 32]:
        raise MediaError(f"the {what} has a wrong checksum")


def _geometry(data: bytes) -> tuple[int, int]:
    if len(data) < _GEOMETRY.size or not data.startswith(_GEOMETRY_MAGIC):
        raise MediaError("its magic number is missing")
    _, length, _, size, slots, _ = _GEOMETRY.unpack_from(data)
    _checked(data[: max(length, _GEOMETRY.size)], 8, "geometry")
    if not (slots and 0 < size <= _MAX_METADATA) or size % 512:
        raise MediaError(f"it claims {slots} slots of {size} bytes")
    return size, slots


def _tables(data: bytes, suffix: str) -> Metadata:
    if len(data) < _HEADER.size or not data.startswith(_HEADER_MAGIC):
        raise MediaError("its magic number is missing")
    _, major, minor, length, _, tables_size, checksum, *places = _HEADER.unpack_from(data)
    if major != 10 or minor > 2:
        raise MediaError(f"version {major}.{minor} is not 10.0 to 10.2")
    _checked(data[: max(length, _HEADER.size)], 12, "header")
    tables = data[length : length + tables_size]
    if len(tables) != tables_size or hashlib.sha256(tables).digest() != checksum:
        raise MediaError("the tables have a wrong checksum")

    def rows(index: int, layout: struct.Struct) -> list[bytes]:
        offset, count, size = places[3 * index : 3 * index + 3]
        if size < layout.size or offset + count * size > len(tables):
            raise MediaError("a table lies outside the metadata")
        return [tables[offset + n * size :][: layout.size] for n in range(count)]

    slot = suffix or "_a"

    def named(raw: bytes, suffixed: int) -> str:
        return raw.split(b"\0")[0].decode("ascii", "replace") + (slot if suffixed else "")

    devices = [_DEVICE.unpack(row) for row in rows(3, _DEVICE)]
    pieces = []
    for sectors, kind, start, index in map(_EXTENT.unpack, rows(1, _EXTENT)):
        on_device = kind == _LINEAR and index < len(devices) and start >= devices[index][0]
        if not (on_device or kind == _ZERO):
            raise MediaError("an extent is of no known type, or lies on no device")
        pieces.append(Piece(index if on_device else None, start * 512, sectors * 512))
    partitions = {}
    for name, attributes, first, count, _ in map(_PARTITION.unpack, rows(0, _PARTITION)):
        if first + count > len(pieces):
            raise MediaError("a partition lists extents that do not exist")
        if not attributes & _DISABLED:
            partitions[named(name, attributes & _SLOT_SUFFIXED)] = pieces[first : first + count]
    names = [named(row[4], row[5] & _DEVICE_SLOT_SUFFIXED) for row in devices]
    return Metadata(partitions, names, [], devices[0][3] if devices else 0)

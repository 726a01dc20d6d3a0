"""Protocol Buffers' wire format, which is all that a payload's or an APEX's manifest needs."""

from collections.abc import Iterator

from vold_py.errors import MediaError

_VARINT, _BYTES = 0, 2
_FIXED_SIZES = {1: 8, 5: 4}


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 70, 7):
        if at >= len(data):
            break
        byte = data[at]
        at += 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value, at
    raise MediaError("a number in its manifest has no end")


def fields(data: bytes) -> Iterator[tuple[int, int | bytes]]:
    """Each field's number and value, in the order in which they are stored."""
    at = 0
    while at < len(data):
        tag, at = _varint(data, at)
        if tag & 7 == _VARINT:
            value, at = _varint(data, at)
            yield tag >> 3, value
            continue
        if tag & 7 == _BYTES:
            size, at = _varint(data, at)
        elif not (size := _FIXED_SIZES.get(tag & 7, 0)):
            raise MediaError("a field of its manifest is of no known kind")
        if at + size > len(data):
            raise MediaError("a field reaches past the end of its manifest")
        yield tag >> 3, data[at : at + size]
        at += size


class Message:
    """A message's fields by number. One that is absent has its default."""

    def __init__(self, data: bytes) -> None:
        self._fields: dict[int, list[int | bytes]] = {}
        for number, value in fields(data):
            self._fields.setdefault(number, []).append(value)

    def has(self, number: int) -> bool:
        return number in self._fields

    def integer(self, number: int, default: int = 0) -> int:
        value = self._fields.get(number, [default])[-1]
        if not isinstance(value, int):
            raise MediaError(f"field {number} of its manifest is not a number")
        return value

    def strings(self, number: int) -> list[bytes]:
        values = self._fields.get(number, [])
        strings = [value for value in values if isinstance(value, bytes)]
        if len(strings) != len(values):
            raise MediaError(f"field {number} of its manifest is not a string")
        return strings

    def string(self, number: int) -> bytes:
        return (self.strings(number) or [b""])[-1]

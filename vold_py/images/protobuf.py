"""Protocol Buffers' wire format, which is all that a payload's or an APEX's manifest needs."""

from collections.abc import Iterator

from vold_py.errors import MediaError

_VARINT, _BYTES = 0, 2
_FIXED_SIZES = {1: 8, 5: 4}


def fields(data: bytes) -> Iterator[tuple[int, int | bytes]]:
    """Each field's number and value, in the order in which they are stored."""
    at, end = 0, len(data)
    while at < end:
        # Most numbers are one byte long, and a large manifest has tens of thousands.
        tag, at = (data[at], at + 1) if data[at] < 0x80 else _varint(data, at)
        kind = tag & 7
        if kind in (_VARINT, _BYTES):
            value, at = (data[at], at + 1) if at < end and data[at] < 0x80 else _varint(data, at)
            if kind == _VARINT:
                yield tag >> 3, value
                continue
        elif not (value := _FIXED_SIZES.get(kind, 0)):
            raise MediaError("a field of its manifest is of no known kind")
        if at + value > end:
            raise MediaError("a field reaches past the end of its manifest")
        yield tag >> 3, data[at : at + value]
        at += value


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = shift = 0
    for byte in data[at : at + 10]:
        value |= (byte & 0x7F) << shift
        shift += 7
        if byte < 0x80:
            return value, at + shift // 7
    raise MediaError("a number in its manifest has no end")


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

import random

from vold_py.images import packed
from vold_py.images.data import Memory

UNIT = 1000


def counted(monkeypatch, units, room):
    """Plain units, and the list of those that get unpacked. Nothing is read ahead."""
    monkeypatch.setattr(packed, "_CACHE_BYTES", room * UNIT)
    monkeypatch.setattr(packed, "_AHEAD_BYTES", 0)
    packed.forget()
    content, unpacked = random.Random(0).randbytes(units * UNIT), []

    def unpack(stored, unit, origin):
        unpacked.append(unit.offset // UNIT)
        return stored

    listed = [packed.Unit(n * UNIT, UNIT, UNIT, 0, b"") for n in range(units)]
    return packed.Packed(Memory(content), listed, unpack, "it"), content, unpacked


def test_any_read_gives_the_right_bytes_through_a_small_cache(monkeypatch):
    data, content, _ = counted(monkeypatch, 20, 3)
    monkeypatch.setattr(packed, "_AHEAD_BYTES", 2 * UNIT)
    chance = random.Random(1)
    for _ in range(500):
        offset, size = chance.randrange(21 * UNIT), chance.randrange(5 * UNIT)
        assert data.read(offset, size) == content[offset : offset + size]


def test_a_unit_that_was_read_in_part_outlasts_those_read_whole(monkeypatch):
    data, _, unpacked = counted(monkeypatch, 10, 3)
    data.read(0, 10)
    data.read(UNIT, 9 * UNIT)
    data.read(10, 10)
    data.read(5 * UNIT, 10)
    assert unpacked == [*range(10), 5]

"""Bytes stored as units that unpack on their own: a payload's operations, or LZ4's blocks.

One cache and one pool of threads serve the whole process, so its memory does not grow with the
number of images. A reader that moves forward finds the next units being unpacked already.
"""

import bisect
import itertools
import os
import queue
import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from vold_py.errors import FAILURES, VoldError
from vold_py.images.data import Data, truncated

MAX_UNIT = 16 << 20
_USUAL_UNIT = 4 << 20
_CACHE_BYTES = 112 << 20
_AHEAD_BYTES = 8 << 20
_MOST_THREADS = 4
_RECENT = 32


class Unit(NamedTuple):
    offset: int
    stored: int
    size: int
    """Of what it unpacks to."""
    kind: int
    checksum: bytes


Unpack = Callable[[bytes, Unit, str], bytes]
"""From a unit's stored bytes, and the origin to blame, to exactly `size` bytes."""


class Packed(Data):
    def __init__(self, source: Data, units: Sequence[Unit], unpack: Unpack, origin: str) -> None:
        self._source = source
        self._units = units
        self._unpack = unpack
        self._origin = origin
        self._starts = [0, *itertools.accumulate(unit.size for unit in units)]

    @property
    def size(self) -> int:
        return self._starts[-1]

    def read(self, offset: int, size: int) -> bytes:
        end = min(offset + size, self.size)
        index = bisect.bisect_right(self._starts, offset) - 1
        parts = []
        while offset < end:
            start = self._starts[index]
            slot = self._fetch(index)
            parts.append(slot.content()[offset - start : end - start])
            slot.given += len(parts[-1])
            if slot.given - len(parts[-1]) < slot.size <= slot.given:
                _cache.spent(self, index)
            index += 1
            offset = self._starts[index]
        return b"".join(parts)

    def _fetch(self, index: int) -> "_Slot":
        slot = _cache.slot(self, index)
        if not slot.given:
            _cache.note_read(self, index)
            # Each unit that was read on the way here earns one more ahead.
            for step in range(1, len(self._units) - index):
                far = self._starts[index + step + 1] - self._starts[index + 1] > _AHEAD_BYTES
                if far or not _cache.was_read(self, index - step):
                    break
                _cache.prefetch(self, index + step)
        return slot

    def unit_size(self, index: int) -> int:
        return self._units[index].size

    def unpacked(self, index: int) -> bytes:
        unit = self._units[index]
        stored = self._source.read(unit.offset, unit.stored)
        if len(stored) < unit.stored:
            raise truncated(self._origin)
        return self._unpack(stored, unit, self._origin)

    def below(self) -> Iterable[Data]:
        return [self._source]

    def flat(self, exact: bool) -> Data:
        return Packed(self._source.flat(exact), self._units, self._unpack, self._origin)


class _Slot:
    """A unit, unpacked by whichever thread gets to it first."""

    def __init__(self, packed: Packed, index: int) -> None:
        self.size = packed.unit_size(index)
        # Unpacking a large unit takes as much again, which the cache has to leave free.
        self.cost = self.size if self.size <= _USUAL_UNIT else 2 * self.size
        self.given = 0
        self._packed = packed
        self._index = index
        self._content: bytes | VoldError | OSError | None = None
        self._lock = threading.Lock()

    def fill(self, *, wait: bool) -> None:
        if self._lock.acquire(wait):
            try:
                if self._content is None:
                    self._content = self._packed.unpacked(self._index)
            except FAILURES as error:
                self._content = error
            finally:
                self._lock.release()

    def content(self) -> bytes:
        if self._content is None:
            self.fill(wait=True)
        if isinstance(self._content, Exception):
            raise self._content.with_traceback(None)
        assert self._content is not None
        return self._content


class _Cache:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._slots: OrderedDict[tuple[Packed, int], _Slot] = OrderedDict()
        self._recent: deque[tuple[Packed, int]] = deque(maxlen=_RECENT)
        self._bytes = 0
        self._lock = threading.Lock()
        self._wanted: queue.SimpleQueue[_Slot] = queue.SimpleQueue()
        self._threads = 0

    def slot(self, packed: Packed, index: int) -> _Slot:
        with self._lock:
            if slot := self._slots.get((packed, index)):
                self._slots.move_to_end((packed, index))
                return slot
            slot = self._slots[packed, index] = _Slot(packed, index)
            self._bytes += slot.cost
            while self._bytes > _CACHE_BYTES:
                self._bytes -= self._slots.popitem(last=False)[1].cost
            return slot

    def spent(self, packed: Packed, index: int) -> None:
        """All of it has been read, and so is in the kernel's cache: it is the first to go."""
        with self._lock:
            if (packed, index) in self._slots:
                self._slots.move_to_end((packed, index), last=False)

    def note_read(self, packed: Packed, index: int) -> None:
        with self._lock:
            self._recent.append((packed, index))

    def was_read(self, packed: Packed, index: int) -> bool:
        with self._lock:
            return (packed, index) in self._recent

    def prefetch(self, packed: Packed, index: int) -> None:
        if (packed, index) in self._slots or self._wanted.qsize() > 4 * _MOST_THREADS:
            return
        self._wanted.put(self.slot(packed, index))
        with self._lock:
            if self._threads < min(len(os.sched_getaffinity(0)), _MOST_THREADS):
                self._threads += 1
                threading.Thread(target=self._work, daemon=True).start()

    def _work(self) -> None:
        while True:
            self._wanted.get().fill(wait=False)

    def forget(self) -> None:
        with self._lock:
            self._slots.clear()
            self._recent.clear()
            self._bytes = 0


_cache = _Cache()
forget = _cache.forget
os.register_at_fork(after_in_child=_cache.reset)

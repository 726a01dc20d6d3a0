"""Checksums over a whole file, which no single read can check."""

import threading
import zlib
from collections.abc import Callable, Iterable, Iterator

from vold_py.images.data import QUICK_CHECK, Data, damaged


class Checked(Data):
    """`data`, to be used only if `holds()`. `cost` is the number of bytes which that reads."""

    def __init__(
        self, data: Data, origin: str, kind: str, holds: Callable[[], bool], cost: int
    ) -> None:
        self.data = data
        self.at_random = data.at_random
        self._origin = origin
        self._kind = kind
        self._holds = holds
        self._cost = cost
        self._held: bool | None = None
        self._lock = threading.Lock()

    @property
    def size(self) -> int:
        return self.data.size

    def read(self, offset: int, size: int) -> bytes:
        return self.data.read(offset, size)

    def head(self, size: int) -> bytes:
        return self.data.head(size)

    def stream(self) -> Iterator[bytes]:
        return self.data.stream()

    def below(self) -> Iterable[Data]:
        return [self.data]

    def loaded(self) -> Data:
        self.data.loaded()
        return self

    def flat(self, exact: bool) -> Data:
        return self.data.flat(exact)

    def verify(self, *, thorough: bool = False) -> list[str]:
        skipped = self.data.verify(thorough=thorough)
        if self._cost > QUICK_CHECK and not thorough:
            return [*skipped, f"the {self._kind} of {self._origin}"]
        with self._lock:
            if self._held is None:
                self._held = self._holds()
        if not self._held:
            raise damaged(self._origin, f"its {self._kind} is wrong")
        return skipped


def crc32(data: Data) -> int:
    value = 0
    for chunk in data.stream():
        value = zlib.crc32(chunk, value)
    return value


def digest(algorithm: str, data: Data) -> bytes:
    import hashlib

    state = hashlib.new(algorithm, usedforsecurity=False)
    for chunk in data.stream():
        state.update(chunk)
    return state.digest()

"""What cannot be read at random is unpacked once to a spool, and only when that is needed."""

import threading
from collections.abc import Callable, Iterable, Iterator

from vold_py.errors import MediaError
from vold_py.images.data import NEAR, Data, Memory, damaged
from vold_py.images.spool import Spool, in_order, key_of

MAX_STREAM = 256 << 30
MAX_RATIO = 50_000
"""Of a stream to the files that it is in. One layer of xz or zstd stays below it even on zeros."""
_ALWAYS_ALLOWED = 1 << 30


class Stream(Data):
    """What `unpack` makes of the chunks of `source`. It checks its format's checksum at the end."""

    at_random = False

    def __init__(
        self,
        source: Data,
        unpack: Callable[[Iterator[bytes]], Iterator[bytes]],
        origin: str,
        spool: Spool,
        size: int | None = None,
    ) -> None:
        self._source = source
        self._unpack = unpack
        self._origin = origin
        self._spool = spool
        self._size = size
        self._start = b""
        self._whole: Data | None = None
        self._lock = threading.Lock()
        self._key = f"{origin}:{spool.number(origin)}"

    @property
    def size(self) -> int:
        if self._size is None:
            self._size = sum(map(len, self.stream()))
        return self._size

    def stream(self) -> Iterator[bytes]:
        if self._whole:
            yield from self._whole.stream()
            return
        total = 0
        self._hold_to_limits(self._size or 0)
        for chunk in self._unpack(self._source.stream()):
            total += len(chunk)
            if self._size is not None and total > self._size:
                raise damaged(self._origin, f"it unpacks to more than its {self._size} bytes")
            self._hold_to_limits(total)
            yield chunk
        if self._size not in (None, total):
            raise damaged(self._origin, f"it unpacks to {total} bytes, not {self._size}")

    def _hold_to_limits(self, size: int) -> None:
        if size > MAX_STREAM:
            raise MediaError(f"{self._origin} unpacks to over the limit of {MAX_STREAM >> 30} GiB")
        if size > _ALWAYS_ALLOWED and size > MAX_RATIO * sum(file.size for file in self.files()):
            raise MediaError(
                f"{self._origin} unpacks to over the limit of {MAX_RATIO} times its size"
            )

    def read(self, offset: int, size: int) -> bytes:
        end = offset + size
        if not self._whole and end > NEAR:
            self.loaded()
        if self._whole:
            return self._whole.read(offset, size)
        start = self._start
        if len(start) < end:
            parts = bytearray()
            for chunk in self.stream():
                parts += chunk
                if len(parts) >= 2 * end:
                    break
            start = self._start = bytes(parts[: 2 * end])
        return start[offset:end]

    def below(self) -> Iterable[Data]:
        return [self._source]

    def loaded(self) -> Data:
        with self._lock:
            if not self._whole:
                self._whole = self._in_memory() or self._spool.file(
                    key_of(self._key, self),
                    self._origin,
                    lambda: in_order(self.stream()),
                    self._size,
                    self._size or (self._source.size if self._source.at_random else 0),
                )
                self._size = self._whole.size
        return self

    def _in_memory(self) -> Data | None:
        if (self._size or 0) > NEAR:
            return None
        content = bytearray()
        for chunk in self.stream():
            content += chunk
            if len(content) > NEAR:
                return None
        return Memory(bytes(content))

    def flat(self, exact: bool) -> Data:
        self.loaded()
        assert self._whole
        return self._whole

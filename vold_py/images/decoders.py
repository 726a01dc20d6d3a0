"""Decompressors, as functions from chunks to chunks. None holds much memory, whatever it is fed.

Each library is imported when its format is first met.
"""

import importlib
import zlib
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from vold_py.errors import UnsupportedError
from vold_py.images.data import STEP, damaged, truncated

_FIRST_STEP = 16 << 10
_MEMORY = 1 << 30


class _Decoder(Protocol):
    @property
    def eof(self) -> bool: ...
    @property
    def needs_input(self) -> bool: ...
    @property
    def unused_data(self) -> bytes: ...
    def decompress(self, data: bytes, max_length: int) -> bytes: ...


_Opened = tuple[_Decoder, tuple[type[Exception], ...]]
"""A decoder, and what it raises for bad data."""


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        message = f"the Python package {package} is missing"
        raise UnsupportedError(message, hint=f"run `pip install {package}`") from None


class _Inflater:
    def __init__(self, window_bits: int) -> None:
        self._state = zlib.decompressobj(window_bits)
        self.eof, self.needs_input, self.unused_data = False, True, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        state = self._state
        output = state.decompress(state.unconsumed_tail + data, max_length)
        self.eof, self.unused_data = state.eof, state.unused_data
        self.needs_input = not state.unconsumed_tail and len(output) < max_length
        return output


class _Rationed:
    """Bounds the output of a decoder that takes no limit, by feeding it little at a time."""

    def __init__(self, step: Callable[[bytes], tuple[bytes, bytes | None]], ration: int) -> None:
        """`step` returns its output and, once the stream has ended, what followed it."""
        self._step = step
        self._ration = ration
        self._input = memoryview(b"")
        self.eof, self.needs_input, self.unused_data = False, True, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        self._input = memoryview(data) if data else self._input
        parts, total = [], 0
        while self._input and total < max_length and not self.eof:
            output, rest = self._step(bytes(self._input[: self._ration]))
            self._input = self._input[self._ration :]
            parts.append(output)
            total += len(output)
            if rest is not None:
                self.eof, self.unused_data = True, rest + self._input
        self.needs_input = not self._input
        return b"".join(parts)


class _Brotli:
    def __init__(self, state: Any) -> None:
        self._state = state
        self.eof, self.needs_input, self.unused_data = False, True, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        output: bytes = self._state.process(data, output_buffer_limit=max_length)
        self.eof = self._state.is_finished()
        self.needs_input = self._state.can_accept_more_data() and not output
        return output


def _brotli() -> _Opened:
    brotli = library("brotli")
    state = brotli.Decompressor()
    if hasattr(state, "can_accept_more_data"):
        return _Brotli(state), (brotli.error,)

    def step(data: bytes) -> tuple[bytes, bytes | None]:  # Before version 1.2.
        return state.process(data), b"" if state.is_finished() else None

    return _Rationed(step, 256), (brotli.error,)


def _zstd() -> _Opened:
    zstandard = library("zstandard")
    state = zstandard.ZstdDecompressor(max_window_size=1 << 31).decompressobj()

    def step(data: bytes) -> tuple[bytes, bytes | None]:
        return state.decompress(data), state.unused_data if state.eof else None

    return _Rationed(step, 1024), (zstandard.ZstdError,)


def _lzma() -> _Opened:
    import lzma

    return lzma.LZMADecompressor(memlimit=_MEMORY), (lzma.LZMAError,)


def _bzip2() -> _Opened:
    import bz2

    return bz2.BZ2Decompressor(), (OSError,)


_DECODERS: dict[str, Callable[[], _Opened]] = {
    "deflate": lambda: (_Inflater(-15), (zlib.error,)),
    "gzip": lambda: (_Inflater(31), (zlib.error,)),
    "xz": _lzma,
    "bzip2": _bzip2,
    "lz4": lambda: (library("lz4.frame").LZ4FrameDecompressor(), (RuntimeError,)),
    "zstd": _zstd,
    "brotli": _brotli,
}


def unpack(
    codec: str, origin: str, chunks: Iterator[bytes], step: int = _FIRST_STEP
) -> Iterator[bytes]:
    """One stream, or several in a row. Only zeros may follow: anything else could be damage.

    The first chunks that it yields are small, since most callers want only a look.
    """
    data = b""
    while True:
        decoder, failures = _DECODERS[codec]()
        while not decoder.eof:
            if decoder.needs_input and not data and not (data := next(chunks, b"")):
                raise truncated(origin, f"its {codec} stream has no end")
            try:
                output = decoder.decompress(data, step)
            except failures as error:
                raise damaged(origin, f"its {codec} stream is wrong ({error})") from None
            data, step = b"", max(step, min(2 * step, STEP))
            if output:
                yield output
        data = decoder.unused_data or b""
        while not (data := data.lstrip(b"\0")):
            if not (data := next(chunks, b"")):
                return

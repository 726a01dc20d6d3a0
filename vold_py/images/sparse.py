"""Android sparse images, whole or in pieces, read in place.

Each piece is a sparse image of the whole, with "don't care" where the others have data. Pieces
come as files side by side, or one after another in one file.
"""

import functools
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

from vold_py.errors import MediaError
from vold_py.images import magics, ranges
from vold_py.images.checked import Checked
from vold_py.images.data import (
    MAX_SIZE,
    QUICK_CHECK,
    STEP,
    Data,
    Fill,
    Joined,
    Later,
    LimitError,
    Run,
    truncated,
)
from vold_py.images.ranges import Range

MAGIC = magics.SPARSE
MAX_CHUNKS = 1 << 19
PIECE = re.compile(
    r"(?P<stem>.+?)(?:[._]sparsechunk\.?|\.)(?P<number>\d{1,4})(?:\.[0-9a-f]{6,})?(?:\.img)?"
)
_HEADER = struct.Struct("<4s4H4I")
_USUAL_START = struct.pack("<4s4HI", MAGIC, 1, 0, 28, 12, 4096)
_CHUNK = struct.Struct("<H2xII")
_RAW, _FILL, _DONT_CARE, _CRC32 = 0xCAC1, 0xCAC2, 0xCAC3, 0xCAC4
_SIGNATURE_SIZE = 8 << 10
_ZEROS = Fill(bytes(4))


class _Header(NamedTuple):
    end: int
    chunk_header_size: int
    block_size: int
    size: int
    chunks: int
    checksum: int


class _Chunk(NamedTuple):
    kind: int
    run: Run
    end: int
    """In the file."""


class _Piece(NamedTuple):
    origin: str
    header: _Header
    chunks: list[_Chunk]

    @property
    def runs(self) -> list[Run]:
        return [each.run for each in self.chunks if each.kind in (_RAW, _FILL) and each.run.size]


def holds(start: bytes) -> bool:
    """One whose magic number is damaged counts, so that it is not taken for a raw image."""
    alike = sum(ours == usual for ours, usual in zip(start, _USUAL_START, strict=False))
    return start.startswith(MAGIC) or alike >= len(_USUAL_START) - 3


def _damaged(origin: str, why: str) -> MediaError:
    message = f"{origin} is a damaged sparse image: {why}"
    return MediaError(message, hint="download or build it again")


def _header(source: Data, at: int, origin: str) -> _Header:
    raw = source.read(at, _HEADER.size) if at else source.head(_HEADER.size)
    if len(raw) < _HEADER.size:
        raise truncated(origin)
    magic, major, _, length, chunk_header, block_size, blocks, count, checksum = _HEADER.unpack(raw)
    if magic != MAGIC or major != 1 or length < _HEADER.size or chunk_header < _CHUNK.size:
        raise _damaged(origin, f"its header (version {major}) is not one that Android writes")
    if not block_size or block_size % 4 or blocks * block_size > MAX_SIZE:
        raise _damaged(origin, f"it claims {blocks} blocks of {block_size} bytes")
    if count > MAX_CHUNKS:
        raise LimitError(f"{origin} has {count} chunks, over the limit of {MAX_CHUNKS}")
    return _Header(at + length, chunk_header, block_size, blocks * block_size, count, checksum)


def _chunks(source: Data, header: _Header, origin: str) -> Iterator[_Chunk]:
    at, start, skip = header.end, 0, header.chunk_header_size
    fills = {bytes(4): _ZEROS}
    for index in range(header.chunks):
        raw = source.read(at, skip + 4)
        if len(raw) < skip:
            raise truncated(origin)
        kind, blocks, stored = _CHUNK.unpack_from(raw)
        size = 0 if kind == _CRC32 else blocks * header.block_size
        if {_RAW: size, _FILL: 4, _DONT_CARE: 0, _CRC32: 4}.get(kind) != stored - skip:
            raise _damaged(origin, f"chunk {index} has a wrong type or size")
        if len(raw) < min(stored, skip + 4):
            raise truncated(origin)
        if kind == _RAW:
            run = Run(start, size, source, at + skip)
        elif kind == _DONT_CARE:
            run = Run(start, size, _ZEROS, 0)
        else:
            run = Run(start, size, fills.setdefault(raw[skip:], Fill(raw[skip:])), 0)
        at, start = at + stored, start + size
        yield _Chunk(kind, run, at)
    if start != header.size:
        raise _damaged(origin, f"its chunks cover {start} of {header.size} bytes")


def _pieces(source: Data, origin: str) -> Iterator[_Piece]:
    """Those of one file. A vendor's signature may follow each."""
    source, at = source.loaded(), 0
    while True:
        header = _header(source, at, origin)
        chunks = list(_chunks(source, header, origin))
        at = chunks[-1].end if chunks else header.end
        if at > source.size:
            raise truncated(origin, f"it has {source.size} bytes of {at}")
        yield _Piece(origin, header, chunks)
        rest = source.read(at, STEP)
        if (found := rest.find(MAGIC + b"\1\0")) >= 0:
            at += found
        elif rest and (MAGIC + b"\1").startswith(rest):
            raise truncated(origin)
        elif len(rest.strip(b"\0")) > _SIGNATURE_SIZE and chunks and chunks[-1].kind == _DONT_CARE:
            raise _damaged(origin, f"what follows byte {at} is neither a piece nor a signature")
        else:
            return


def _crc_holds(piece: _Piece) -> bool:
    """libsparse's writer skips gaps and all but one block of a fill; its reader does not."""

    def adds_up(length: Callable[[_Chunk], int]) -> bool:
        value = 0
        for chunk in piece.chunks:
            _, _, data, offset = chunk.run
            if chunk.kind == _CRC32 and data.read(0, 4) != value.to_bytes(4, "little"):
                return False
            for part in data.cut(offset, length(chunk)).stream():
                value = zlib.crc32(part, value)
        return piece.header.checksum in (0, value)

    short = {_FILL: piece.header.block_size, _DONT_CARE: 0}
    return adds_up(lambda chunk: short.get(chunk.kind, chunk.run.size)) or adds_up(
        lambda chunk: chunk.run.size
    )


def _joined(pieces: list[_Piece], origin: str, *, more_expected: bool) -> Data:
    from vold_py.images import gaps

    size = max(piece.header.size for piece in pieces)
    reaches = [(own[0].start, own[-1].end) for piece in pieces if (own := piece.runs)]
    if sum(start == 0 for start, _ in reaches) > 1:
        raise MediaError(f"{origin} has two first pieces", hint="keep the pieces of one image")
    runs: list[Run] = []
    written: list[Range] = []
    for piece in reversed(pieces):  # A later piece wins, as when they are flashed.
        own = piece.runs
        runs += [
            run.within(*part)
            for run in own
            for part in ranges.outside((run.start, run.end), written)
        ]
        written = ranges.merged([*written, *((run.start, run.end) for run in own)])
    image: Data = Joined((run for run in runs if run.data is not _ZEROS), size)
    between = ranges.outside((0, size), ranges.merged(reaches))
    # A whole image may start with a hole, but not so far in that its superblock is lost.
    headless = bool(reaches) and min(reaches)[0] > 8192 and (len(pieces) > 1 or more_expected)
    lacks = bool(between) and (
        more_expected or headless or gaps.lacks_data(image, between, len(pieces))
    )
    if lacks is None:
        # Of unknown content, one file is believed. So are several, if they have other holes too.
        lacks = len(pieces) > 1 and written == ranges.merged(reaches)
    elif lacks and len(pieces) == 1 and not more_expected:
        lacks = not gaps.ends_in_zeros(image, pieces[0].runs)
    if lacks:
        start, end = between[0] if headless else max(between, key=lambda gap: gap[1] - gap[0])
        raise MediaError(
            f"{origin} is only part of a sparse image: a piece is missing, for bytes {start} to "
            f"{end} of {size}",
            hint="put all the pieces in one folder under their own names; "
            "if there are no more, `simg2img` gives what there is",
        )
    for piece in pieces:
        has_chunk = any(chunk.kind == _CRC32 for chunk in piece.chunks)
        if has_chunk or piece.header.checksum:
            # Android never reads the header's field, so no mount depends on it.
            cost = piece.header.size if has_chunk else QUICK_CHECK + 1
            check = functools.partial(_crc_holds, piece)
            image = Checked(image, piece.origin, "CRC-32", check, cost)
    return image


def image(files: list[tuple[str, Data]], origin: str, *, more_expected: bool = False) -> Data:
    """What these files, each with its origin, unpack to. `more_expected` makes any gap an error."""
    headers = [_header(data, 0, name) for name, data in files]
    name, first = files[0]

    def make() -> Data:
        pieces = [piece for name, data in files for piece in _pieces(data, name)]
        return _joined(pieces, origin, more_expected=more_expected)

    def head(size: int) -> bytes:
        runs = []
        for chunk in _chunks(first, headers[0], name):
            runs.append(chunk.run)
            if chunk.run.end >= size:
                break
        if runs and runs[-1].end == headers[0].size and runs[-1].data is _ZEROS:
            return whole.read(0, size)  # Another piece may have the rest.
        return Joined(runs, headers[0].size).head(size)

    size = max(header.size for header in headers)
    # Pieces in one file may each claim only as much as they reach, but a spool is dear.
    known = None if all(data.at_random for _, data in files) else size
    whole: Data = Later(make, (data for _, data in files), known, head)
    return whole


def first_piece(source: Data, origin: str) -> tuple[Data, bool]:
    """What the start of the file unpacks to on its own, and whether another piece follows."""
    pieces = _pieces(source, origin)
    first = next(pieces)
    try:
        has_more = next(pieces, None) is not None
    except MediaError:
        has_more = True
    return Joined(first.runs, first.header.size), has_more


def continues(first: Data, second: Data) -> bool:
    """Whether `second` is a later piece of the image that `first` begins."""
    try:
        ours, theirs = next(_pieces(first, "")).runs, next(_pieces(second, "")).runs
    except MediaError:
        return False
    return bool(ours and theirs) and ours[-1].end <= theirs[0].start


def require_all(numbered: list[tuple[int, str]], first: int) -> None:
    """Pieces, each with its number and origin, must count up from `first`."""
    for index, (number, origin) in enumerate(numbered):
        if number < first + index:
            message = f"{numbered[index - 1][1]} and {origin} are both piece {number}"
            raise MediaError(message, hint="keep the pieces of one variant")
        if number > first + index:
            message = f"piece {first + index} is missing before {origin}"
            raise MediaError(message, hint="put all the pieces in one folder")

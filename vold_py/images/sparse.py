"""Android sparse images, unpacked to a raw copy. The original is only ever read.

The copy is kept, because a writable mount stores data in it. Its name holds the original's size
and modification time, so a new build gets a new copy and the old one is never overwritten.
"""

import contextlib
import errno
import fcntl
import os
import struct
from collections.abc import Callable
from typing import BinaryIO, NamedTuple

from vold_py.errors import MediaError

MAGIC = b"\x3a\xff\x26\xed"
COPIES = ".vold-py"
FALLBACK = "/var/lib/vold-py/unpacked"
MAX_SIZE = 1 << 42
_HEADER = struct.Struct("<4s4H4I")
_CHUNK = struct.Struct("<H2xII")
_RAW, _FILL, _DONT_CARE, _CRC32 = 0xCAC1, 0xCAC2, 0xCAC3, 0xCAC4
_STEP = 1 << 20


def is_sparse(path: str) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb", buffering=0) as file:
        return file.read(4) == MAGIC


def _copy_paths(path: str) -> list[str]:
    """Beside the original, or, for a folder that cannot be written, under /var."""
    status = os.stat(path)
    folder, name = os.path.split(os.path.abspath(path))
    copy = f"{name}.{status.st_size}-{status.st_mtime_ns // 10**6}.raw"
    return [os.path.join(folder, COPIES, copy), os.path.join(FALLBACK + folder, copy)]


def is_copy(path: str) -> bool:
    return path.startswith(FALLBACK) or os.path.basename(os.path.dirname(path)) == COPIES


def existing_copy(path: str) -> str | None:
    return next(filter(os.path.exists, _copy_paths(path)), None)


def raw_copy(path: str, progress: Callable[[float], None]) -> str:
    if copy := existing_copy(path):
        return copy
    beside, elsewhere = _copy_paths(path)
    try:
        return _make_copy(path, beside, progress)
    except OSError as error:
        if error.errno not in (errno.EROFS, errno.EACCES, errno.EPERM):
            raise
        return _make_copy(path, elsewhere, progress)


def _make_copy(path: str, copy: str, progress: Callable[[float], None]) -> str:
    os.makedirs(os.path.dirname(copy), exist_ok=True)
    partial = f"{copy}.part"
    with open(path, "rb") as source:
        fcntl.flock(source, fcntl.LOCK_EX)  # Several lines, or runs, may want the same image.
        if os.path.exists(copy):
            return copy
        try:
            with open(partial, "wb") as target:
                os.fchmod(target.fileno(), os.stat(path).st_mode & 0o666)
                unpack(source, target, progress)
                target.flush()
                os.fsync(target.fileno())
            os.rename(partial, copy)
        except MediaError as error:
            message = f"{path} is a damaged sparse image: {error}"
            raise MediaError(message, hint="download or build it again") from None
        finally:
            with contextlib.suppress(OSError):
                os.unlink(partial)
    return copy


def _read(source: BinaryIO, size: int) -> bytes:
    data = source.read(size)
    if len(data) < size:
        raise MediaError("it is truncated")
    return data


class _Chunk(NamedTuple):
    kind: int
    size: int
    """Of what it unpacks to."""
    stored_at: int


def _index(source: BinaryIO) -> tuple[list[_Chunk], int]:
    """The chunks and their total, all checked before a damaged size can fill a disk."""
    end = source.seek(0, os.SEEK_END)
    source.seek(0)
    header = _HEADER.unpack(_read(source, _HEADER.size))
    _, major, _, position, chunk_header_size, block_size, blocks, count, _ = header
    if major != 1 or position < _HEADER.size or chunk_header_size < _CHUNK.size:
        raise MediaError(f"its header (version {major}) is not one that Android writes")
    total = blocks * block_size
    if not block_size or block_size % 4 or total > MAX_SIZE:
        raise MediaError(f"it claims {blocks} blocks of {block_size} bytes")
    chunks = []
    for index in range(count):
        source.seek(position)
        kind, length, stored = _CHUNK.unpack(_read(source, _CHUNK.size))
        size = length * block_size * (kind != _CRC32)
        if {_RAW: size, _FILL: 4, _DONT_CARE: 0, _CRC32: 4}.get(kind) != stored - chunk_header_size:
            raise MediaError(f"chunk {index} has a wrong type or size")
        chunks.append(_Chunk(kind, size, position + chunk_header_size))
        position += stored
    if position > end:
        raise MediaError("it is truncated")
    if (covered := sum(chunk.size for chunk in chunks)) != total:
        raise MediaError(f"its chunks cover {covered} of {total} bytes")
    return chunks, total


def unpack(source: BinaryIO, target: BinaryIO, progress: Callable[[float], None]) -> None:
    """Zeros and "don't care" chunks become holes. The optional checksum chunk is not checked."""
    chunks, total = _index(source)
    position = 0
    for kind, size, stored_at in chunks:
        source.seek(stored_at)
        word = _read(source, 4) if kind == _FILL else b""
        if kind == _RAW or any(word):
            target.seek(position)
            for done in range(0, size, _STEP):
                length = min(_STEP, size - done)
                target.write(_read(source, length) if kind == _RAW else word * (length // 4))
                progress((position + done + length) / total)
        position += size
    target.truncate(total)

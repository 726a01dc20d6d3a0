"""payload.bin, of a full A/B update. Each operation is checked and unpacked as it is read."""

import binascii
import contextlib
import functools
import hashlib
import re
import struct
from collections.abc import Iterator

from vold_py.errors import MediaError, UnsupportedError
from vold_py.images import decoders, ranges
from vold_py.images.checked import Checked, digest
from vold_py.images.containers import Files, Image, Member, incremental, text_of
from vold_py.images.data import (
    Data,
    Joined,
    Later,
    LimitError,
    Run,
    append,
    damaged,
    truncated,
)
from vold_py.images.packed import MAX_UNIT, Packed, Unit
from vold_py.images.protobuf import Message, fields
from vold_py.images.ranges import Range
from vold_py.images.spool import Spool
from vold_py.images.stream import Stream

MAX_MANIFEST = 64 << 20
MAX_PARTITION = 64 << 30
_HEADER = struct.Struct(">4sQQI")
_RAW = 0
_CODECS = {1: "bzip2", 8: "xz", 14: "zstd"}
_ZEROS = (6, 7)
_FROM_OLD = (2, 3, 4, 5, 9, 10, 11, 12, 13)


def holds(start: bytes) -> bool:
    return start.startswith(b"CrAU")


@contextlib.contextmanager
def _reading(origin: str) -> Iterator[None]:
    """Says whose manifest it was."""
    try:
        yield
    except MediaError as error:
        raise error if origin in str(error) else damaged(origin, str(error)) from None


def images(member: Member, files: Files, spool: Spool) -> list[Image]:
    data, origin = member.data.loaded(), member.origin
    if isinstance(data, Checked) and data.size > MAX_UNIT:
        data = data.data  # The operations' hashes say more than the CRC-32 of a zip.
    if data.size < _HEADER.size:
        raise truncated(origin)
    _, version, length, signature = _HEADER.unpack(data.head(_HEADER.size))
    if version != 2:
        raise UnsupportedError(f"{origin} is a payload of version {version}, and only 2 is known")
    if length > MAX_MANIFEST:
        raise LimitError(f"the manifest of {origin} is over the limit of {MAX_MANIFEST >> 20} MiB")
    start = _HEADER.size + length + signature
    if start > data.size:
        raise truncated(origin, "its manifest is not all there")
    metadata = data.read(0, _HEADER.size + length)
    if _promised_hash(member, files, len(metadata)) not in (b"", hashlib.sha256(metadata).digest()):
        raise damaged(origin, "its manifest has a wrong SHA-256")
    blobs = data.cut(start, data.size - start)
    with _reading(origin):
        manifest = Message(metadata[_HEADER.size :])
        updates = manifest.strings(13)
        if manifest.integer(12) and not manifest.integer(16):
            raise incremental(origin)
        found = [_image(each, manifest.integer(3, 4096), blobs, origin, spool) for each in updates]
        # A signed payload says where it ends. Otherwise the last operation does.
        if not (end := manifest.integer(4)) and updates:
            last = (Message(each) for each in reversed(Message(updates[-1]).strings(8)))
            end = next((op.integer(2) + op.integer(3) for op in last if op.integer(3)), 0)
    if end > blobs.size:
        raise truncated(origin, f"it has {data.size} bytes of at least {start + end}")
    return found


def _promised_hash(member: Member, files: Files, size: int) -> bytes:
    if member.name == "payload.bin" and (note := files.beside(member, "payload_properties.txt")):
        values = dict(re.findall(r"(\w+)=(\S+)", text_of(note)))
        promised = values.get("METADATA_HASH", "")
        if values.get("METADATA_SIZE") == str(size) and re.fullmatch(
            "[A-Za-z0-9+/]{43}=", promised
        ):
            return binascii.a2b_base64(promised)
    return b""


def _image(update: bytes, block_size: int, blobs: Data, payload: str, spool: Spool) -> Image:
    """Reads only as far as the operations, which are parsed when the partition is first read."""
    known: dict[int, bytes] = {}
    for number, value in fields(update):
        known[number] = value if isinstance(value, bytes) else b""
        if number == 8 and {1, 7} <= known.keys():
            break
    if Message(known.get(6, b"")).integer(1):
        raise incremental(payload)
    name, info = known.get(1, b"").decode(errors="replace"), Message(known.get(7, b""))
    size, sha256 = info.integer(1), info.string(2)
    if not name or 7 not in known or not 0 < block_size <= MAX_UNIT:
        raise MediaError(f"its manifest claims a partition {name!r} of {size} bytes")
    origin = f"{payload}/{name}"
    if size > MAX_PARTITION:
        raise LimitError(f"{origin} is over the limit of {MAX_PARTITION >> 30} GiB")

    def make() -> Data:
        with _reading(origin):
            message = Message(update)
            runs, written = _operations(message, block_size, blobs, origin, spool)
            if ranges.overlap(written) or any(end >= size + block_size for _, end in written):
                raise MediaError("its operations overlap, or reach past its end")
            image: Data = Joined(
                (run if run.end <= size else run.within(0, size) for run in runs), size
            )
            unwritten = ranges.outside((0, size), ranges.merged(written))
            if unwritten and (message.has(11) or message.has(15)):
                from vold_py.images.containers import verity

                image, unwritten = verity.completed(image, unwritten, message, block_size)
        if not unwritten:
            return image
        # Blocks that nothing writes are zeros, or a sign of a damaged manifest.
        return Checked(image, origin, "SHA-256", lambda: digest("sha256", image) == sha256, 0)

    return Image(name, payload, Later(make, [blobs], size), raw=True, sha256=sha256)


def _operations(
    update: Message, block_size: int, blobs: Data, origin: str, spool: Spool
) -> tuple[list[Run], list[Range]]:
    written: list[Range] = []
    filled: list[tuple[Unit, list[Range]]] = []
    for operation in update.strings(8):
        unit, targets = _operation(operation, block_size)
        offset, stored, _, kind, _ = unit
        written += targets
        if kind in _FROM_OLD:
            raise incremental(origin)
        if kind in _ZEROS and not stored:
            continue
        if kind != _RAW and kind not in _CODECS:
            raise MediaError(f"it has an operation of the unknown type {kind}")
        if offset + stored > blobs.size:
            raise truncated(origin)
        filled.append((unit, targets))
    small = [unit for unit, _ in filled if max(unit.size, unit.stored) <= MAX_UNIT]
    packed: Data = Packed(blobs, small, unpack, origin)
    runs: list[Run] = []
    position = 0
    for unit, targets in filled:
        if max(unit.size, unit.stored) <= MAX_UNIT:
            source, offset, position = packed, position, position + unit.size
        else:
            source, offset = _large(blobs, unit, origin, spool), 0
        for start, end in targets:
            # Operations in order make one run, however many they are.
            append(runs, Run(start, end - start, source, offset))
            offset += end - start
    return runs, written


def _operation(message: bytes, block_size: int) -> tuple[Unit, list[Range]]:
    """Without `Message`, which would take twice as long over thousands of these."""
    numbers = {1: 0, 2: 0, 3: 0}
    checksum, targets, size = b"", [], 0
    for number, value in fields(message):
        if isinstance(value, int):
            numbers[number] = value
        elif number == 8:
            checksum = value
        elif number == 6:
            extent = dict(fields(value))
            start, count = extent.get(1, 0), extent.get(2, 0)
            if not (isinstance(start, int) and isinstance(count, int)):
                raise MediaError("an extent in its manifest is not two numbers")
            targets.append((start * block_size, (start + count) * block_size))
            size += count * block_size
    return Unit(numbers[2], numbers[3], size, numbers[1], checksum), targets


def _large(blobs: Data, unit: Unit, origin: str, spool: Spool) -> Data:
    """An operation that is too big to keep in memory."""
    blob = blobs.cut(unit.offset, unit.stored)

    def holds() -> bool:
        return not unit.checksum or digest("sha256", blob) == unit.checksum

    checked = Checked(blob, origin, "operation's SHA-256", holds, 0)
    if unit.kind == _RAW:
        return checked
    origin = f"{origin}@{unit.offset}"
    decode = functools.partial(decoders.unpack, _CODECS[unit.kind], origin)
    return Stream(checked, decode, origin, spool, unit.size)


def unpack(stored: bytes, unit: Unit, origin: str) -> bytes:
    if unit.checksum and hashlib.sha256(stored).digest() != unit.checksum:
        raise damaged(origin, f"the operation at byte {unit.offset} has a wrong SHA-256")
    content = stored
    if unit.kind != _RAW:
        content = b""
        for chunk in decoders.unpack(_CODECS[unit.kind], origin, iter([stored]), unit.size + 1):
            content += chunk
            if len(content) > unit.size:
                break
    # A partition need not end on a block.
    if not 0 <= unit.size - len(content) < 4096:
        raise damaged(origin, f"the operation at byte {unit.offset} has a wrong length")
    return content.ljust(unit.size, b"\0")

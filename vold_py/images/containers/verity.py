"""The hash tree and error correction data that a payload leaves for the phone to compute."""

import functools
import hashlib
from collections.abc import Iterable

from vold_py.errors import MediaError
from vold_py.images import ranges
from vold_py.images.data import Data, Joined, Later, Memory, Run
from vold_py.images.protobuf import Message
from vold_py.images.ranges import Range

_DIGEST_ROOM = 32
"""SHA-1's 20 bytes are padded to it."""
_FIELD_POLYNOMIAL = 0x11D


def completed(
    image: Data, unwritten: list[Range], update: Message, block_size: int
) -> tuple[Data, list[Range]]:
    """The image with those of the two that no operation writes, and what is still unwritten."""

    def extent(number: int) -> Range:
        message = Message(update.string(number))
        start, end = message.integer(1), message.integer(1) + message.integer(2)
        if end * block_size > image.size:
            raise MediaError("its hash tree, or its error correction, reaches past its end")
        return start * block_size, end * block_size

    for source, target in ((10, 11), (14, 15)):
        (first, last), (start, end) = extent(source), extent(target)
        if start == end or ranges.outside((start, end), unwritten):
            continue
        covered = image.cut(first, last - first)
        if target == 11:
            algorithm = update.string(12).decode(errors="replace")
            made = _tree(covered, algorithm, update.string(13), block_size)
        else:
            made = _Parity(covered, update.integer(16, 2), block_size)
        if made.size > end - start:
            raise MediaError("its hash tree, or its error correction, does not fit its place")
        before, after = Run(0, start, image, 0), Run(end, image.size - end, image, end)
        image = Joined([before, Run(start, made.size, made, 0), after], image.size)
        unwritten = [part for gap in unwritten for part in ranges.outside(gap, [(start, end)])]
    return image, unwritten


def _tree(data: Data, algorithm: str, salt: bytes, block_size: int) -> Data:
    """As dm-verity reads it: the top level first."""
    if algorithm not in ("sha1", "sha256") or block_size < 512:
        raise MediaError(f"its hash tree is by {algorithm!r}, in blocks of {block_size} bytes")
    levels: list[Data] = []
    while data.size > block_size:
        data = _Level(data, algorithm, salt, block_size)
        levels.insert(0, data)
    runs, start = [], 0
    for level in levels:
        runs.append(Run(start, level.size, level, 0))
        start += level.size
    return Joined(runs, start)


class _Level(Data):
    """The digests of the blocks below. Each block of them is computed when it is first read."""

    def __init__(self, below: Data, algorithm: str, salt: bytes, block_size: int) -> None:
        self._below = below
        self._algorithm = algorithm
        self._salt = salt
        self._block_size = block_size
        self._reach = block_size // _DIGEST_ROOM * block_size
        self._blocks: dict[int, bytes] = {}
        self._flats: dict[bool, Data] = {}

    @property
    def size(self) -> int:
        return -(-self._below.size // self._reach) * self._block_size

    def read(self, offset: int, size: int) -> bytes:
        first, skip = divmod(offset, self._block_size)
        last = -(-min(offset + size, self.size) // self._block_size)
        return b"".join(map(self._block, range(first, last)))[skip : skip + size]

    def _block(self, index: int) -> bytes:
        if index not in self._blocks:
            content, step = self._below.read(index * self._reach, self._reach), self._block_size
            digests = (
                hashlib.new(self._algorithm, self._salt + content[at : at + step]).digest()
                for at in range(0, len(content), step)
            )
            padded = b"".join(each.ljust(_DIGEST_ROOM, b"\0") for each in digests)
            self._blocks[index] = padded.ljust(step, b"\0")
        return self._blocks[index]

    def flat(self, exact: bool) -> Data:
        """Always the same one, so that the level above shares what has been computed."""
        if exact not in self._flats:
            below = self._below.flat(exact)
            self._flats[exact] = _Level(below, self._algorithm, self._salt, self._block_size)
        return self._flats[exact]


class _Parity(Later):
    """Any byte of it takes a pass over the whole partition, and no mount has a use for one."""

    def __init__(self, data: Data, roots: int, block_size: int) -> None:
        if not 2 <= roots <= 24:
            raise MediaError(f"its error correction has {roots} roots")
        stripe = -(-data.size // ((255 - roots) * block_size)) * block_size
        super().__init__(
            lambda: Memory(_parity(data.flat(True), roots, stripe)), (), stripe * roots
        )

    def below(self) -> Iterable[Data]:
        return ()

    def flat(self, exact: bool) -> Data:
        return self.made() if exact else Joined([], self.size)


def _times(left: int, right: int) -> int:
    product = 0
    for bit in range(8):
        product ^= left if right >> bit & 1 else 0
        left = left << 1 ^ (_FIELD_POLYNOMIAL if left & 0x80 else 0)
    return product


def _parity(data: Data, roots: int, stripe: int) -> bytes:
    """Reed-Solomon, where a code word takes one byte from each stripe of the data.

    All the words are divided at once: each register is a number that is a stripe long.
    """
    generator, root = [1], 1
    for _ in range(roots):
        pairs = zip([*generator, 0], [0, *generator], strict=True)
        generator, root = [high ^ _times(low, root) for high, low in pairs], _times(root, 2)
    tables = [bytes(map(functools.partial(_times, each), range(256))) for each in generator[1:]]
    registers = [0] * roots
    for index in range(255 - roots):
        incoming = int.from_bytes(data.read(index * stripe, stripe), "little")
        feedback = (incoming ^ registers[0]).to_bytes(stripe, "little")
        registers = [
            register ^ int.from_bytes(feedback.translate(table), "little")
            for register, table in zip([*registers[1:], 0], tables, strict=True)
        ]
    parity = bytearray(stripe * roots)
    for index, register in enumerate(registers):
        parity[index::roots] = register.to_bytes(stripe, "little")
    return bytes(parity)

"""A block OTA: NAME.transfer.list says where the blocks of NAME.new.dat belong."""

import re
from collections.abc import Iterator

from vold_py.errors import FAILURES, MediaError
from vold_py.filesystems.superblocks import size_declared_in
from vold_py.images import ranges
from vold_py.images.containers import Files, Image, Member, incremental, text_of
from vold_py.images.data import MAX_SIZE, Data, Joined, Later, Run, broken, damaged, truncated
from vold_py.images.ranges import Range

_LIST, _BLOCKS = ".transfer.list", ".new.dat"
_BLOCK = 4096
_FROM_OLD = ("move", "bsdiff", "imgdiff", "stash", "free")
_COMMAND = re.compile(r"(new|zero|erase) +([0-9]{1,15}(?:,[0-9]{1,15})*)")


def images(files: Files) -> Iterator[Image]:
    for listing in [member for member in files if member.name.endswith(_LIST)]:
        name = files.take(listing).name.removesuffix(_LIST)
        blocks = files.beside(listing, name + _BLOCKS)
        blocks = blocks and files.take(blocks)
        try:
            new, size = parse(text_of(listing), listing.origin)
            if blocks:
                yield Image(name, blocks.origin, _image(blocks, listing, new, size))
            else:
                yield _lacking(name, _BLOCKS, listing)
        except FAILURES as error:
            yield Image(name, listing.origin, broken(error))
    for blocks in [member for member in files if member.name.endswith(_BLOCKS)]:
        yield _lacking(files.take(blocks).name.removesuffix(_BLOCKS), _LIST, blocks)


def _lacking(name: str, suffix: str, present: Member) -> Image:
    error = MediaError(f"{name}{suffix} is missing", hint=f"it belongs beside {present.origin}")
    return Image(name, present.origin, broken(error))


def parse(text: str, origin: str) -> tuple[list[Range], int]:
    """The ranges of bytes that are new, in the order in which they are stored, and the size."""
    lines = [line.strip() for line in text.splitlines() or [""]]
    if lines[0] not in ("1", "2", "3", "4"):
        raise damaged(origin, "its first line is not a version from 1 to 4")
    first = 2 if lines[0] == "1" else 4
    found: dict[str, list[Range]] = {"new": [], "zero": [], "erase": []}
    for number, line in enumerate(lines[first:], first + 1):
        if line.partition(" ")[0] in _FROM_OLD:
            raise incremental(origin)
        if not line:
            continue
        command = _COMMAND.fullmatch(line)
        count, *ends = map(int, command[2].split(",")) if command else (1,)
        pairs = [(a * _BLOCK, b * _BLOCK) for a, b in zip(ends[::2], ends[1::2], strict=False)]
        if not command or count != len(ends) or count % 2 or any(a > b for a, b in pairs):
            raise damaged(origin, f"line {number} is not a command with ranges of blocks")
        found[command[1]] += pairs
    size = max((end for each in found.values() for _, end in each), default=0)
    if not size:
        raise truncated(origin, "it has no commands")
    if size > MAX_SIZE or ranges.overlap(found["new"] + ranges.merged(found["zero"])):
        raise damaged(origin, "its ranges overlap, or are too large")
    return found["new"], size


def _image(blocks: Member, listing: Member, new: list[Range], size: int) -> Data:
    runs, offset = [], 0
    for start, end in new:
        runs.append(Run(start, end - start, blocks.data, offset))
        offset += end - start
    # Some lists leave out free blocks at the end, without which the filesystem would not mount.
    declared = size_declared_in(Joined(runs, size).head(2048)) or 0
    image = Joined(runs, declared if size < declared <= MAX_SIZE else size)

    def make() -> Data:
        stored = blocks.data.loaded().size
        if stored < offset:
            raise truncated(blocks.origin, f"it has {stored} bytes, and its list needs {offset}")
        if stored > offset:
            raise truncated(listing.origin, f"it places {offset} bytes of {stored}")
        return image

    return Later(make, [blocks.data, listing.data], image.size, image.head)

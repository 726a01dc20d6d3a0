"""Whether a gap in a sparse image is free space, or a piece that is missing.

The format cannot say: a first piece is a well-formed image whose end is "don't care". So the
filesystem inside is asked.
"""

import stat
from collections.abc import Iterable

from vold_py.errors import MediaError
from vold_py.filesystems import fat
from vold_py.filesystems.superblocks import F2FS_MAGIC, field, size_declared_in
from vold_py.images import ranges
from vold_py.images import super as super_image
from vold_py.images.containers import SNIFF, headers
from vold_py.images.data import Data, Joined, Run
from vold_py.images.ext import Ext
from vold_py.images.ranges import Range

EROFS_MAGIC = b"\xe2\xe1\xf5\xe0"
_ZERO_RUN = 64
_SIT_ROW = 74
_SEGMENT_BLOCKS = 512


def lacks_data(image: Data, gaps: list[Range], pieces: int) -> bool | None:
    """Whether what `image` holds has data in any of those ranges of bytes. None if unknown."""
    if super_image.holds(image.read(0, SNIFF)):
        return _in_super(image, gaps, pieces)
    if skip := headers.length_before_filesystem(image):
        return _in_part(Joined([Run(0, image.size - skip, image, skip)], image.size - skip), gaps)
    return _in_filesystem(image, gaps)


def ends_in_zeros(image: Data, stored: list[Run]) -> bool:
    """Whether an ext image is whole, though blocks that are in use lie past `stored`.

    They must be only reserved, or go on with the zeros that a file has turned to where `stored`
    ends. That counts only from a writer that stores no block of zeros.
    """
    if not (stored and (ext := Ext.of(image))):
        return False
    end = stored[-1].end
    first = end // ext.block_size
    excused: list[Range] = []
    for inode in map(ext.inode, ext.inodes()):
        written = list(ext.blocks_of(inode, reserved=False))
        if any(last > first for _, last in written) and not (
            stat.S_ISREG(field(inode, 0, 2))
            and any(start < first <= last for start, last in written)
            and not any(image.read(end - _ZERO_RUN, _ZERO_RUN))
            and not any(map(_has_zero_block, stored))
        ):
            return False
        excused += ext.blocks_of(inode)
    return not _in_ext(ext, [(end, image.size)], excused)


def _has_zero_block(run: Run) -> bool:
    chunks, zeros = run.data.cut(run.offset, run.size).stream(), bytes(4096)
    return any(each.startswith(zeros, at) for each in chunks for at in range(0, len(each), 4096))


def _in_part(part: Joined, gaps: list[Range]) -> bool | None:
    inside = [
        (run.start + max(start - run.offset, 0), run.start + min(end - run.offset, run.size))
        for run in part.runs
        for start, end in gaps
        if start < run.offset + run.size and end > run.offset
    ]
    return bool(inside) and _in_filesystem(part, ranges.merged(inside))


def _in_super(image: Data, gaps: list[Range], pieces: int) -> bool | None:
    try:
        layout = super_image.read_metadata(super_image.Named("", image), "").partitions
        here = [each for each in layout.values() if each and not any(p.device for p in each)]
        parts = [super_image.joined("", each, lambda _: image) for each in here]
    except MediaError:
        return None
    # lpmake can leave a partition unwritten, but not in what a vendor ships in pieces.
    starts = [run.offset for part in parts for run in part.runs[:1]]
    if pieces > 1 and any(not ranges.outside((at, at + (128 << 10)), gaps) for at in starts):
        return True
    found = {_in_part(part, gaps) for part in parts}
    return True if True in found else None if None in found else False


def _in_filesystem(image: Data, gaps: list[Range]) -> bool | None:
    start = image.read(0, 2048)
    if ext := Ext.of(image):
        return _in_ext(ext, gaps)
    if start[1024:1028] == F2FS_MAGIC:
        return _in_f2fs(image, start[1024:], gaps)
    if start[510:512] == b"\x55\xaa" and b"FAT" in (start[54:57], start[82:85]):
        return _in_fat(image, start, gaps)
    if start.startswith(b"hsqs") or start[1024:1028] == EROFS_MAGIC:  # They have no free space.
        return gaps[0][0] < (size_declared_in(start) or 0)
    return None


def _in_ext(ext: Ext, gaps: list[Range], zeros: Iterable[Range] = ()) -> bool:
    excused = ranges.merged([*ext.bookkeeping(), *zeros])
    size = ext.block_size
    blocks = [(-(-start // size), end // size) for start, end in gaps]
    for group in ext.groups:
        first, last = group.blocks
        near = [(max(start, first), min(end, last)) for start, end in blocks]
        doubtful = [each for whole in near for each in ranges.outside(whole, excused)]
        if not doubtful or (used := ext.used_blocks(group)) is None:
            continue
        if not used and group.free_blocks < last - first:
            return True  # Its bitmap is missing too.
        if any(used >> (start - first) & ((1 << (end - start)) - 1) for start, end in doubtful):
            return True
    return False


def _in_f2fs(image: Data, superblock: bytes, gaps: list[Range]) -> bool:
    """By the count of valid blocks in each segment. Both copies of the table must agree."""
    size = 1 << min(field(superblock, 16), 16)
    table, main = field(superblock, 80) * size, field(superblock, 92) * size
    copy = field(superblock, 56) // 2 * _SEGMENT_BLOCKS * size
    if any(start <= main and end == image.size for start, end in gaps):
        return True
    for segment in range(min(field(superblock, 68), image.size // (_SEGMENT_BLOCKS * size))):
        first = main + segment * _SEGMENT_BLOCKS * size
        present = ranges.outside((first, first + _SEGMENT_BLOCKS * size), gaps)
        if (room := ranges.length(present) // size) < _SEGMENT_BLOCKS:
            block, row = divmod(segment, size // _SIT_ROW)
            at = table + block * size + row * _SIT_ROW
            counts = [field(image.read(at + skip, 2), 0, 2) & 0x3FF for skip in (0, copy)]
            if counts[0] > room and (counts[1] > room or not any(image.read(table + copy, size))):
                return True
    return False


def _in_fat(image: Data, boot: bytes, gaps: list[Range]) -> bool:
    layout = fat.Layout(boot)
    first, cluster, bits = layout.heap, layout.cluster, layout.bits
    if not cluster:
        return False
    for start, end in gaps:
        low = max(-((first - start) // cluster), 0) + 2
        high = min((end - first) // cluster, layout.clusters, low + (1 << 22)) + 2
        at = -(-low * bits // 8)
        if low < high and image.read(layout.reserved + at, high * bits // 8 - at).strip(b"\0"):
            return True
    return False

"""Whether a version 1 copy was made from this image, or from another of the same size and time.

Nothing was recorded, and the copy may have been written to since, so the two are compared. A wrong
"no" would hide what its user wrote, and a wrong "yes" would show an old build: where nothing tells,
the answer says so.
"""

import enum
import os

from vold_py.errors import MediaError
from vold_py.filesystems.superblocks import EXT_MAGIC, F2FS_MAGIC, field
from vold_py.images import super as super_image
from vold_py.images.containers import SNIFF, disk, headers
from vold_py.images.data import STEP, Data, File
from vold_py.images.ext import Ext
from vold_py.kernel.birth import birth_ns

_NEVER_WRITTEN = ("erofs", "squashfs")
_REGULAR, _LINK = 0o10, 0o12


class Verdict(enum.IntEnum):
    SAME = 0
    UNSURE = 1
    OTHER = 2


def judge(image_path: str, image: Data, copy_path: str) -> Verdict:
    """`image` is what the file at `image_path` unpacks to."""
    born, written = birth_ns(copy_path), os.stat(copy_path).st_mtime_ns
    changed = max(os.stat(image_path).st_ctime_ns, os.lstat(image_path).st_ctime_ns)
    # Nobody can set a ctime. A copy that was moved here is older than its inode: no proof.
    untouched = born is not None and changed <= born <= written
    return _compare(image, File(copy_path), untouched)


def equal(one: Data, other: Data, start: int = 0, end: int | None = None) -> bool:
    end = max(one.size, other.size) if end is None else end
    steps = ((at, min(STEP, end - at)) for at in range(start, end, STEP))
    return all(one.read(*step) == other.read(*step) for step in steps)


def _compare(image: Data, copy: Data, untouched: bool) -> Verdict:
    """`untouched` says that the image has not changed since the copy was made."""
    ours, theirs = _parts(image), _parts(copy)
    if ours or theirs:
        if ours.keys() != theirs.keys():
            return Verdict.SAME if untouched and not (ours and theirs) else Verdict.OTHER
        return max(_compare(ours[key], theirs[key], untouched) for key in ours)
    (kind, identity), (copy_kind, copy_identity) = _identity(image), _identity(copy)
    if kind == "blank" or equal(image, copy):
        return Verdict.SAME
    if not copy_kind:  # It may have been encrypted in place.
        return Verdict.SAME if untouched else Verdict.UNSURE
    if copy_kind in _NEVER_WRITTEN:
        return Verdict.OTHER
    if (kind, identity) != (copy_kind, copy_identity):
        # Formatted again by its user, or another build. Only ext says when it was made.
        later = kind != "ext" or copy_kind != "ext" or _made(copy) >= _made(image)
        return Verdict.SAME if untouched and later else Verdict.OTHER
    # A reproducible build has the identity of the last. Any writer would have left its mark.
    marked = _state(image, kind) != _state(copy, kind)
    if untouched and marked:
        return Verdict.SAME
    if (old := Ext.of(image)) and (new := Ext.of(copy)):
        is_other = _has_other_files(old, new) or not (marked or untouched)
        return Verdict.OTHER if is_other else Verdict.SAME
    if untouched:
        return Verdict.SAME
    return Verdict.UNSURE if marked or kind == "fat" else Verdict.OTHER


def _parts(data: Data) -> dict[object, Data]:
    """The partitions of a super image or a disk, each by its name and place."""
    start = data.head(SNIFF)
    try:
        if super_image.holds(start):
            layout = super_image.read_metadata(super_image.Named("", data), "").partitions
            return {
                (name, *pieces): super_image.joined(name, pieces, lambda _: data)
                for name, pieces in layout.items()
                if pieces and not any(piece.device for piece in pieces)
            }
        if disk.holds(start):
            rows = [row for row in disk.rows(data, "") if row.start + row.size <= data.size]
            return {row: data.cut(row.start, row.size) for row in rows}
    except MediaError:
        return {}
    skip = headers.length_before_filesystem(data)
    return {skip: data.cut(skip, data.size - skip)} if skip else {}


def _identity(data: Data) -> tuple[str, bytes]:
    """The kind of filesystem, and what mkfs chose at random."""
    start = data.head(STEP)
    if start[1080:1082] == EXT_MAGIC:
        return "ext", start[1128:1144] + start[1260:1276] + start[1288:1292]
    if start[1024:1028] == F2FS_MAGIC:
        return "f2fs", start[1132:1148]
    if start[1024:1028] == b"\xe2\xe1\xf5\xe0":
        return "erofs", b""
    if start.startswith(b"hsqs"):
        return "squashfs", b""
    for name_at, serial_at in ((54, 39), (82, 67), (5, 100)):
        if start.startswith(b"FAT", name_at):
            return "fat", start[serial_at : serial_at + 4]
    return "" if start.strip(b"\0\xff") else "blank", b""


def _made(ext: Data) -> int:
    return field(ext.read(1024, 1024), 264)


def _state(data: Data, kind: str) -> bytes:
    """What a writable mount changes: ext's count and times of mounts, or f2fs's checkpoints."""
    raw = data.read(1024, 1024)
    if kind == "f2fs":
        size = 1 << min(field(raw, 16), 16)
        return b"".join(data.read((field(raw, 76) + skip) * size, 8) for skip in (0, 512))
    return raw[44:54] + raw[376:384] if kind == "ext" else b""


def _has_other_files(image: Ext, copy: Ext) -> bool:
    """Whether a file differs that nobody has changed: any change moves its ctime."""
    for number in image.inodes():
        ours, theirs = image.inode(number), copy.inode(number)
        if field(ours, 0, 2) >> 12 not in (_REGULAR, _LINK):
            continue
        if not any(theirs[:16]):
            return True  # A deleted file would have left its times.
        if (ours[12:16], ours[132:136]) != (theirs[12:16], theirs[132:136]):
            continue
        # Mode, owner and size; then the target of a short link, or the blocks.
        if ours[:8] != theirs[:8]:
            return True
        blocks = list(image.blocks_of(ours))
        if not blocks and ours[40:100] != theirs[40:100]:
            return True
        if blocks == list(copy.blocks_of(theirs)):
            for start, end in blocks:
                if not equal(
                    image.data, copy.data, start * image.block_size, end * image.block_size
                ):
                    return True
    return False

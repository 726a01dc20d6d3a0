"""What the kernel says is mounted, swapped on and supported."""

import functools
import os
import re
from typing import NamedTuple

MOUNTINFO = "/proc/self/mountinfo"
_ESCAPE = re.compile(rb"\\([0-3][0-7]{2})")


class Mount(NamedTuple):
    id: int
    parent_id: int
    dev: int
    """st_dev of its files. Not a block device's number for btrfs, or FUSE without `fuseblk`."""
    root: str
    """The directory of the filesystem that is mounted: `/` unless this is a bind."""
    mount_point: str
    options: tuple[str, ...]
    propagation: tuple[str, ...]
    fs_type: str
    source: str
    super_options: tuple[str, ...]

    @property
    def read_only(self) -> bool:
        """An ext4 that has stopped writing after an error may be marked `emergency_ro` instead."""
        return "ro" in self.options or not {"ro", "emergency_ro"}.isdisjoint(self.super_options)

    @property
    def shared(self) -> bool:
        return any(tag.startswith("shared:") for tag in self.propagation)


def _text(field: bytes) -> str:
    if b"\\" in field:
        field = _ESCAPE.sub(lambda match: bytes([int(match[1], 8)]), field)
    return os.fsdecode(field)


def _words(field: bytes) -> tuple[str, ...]:
    return tuple(_text(field).split(","))


@functools.lru_cache(512)  # With many cards, each reads a table that has hardly changed.
def _parse_line(line: bytes) -> Mount:
    fields = line.split(b" ")
    dash = fields.index(b"-", 6)
    major, minor = fields[2].split(b":")
    return Mount(
        id=int(fields[0]),
        parent_id=int(fields[1]),
        dev=os.makedev(int(major), int(minor)),
        root=_text(fields[3]),
        mount_point=_text(fields[4]),
        options=_words(fields[5]),
        propagation=tuple(map(_text, fields[6:dash])),
        fs_type=_text(fields[dash + 1]),
        source=_text(fields[dash + 2]),
        super_options=_words(fields[dash + 3]),
    )


def parse_mountinfo(data: bytes) -> list[Mount]:
    return [_parse_line(line) for line in data.split(b"\n") if line]


def read_mounts() -> list[Mount]:
    with open(MOUNTINFO, "rb") as file:
        return parse_mountinfo(file.read())


def read_mount_points() -> set[str]:
    """Much quicker than `read_mounts`."""
    with open(MOUNTINFO, "rb", buffering=0) as file:
        return {_text(line.split(b" ", 5)[4]) for line in file.readall().split(b"\n") if line}


def is_within(path: str, directory: str) -> bool:
    """By whole components: /mnt/sd2 is not within /mnt/sd."""
    return path == directory or path.startswith(directory.rstrip("/") + "/")


def mount_holding(path: str, mounts: list[Mount]) -> Mount | None:
    """The mount that a lookup of `path` ends in, passing over those that others hide."""
    above = [m for m in mounts if path.startswith(m.mount_point) and is_within(path, m.mount_point)]
    ids = {mount.id for mount in above}
    current = None
    below = [m for m in above if m.parent_id not in ids or m.parent_id == m.id]
    while below:
        current = min(below, key=lambda mount: len(mount.mount_point))
        below = [m for m in above if m.parent_id == current.id and m is not current]
    return current


def mount_at(path: str, mounts: list[Mount]) -> Mount | None:
    """The visible mount whose mount point is exactly `path`."""
    mount = mount_holding(path, mounts)
    return mount if mount and mount.mount_point == path else None


def read_swaps() -> list[str]:
    try:
        with open("/proc/swaps", "rb") as file:
            return [_text(line.split()[0]) for line in file.readlines()[1:]]
    except FileNotFoundError:
        return []


def kernel_filesystems() -> dict[str, bool]:
    """Each driver that is loaded now, and whether it needs a block device."""
    with open("/proc/filesystems") as file:
        return {line.split()[-1]: not line.startswith("nodev") for line in file}

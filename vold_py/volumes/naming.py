"""Which lines serve a disk, and the label and paths that each of its volumes gets."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from vold_py.fstab.model import AUTO, Entry

SECURE_AREA = "/mnt/secure"
STAGING = f"{SECURE_AREA}/staging"
ASEC = f"{SECURE_AREA}/asec"
NODES = "/dev/block/vold"
_EMMC_BOOT_AREA = re.compile(r"/mmcblk\d+(boot\d+|rpmb)$")
"""The kernel shows these as disks, so a pattern for a card slot would match a boot loader."""


class Spec(NamedTuple):
    """Paths are as inside the root."""

    label: str
    mount_point: str
    asec: str
    entry: Entry
    partition: int
    """AUTO for the first that mounts, 0 for the whole disk."""


def base_mount_point(entry: Entry) -> str:
    return entry.place if entry.mount_point.startswith("/") else f"/mnt/{entry.label}"


def spec_for(entry: Entry, first_label: str, ordinal: int = 1, suffix: str = "") -> Spec:
    """`ordinal` counts the disks on the line; `first_label` is the table's first volume."""
    tail = (f"-{ordinal}" if ordinal > 1 else "") + suffix
    label = f"{entry.label}{tail}"
    asec = ASEC if label == first_label else f"{ASEC}.{label}"
    partition = AUTO if entry.partnum is None else entry.partnum
    return Spec(label, base_mount_point(entry) + tail, asec, entry, partition)


def specs_for(entry: Entry, first_label: str, ordinal: int, data: Sequence[int]) -> list[Spec]:
    """One volume, or with `all` one for each of the data partitions' numbers."""
    if not (entry.all_partitions and data):
        return [spec_for(entry, first_label, ordinal)]
    return [
        spec_for(entry, first_label, ordinal, f"-p{number}" if index else "")._replace(
            partition=number
        )
        for index, number in enumerate(data)
    ]


def ordinal_of(base: str, mount_point: str) -> int | None:
    """Which disk of the line with mount point `base` a mount belongs to, if any."""
    match = re.fullmatch(rf"{re.escape(base)}(?:-([1-9]\d*))?(?:-p\d+)?", mount_point)
    return int(match[1] or 1) if match else None


def lines_for(lines: Sequence[Entry], devpath: str) -> list[Entry]:
    """The first line that matches. Lines that each name a different partition share the disk."""
    chosen: list[Entry] = []
    for line in () if _EMMC_BOOT_AREA.search(devpath) else lines:
        if line.matches(devpath):
            numbers = [each.partnum or 0 for each in (*chosen, line)]
            distinct = min(numbers) > 0 and len(set(numbers)) == len(numbers)
            if not chosen or (distinct and all(line.label != each.label for each in chosen)):
                chosen.append(line)
    return chosen

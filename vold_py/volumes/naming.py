"""The label and the paths that a volume gets, as text. Nothing here does I/O."""

import os
import re
from typing import NamedTuple

from vold_py.devices.probe import Identity
from vold_py.fstab.model import AUTO, PLACEHOLDER, Entry, normal_path

SECURE_AREA = "/mnt/secure"
STAGING = f"{SECURE_AREA}/staging"
ASEC = f"{SECURE_AREA}/asec"
NODES = "/dev/block/vold"
DISC_TAIL = "-cd"
_LONGEST_NAME = 96
"""In bytes. Two of these and a number still make a legal file name."""


class Spec(NamedTuple):
    """Paths are as inside the root."""

    label: str
    mount_point: str
    asec: str
    entry: Entry
    partition: int
    """AUTO for the first that mounts, 0 for the whole disk."""
    excluded: frozenset[int] = frozenset()
    """Partitions that AUTO leaves to other lines."""


def placed(line: Entry, auto_dir: str) -> Entry:
    """The line with an absolute mount point, as all else in this package expects it."""
    absolute = line.mount_point.startswith("/")
    path = line.mount_point if absolute else f"{auto_dir}/{line.label}"
    return line._replace(mount_point=normal_path(path))


def for_disc_drive(line: Entry, devpath: str) -> Entry:
    """Modems and some sticks show a CD drive, which must not take the name meant for sticks."""
    as_a_disk = f"{os.path.dirname(devpath)}/sda"
    for_discs = line.is_choosy or line.fs_type in ("iso9660", "udf")
    if for_discs or "*" not in line.source or not line.matches(as_a_disk):
        return line
    place = line.mount_point if line.is_template else line.mount_point + DISC_TAIL
    return line._replace(label=f"{line.label}{DISC_TAIL}", mount_point=place)


def tail_of(ordinal: int) -> str:
    return f"-{ordinal}" if ordinal > 1 else ""


def spec_for(line: Entry, first_label: str, tail: str = "") -> Spec:
    """`first_label` is the table's first volume."""
    label = f"{line.label}{tail}"
    asec = ASEC if label == first_label else f"{ASEC}.{label}"
    partition = AUTO if line.partnum is None else line.partnum
    return Spec(label, line.mount_point + tail, asec, line, partition)


def ordinal_of(base: str, name: str) -> int | None:
    """Which disk of the line with the mount point or label `base` a name belongs to, if any."""
    match = re.fullmatch(rf"{re.escape(base)}(?:-([1-9]\d{{0,8}}))?(?:-p\d+)?", name)
    return int(match[1] or 1) if match else None


def safe_name(text: str) -> str:
    """One path component, and one word on the socket and in a shell, from any text."""
    name = ""
    for char in text:
        if "\udc80" <= char <= "\udcff":  # A label in some code page: two must not look alike.
            char = f"%{ord(char) - 0xDC00:02X}"
        elif not (char.isalnum() or char in "._-+@" or (char > "\x7f" and char.isprintable())):
            char = "_"
        if len((name + char).encode()) > _LONGEST_NAME:
            break
        name += char
    return re.sub(r"^[.-]", "_", name)


def filled(line: Entry, identity: Identity | None) -> tuple[str, str, str]:
    """A template's fixed directory, the component that the card names, and the rest of the path."""
    uuid, label = (identity.uuid, identity.label) if identity else ("", "")
    values = {"label": label or uuid or line.label, "uuid": uuid or label or line.label}
    parts = line.mount_point.split("/")
    first = next(index for index, part in enumerate(parts) if PLACEHOLDER.search(part))
    name, *rest = (
        PLACEHOLDER.sub(lambda match: safe_name(values[match[1]] or ""), part)
        for part in parts[first:]
    )
    return "/".join(parts[:first]), name, "".join(f"/{part}" for part in rest)

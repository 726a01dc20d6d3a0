"""Which lines serve a disk, and which of its partitions each gets. Nothing here does I/O."""

import fnmatch
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from vold_py.devices.probe import Identity
from vold_py.fstab.model import AUTO, Entry

_EMMC_BOOT_AREA = re.compile(r"/mmcblk\d+(boot\d+|rpmb)$")
"""The kernel shows these as disks, so a pattern for a card slot would match a boot loader."""

Identities = Mapping[int, Identity | None]
"""By partition number; 0 is the whole disk."""


class Share(NamedTuple):
    line: Entry
    partitions: list[int]
    """One volume for each. AUTO is the first that mounts."""
    excluded: frozenset[int] = frozenset()
    """The partitions that earlier lines took."""


def lines_for(lines: Sequence[Entry], devpath: str) -> list[Entry]:
    if _EMMC_BOOT_AREA.search(devpath):
        return []
    return [line for line in lines if line.matches(devpath)]


def needs_identity(line: Entry) -> bool:
    return line.is_choosy or line.is_template


def takes(line: Entry, identity: Identity | None) -> bool:
    """FAT keeps its label in capitals, and programs differ over a UUID's, so case is ignored."""
    if identity is None:
        return False
    if line.has("fs_label") and not (
        identity.label and _fits(identity.label, line.text("fs_label"))
    ):
        return False
    uuid = identity.uuid.lower()
    return not line.has("fs_uuid") or (bool(uuid) and uuid == line.text("fs_uuid").lower())


def _fits(label: str, pattern: str) -> bool:
    return label == pattern or bool(re.match(fnmatch.translate(pattern), label, re.IGNORECASE))


def divide(
    lines: Sequence[Entry], data: Sequence[int], identities: Identities, *, every: bool = False
) -> list[Share]:
    """Each line in turn takes what is left. `every` makes `auto` stand for `all`.

    A line with `fs_label` or `fs_uuid` leaves the rest of the disk to later lines. Of the others,
    the first takes the disk, but those that each name a different partition share it.
    """
    shares: list[Share] = []
    taken: set[int] = set()
    numbered = False
    for line in lines:
        number = AUTO if line.partnum is None else line.partnum
        if any(share.line.label == line.label for share in shares) or 0 in taken:
            continue
        left = [n for n in (data if number == AUTO else [number]) if n not in taken]
        if (taken and not left) or (taken and number == 0):
            continue
        several = number == AUTO and (every or line.all_partitions)
        if line.is_choosy:
            left = [n for n in left if takes(line, identities.get(n))]
            left = left if several else left[:1]
        elif number <= 0 and numbered:
            continue
        elif number <= 0:
            chosen = left if several or number == 0 else _first_named(line, left, identities)
            return [*shares, Share(line, chosen or [AUTO], frozenset(taken))]
        else:
            numbered = True
        if left:
            shares.append(Share(line, left))
            taken.update(left)
    return shares


def _first_named(line: Entry, numbers: list[int], identities: Identities) -> list[int]:
    """A path that is made from a filesystem's name cannot pass to the next partition."""
    if not line.is_template:
        return []
    usable = ("filesystem", "crypto")
    return [n for n in numbers if (found := identities.get(n)) and found.usage in usable][:1]

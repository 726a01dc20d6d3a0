"""Which disk has which name. A disk keeps its labels and its paths for as long as it stays.

A card chooses its own label, so a path made from one is never allowed to cover anything.
"""

import itertools
import os
from collections.abc import Collection, Sequence

from vold_py.devices.probe import Identity
from vold_py.fstab.model import Entry
from vold_py.kernel.mountinfo import is_within
from vold_py.kernel.paths import Root, link_target
from vold_py.kernel.syscalls import is_mount_point
from vold_py.volumes import naming
from vold_py.volumes.naming import Spec
from vold_py.volumes.selection import Identities, Share

_RESERVED = (naming.SECURE_AREA, naming.NODES, "/mnt/asec", "/mnt/obb")


class Seating:
    def __init__(self, root: Root) -> None:
        self._root = root
        self.lines: Sequence[Entry] = ()
        self._seats: dict[tuple[str, int], str] = {}
        """The DEVPATH of the disk that is the Nth on the line with a label."""
        self._places: dict[str, tuple[str, int]] = {}
        """The disk and partition that have a host's path which no seat accounts for."""

    def spec_for(self, line: Entry, tail: str = "") -> Spec:
        return naming.spec_for(line, (self.lines[0].label or "") if self.lines else "", tail)

    def inherit(
        self, lines: Sequence[Entry], owner: tuple[str, int], path: str, label: str
    ) -> None:
        """An earlier daemon mounted this partition at `path`, as `label` if that is known."""
        self._places[path] = owner
        for line in lines:
            ordinal = naming.ordinal_of(self._root.resolve(line.mount_point), path)
            if ordinal := ordinal or naming.ordinal_of(line.label or "", label):
                self._seats.setdefault((line.label or "", ordinal), owner[0])

    def assign(self, devpath: str, shares: Sequence[Share], identities: Identities) -> list[Spec]:
        specs = []
        for line, partitions, excluded in shares:
            seat = naming.tail_of(self._seat(line, devpath))
            for index, number in enumerate(partitions):
                spec = self.spec_for(line, f"{seat}-p{number}" if index else seat)
                if line.is_template:
                    place = self._place(line, (devpath, number), identities.get(number))
                    spec = spec._replace(mount_point=place)
                specs.append(spec._replace(partition=number, excluded=excluded))
        return specs

    def release(self, devpath: str, keep: Collection[Spec] = ()) -> None:
        """Free all of a disk's names but those in `keep`."""
        labels = {spec.entry.label for spec in keep}
        paths = {self._root.resolve(spec.mount_point) for spec in keep}
        self._seats = {
            seat: disk for seat, disk in self._seats.items() if disk != devpath or seat[0] in labels
        }
        self._places = {
            path: owner
            for path, owner in self._places.items()
            if owner[0] != devpath or path in paths
        }

    def _seat(self, line: Entry, devpath: str) -> int:
        label = line.label or ""
        for (seated, ordinal), each in self._seats.items():
            if (seated, each) == (label, devpath):
                return ordinal
        named = {each.label for each in self.lines} - {label}

        def is_free(ordinal: int) -> bool:
            if (label, ordinal) in self._seats or f"{label}-{ordinal}" in named:
                return False
            if not self._places:
                return True
            path = self._root.resolve(line.mount_point + naming.tail_of(ordinal))
            return self._places.get(path, (devpath,))[0] == devpath

        ordinal = next(filter(is_free, itertools.count(1)))
        self._seats[label, ordinal] = devpath
        return ordinal

    def _place(self, line: Entry, owner: tuple[str, int], identity: Identity | None) -> str:
        folder, name, rest = naming.filled(line, identity)
        top = self._root.resolve(folder)
        while self._is_reserved(os.path.join(top, name)):
            name = f"_{name}"
        for path, holder in self._places.items():
            if holder == owner and is_within(path, top):
                held, _, below = os.path.relpath(path, top).partition("/")
                if naming.ordinal_of(name, held) and below == rest[1:]:
                    return f"{folder}/{held}{rest}"
        names = (name + naming.tail_of(ordinal) for ordinal in itertools.count(1))
        name = next(each for each in names if self._is_vacant(os.path.join(top, each), rest))
        self._places[os.path.join(top, name) + rest] = owner
        return f"{folder}/{name}{rest}"

    def _is_reserved(self, path: str) -> bool:
        """Whether another line, or the daemon itself, may come to need it."""
        fixed = [line.mount_point for line in self.lines if not line.is_template]
        others = [*fixed, *(each + naming.DISC_TAIL for each in fixed), *_RESERVED]
        others += [naming.filled(line, None)[0] for line in self.lines if line.is_template]
        return any(
            is_within(other, path) or naming.ordinal_of(other, path)
            for other in map(self._root.resolve, others)
        )

    def _is_vacant(self, path: str, rest: str) -> bool:
        """Whether nothing is there but, at most, the directories of this very mount point."""
        if self._is_reserved(path) or any(is_within(each, path) for each in self._places):
            return False
        for child in (*rest.split("/")[1:], ""):
            if link_target(path) or is_mount_point(path):
                return False
            try:
                if set(os.listdir(path)) - {child}:
                    return False
            except OSError:
                return not os.path.lexists(path)
            path = f"{path}/{child}"
        return True

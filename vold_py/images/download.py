"""A firmware download, a file or a folder, as named partitions. It needs no privileges."""

import contextlib
import os
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from vold_py.errors import FAILURES, MediaError, UsageError, describe
from vold_py.filesystems.superblocks import size_declared_in
from vold_py.images import packed
from vold_py.images.candidates import agreed
from vold_py.images.containers import Image
from vold_py.images.data import Data, File, Later, truncated
from vold_py.images.scan import Scan
from vold_py.images.spool import Progress, Spool, TemporarySpool, silent

_PROBED = 128 << 10


class Partition(NamedTuple):
    """One that is damaged or ambiguous is listed all the same, and raises when it is used."""

    name: str
    """Safe as one component of a path."""
    origin: str
    data: Data
    sha256: bytes = b""
    """Of the whole, if its container gives one."""
    tags: Mapping[str, str] = {}
    """PARTLABEL and PARTUUID, if it lies in a dump."""

    @property
    def size(self) -> int:
        return self.data.size

    def read(self, offset: int, size: int) -> bytes:
        return self.data.read(offset, size)

    def require_whole(self) -> None:
        """A raw file has only its filesystem to say how long it should be."""
        if isinstance(self.data, File):
            declared = size_declared_in(self.data.head(2048)) or 0
            if self.size < declared:
                why = f"it has {self.size} bytes of its filesystem's {declared}"
                raise truncated(self.origin, why)

    def identify(self) -> dict[str, str]:
        """libblkid's tags (TYPE, LABEL, UUID...), from its first bytes. Empty if it has none."""
        from vold_py.kernel import blkid

        with open(os.memfd_create("probe"), "wb", buffering=0) as probe:
            probe.write(self.data.head(_PROBED))
            probe.truncate(max(self.size, _PROBED) if self.data.at_random else 1 << 32)
            return blkid.identify(f"/proc/self/fd/{probe.fileno()}") or {}


class Download(contextlib.ExitStack):
    """Raises the cause if nothing in `source` can be used.

    `spool` is where streams are unpacked. Without it, they go to temporary files.
    """

    def __init__(
        self,
        source: str,
        spool: str | Spool | None = None,
        progress: Progress = silent,
    ) -> None:
        super().__init__()
        self.source = os.path.abspath(source)
        if isinstance(spool, Spool):
            self.spool = spool.anew()
        else:
            self.spool = Spool(lambda: spool, progress) if spool else TemporarySpool(self, progress)
        self.callback(packed.forget)
        try:
            self._take(Scan(self.source, self.spool))
        except BaseException:
            self.close()
            raise

    def _take(self, scan: Scan) -> None:
        self.files = scan.files
        self.paths = scan.paths
        self.problems = list(dict.fromkeys(map(describe, scan.problems)))
        self.warnings = list(dict.fromkeys(scan.warnings))
        images = [image for image in scan.images if not _is_empty(image)]
        # An image of its own comes before the same partition in a super image.
        own = {image.name for image in images}
        inside = [each for each in scan.logical if not _is_empty(each) and each.name not in own]
        self.partitions = _by_name((image.name, image) for image in [*images, *inside])
        self.empty = {_safe(image.name) for image in (*scan.images, *scan.logical)}
        self.empty -= self.partitions.keys()
        self._others = _by_name((alias, image) for image in images for alias in image.aliases)
        self._others |= _by_name((image.name, image) for image in scan.wholes)
        failures = [_failure(partition) for partition in self.partitions.values()]
        if not all(failures):
            return
        if cause := next(iter([*scan.problems, *failures]), None):
            raise cause
        if self.warnings:
            raise MediaError(f"no partition image was found: {self.warnings[0]}")
        raise NoImagesError(
            f"no partition image was found in {self.source}",
            hint="is it a firmware download? docs/containers.md lists the kinds that open",
        )

    def find(self, name: str, suffix: str = "", current: str | None = None) -> Partition | None:
        """For the slot with that suffix, when the slot in use is `current` (by default, the same).

        A download has the images of one slot without their suffix. Motorola's has those of slot a
        so, beside some of slot b, and a Pixel's has system_other for the slot that is not in use.
        """
        if found := self._named(name + suffix):
            return found
        has_b = self._named(f"{name}_b")
        if suffix == "_a" and has_b:
            return self._named(name)
        if suffix and current in (None, suffix) and not (has_b or self._named(f"{name}_a")):
            return self._named(name)
        return self._named(f"{name}_other") if suffix and current not in (None, suffix) else None

    def _named(self, name: str) -> Partition | None:
        for known in (self.partitions, self._others):
            if name in known:
                return known[name]
        # Samsung's tables say SYSTEM for system.img.
        return next((p for key, p in self.partitions.items() if key.lower() == name.lower()), None)


class NoImagesError(UsageError):
    """Nothing is wrong with what is there, but none of it is firmware."""


def _safe(name: str) -> str:
    return re.sub(r"[^\w.+@ -]|^[.-]|^$", "_", name).encode()[:120].decode(errors="ignore")


def _by_name(named: Iterable[tuple[str, Image]]) -> dict[str, Partition]:
    groups: dict[str, list[Image]] = {}
    for name, image in named:
        groups.setdefault(_safe(name), []).append(image)
    partitions = {}
    for name, group in sorted(groups.items()):
        first = group[0]
        data = agreed(name, [(image.origin, image.data) for image in group])
        partitions[name] = Partition(name, first.origin, data, first.sha256, first.tags)
    return partitions


def _is_empty(image: Image) -> bool:
    try:
        return not (image.data.size if image.raw else image.data.head(1))
    except FAILURES:
        return False


def _failure(partition: Partition) -> Exception | None:
    """What the scan has found wrong with it already."""
    return partition.data.failure if isinstance(partition.data, Later) else None

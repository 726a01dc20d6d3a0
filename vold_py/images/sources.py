"""From a line's first field to the bytes that it means. With --images, never the host's disks."""

import contextlib
import errno
import functools
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping

from vold_py.devices import flash, mapper, nodes, sysfs
from vold_py.devices.span import Span
from vold_py.errors import FAILURES, UnsupportedError, UsageError, VoldError
from vold_py.fstab.model import Entry
from vold_py.images import sparse
from vold_py.kernel import blkid

Progress = Callable[[str, float | None], None]
"""Names an activity and how far it is: None if that is unknown, 1 when it has ended."""

_TAGS = ("LABEL", "UUID", "PARTLABEL", "PARTUUID")
_FTL_PARTITIONS = (("system", "system"), ("data", "userdata"), ("cache", "cache"))


class MissingError(VoldError):
    """It is not there, though it may yet come."""

    default_errno = errno.ENOENT


class Patience:
    """One deadline for every line of a run, so that their waits overlap."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.deadline = time.monotonic() + seconds


def slot_suffix(entry: Entry, properties: Mapping[str, str]) -> str:
    if not (entry.has("slotselect") or entry.has("slotselect_other")):
        return ""
    suffix = properties.get("ro.boot.slot_suffix", "")
    if suffix not in ("_a", "_b"):
        hint = "choose one with --prop ro.boot.slot_suffix=_a"
        raise UsageError("slotselect needs to know the slot, _a or _b", hint=hint)
    return suffix if entry.has("slotselect") else {"_a": "_b", "_b": "_a"}[suffix]


class Sources(contextlib.ExitStack):
    """Spans stay valid until this is closed. Several threads may share it.

    Without `unpack`, nothing is written, and a sparse image counts only if it has a raw copy.
    """

    def __init__(
        self,
        images: str | None,
        properties: Mapping[str, str],
        progress: Progress = lambda activity, fraction: None,
        *,
        unpack: bool = True,
    ) -> None:
        super().__init__()
        self._images = images
        self._properties = properties
        self._progress = progress
        self._unpack = unpack
        self._lock = threading.Lock()

    def wait_for(self, entry: Entry, patience: Patience, warnings: list[str]) -> Span:
        """As `find`, trying for as long as there is patience if the line says `wait`."""
        pause = 0.1 if entry.source.partition("=")[0] in _TAGS else 0.01
        while True:
            try:
                return self.find(entry, warnings)
            except MissingError as error:
                if not entry.has("wait"):
                    raise
                remaining = patience.deadline - time.monotonic()
                if remaining <= 0:
                    waited = f"timed out after waiting {patience.seconds:g} s"
                    raise MissingError(f"{waited}: {error}") from None
                time.sleep(min(pause, remaining))

    def find(self, entry: Entry, warnings: list[str] | None = None) -> Span:
        suffix = slot_suffix(entry, self._properties)
        source = entry.source
        tag, _, value = source.partition("=")
        if tag in _TAGS:
            return self._tagged(tag, value.strip('"') + suffix)
        if entry.has("logical") and not source.startswith("/"):
            return self._logical(source, suffix, [] if warnings is None else warnings)
        if self._images is None and source.startswith("mtd@"):
            return self._mtdblock(source[4:])
        try:
            return self.named(source, suffix)
        except MissingError:
            if self._images is None and entry.fs_type == "ext4" and "ftl" in source:
                _explain_ftl(entry)
            raise

    def named(self, source: str, suffix: str = "") -> Span:
        """A device path, or with --images the image that stands for it."""
        path = self.path_of(source, suffix)
        name = os.path.basename(source) + suffix
        if sparse.is_sparse(path):
            path = self._raw(path)
        try:
            span = Span.of(path, name)
        except OSError as error:
            if error.errno not in (errno.ENXIO, errno.ENOMEDIUM, errno.ENOENT):
                raise
            raise MissingError(f"{path} has no device behind it") from None
        if not span.size:
            raise MissingError(f"{path} is empty", hint="attach or fill it, or `truncate -s` it")
        return span

    def path_of(self, source: str, suffix: str = "") -> str:
        """Opens nothing, so that a dry run can ask."""
        images = self._images
        if images is None:
            for path in (source + suffix, f"/dev/block/{source}{suffix}"):
                if path.startswith("/") and os.path.exists(path):
                    return path
            hint = "--images DIR takes partitions from a folder of images"
            raise MissingError(f"{source}{suffix} does not exist", hint=hint)
        base = os.path.basename(source)

        def present(name: str) -> str | None:
            paths = (os.path.join(images, each) for each in (f"{name}.img", name))
            return next((p for p in paths if os.path.exists(p) and not os.path.isdir(p)), None)

        # MediaTek writes emmc@NAME and mtd@NAME.
        for name in dict.fromkeys((base, base.rpartition("@")[2])):
            found = present(name + suffix)
            # A stock firmware folder has the images of one slot, without their suffix.
            current = suffix and suffix == self._properties.get("ro.boot.slot_suffix")
            if current and not (present(f"{name}_a") or present(f"{name}_b")):
                found = present(name)
            if found:
                return found
        raise MissingError(f"there is no {base}{suffix}.img in {images}")

    def partition(self, name: str, suffix: str, beside: Entry) -> Span:
        """A partition that the table need not list, such as vbmeta or super."""
        folders = dict.fromkeys((os.path.dirname(beside.source), "/dev/block/by-name"))
        for folder in filter(None, folders):
            with contextlib.suppress(MissingError):
                return self.named(f"{folder}/{name}", suffix)
        if self._images is None:
            with contextlib.suppress(MissingError):
                return self._tagged("PARTLABEL", name + suffix)
        where = self._images or "/dev/block/by-name"
        raise MissingError(f"there is no {name}{suffix} partition in {where}")

    def _raw(self, path: str) -> str:
        if not self._unpack:
            if copy := sparse.existing_copy(path):
                return copy
            raise MissingError(f"{path} has not been unpacked")
        activity = f"unpacking {os.path.basename(path)}"
        try:
            return sparse.raw_copy(path, lambda fraction: self._progress(activity, fraction))
        finally:
            self._progress(activity, 1)

    def _node(self, device: sysfs.BlockDevice) -> str:
        with self._lock:
            return self.enter_context(nodes.node_of(device))

    def _mtdblock(self, name: str) -> Span:
        try:
            number = flash.mtd_number(name)
        except FileNotFoundError as error:
            raise MissingError(str(error.strerror)) from None
        device = sysfs.by_name(f"mtdblock{number}")
        if device is None:
            raise UnsupportedError(
                f"mtd{number} has no block device", hint="run `modprobe mtdblock`"
            )
        return Span.of(self._node(device), device.name)

    def _logical(self, name: str, suffix: str, warnings: list[str]) -> Span:
        from vold_py.images import super as super_image

        if self._images is not None:
            with contextlib.suppress(MissingError):
                return self.named(name, suffix)
        elif mapping := mapper.find(name + suffix):
            return Span.of(self._node(mapping), name + suffix)
        nowhere = Entry(0, "", "", "", 0, "", {})
        slot = suffix or self._properties.get("ro.boot.slot_suffix", "")
        super_name = self._properties.get("ro.boot.super_partition", "")
        try:
            super_ = self.partition(super_name or "super", slot if super_name else "", nowhere)
        except MissingError as error:
            kind = "image" if self._images else "mapping"
            raise MissingError(f"{name}{suffix} has no {kind} of its own, and {error}") from None
        metadata = super_image.read_metadata(super_, slot)
        warnings += metadata.warnings
        if name + suffix not in metadata.partitions:
            hint = f"it has {', '.join(metadata.partitions) or 'none'}"
            raise UsageError(f"{super_.name} has no partition {name}{suffix}", hint=hint)

        def device(index: int) -> Span:
            return self.partition(metadata.devices[index], "", nowhere) if index else super_

        return super_image.span_of(name + suffix, metadata, device)

    def _tagged(self, tag: str, value: str) -> Span:
        if tag == "PARTLABEL" and self._images is not None:
            with contextlib.suppress(MissingError):
                return self.named(value)
        candidates = self._in_images() if self._images else self._on_host(tag)
        found = []
        for tags, make_span in candidates:
            seen = tags.get(tag, "")
            if value and (seen == value or ("UUID" in tag and seen.lower() == value.lower())):
                found.append(make_span())
        if len(found) > 1:
            names = " and ".join(span.name for span in found)
            raise UsageError(
                f"{tag}={value} is ambiguous: {names} have it", hint="name one by path"
            )
        if not found:
            raise MissingError(f"no {'image' if self._images else 'device'} has {tag}={value}")
        return found[0]

    def _in_images(self) -> Iterator[tuple[dict[str, str], Callable[[], Span]]]:
        """Each image, and each partition of the images that are whole disks."""
        folder = self._images or ""
        paths = {os.path.realpath(f"{folder}/{n}"): n for n in sorted(os.listdir(folder))}
        for name in paths.values():
            with contextlib.suppress(*FAILURES):
                span = self.named(name)
                path = span.extents[0].path
                rows = [
                    row for row in blkid.partition_table(path) if row.start and not row.extended
                ]
                if not rows:
                    yield blkid.identify(path) or {}, functools.partial(span.cut, 0, span.size)
                for row in rows:
                    tags = blkid.identify(path, row.start, row.size) or {}
                    part = span._replace(name=f"{name}p{row.number}")
                    tags |= {"PARTLABEL": row.name, "PARTUUID": row.uuid}
                    yield tags, functools.partial(part.cut, row.start, row.size)

    def _on_host(self, tag: str) -> Iterator[tuple[dict[str, str], Callable[[], Span]]]:
        def span_of(device: sysfs.BlockDevice) -> Span:
            return Span.of(self._node(device), device.name)

        for disk in sysfs.disks():
            for device in disk.partitions() or [disk] * (not tag.startswith("PART")):
                with contextlib.suppress(*FAILURES):
                    if device.size:
                        yield _tags_of(device, tag), functools.partial(span_of, device)


def _tags_of(device: sysfs.BlockDevice, tag: str) -> dict[str, str]:
    if not tag.startswith("PART"):
        with nodes.node_of(device) as node:
            return blkid.identify(node) or {}
    with nodes.node_of(device.disk) as node:
        rows = [row for row in blkid.partition_table(node) if row.number == device.partition_number]
    return {"PARTLABEL": rows[0].name, "PARTUUID": rows[0].uuid} if rows else {}


def _explain_ftl(entry: Entry) -> None:
    """MediaTek picks the flash partition under its translation layer by the mount point."""
    for word, name in _FTL_PARTITIONS:
        if word in entry.mount_point:
            with contextlib.suppress(*FAILURES):
                name = f"{name} (mtd{flash.mtd_number(name)})"
            raise UnsupportedError(
                f"{entry.source} needs MediaTek's FTL driver (mt_ftl) on the partition {name}",
                hint="it is in no mainline kernel, so this needs the vendor's",
            )

"""From a line's first field to the bytes that it means. With --images, never the host's disks."""

import contextlib
import errno
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

from vold_py.devices import mapper, nodes, sysfs
from vold_py.devices.span import Span
from vold_py.errors import FAILURES, UsageError
from vold_py.fstab.model import Entry
from vold_py.images import magics, places
from vold_py.images.places import MissingError as MissingError

if TYPE_CHECKING:
    from vold_py.images.copies import Original
    from vold_py.images.tags import Candidate
    from vold_py.images.unpacking import Unpacker

Progress = Callable[[str, float | None], None]
"""Names an activity and how far it is: None if that is unknown, 1 when it has ended."""

_TAGS = ("LABEL", "UUID", "PARTLABEL", "PARTUUID")


class Patience:
    """One deadline for every line of a run, so that their waits overlap."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.deadline = time.monotonic() + seconds


class _Need(NamedTuple):
    writable: bool
    warnings: list[str]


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

    Without `unpack`, nothing is written, and a packed image counts only if it is unpacked already.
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
        self._unpacker: Unpacker | None = None
        self._originals: dict[str, Original] = {}  # So that super is hashed once for all lines.

    def _download(self) -> "Unpacker":
        from vold_py.images.unpacking import Unpacker

        with self._lock:
            if self._unpacker is None:
                slot = self._properties.get("ro.boot.slot_suffix", "")
                unpacker = Unpacker(self._images or "", slot, self._progress, unpack=self._unpack)
                self._unpacker = self.enter_context(unpacker)
            return self._unpacker

    def read_errors(self) -> list[str]:
        """Why reads of a served image have failed: the kernel passes on only EIO."""
        return self._unpacker.read_errors() if self._unpacker else []

    def wait_for(self, entry: Entry, patience: Patience, warnings: list[str]) -> Span:
        """As `find`, trying for as long as there is patience if the line says `wait`."""
        pause = 0.1 if entry.source.partition("=")[0] in _TAGS else 0.01
        while True:
            try:
                return self.find(entry, warnings)
            except MissingError as error:
                if not entry.has("wait") or (self._unpacker and self._unpacker.is_final):
                    raise
                remaining = patience.deadline - time.monotonic()
                if remaining <= 0:
                    waited = f"timed out after waiting {patience.seconds:g} s"
                    raise MissingError(f"{waited}: {error}") from None
                time.sleep(min(pause, remaining))

    def find(self, entry: Entry, warnings: list[str] | None = None) -> Span:
        suffix = slot_suffix(entry, self._properties)
        source = entry.source
        need = _Need(not entry.read_only, [] if warnings is None else warnings)
        tag, _, value = source.partition("=")
        if tag in _TAGS:
            return self._tagged(tag, value.strip('"') + suffix, need)
        if entry.has("logical") and not source.startswith("/"):
            return self._logical(source, suffix, need)
        if self._images is None and source.startswith("mtd@"):
            from vold_py.images import raw_flash

            device = raw_flash.mtdblock(source[4:])
            return Span.of(self._node(device), device.name)
        try:
            return self._named(source, suffix, need)
        except MissingError:
            if self._images is None and entry.fs_type == "ext4" and "ftl" in source:
                from vold_py.images import raw_flash

                raw_flash.explain_ftl(entry)
            raise

    def named(self, source: str, suffix: str = "") -> Span:
        """A device path, or with --images the image that stands for it. It may be written."""
        return self._named(source, suffix, _Need(True, []))

    def _named(self, source: str, suffix: str, need: _Need) -> Span:
        return self._plain(source, suffix, need) or self._packed(source, suffix, need)

    def _plain(self, source: str, suffix: str, need: _Need) -> Span | None:
        """A device, or a raw or sparse image by its own name in the folder."""
        path = self._plain_path(source, suffix)
        if path is None:
            return None
        name, start = os.path.basename(source) + suffix, magics.start_of(path)
        if start.startswith(magics.SPARSE):
            return self._copy(path, name, need)
        if self._images and magics.is_wrapped(start):
            return None
        try:
            span = Span.of(path, name)
        except OSError as error:
            if error.errno not in (errno.ENXIO, errno.ENOMEDIUM, errno.ENOENT):
                raise
            raise MissingError(f"{path} has no device behind it") from None
        if not span.size:
            raise MissingError(f"{path} is empty", hint="attach or fill it, or `truncate -s` it")
        return span

    def _packed(self, source: str, suffix: str, need: _Need) -> Span:
        download, base = self._download(), os.path.basename(source)
        span = download.span(download.partition(base, suffix), *need)
        return span._replace(name=base + suffix)

    def path_of(self, source: str, suffix: str = "") -> str:
        """Writes nothing, so that a dry run can ask. Inside an archive, it leads nowhere."""
        if path := self._plain_path(source, suffix):
            return path
        return self._download().describe(os.path.basename(source), suffix)

    def reader(self, entry: Entry) -> Callable[[int, int], bytes]:
        """For a look into a line's image, by offset and size. It opens no device."""
        if self._images is None:
            raise MissingError(f"{entry.source} is a device")
        suffix = slot_suffix(entry, self._properties)
        path = self._plain_path(entry.source, suffix)
        if path and not (start := magics.start_of(path)):
            raise MissingError(f"{path} is a device, or is empty")
        if path and not (start.startswith(magics.SPARSE) or magics.is_wrapped(start)):
            return Span.of(path).read
        return self._download().partition(os.path.basename(entry.source), suffix).read

    def _plain_path(self, source: str, suffix: str) -> str | None:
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
            if (current and not (present(f"{name}_a") or present(f"{name}_b"))) or (
                suffix == "_a" and not found and present(f"{name}_b")
            ):
                found = present(name)
            if found and name != places.SOURCE:
                return found
        return None

    def partition(self, name: str, suffix: str, beside: Entry) -> Span:
        """A partition that the table need not list, such as vbmeta, for reading."""
        need = _Need(False, [])
        folders = dict.fromkeys((os.path.dirname(beside.source), "/dev/block/by-name"))
        for folder in filter(None, folders):
            with contextlib.suppress(MissingError):
                return self._named(f"{folder}/{name}", suffix, need)
        if self._images is None:
            with contextlib.suppress(MissingError):
                return self._tagged("PARTLABEL", name + suffix, need)
        where = self._images or "/dev/block/by-name"
        raise MissingError(f"there is no {name}{suffix} partition in {where}")

    def _copy(self, path: str, name: str, need: _Need) -> Span:
        from vold_py.images import copies
        from vold_py.images.containers import headers
        from vold_py.images.data import File

        original = self._originals.setdefault(path, copies.of_sparse(path))
        if self._unpack:
            copy = original.copy(self._progress, need.warnings)
        elif not (copy := original.existing(need.warnings, remember=False) or ""):
            raise MissingError(f"{path} has not been unpacked")
        span = Span.of(copy, name)
        return span.cut(headers.length_before_filesystem(File(copy)), span.size)

    def _node(self, device: sysfs.BlockDevice) -> str:
        with self._lock:
            return self.enter_context(nodes.node_of(device))

    def _logical(self, name: str, suffix: str, need: _Need) -> Span:
        if self._images is None:
            if mapping := mapper.find(name + suffix):
                return Span.of(self._node(mapping), name + suffix)
            return self._in_super(name, suffix, need)
        with contextlib.suppress(MissingError):
            if own := self._plain(name, suffix, need):
                return own
        try:
            span = self._in_super(name, suffix, need)
        except (MissingError, UsageError) as error:
            try:
                return self._packed(name, suffix, need)
            except MissingError:
                if isinstance(error, MissingError) and self._download().has_more_to_say:
                    raise
                raise error from None
        if len(span.extents) > 1 and not (need.writable or mapper.is_available()):
            return self._download().joined(span, need.warnings)
        return span

    def _in_super(self, name: str, suffix: str, need: _Need) -> Span:
        from vold_py.images import super as super_image

        def physical(name: str, suffix: str = "") -> Span:
            if self._images is None:
                return self.partition(name, suffix, Entry(0, "", "", "", 0, "", {}))
            with contextlib.suppress(MissingError):
                if span := self._plain(name, suffix, need):
                    return span
            raise MissingError(f"there is no {name}{suffix} partition in {self._images}")

        slot = suffix or self._properties.get("ro.boot.slot_suffix", "")
        super_name = self._properties.get("ro.boot.super_partition", "")
        try:
            super_ = physical(super_name or "super", slot if super_name else "")
        except MissingError as error:
            kind = "image" if self._images else "mapping"
            raise MissingError(f"{name}{suffix} has no {kind} of its own, and {error}") from None
        metadata = super_image.read_metadata(super_, slot)
        need.warnings.extend(metadata.warnings)
        if name + suffix not in metadata.partitions:
            hint = f"it has {', '.join(metadata.partitions) or 'none'}"
            raise UsageError(f"{super_.name} has no partition {name}{suffix}", hint=hint)

        def device(index: int) -> Span:
            return physical(metadata.devices[index]) if index else super_

        return super_image.span_of(name + suffix, metadata, device)

    def _tagged(self, tag: str, value: str, need: _Need) -> Span:
        from vold_py.images import tags

        if self._images is None:
            found = tags.matching(tags.on_host(tag, self._node), tag, value)
        else:
            with contextlib.suppress(MissingError):
                if tag == "PARTLABEL" and (own := self._plain(value, "", need)):
                    return own
            found = tags.matching(self._in_images(need), tag, value)
            found = found or tags.matching(self._download().tagged(tag, *need), tag, value)
        if len(found) > 1:
            names = " and ".join(span().name for span in found)
            raise UsageError(
                f"{tag}={value} is ambiguous: {names} have it", hint="name one by path"
            )
        if not found:
            raise MissingError(f"no {'image' if self._images else 'device'} has {tag}={value}")
        return found[0]()

    def _in_images(self, need: _Need) -> Iterator["Candidate"]:
        from vold_py.images import tags

        folder = self._images or ""
        names = sorted(os.listdir(folder)) if os.path.isdir(folder) else []
        if places.SOURCE in names:
            return
        names = [name for name in names if "_sparsechunk" not in name]
        for name in {os.path.realpath(f"{folder}/{name}"): name for name in names}.values():
            with contextlib.suppress(*FAILURES):
                if span := self._plain(name, "", need._replace(warnings=[])):
                    yield from tags.in_image(span)

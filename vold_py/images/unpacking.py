"""The part of `Sources` that looks inside a download. A folder of raw images never needs it."""

import contextlib
import functools
import hashlib
import os
import threading
from collections.abc import Iterator

from vold_py.devices.span import Span
from vold_py.errors import FAILURES, MediaError, describe
from vold_py.images import copies, places, serving
from vold_py.images.containers import payload, tar, zip
from vold_py.images.data import File, Joined, Run
from vold_py.images.download import Download, NoImagesError, Partition
from vold_py.images.places import MissingError
from vold_py.images.spool import NotUnpackedError, Progress
from vold_py.images.tags import Candidate


class Unpacker(contextlib.ExitStack):
    """`images` is a download, or the state folder of one that `serving.begin` has opened.

    In an opened download, writes are thrown away. Otherwise they are kept: in the image if it is a
    raw file in the folder, else in a copy. Without `unpack`, only what exists already is found.
    """

    def __init__(self, images: str, slot: str, progress: Progress, *, unpack: bool) -> None:
        super().__init__()
        self._images = self._source = state = images
        self._slot = slot
        self._progress = progress
        self._unpack = unpack
        link = f"{images}/{places.SOURCE}"
        is_state = images in serving.BEGUN or (
            os.path.realpath(os.path.dirname(images)) == os.path.realpath(serving.HOME)
        )
        self.is_opened = is_state and os.path.islink(link)
        if self.is_opened:
            self._source = os.readlink(link)
        else:
            # A mount can be used only in its own namespace.
            owner = ascii((os.path.realpath(images), os.readlink("/proc/self/ns/mnt")))
            state = f"{serving.HOME}/images-{hashlib.sha256(owner.encode()).hexdigest()[:16]}"
            self.callback(serving.tidy, state)
            if unpack:
                self.callback(serving.sweep)
        self._shelf = self.enter_context(serving.Shelf(state, progress, create=unpack))
        self._lock = threading.Lock()
        self._listing: object = None
        self._download: Download | None = None
        self._cause = ""
        self._unread = False
        if download := serving.BEGUN.get(images):
            self._download, self._listing = download, ()
            self._cause = "; ".join(download.problems)
            self.callback(setattr, download.spool, "progress", download.spool.progress)
            download.spool.progress = progress

    @property
    def is_final(self) -> bool:
        """Whether waiting would be of no use, as it is for a folder that is still being filled."""
        return self.is_opened or not os.path.isdir(self._source)

    def _scanned(self) -> Download | None:
        with self._lock:
            listing = () if self.is_final else _listing(self._source)
            if listing != self._listing:
                self._download, self._cause = None, ""
                try:
                    self._download = Download(self._source, self._shelf.spool)
                    self._cause = "; ".join(self._download.problems)
                    self.callback(self._download.close)
                except NoImagesError:
                    pass
                except FAILURES as error:
                    self._unread = isinstance(error, NotUnpackedError)
                    if self.is_final:
                        raise
                    self._cause = describe(error)
                self._listing = listing
            return self._download

    @property
    def has_more_to_say(self) -> bool:
        """Of what is missing, than that a folder has no such image."""
        return self.is_final or bool(self._cause)

    def read_errors(self) -> list[str]:
        return serving.failures(self._shelf.state)

    def tagged(self, tag: str, writable: bool, warnings: list[str]) -> Iterator[Candidate]:
        download = self._scanned()
        for each in download.partitions.values() if download else ():
            with contextlib.suppress(*FAILURES):
                tags = {} if tag.startswith("PART") else each.identify()
                span = functools.partial(self.span, each, writable, warnings)
                yield {**tags, "PARTLABEL": each.name, **each.tags}, span

    def describe(self, base: str, suffix: str) -> str:
        try:
            origin = self.partition(base, suffix).origin
        except FAILURES as error:
            if not self._unread:
                raise MissingError(describe(error)) from None
            return f"{self._source}/.../{base}{suffix}"
        top = self._source if os.path.isdir(self._source) else os.path.dirname(self._source)
        return f"{top}/{origin}"

    def partition(self, base: str, suffix: str) -> Partition:
        download = self._scanned()
        # MediaTek writes emmc@NAME and mtd@NAME.
        for name in dict.fromkeys((base, base.rpartition("@")[2])):
            if download and (found := download.find(name, suffix, self._slot)):
                return found
        if download and base + suffix in download.empty:
            raise MissingError(f"{base}{suffix} is empty in {self._source}")
        missing = f"there is no {base}{suffix}.img in {self._source}"
        raise MissingError(f"{missing} that can be read: {self._cause}" if self._cause else missing)

    def span(self, partition: Partition, writable: bool, warnings: list[str]) -> Span:
        name, data = partition.name, partition.data
        if not self.is_opened:
            paths = sorted({file.path for file in data.files()})
            if not paths:
                data.verify()  # One that is broken has no file, and this gives the cause.
                raise MediaError(f"{partition.origin} is blank")
            original = copies.Original(paths, lambda: data, name)
            copy = original.existing(warnings, remember=self._unpack)
            if writable and not copy:
                is_own = len(paths) == 1 and self._is_own(paths[0])
                if is_own and (extent := serving.in_place(data.settled())):
                    return Span(name, (extent,))
                if not self._unpack:
                    raise MissingError(f"{partition.origin} has not been unpacked")
                copy = original.copy(self._progress, warnings)
            if copy:
                return Span.of(copy, name)
        return self._shelf.span(name, data, writable, warnings)

    def _is_own(self, path: str) -> bool:
        """Whether the user named it as an image, and so expects a writable line to change it."""
        start = File(path).head(512)
        is_archive = any(container.holds(start) for container in (zip, tar, payload))
        return self._source in (path, os.path.dirname(path)) and not is_archive

    def joined(self, span: Span, warnings: list[str]) -> Span:
        """A span of several extents as one file, for reading."""
        files = {path: File(path) for path, _, _ in span.extents if path}
        runs, start = [], 0
        for path, offset, size in span.extents:
            runs += [Run(start, size, files[path], offset)] if path else []
            start += size
        return self._shelf.span(span.name, Joined(runs, start), False, warnings)


def _listing(folder: str) -> object:
    """Changes when a file in the folder does."""
    found = []
    for name in os.listdir(folder):
        with contextlib.suppress(OSError):
            status = os.lstat(f"{folder}/{name}")
            found.append((name, status.st_size, status.st_mtime_ns))
    return sorted(each for each in found if not each[0].startswith("."))

"""Walking a download, through whatever is nested in it, down to its images."""

import os
import re
import stat

from vold_py.errors import FAILURES, MediaError, UsageError, VoldError, describe
from vold_py.filesystems.superblocks import size_declared_in
from vold_py.images import sparse
from vold_py.images import super as super_image
from vold_py.images.containers import (
    MAX_MEMBERS,
    SNIFF,
    Files,
    Image,
    Member,
    compressed,
    disk,
    folder,
    foreign,
    headers,
    is_image_name,
    logical,
    maps,
    odin,
    partition_name,
    payload,
    pieces,
    tar,
    too_many,
    transfer,
    zip,
)
from vold_py.images.data import Data, File, LimitError, broken, damaged, truncated
from vold_py.images.spool import Spool

MAX_NESTING = 8
MAX_ARCHIVES = 256
_NOT_FIRMWARE = re.compile(r"\.(apk|jar|c?apex|(ext4|f2fs|vfat)\.win\d*)$", re.I)
_ARCHIVE_NAME = re.compile(r"(\.(zip|tar|tar\.md5|t[gx]z)|^payload\.bin)$", re.I)
_BOOT_MAGICS = (b"ANDROID!", b"VNDRBOOT", b"AVB0")


class Scan:
    """A member that cannot be read spoils only itself. Past a limit, LimitError ends it all."""

    def __init__(self, source: str, spool: Spool) -> None:
        self.images: list[Image] = []
        self.logical: list[Image] = []
        self.wholes: list[Image] = []
        """Super images and disks, whose partitions are in the other two."""
        self.files: dict[str, Data] = {}
        self.problems: list[VoldError | OSError] = []
        self.warnings: list[str] = []
        self._source = source
        self._spool = spool
        self._members = self._archives = 0
        self._supers: list[Image] = []
        self._is_folder = os.path.isdir(source)
        top = list(folder.members(source, self.warnings)) if self._is_folder else [_only(source)]
        self.paths = [file.path for member in top for file in member.data.files()]
        self._archive(top, 0)
        self.images = odin.placed(self.images)
        for whole in self._supers:
            self._open_super(whole)

    def _spoiled(self, error: VoldError | OSError) -> None:
        if isinstance(error, LimitError):
            raise error
        self.problems.append(error)

    def _archive(self, members: list[Member], depth: int) -> None:
        self._members += len(members)
        if self._members > MAX_MEMBERS:
            raise too_many(self._source)
        # An archive made on a Mac has a shadow of each file, with the same suffix.
        members = [member for member in members if not (depth and member.name.startswith("._"))]
        files = Files([self._bare(member) for member in odin.flashed(members)])
        for container in (transfer, maps, pieces):
            try:
                for image in container.images(files):
                    self._image(image)
            except FAILURES as error:
                self._spoiled(error)
        for member in files:
            try:
                self._file(member, files, depth)
            except FAILURES as error:
                self._spoiled(error)

    def _bare(self, member: Member, *, unsparse: bool = False) -> Member:
        """Without its wrappers. If they are damaged, using it says so."""
        try:
            for _ in range(MAX_NESTING + 1):
                start = member.data.head(64)
                inner = compressed.unwrap(member, start, self._spool)
                inner = inner or headers.unwrap(member, start)
                if not inner and unsparse and sparse.holds(start):
                    data = sparse.image([(member.origin, member.data)], member.origin)
                    inner = member._replace(data=data)
                if not inner:
                    return _not_packed(member)
                member = inner
        except LimitError:
            raise
        except FAILURES as error:
            return Member(compressed.SUFFIX.sub("", member.path), member.origin, broken(error))
        raise _too_deep(member)

    def _file(self, member: Member, files: Files, depth: int) -> None:
        name, origin = member.name, member.origin
        alone = not (depth or self._is_folder)
        is_archive = bool(_ARCHIVE_NAME.search(name))
        is_image = is_image_name(name) and not is_archive
        try:
            start = b"" if _NOT_FIRMWARE.search(name) and not alone else member.data.head(SNIFF)
        except FAILURES:
            if alone or is_archive:
                raise
            start = b""
        if container := next((each for each in (zip, tar) if each.holds(start)), None):
            self._archives += 1
            if depth >= MAX_NESTING:
                raise _too_deep(member)
            if self._archives > MAX_ARCHIVES:
                raise LimitError(f"{self._source} has over the limit of {MAX_ARCHIVES} archives")
            self._archive(list(container.members(member, self._spool)), depth + 1)
        elif payload.holds(start):
            self.images += payload.images(member, files, self._spool)
        elif refusal := foreign.refusal(name, origin, start):
            if alone or isinstance(refusal, MediaError):
                raise refusal
            self.warnings.append(describe(refusal))
        elif super_image.is_layout(start):
            self.files[origin] = member.data
            if alone:
                raise MediaError(f"{origin} is a super_empty image: a layout with no data")
        elif is_image or _is_image(start):
            self._image(Image(partition_name(name), origin, member.data))
        elif is_archive:
            if len(start) < 512 or not any(start):
                raise truncated(origin, "it has nothing of an archive in it")
            raise MediaError(f"{origin} is not what its name says", hint="download it again")
        else:
            self.files[origin] = member.data

    def _image(self, image: Image) -> None:
        if not image.tags:
            bare = self._bare(Member("", image.origin, image.data), unsparse=True)
            image = image._replace(data=bare.data)
        try:
            start = image.data.head(SNIFF)
            inner = disk.images(image) if not image.tags and disk.holds(start) else []
        except LimitError:
            raise
        except FAILURES as error:
            self.images.append(image._replace(data=broken(error)))
            if re.fullmatch(r"super(_[ab])?|mmcblk\d|sd[a-z]|lun\d", image.name):
                self.problems.append(error)  # What it holds would otherwise look absent.
            return
        if inner:
            self.wholes.append(image)
            for each in inner:
                self._image(each)
        elif super_image.holds(start) or (image.name == "super" and any(start)):
            self._supers.append(image)
        elif super_image.is_layout(start):
            self.files[image.origin] = image.data
        else:
            self.images.append(image)

    def _open_super(self, whole: Image) -> None:
        def other(device: str) -> Data | None:
            stem = re.sub("_[ab]$", "", device)
            for name in (device, f"super_{device}", f"super_{stem}", stem):
                for image in (*self.wholes, *self.images):
                    if image.name == name:
                        if image in self.images:
                            self.images.remove(image)
                            self.wholes.append(image)
                        return image.data
            return None

        try:
            self.logical += logical.images(whole, other, self.warnings)
            self.wholes.append(whole)
        except FAILURES as error:
            self._spoiled(error)


def _only(path: str) -> Member:
    mode = os.stat(path).st_mode
    if not (stat.S_ISREG(mode) or stat.S_ISBLK(mode)):
        raise UsageError(f"{path} is neither a file nor a folder")
    name = os.path.basename(path)
    return Member(name, name, File(path))


def _not_packed(member: Member) -> Member:
    """A browser may unpack a file and keep its name. Otherwise such a name is a sign of damage."""
    path = compressed.SUFFIX.sub("", member.path)
    if path == member.path or not (is_image_name(path) or _ARCHIVE_NAME.search(path)):
        return member
    start = member.data.head(SNIFF)
    if _is_image(start) or tar.holds(start):
        return member._replace(path=path)
    if len(start) < 10:
        raise truncated(member.origin)
    raise damaged(member.origin, "it does not start as its name says it should")


def _too_deep(member: Member) -> LimitError:
    return LimitError(f"{member.origin} is nested deeper than the limit of {MAX_NESTING}")


def _is_image(start: bytes) -> bool:
    """For a file whose name does not say."""
    known = start.startswith((sparse.MAGIC, *_BOOT_MAGICS)) or super_image.holds(start)
    is_fat = start[510:512] == b"\x55\xaa" and b"FAT" in start[:90]
    return known or is_fat or disk.holds(start) or bool(size_declared_in(start))

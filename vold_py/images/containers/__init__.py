"""The containers that firmware comes in, each known by its content. There are three kinds:

- an archive `holds` files, which `members` lists: a folder, zip, tar;
- a wrapper is one file inside another, which `unwrap` gives: compression, vendors' headers;
- the rest name partitions. `images` takes files from a `Files` and says what they make up.
"""

import io
import posixpath
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from vold_py.errors import MediaError
from vold_py.images.data import Data, LimitError

SNIFF = 12 << 10
"""The bytes at the start of a file that tell what it is."""
MAX_MEMBERS = 20_000
MAX_LISTING = 16 << 20


class Member(NamedTuple):
    path: str
    """Inside its archive. It is only ever a key: nothing is opened or made by this name."""
    origin: str
    data: Data
    shipped: Data | None = None
    """The file with its vendor's header, if one has been taken off."""

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)


class Image(NamedTuple):
    name: str
    origin: str
    data: Data
    raw: bool = False
    """Whether it is known to be the partition's own bytes, and so not worth a look inside."""
    sha256: bytes = b""
    tags: Mapping[str, str] = {}
    aliases: tuple[str, ...] = ()


class Files:
    """The members of one archive. What a container takes is no longer a loose file."""

    def __init__(self, members: list[Member]) -> None:
        self._members = members
        self._by_path: dict[str, list[Member]] = {}
        self._taken: set[Member] = set()
        for member in members:
            self._by_path.setdefault(_key(member.path), []).append(member)

    def __iter__(self) -> Iterator[Member]:
        return (member for member in self._members if member not in self._taken)

    def beside(self, member: Member, name: str) -> Member | None:
        """In any case, as maps are written on Windows. Taken or not: two slots share a file."""
        path = posixpath.join(posixpath.dirname(member.path), name.replace("\\", "/"))
        found = self._by_path.get(_key(path), [])
        if len(found) > 1:
            return found[0]._replace(data=_one_of(found))
        return found[0] if found else None

    def take(self, member: Member) -> Member:
        self._taken.update(self._by_path[_key(member.path)])
        return member


def _one_of(members: list[Member]) -> Data:
    from vold_py.images.candidates import agreed

    return agreed(members[0].name, [(each.origin, each.data) for each in members])


def _key(path: str) -> str:
    return posixpath.normpath(path).lower()


def text_of(member: Member) -> str:
    """A map or a list, with its checksums checked."""
    content = bytearray()
    member.data.verify()
    for chunk in member.data.stream():
        content += chunk
        if len(content) > MAX_LISTING:
            raise LimitError(f"{member.origin} is over the limit of {MAX_LISTING >> 20} MiB")
    wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    return content.decode("utf-16" if wide else "utf-8-sig", "replace")


def incremental(origin: str) -> MediaError:
    return MediaError(
        f"{origin} is an incremental OTA: it holds only the changes since an older build",
        hint="get the full OTA, or the factory image",
    )


def too_many(origin: str) -> LimitError:
    return LimitError(f"{origin} has more than the limit of {MAX_MEMBERS} files")


_SUFFIXES = re.compile(
    r"(-sign|-verified|_image(?=\.emmc))?(\.(s?img|bin|ext4|raw|emmc\.win))+$", re.I
)
_VENDORS_NAMES = {"non-hlos": "modem", "btfm": "bluetooth", "dspso": "dsp", "adspso": "dsp"}


def is_image_name(name: str) -> bool:
    return bool(_SUFFIXES.search(name))


def partition_name(file_name: str) -> str:
    stem = _SUFFIXES.sub("", file_name)
    return _VENDORS_NAMES.get(stem.lower(), stem)


class Reader(io.RawIOBase):
    """A file object for the standard library, which reads an archive's listing in one go."""

    def __init__(self, data: Data, origin: str) -> None:
        self._data = data
        self._origin = origin
        self._position = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._data.size)[whence]
        if position < 0:
            raise OSError("a seek before the start")
        self._position = position
        return position

    def read(self, size: int = -1) -> bytes:
        left = max(self._data.size - self._position, 0)
        size = left if size < 0 else min(size, left)
        if size > MAX_LISTING:
            raise too_many(self._origin)
        content = self._data.read(self._position, size)
        self._position += len(content)
        return content

"""A FAT volume's files as Linux's vfat driver shows them, read by pyfatfs.

The library reads the format. This applies Linux's rules for names and times, which it leaves to
its caller, and keeps it going where it is stricter than Linux or would never return.
"""

import array
import calendar
import contextlib
import errno
import functools
import io
import os
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

from pyfatfs import PyFATException
from pyfatfs.PyFat import PyFat

_LOWER_BASE, _LOWER_EXTENSION = 0x08, 0x10
_LAST_PIECE = 0x40
_LARGEST_FOLDER = 65536 * 32
_CLUSTER_BITS = 0x0FFFFFFF


class _Device(io.RawIOBase):
    """Linux asks for no jump instruction and no signature in the boot sector, and pyfatfs does."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._at = descriptor, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset
        return offset

    def read(self, size: int = 0) -> bytes:
        if self._at < 512:
            boot = b"\xeb\x3c\x90" + os.pread(self._descriptor, 507, 3) + b"\x55\xaa"
            return boot[self._at :][:size]
        return os.pread(self._descriptor, size, self._at)


class _Fat32Table:
    """Four bytes an entry. The library's own list takes ten times that, and seconds to fill."""

    def __init__(self, raw: bytes) -> None:
        self._entries = array.array("I", raw)
        if sys.byteorder == "big":
            self._entries.byteswap()

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, cluster: Any) -> Any:
        found = self._entries[cluster]
        return found if isinstance(cluster, slice) else found & _CLUSTER_BITS


class _Library(PyFat):  # type: ignore[misc]
    # The largest FAT12 and FAT16 volumes have data in the clusters that it takes as reserved.
    FAT12_SPECIAL_EOC = None
    FAT_CLUSTER_VALUES = {  # noqa: RUF012
        bits: values | {"MAX_DATA_CLUSTER": values["BAD_CLUSTER"] - 1}
        for bits, values in PyFat.FAT_CLUSTER_VALUES.items()
    }

    def __init__(self, descriptor: int, encoding: str) -> None:
        super().__init__(encoding)
        self._descriptor = descriptor
        self.set_fp(_Device(descriptor))

    def parse_header(self) -> None:
        # It tells FAT12 from FAT16 before it knows the root folder's size, so it takes two passes.
        super().parse_header()
        super().parse_header()
        header = self.bpb_header
        sectors = self._get_total_sectors() - self.first_data_sector
        self.clusters = sectors // header["BPB_SecPerClus"]
        self.bytes_per_cluster = header["BPB_BytsPerSec"] * header["BPB_SecPerClus"]

    def _parse_fat(self) -> None:
        if self.fat_type != self.FAT_TYPE_FAT32:
            super()._parse_fat()
            return
        sector = self.bpb_header["BPB_BytsPerSec"]
        size = min(self._fat_size * sector, 4 * (self.clusters + 2))
        start = self.bpb_header["BPB_RsvdSecCnt"] * sector
        self.fat = _Fat32Table(os.pread(self._descriptor, size, start))

    def chain(self, first: int, size: int) -> "array.array[int]":
        """Enough clusters for `size` bytes, or as many as come before a break or a circle."""
        found, seen = array.array("I"), set()
        with contextlib.suppress(PyFATException, IndexError):
            for cluster in super().get_cluster_chain(first):
                enough = len(found) * self.bytes_per_cluster >= size
                if enough or cluster in seen or not 2 <= cluster < self.clusters + 2:
                    break
                found.append(cluster)
                seen.add(cluster)
        return found

    def get_cluster_chain(self, first_cluster: int) -> Iterator[int]:
        """What the library itself follows, which is only ever a folder."""
        return iter(self.chain(first_cluster, _LARGEST_FOLDER))

    def parse_lfn_entry(self, lfn_entry: Any = None, address: int = 0) -> None:
        """Pieces that another system left behind are dropped, rather than the whole folder."""
        raw = os.pread(self._descriptor, 32, address)
        if raw[0] & _LAST_PIECE or raw[0] in lfn_entry.lfn_entries:
            lfn_entry.lfn_entries.clear()
        lfn_entry.add_lfn_entry(raw[0], raw[1:11], *raw[11:14], raw[14:26], 0, raw[28:32])


class File(NamedTuple):
    name: str
    is_folder: bool
    read_only: bool
    cluster: int
    size: int
    modified: int
    """Seconds since 1970, were the card's clock on UTC."""
    accessed: int


class Folder(NamedTuple):
    files: list[File]
    by_name: dict[str, File]
    """By its long and its short name, as they are and in lower case."""


def _seconds(date: int, time: int = 0) -> int:
    """A field that is out of range runs on into the next, as it does in Linux."""
    month = date >> 5 & 15
    day = (1980 + (date >> 9), month if 1 <= month <= 12 else 1, max(date & 31, 1))
    return calendar.timegm((*day, time >> 11, time >> 5 & 63, (time & 31) * 2))


def _long_name(entry: Any) -> str:
    pieces = list(entry.lfn_entry.get_entries()) if entry.lfn_entry else []
    if [each["LDIR_Ord"] & ~_LAST_PIECE for each in pieces] != list(range(1, len(pieces) + 1)):
        return ""
    raw = b"".join(each[f"LDIR_Name{n}"] for each in pieces for n in (1, 2, 3))
    name = raw.decode("utf-16-le", "ignore").partition("\0")[0]
    return "" if "/" in name or name in (".", "..") else name


class Tree:
    """`shortname` and `encoding` are as vfat's options shortname and codepage."""

    def __init__(self, descriptor: int, encoding: str = "cp437", shortname: str = "mixed") -> None:
        self._descriptor, self._encoding, self._shortname = descriptor, encoding, shortname
        self._library = _Library(descriptor, "latin-1")
        self.cluster_size: int = self._library.bytes_per_cluster
        self.clusters: int = self._library.clusters
        self.root = File("", True, False, 0, 0, 0, 0)
        self.folder = functools.lru_cache(256)(self._folder)
        self._chain = functools.lru_cache(16)(self._library.chain)

    @functools.cached_property
    def free_clusters(self) -> int:
        return int(self._library.fat[2 : self.clusters + 2].count(0))

    def _lower(self, text: str) -> str:
        """Only where the code page has the small letter too."""
        return "".join(c.lower() if c.lower().encode(self._encoding, "ignore") else c for c in text)

    def _short_name(self, entry: Any) -> str:
        raw = entry.get_short_name().encode("latin-1")
        base, dot, extension = (
            raw.decode(self._encoding, "replace").replace("/", "_").partition(".")
        )
        lower = {"lower": _LOWER_BASE | _LOWER_EXTENSION, "win95": 0}.get(
            self._shortname, entry.ntres
        )
        base = self._lower(base) if lower & _LOWER_BASE else base
        extension = self._lower(extension) if lower & _LOWER_EXTENSION else extension
        return f"{base}{dot}{extension}".partition("\0")[0]

    def _folder(self, folder: File) -> Folder:
        library = self._library
        if folder == self.root:
            entries = library.root_dir._get_entries_raw()
        elif library.chain(folder.cluster, 1):
            entries = library.parse_dir_entries_in_cluster_chain(folder.cluster)
        else:
            raise OSError(errno.EIO, "its folder has no cluster")
        found = Folder([], {})
        for entry in entries:
            short = self._short_name(entry)
            if entry.is_volume_id() or short in ("", ".", ".."):
                continue
            file = File(
                name=_long_name(entry) or short,
                is_folder=entry.is_directory(),
                read_only=entry.is_read_only(),
                cluster=entry.get_cluster() if library.fat_type == 32 else entry.fstcluslo,
                size=entry.filesize,
                modified=_seconds(entry.wrtdate, entry.wrttime),
                accessed=_seconds(entry.lstaccessdate),
            )
            found.files.append(file)
            for name in (file.name.lower(), short.lower()):
                found.by_name.setdefault(name, file)
        found.by_name.update({file.name: file for file in reversed(found.files)})
        return found

    def find(self, path: str) -> File:
        file, above = self.root, set()
        for name in filter(None, path.split("/")):
            if not file.is_folder:
                raise OSError(errno.ENOTDIR, name)
            above.add(file.cluster)
            names = self.folder(file).by_name
            found = names.get(name) or names.get(name.lower().rstrip("."))
            if found is None:
                raise OSError(errno.ENOENT, name)
            if found.is_folder and found.cluster in above:
                raise OSError(errno.EIO, "it is a folder inside itself")
            file = found
        return file

    def read(self, file: File, offset: int, length: int) -> bytes:
        """All of that range that the file has, or an error: a short read would pass for its end."""
        chain, size = self._chain(file.cluster, file.size), self.cluster_size
        end, parts = min(offset + length, file.size), []
        while offset < end:
            first = last = offset // size
            if first >= len(chain):
                raise OSError(errno.EIO, "its clusters end before it does")
            while (last + 1) * size < end and chain[last + 1 : last + 2].count(chain[last] + 1):
                last += 1
            wanted = min((last + 1) * size, end) - offset
            start = self._library.get_data_cluster_address(chain[first]) + offset % size
            parts.append(os.pread(self._descriptor, wanted, start))
            if len(parts[-1]) < wanted:
                raise OSError(errno.EIO, "it lies past the end of the device")
            offset += wanted
        return b"".join(parts)

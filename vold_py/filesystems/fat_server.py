"""The FUSE helper that serves FAT read-only where the kernel has no vfat.

It is run as the other helpers are, `fat_server.py -o OPTIONS DEVICE DIRECTORY`, returns once the
mount is there, and goes on in the background until the unmount.
"""

import codecs
import contextlib
import errno
import os
import stat
import struct
import sys
import warnings
from collections.abc import Iterator, Mapping

from pyfatfs import PyFATException

from vold_py.filesystems.fat_tree import File, Tree

_COVERED = ".android_secure"
"""FUSE takes each spelling of a name for another file, so only this one may lead to it."""
_FOREVER = 86400


@contextlib.contextmanager
def _damage_as_eio() -> Iterator[None]:
    try:
        yield
    except (PyFATException, struct.error) as error:
        raise OSError(errno.EIO, str(error)) from None


class Operations:
    """mfusepy calls these by name."""

    use_ns = True

    def __init__(self, descriptor: int, options: Mapping[str, str]) -> None:
        encoding = codecs.lookup(f"cp{options.get('codepage', '437')}").name
        self._tree = Tree(descriptor, encoding, options.get("shortname", "mixed"))
        self._owner = {f"st_{name}": int(options.get(name, "0")) for name in ("uid", "gid")}
        umask = options.get("umask", "22")
        self._fmask, self._dmask = (int(options.get(name, umask), 8) for name in ("fmask", "dmask"))
        self._ahead = 60 * int(options.get("time_offset", "0"))

    def _find(self, path: str) -> File:
        top = path[1:].partition("/")[0]
        with _damage_as_eio():
            if top != _COVERED and self._tree.find(top).name.lower() == _COVERED:
                raise OSError(errno.ENOENT, path)
            return self._tree.find(path)

    def getattr(self, path: str, handle: int | None = None) -> dict[str, int]:
        file, cluster = self._find(path), self._tree.cluster_size
        if file.is_folder:
            mode, size = stat.S_IFDIR | 0o777 & ~self._dmask, cluster
        else:
            mode = stat.S_IFREG | (0o555 if file.read_only else 0o777) & ~self._fmask
            size = file.size
        modified, accessed = (
            (seconds - self._ahead) * 10**9 if seconds else 0
            for seconds in (file.modified, file.accessed)
        )
        times = {"st_mtime": modified, "st_ctime": modified, "st_atime": accessed}
        space = {"st_size": size, "st_blocks": -(-size // cluster) * cluster // 512}
        return {"st_mode": mode, "st_nlink": 1, **self._owner, **times, **space}

    def readdir(self, path: str, handle: int) -> list[str]:
        with _damage_as_eio():
            names = [file.name for file in self._tree.folder(self._find(path)).files]
        if path == "/":
            names = [_COVERED if name.lower() == _COVERED else name for name in names]
        return [".", "..", *names]

    def read(self, path: str, size: int, offset: int, handle: int) -> bytes:
        return self._tree.read(self._find(path), offset, size)

    def statfs(self, path: str) -> dict[str, int]:
        tree = self._tree
        sizes = dict.fromkeys(("f_bsize", "f_frsize"), tree.cluster_size)
        free = dict.fromkeys(("f_bfree", "f_bavail"), tree.free_clusters)
        return {**sizes, **free, "f_blocks": tree.clusters, "f_namemax": 1024}


def main(_: str, words: str, device: str, target: str) -> None:
    warnings.simplefilter("ignore")  # The checker has said what is wrong with the card.
    options = dict(word.partition("=")[::2] for word in words.split(","))
    try:
        import mfusepy

        operations = Operations(os.open(device, os.O_RDONLY), options)
        # As fuseblk it claims its device, and shows in mountinfo like the other helpers.
        source = device.replace("\\", "\\\\").replace(",", "\\,")
        flags = ("ro", "blkdev", "allow_other", "default_permissions", "nodev", "nosuid")
        mfusepy.FUSE(
            operations,
            target,
            nothreads=True,
            fsname=source,
            subtype="pyfatfs",
            blksize=4096,
            kernel_cache=True,
            attr_timeout=_FOREVER,
            entry_timeout=_FOREVER,
            **dict.fromkeys(flags, True),
        )
    except (PyFATException, OSError, ValueError, LookupError, RuntimeError, struct.error) as error:
        raise SystemExit(f"cannot serve it: {error}") from None


if __name__ == "__main__":
    main(*sys.argv[1:])

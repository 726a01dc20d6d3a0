"""The phone's tree as a list of pieces: directories in the stage, each with its place.

A stranger's paths and symlinks are resolved here, against the pieces, before anything is mounted
on them. The kernel is only ever given paths that have no symlink, and overlay layers by descriptor,
since a `:` or a `,` in a name would add a layer of the host's.
"""

import contextlib
import errno
import itertools
import os
import stat
from collections.abc import Iterator, Sequence

from vold_py.errors import UnsupportedError, UsageError, describe
from vold_py.firmware.anchor import HARMLESS
from vold_py.fstab.text import MAX_BYTES
from vold_py.kernel import syscalls
from vold_py.kernel.flags import MS_BIND, MS_RDONLY, MS_REMOUNT
from vold_py.kernel.mountinfo import is_within

_MAX_SYMLINKS = 40


class Piece:
    def __init__(self, place: str, directory: str) -> None:
        self.place = place
        self.directory = directory
        self.missing: list[str] = []
        """The mount points that it lacks, from its own top."""
        self.warnings: list[str] = []
        self.error = ""
        """Why it could not be put in its place."""


class Tree:
    def __init__(self, stage: str) -> None:
        self._stage = stage
        self._pieces = [Piece("/", self.new_directory())]
        self._has_root = False

    def new_directory(self) -> str:
        path = f"{self._stage}/{os.urandom(8).hex()}"
        os.mkdir(path)
        os.chmod(path, 0o755)
        return path

    def _owner(self, place: str) -> Piece:
        return next(piece for piece in reversed(self._pieces) if is_within(place, piece.place))

    def _on_host(self, place: str) -> str:
        owner = self._owner(place)
        return f"{owner.directory}/{place[len(owner.place) :].lstrip('/')}".rstrip("/")

    def resolve(self, path: str) -> str:
        """The path as the phone would see it with no symlink left. It need not exist."""
        pending, walked, links = path.split("/"), "", 0
        while pending:
            name = pending.pop(0)
            if name == "..":
                walked = walked.rpartition("/")[0]
            elif name in ("", "."):
                continue
            elif os.path.islink(link := self._on_host(f"{walked}/{name}")):
                links += 1
                if links > _MAX_SYMLINKS:
                    raise OSError(errno.ELOOP, os.strerror(errno.ELOOP), path)
                target = os.readlink(link)
                walked = "" if target.startswith("/") else walked
                pending[:0] = target.split("/")
            else:
                walked = f"{walked}/{name}"
        return walked or "/"

    def locate(self, path: str) -> str:
        """Where in the stage the phone's `path` is."""
        return self._on_host(self.resolve(path))

    def names_in(self, path: str) -> list[str]:
        try:
            return sorted(os.listdir(self.locate(path)))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def read(self, path: str) -> bytes | None:
        """A small file's content. None unless it is a regular file."""
        found = self.locate(path)
        if not os.path.isfile(found):
            return None
        with open(found, "rb") as file:
            return file.read(MAX_BYTES + 1)

    def set_root(self, directory: str) -> Piece:
        if self._has_root or len(self._pieces) > 1:
            raise UsageError("the tree has its root already")
        self._pieces, self._has_root = [Piece("/", directory)], True
        return self._pieces[0]

    def add(self, path: str, directory: str) -> Piece:
        piece = Piece(self.resolve(path), directory)
        if piece.place == "/":
            raise UsageError(f"{path} is the root, and it would hide the whole tree")
        owner = self._owner(piece.place)
        try:
            if not stat.S_ISDIR(os.lstat(self._on_host(piece.place)).st_mode):
                raise NotADirectoryError
        except FileNotFoundError:
            owner.missing.append(piece.place[len(owner.place) :].lstrip("/"))
        except NotADirectoryError:
            raise UsageError(f"a file is in the way of the mount point {piece.place}") from None
        hidden = (p.place for p in self._pieces if p.place.startswith(f"{piece.place}/"))
        piece.warnings += [f"it hides the mount on {place}" for place in hidden]
        self._pieces.append(piece)
        return piece

    def merged(self, directories: Sequence[str]) -> str:
        """A directory that shows all of these, the first on top."""
        if len(directories) == 1:
            return directories[0]
        target = self.new_directory()
        _mount_overlay(target, directories)
        return target

    def assemble(self, *, writable: bool) -> str:
        """Mount each piece in its place, and return the top. One that fails has its `error`."""
        top = self.new_directory()
        for piece in self._pieces:
            target = top + piece.place.rstrip("/")
            try:
                if os.path.realpath(target) != target or not os.path.isdir(target):
                    raise UsageError("its mount point is missing, and could not be added")
                self._mount(piece, target, writable)
            except (OSError, UsageError) as error:
                if piece.place == "/":
                    raise
                piece.error = describe(error).replace(top, "")
        return top

    def _mount(self, piece: Piece, target: str, writable: bool) -> None:
        read_only = bool(os.statvfs(piece.directory).f_flag & os.ST_RDONLY)
        # The mount points go in a layer below, so that the image's directories keep their owners.
        skeleton = self.new_directory() if read_only else piece.directory
        for path in piece.missing:
            _make_directories(skeleton, path)
        syscalls.bind(piece.directory, target)
        if not writable:
            syscalls.mount(None, target, flags=MS_REMOUNT | MS_BIND | MS_RDONLY | HARMLESS)
        if read_only and (piece.missing or writable):
            upper = self._upper_for(piece.directory) if writable else ()
            try:
                _mount_overlay(target, [piece.directory, skeleton], upper)
            except UnsupportedError as error:
                lost = "it stays read-only" if writable else "mount points cannot be added to it"
                piece.warnings.append(f"{lost}: {error}")

    def _upper_for(self, lower: str) -> tuple[str, str]:
        """An overlay's top directory shows the upper layer's owner, mode and label."""
        upper, status = self.new_directory(), os.stat(lower)
        os.chown(upper, status.st_uid, status.st_gid)
        os.chmod(upper, stat.S_IMODE(status.st_mode))
        os.utime(upper, ns=(status.st_atime_ns, status.st_mtime_ns))
        with contextlib.suppress(OSError):
            os.setxattr(upper, "security.selinux", os.getxattr(lower, "security.selinux"))
        return upper, self.new_directory()


def _make_directories(top: str, path: str) -> None:
    for directory in itertools.accumulate([top, *path.split("/")], os.path.join):
        with contextlib.suppress(OSError):  # Only the piece that needs it fails.
            os.mkdir(directory)
            os.chmod(directory, 0o755)


@contextlib.contextmanager
def _by_descriptor(directory: str) -> Iterator[str]:
    descriptor = os.open(directory, os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        yield f"/proc/self/fd/{descriptor}"
    finally:
        os.close(descriptor)


def _mount_overlay(target: str, lower: Sequence[str], upper: Sequence[str] = ()) -> None:
    """`upper` is the directory for writes and overlayfs's work directory, or nothing."""
    with contextlib.ExitStack() as held:
        paths = [held.enter_context(_by_descriptor(each)) for each in (*lower, *upper)]
        options = f"lowerdir={':'.join(paths[: len(lower)])}"
        if upper:
            options += f",upperdir={paths[-2]},workdir={paths[-1]},redirect_dir=on"
        try:
            flags = HARMLESS if upper else HARMLESS | MS_RDONLY
            syscalls.mount("vold-py", target, "overlay", flags, options)
        except OSError as error:
            if error.errno == errno.ENODEV:
                raise UnsupportedError("this kernel has no overlayfs") from None
            reason = os.strerror(error.errno or errno.EINVAL)
            raise UnsupportedError(f"overlayfs refuses it ({reason})") from None

"""Making mount points, in a tree that may be a phone's read-only root."""

import errno
import os

from vold_py.errors import UsageError
from vold_py.kernel import syscalls
from vold_py.kernel.flags import MS_NOSUID
from vold_py.kernel.mountinfo import Mount, is_within
from vold_py.kernel.paths import Root

SCAFFOLD = "vold-py"
"""The source name of each tmpfs that vold-py mounts for its own needs."""
TMPFS_ON_ANDROID = ("/mnt", "/storage", "/dev")


def is_scaffold(mount: Mount | None) -> bool:
    return mount is not None and (mount.fs_type, mount.source) == ("tmpfs", SCAFFOLD)


def mount_scaffold(path: str, mode: int) -> None:
    syscalls.mount(SCAFFOLD, path, "tmpfs", MS_NOSUID, f"size=1m,mode={mode:o}")


def make_directory(root: Root, path: str) -> str:
    """Make `path` and its parents inside the root, and return the host's name for it.

    Where the root is read-only, an empty /mnt, /storage or /dev gets a tmpfs, as on Android.
    """
    directory = root.resolve(path)
    try:
        if not os.path.isdir(directory):
            os.makedirs(directory, 0o755, exist_ok=True)
    except OSError as error:
        if error.errno != errno.EROFS:
            raise
        for top in map(root.resolve, TMPFS_ON_ANDROID):
            if is_within(directory, top) and os.path.isdir(top) and _is_bare(top):
                mount_scaffold(top, 0o755)
        try:
            os.makedirs(directory, 0o755, exist_ok=True)
        except OSError:
            message = f"the directory {path} is missing, and the filesystem above it is read-only"
            raise UsageError(message, hint="add it to that image", errno=errno.EROFS) from None
    return directory


def _is_bare(directory: str) -> bool:
    return bool(os.statvfs(directory).f_flag & os.ST_RDONLY) and not os.listdir(directory)

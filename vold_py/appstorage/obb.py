"""OBB: a FAT image, always read-only. Its footer is the framework's, and is not read."""

import contextlib
import errno
import hashlib
import os

from vold_py.appstorage import OBB_MOUNTS, mounts
from vold_py.appstorage.mounts import Host
from vold_py.errors import VoldError
from vold_py.filesystems.options import Options
from vold_py.kernel.flags import MS_RDONLY
from vold_py.kernel.mountinfo import is_within
from vold_py.kernel.paths import Root


def mount_point(name: str) -> str:
    """As inside the root. It follows from the file's name as the client wrote it."""
    return f"{OBB_MOUNTS}/{hashlib.md5(os.fsencode(name), usedforsecurity=False).hexdigest()}"


def _place(root: Root, name: str) -> str:
    return root.resolve(mount_point(name), follow=False)


def _inside(root: Root, path: str) -> str:
    """A path may be given as the host names it, too."""
    if is_within(path, root.directory):
        return "/" + path[len(root.directory) :].lstrip("/")
    return path


def mount(host: Host, name: str, key: bytes | None, gid: int) -> None:
    place, file = _place(host.root, name), host.root.resolve(_inside(host.root, name))
    options = Options(mounts.SAFE_FLAGS | MS_RDONLY, mounts.fat_words(0, gid, 0o227))
    with mounts.working_on(place):
        mounts.require_unmounted(place)
        with mounts.exposed(host, file, mounts.size_of(file), key, read_only=True) as node:
            mounts.mount(host, mounts.admit(node, "vfat", key), file, place, options)
        if name != _inside(host.root, file):
            with contextlib.suppress(FileExistsError):
                os.symlink(name, mounts.note_of(place))


def unmount(host: Host, name: str, *, force: bool) -> None:
    place = _place(host.root, name)
    with mounts.working_on(place):
        mounts.unmount(host.root, mounts.require_mounted(host.root, place), force=force)


def path(host: Host, name: str) -> str:
    if mounts.at(host.root, _place(host.root, name)) is None:
        raise VoldError(f"{name} is not mounted", errno=errno.ENOENT)
    return mount_point(name)


def names(host: Host) -> list[str]:
    """Each is the name that mounted it, and so the one that unmounts it."""
    found = []
    for container in mounts.mounted(host.root):
        place = container.mount.mount_point
        if os.path.dirname(place) == host.root.resolve(OBB_MOUNTS):
            try:
                found.append(os.readlink(mounts.note_of(place)))
            except OSError:
                found.append(_inside(host.root, container.file))
    return found

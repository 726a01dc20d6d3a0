"""Mount points that a phone's read-only root lacks, supplied by an overlay on top of it.

A generic system image has none of a vendor's own, such as /efs or /persist.
"""

import contextlib
import os
from collections.abc import Collection

from vold_py.filesystems.directories import SCAFFOLD, TMPFS_ON_ANDROID, mount_scaffold
from vold_py.kernel import syscalls
from vold_py.kernel.flags import MNT_DETACH, MS_NODEV, MS_NOEXEC, MS_NOSUID, MS_RDONLY
from vold_py.kernel.mountinfo import Mount, is_within, mount_at
from vold_py.kernel.paths import Root


def is_one(mount: Mount | None) -> bool:
    return mount is not None and (mount.fs_type, mount.source) == ("overlay", SCAFFOLD)


def mount_under(path: str, mounts: list[Mount]) -> Mount | None:
    """The mount at `path`, as if it had no skeleton."""
    top = mount_at(path, mounts)
    if top and is_one(top):
        return next((each for each in mounts if each.id == top.parent_id), None)
    return top


def _missing(root: Root, places: Collection[str]) -> list[str]:
    """As the host names them. One that lies in another mount is that filesystem's to have."""
    paths = {root.resolve(place) for place in places} - {root.directory}
    for top in map(root.resolve, TMPFS_ON_ANDROID):
        # An empty one gets a tmpfs when it is needed.
        if any(is_within(p, top) for p in paths) and not (os.path.isdir(top) and os.listdir(top)):
            paths.add(top)
    outermost = (p for p in paths if not any(is_within(p, other) for other in paths - {p}))
    return sorted(path for path in outermost if not os.path.lexists(path))


def supply(root: Root, places: Collection[str]) -> list[str]:
    """Call it before anything is mounted inside the root. Returns warnings."""
    in_force = os.statvfs(root.directory).f_flag
    missing = _missing(root, places) if in_force & os.ST_RDONLY else []
    if not missing:
        return []
    import tempfile

    names = [os.path.relpath(path, root.directory) for path in missing]
    with tempfile.TemporaryDirectory(prefix="vold-py-") as folder, contextlib.ExitStack() as stack:
        mount_scaffold(folder, 0o755)
        stack.callback(syscalls.umount2, folder, MNT_DETACH)
        for name in names:
            os.makedirs(f"{folder}/{name}", 0o755)
        layers = []
        for path in (root.directory, folder):  # By descriptor, since a path may hold `:` or `,`.
            layers.append(os.open(path, os.O_PATH))
            stack.callback(os.close, layers[-1])
        lower = ":".join(f"/proc/self/fd/{each}" for each in layers)
        flags = in_force & (MS_RDONLY | MS_NOSUID | MS_NODEV | MS_NOEXEC)  # ST_ and MS_ agree.
        syscalls.mount(SCAFFOLD, root.directory, "overlay", flags, f"lowerdir={lower}")
    return [f"its image lacks /{', /'.join(names)}, so an overlay supplies that"]

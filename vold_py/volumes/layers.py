"""The three mounts of a card: the filesystem, the bind of .android_secure, and its cover."""

import contextlib
import errno
import os
from collections.abc import Iterator
from typing import NamedTuple

from vold_py.kernel import syscalls
from vold_py.kernel.flags import MNT_DETACH, MS_NODEV, MS_NOEXEC, MS_NOSUID, MS_PRIVATE, MS_RDONLY
from vold_py.kernel.mountinfo import Mount, is_within, read_mounts
from vold_py.volumes.naming import SECURE_AREA, Spec
from vold_py.volumes.site import Site

SECURE_DIR = ".android_secure"


class Layers(NamedTuple):
    card: Mount | None
    covers: list[Mount]
    binds: list[Mount]
    foreign: list[Mount]
    """Someone else's mounts on the card, or of it."""


def find(site: Site, place: str, dev: int) -> Layers:
    """`place` is the mount point, or the staging directory, as the host names it.

    Nothing is looked up by name: on FAT, the cover may show under an 8.3 alias.
    """
    mounts = read_mounts()
    by_id = {mount.id: mount for mount in mounts}
    same = [mount for mount in mounts if mount.dev == dev]
    card, binds = own(place, site.root.resolve(SECURE_AREA), same)
    if card is None:
        return Layers(None, [], binds, [])
    children = [mount for mount in mounts if mount.parent_id == card.id]
    covers = [m for m in children if _is_cover(m)]

    def groups(mount: Mount) -> set[str]:
        parent = by_id.get(mount.parent_id)
        return {tag.partition(":")[2] for tag in parent.propagation} - {""} if parent else set()

    # A copy that came by propagation goes the same way.
    copies = [m for m in same if m is card or (m.root == card.root and groups(m) & groups(card))]
    foreign = [m for m in (*children, *same) if m not in (*covers, *binds, *copies)]
    return Layers(card, covers, binds, foreign)


def own(place: str, area: str, same: list[Mount]) -> tuple[Mount | None, list[Mount]]:
    """Of one device's mounts, the card and its binds in the secure area."""
    card = next((mount for mount in same if mount.mount_point == place), None)
    return card, [m for m in same if m is not card and is_within(m.mount_point, area)]


def _is_cover(mount: Mount) -> bool:
    modes = {"mode=000", "mode=555"} & set(mount.super_options)
    return mount.fs_type == "tmpfs" and mount.read_only and bool(modes)


@contextlib.contextmanager
def _secure_dir(place: str) -> Iterator[str]:
    """A path that stays on the card, whatever anyone renames meanwhile."""
    descriptor = os.open(f"{place}/{SECURE_DIR}", os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        yield f"/proc/self/fd/{descriptor}"
    finally:
        os.close(descriptor)


def has_secure_dir(place: str) -> bool:
    path = f"{place}/{SECURE_DIR}"
    return os.path.isdir(path) and not os.path.islink(path)


def bind_secure_dir(site: Site, spec: Spec, place: str) -> None:
    with site.secure_area(), _secure_dir(place) as source:
        asec = site.root.resolve(spec.asec)
        os.makedirs(asec, 0o700, exist_ok=True)
        syscalls.bind(source, asec)
        syscalls.mount(None, asec, flags=MS_PRIVATE)  # Or the cover would propagate onto it.


def cover_secure_dir(spec: Spec, place: str) -> None:
    """With `asfound` the empty cover can be listed, so that a copy of the whole card succeeds."""
    mode = "555" if spec.entry.has("asfound") else "000"
    with _secure_dir(place) as target:
        flags = MS_RDONLY | MS_NOSUID | MS_NODEV | MS_NOEXEC
        syscalls.mount("tmpfs", target, "tmpfs", flags, f"size=0,mode={mode},uid=0,gid=0")


def restore(site: Site, spec: Spec, place: str, dev: int) -> bool:
    """Put back whichever of the bind and the cover a mounted card lacks. False if it needs none."""
    if not (site.settings.secure_dir and has_secure_dir(place)):
        return False
    layers = find(site, place, dev)
    if not layers.covers:
        cover_secure_dir(spec, place)
    if not layers.binds:
        with site.staging(spec.label) as uncovered:
            syscalls.bind(place, uncovered)
            try:
                syscalls.mount(None, uncovered, flags=MS_PRIVATE)
                bind_secure_dir(site, spec, uncovered)
            finally:
                syscalls.umount2(uncovered, MNT_DETACH)
    return True


def detach(site: Site, place: str, dev: int) -> None:
    """Take every layer out of the tree at once, whoever has files open."""
    for _ in range(8):  # Each round takes off one of any mounts stacked on the card.
        layers = find(site, place, dev)
        targets = [mount.mount_point for mount in (*layers.binds, layers.card) if mount]
        if not targets:
            return
        for target in targets:
            with contextlib.suppress(OSError):
                syscalls.umount2(target, MNT_DETACH)


def helper_has_died(place: str) -> bool:
    try:
        os.statvfs(place)
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    return False

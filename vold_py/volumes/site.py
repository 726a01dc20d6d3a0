"""The daemon's own corner of the root: device nodes, and the private area for staging."""

import contextlib
import os
import stat
import threading
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

from vold_py.defaults import CHECK_TIMEOUT
from vold_py.devices.nodes import is_node_for
from vold_py.devices.sysfs import format_dev
from vold_py.errors import BusyError
from vold_py.filesystems.directories import is_scaffold, make_directory, mount_scaffold
from vold_py.kernel import syscalls
from vold_py.kernel.flags import MS_PRIVATE
from vold_py.kernel.mountinfo import mount_at, read_mounts
from vold_py.kernel.paths import Root
from vold_py.volumes.naming import NODES, SECURE_AREA, STAGING

_DISKSEQ = "trusted.vold-py.diskseq"
_VOLUME = "trusted.vold-py.volume"


class VolumeSettings(NamedTuple):
    root: Root
    automount: bool = True
    check: Literal["always", "dirty", "never"] = "always"
    check_timeout: float = CHECK_TIMEOUT
    fuse_vfat: str = "ro"
    secure_dir: bool = True
    repair: Literal["safe", "always", "never"] = "safe"
    key_dir: str | None = None
    """As the host names it, not inside the root."""
    auto_dir: str = "/mnt"
    """Where the mount point `auto` lies, inside the root."""


class Site:
    """Any thread may use it."""

    def __init__(self, settings: VolumeSettings) -> None:
        self.settings = settings
        self.root = settings.root
        self.release_dependents: Callable[[int, Literal["ask", "force", "gone"]], None]
        """Unmounts the containers that lie on a card, given its number in mountinfo."""
        self.release_dependents = lambda dev, how: None
        self.entangled = threading.RLock()
        """Held from the gate to the mount, for a device that it calls entangled."""
        self._lock = threading.Lock()
        self._nodes: dict[int, tuple[object, str]] = {}
        self._area_ready = False
        self._area_users = 0

    def node_path(self, dev: int) -> str:
        return os.path.join(self.root.resolve(NODES), format_dev(dev))

    def node(self, dev: int, owner: object, diskseq: str) -> str:
        """The node remembers its card's diskseq, so that the next daemon can tell a swap."""
        with self._lock:
            owned_by, path = self._nodes.get(dev, (None, ""))
            if owned_by is owner and is_node_for(path, dev):
                return path
            directory = make_directory(self.root, NODES)
            if os.statvfs(directory).f_flag & os.ST_NODEV:
                mount_scaffold(directory, 0o755)
            path = os.path.join(directory, format_dev(dev))
            if os.path.islink(path) or not is_node_for(path, dev):
                with contextlib.suppress(FileNotFoundError):
                    os.unlink(path)
                os.mknod(path, stat.S_IFBLK | 0o600, dev)
            with contextlib.suppress(OSError):
                os.setxattr(path, _DISKSEQ, diskseq.encode())
            self._nodes[dev] = (owner, path)
            return path

    def remembered_diskseq(self, dev: int) -> str | None:
        with contextlib.suppress(OSError):
            return os.getxattr(self.node_path(dev), _DISKSEQ).decode()
        return None

    def note_volume(self, dev: int, label: str, path: str) -> None:
        """The node also remembers where it is mounted, and as which volume."""
        with contextlib.suppress(OSError):
            os.setxattr(self.node_path(dev), _VOLUME, os.fsencode(f"{label} {path}"))

    def noted_volumes(self) -> dict[str, list[tuple[int, str]]]:
        """For each path, the devices that were last mounted there, and their volumes' labels."""
        noted: dict[str, list[tuple[int, str]]] = {}
        folder = self.root.resolve(NODES)
        for name in os.listdir(folder) if os.path.isdir(folder) else ():
            with contextlib.suppress(OSError):
                node = f"{folder}/{name}"
                label, _, path = os.fsdecode(os.getxattr(node, _VOLUME)).partition(" ")
                noted.setdefault(path, []).append((os.stat(node).st_rdev, label))
        return noted

    def remove_nodes(self, owner: object) -> None:
        """A number that has passed to another card keeps its node."""
        with self._lock:
            for dev, (owned_by, path) in list(self._nodes.items()):
                if owned_by is owner:
                    del self._nodes[dev]
                    with contextlib.suppress(OSError):
                        os.unlink(path)

    @contextlib.contextmanager
    def secure_area(self) -> Iterator[None]:
        """A root-only mount that propagates nowhere, which is also what MS_MOVE insists on."""
        with self._lock:
            area = self.root.resolve(SECURE_AREA)
            if not (self._area_ready and syscalls.is_mount_point(area)):
                self._make_area()
            self._area_users += 1
        try:
            yield
        finally:
            with self._lock:
                self._area_users -= 1

    def _make_area(self) -> None:
        area = make_directory(self.root, SECURE_AREA)
        if not is_scaffold(mount_at(area, read_mounts())):
            files = [name for name in os.listdir(area) if not os.path.isdir(f"{area}/{name}")]
            if files:
                hint = "move them, or use another --root"
                raise BusyError(
                    f"{area} is for staging, but holds files such as {files[0]}", hint=hint
                )
            with contextlib.suppress(OSError):
                os.mkdir(self.root.resolve(STAGING), 0o700)
            mount_scaffold(area, 0o700)
        syscalls.mount(None, area, flags=MS_PRIVATE)
        os.makedirs(self.root.resolve(STAGING), 0o700, exist_ok=True)
        self._area_ready = True

    @contextlib.contextmanager
    def staging(self, label: str) -> Iterator[str]:
        with self.secure_area():
            path = self.root.resolve(f"{STAGING}/{label}")
            os.makedirs(path, 0o700, exist_ok=True)
            try:
                yield path
            finally:
                with contextlib.suppress(OSError):
                    os.rmdir(path)

    def tidy(self) -> None:
        """Take the secure area down, unless a card still needs it."""
        with self._lock:
            if not self._area_users and self._unmount_scaffold(SECURE_AREA):
                self._area_ready = False

    def close(self) -> None:
        self.tidy()
        with contextlib.suppress(OSError):
            if not os.listdir(self.root.resolve(NODES)):
                self._unmount_scaffold(NODES)

    def _unmount_scaffold(self, path: str) -> bool:
        directory = self.root.resolve(path)
        with contextlib.suppress(OSError):
            if is_scaffold(mount_at(directory, read_mounts())):
                syscalls.umount2(directory)
                return True
        return False

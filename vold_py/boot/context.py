"""What the lines of one mount_all share."""

import contextlib
import threading
from collections.abc import Iterator, Mapping, Sequence

from vold_py.boot import skeleton
from vold_py.boot.settings import BootSettings
from vold_py.devices.loop import LoopPool
from vold_py.filesystems.check import has_stock_e2fsck
from vold_py.filesystems.drivers import Driver
from vold_py.fstab.model import Entry
from vold_py.images.sources import Patience, Progress, Sources
from vold_py.kernel.mountinfo import Mount, read_mount_points, read_mounts

ENTANGLED = -1
"""For `Run.turn_at`: all the devices that the gate calls so."""


class Run:
    """`lines` are those of all the tables in use, whose card slots are kept free. `unlocked` is a
    mount point whose file key the parent holds the password for."""

    def __init__(
        self,
        settings: BootSettings,
        properties: Mapping[str, str],
        progress: Progress,
        lines: Sequence[Entry] = (),
        unlocked: str = "",
        *,
        unpack: bool = True,
    ) -> None:
        self.settings = settings
        self.root = settings.root
        self.properties = properties
        self.lines = lines
        self.unlocked = unlocked
        self.sources = Sources(settings.images, properties, progress, unpack=unpack)
        self.loops = LoopPool(lambda devpath: any(e.label and e.matches(devpath) for e in lines))
        self.patience = Patience(settings.wait_timeout)
        self.stock_e2fsck = has_stock_e2fsck()
        self.drivers: dict[str, Driver] = {}
        """By type, as they are chosen."""
        self.system_is_root = False
        self.places: Sequence[str] = ()
        """Those that the table needs in the root, if that is the image of /system."""
        self.early_warnings: dict[int, list[str]] = {}
        """By line, from finding a source before its turn."""
        self._progress = progress
        self._turns: dict[int, threading.Lock] = {}
        self._mounted_before = read_mount_points()

    def turn_at(self, dev: int) -> contextlib.AbstractContextManager[bool]:
        """Held from the gate to the mount, so that another line for it finds it in use."""
        return self._turns.setdefault(dev, threading.Lock())

    def existing_mount(self, target: str) -> Mount | None:
        """What was at `target` before this run and is still in view."""
        if target not in self._mounted_before:
            return None
        return skeleton.mount_under(target, read_mounts())

    def mounts_hidden_by(self, target: str) -> list[str]:
        prefix = target.rstrip("/") + "/"
        return sorted(path for path in self._mounted_before if path.startswith(prefix))

    @contextlib.contextmanager
    def activity(self, name: str) -> Iterator[None]:
        self._progress(name, None)
        try:
            yield
        finally:
            self._progress(name, 1)

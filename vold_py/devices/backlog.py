"""Keeping what waits in memory for a disk to what the disk can take in under a second.

Left alone, Linux lets a copy to a slow card end minutes before its data has arrived. It has had the
limit that is used here since 6.2. A limit that the administrator has set is left as it is.
"""

import contextlib
import threading

from vold_py.devices.sysfs import BlockDevice

_SECONDS = 0.6
_LEAST = 2 << 20
_AT_FIRST = 8 << 20
_MEASURABLE_MS = 20
_lock = threading.Lock()
"""A disk's partitions share its limit, and none may take another's for the original."""


class Backlog:
    def __init__(self, disk: BlockDevice) -> None:
        self._disk = disk
        self._bytes = _AT_FIRST
        self._ratio = ""
        """What max_ratio was, while the limit is ours."""
        self._seen = (0, 0)

    def limit(self) -> None:
        """Call it now and then while there are writes, so that it follows the disk's speed."""
        disk = self._disk
        with _lock, contextlib.suppress(OSError):  # /sys is read-only, or a lower limit is set.
            if self._ratio:
                self._measure()
            elif disk.read("bdi/strict_limit") == "0":
                self._ratio, self._seen = disk.read("bdi/max_ratio"), self._written()
            else:
                return
            disk.write("bdi/max_bytes", str(self._bytes))
            disk.write("bdi/strict_limit", "1")

    def may_be_over(self) -> bool:
        """Where no limit can be set, whether so much waits, for any disk, that a flush is due."""
        if self._disk.read("bdi/strict_limit") == "1":
            return False
        with open("/proc/meminfo") as file:
            kib = next((int(line.split()[1]) for line in file if line.startswith("Dirty:")), 0)
        return kib << 10 > _AT_FIRST

    def lift(self) -> None:
        ratio, self._ratio = self._ratio, ""
        if ratio:
            with _lock, contextlib.suppress(OSError):
                self._disk.write("bdi/strict_limit", "0")
                self._disk.write("bdi/max_ratio", ratio)

    def _written(self) -> tuple[int, int]:
        """Bytes written, and milliseconds spent at work."""
        fields = self._disk.read("stat").split()
        return (int(fields[6]) * 512, int(fields[9])) if fields else self._seen

    def _measure(self) -> None:
        now = self._written()
        written, busy = (new - old for new, old in zip(now, self._seen, strict=True))
        if written >= _LEAST and busy >= _MEASURABLE_MS:
            self._bytes = max(int(written * 1000 / busy * _SECONDS), _LEAST)
            self._seen = now

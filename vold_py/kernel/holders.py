"""Which processes keep a filesystem or a device busy.

psutil names and signals them. It is not asked what they hold, since its `open_files` misses
working directories, directory descriptors and mappings.
"""

import contextlib
import os
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import psutil

from vold_py.kernel import syscalls
from vold_py.kernel.mountinfo import is_within, parse_mountinfo

_GONE = (OSError, psutil.Error)


class Holder(NamedTuple):
    process: psutil.Process
    name: str

    def __str__(self) -> str:
        return f"{self.name} (pid {self.process.pid})"

    def signal(self, number: int) -> None:
        """psutil makes sure that the pid has not passed to another process."""
        if self.process.pid != 1:
            with contextlib.suppress(*_GONE):
                self.process.send_signal(number)

    @property
    def alive(self) -> bool:
        with contextlib.suppress(*_GONE):
            return self.process.is_running() and self.process.status() != psutil.STATUS_ZOMBIE
        return False


def names(holders: list[Holder]) -> str:
    return ", ".join(map(str, holders))


def _matching(test: Callable[[int], bool]) -> list[Holder]:
    found = []
    for pid in psutil.pids():
        with contextlib.suppress(*_GONE):
            if pid != os.getpid() and test(pid):
                process = psutil.Process(pid)
                found.append(Holder(process, process.name()))
    return found


def _read(pid: int, name: str) -> bytes:
    with open(f"/proc/{pid}/{name}", "rb") as file:
        return file.read()


def _links(pid: int) -> Iterator[str]:
    yield from (f"/proc/{pid}/{name}" for name in ("cwd", "root", "exe"))
    yield from (f"/proc/{pid}/fd/{number}" for number in os.listdir(f"/proc/{pid}/fd"))


def _users(devs: Collection[int], directory: str | None) -> list[Holder]:
    numbers = [f" {os.major(dev):02x}:{os.minor(dev):02x} ".encode() for dev in devs]

    def inside(path: str) -> bool:
        return directory is None or is_within(path, directory)

    def holds(pid: int) -> bool:
        maps = _read(pid, "maps")
        if not maps:
            return False  # A kernel thread.
        for link in _links(pid):
            with contextlib.suppress(OSError):
                if syscalls.cached_device_of(link) in devs and inside(os.readlink(link)):
                    return True
        if not any(number in maps for number in numbers):
            return False
        rows = (line.split(None, 5) for line in maps.split(b"\n") if line)
        return any(b" %s " % row[3] in numbers and inside(os.fsdecode(row[-1])) for row in rows)

    return _matching(holds)


def of_filesystems(devs: Collection[int]) -> list[Holder]:
    """Matched by device, not by path, so that it is right across mount namespaces."""
    return _users(devs, None)


def of_path(path: str) -> list[Holder]:
    """Those using `path`, or anything below it on the same filesystem."""
    return _users([syscalls.cached_device_of(path)], path)


def with_mount_of(dev: int) -> list[Holder]:
    """One process from each other mount namespace that has this filesystem mounted."""
    seen = {os.readlink("/proc/self/ns/mnt")}

    def has_it(pid: int) -> bool:
        namespace = os.readlink(f"/proc/{pid}/ns/mnt")
        if namespace in seen:
            return False
        seen.add(namespace)
        return any(mount.dev == dev for mount in parse_mountinfo(_read(pid, "mountinfo")))

    return _matching(has_it)


def started_on(node: str, programs: Collection[str]) -> list[Holder]:
    """Those of the named programs that were given this device node as an argument."""
    wanted = os.fsencode(node)

    def was(pid: int) -> bool:
        words = _read(pid, "cmdline").split(b"\0")
        # The second word names a script, the first being its interpreter.
        return wanted in words and any(
            os.fsdecode(os.path.basename(w)) in programs for w in words[:2]
        )

    return _matching(was)

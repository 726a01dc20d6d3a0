"""Which processes keep a filesystem or a device busy.

psutil names and signals them. It is not asked what they hold, since its `open_files` misses
working directories, directory descriptors and mappings.
"""

import contextlib
import os
import signal
import time
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import psutil

from vold_py.errors import BusyError
from vold_py.kernel import syscalls
from vold_py.kernel.mountinfo import is_within, mount_holding, parse_mountinfo, read_mounts

_GONE = (OSError, psutil.Error)
_BRIEF_TRIES = 5
_BRIEF_PAUSE = 0.05
_GRACE = ((signal.SIGTERM, 3.0), (signal.SIGKILL, 10.0))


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


def mount_id(descriptor: int) -> int:
    """Of the mount that an open file is on, as mountinfo numbers it."""
    return int(_read(os.getpid(), f"fdinfo/{descriptor}").partition(b"mnt_id:")[2].split()[0])


def _is_on(link: str, ids: Collection[int]) -> bool:
    descriptor = os.open(link, os.O_PATH)
    try:
        return mount_id(descriptor) in ids
    finally:
        os.close(descriptor)


def _users(devs: Collection[int], directory: str | None) -> list[Holder]:
    # btrfs gives the files of each subvolume a number that no mount shows, so its mounts tell.
    btrfs = any(mount.dev in devs and mount.fs_type == "btrfs" for mount in read_mounts())
    numbers = [f" {os.major(dev):02x}:{os.minor(dev):02x} ".encode() for dev in devs]

    def inside(path: str) -> bool:
        return directory is None or is_within(path, directory)

    def holds(pid: int) -> bool:
        maps = _read(pid, "maps")
        if not maps:
            return False  # A kernel thread.
        mounts = parse_mountinfo(_read(pid, "mountinfo")) + read_mounts() if btrfs else []
        ids = {mount.id for mount in mounts if mount.dev in devs}
        for link in _links(pid):
            with contextlib.suppress(OSError):
                on_it = _is_on(link, ids) if btrfs else syscalls.cached_device_of(link) in devs
                if on_it and inside(os.readlink(link)):
                    return True
        if not any(number in maps for number in numbers):
            return False
        rows = (line.split(None, 5) for line in maps.split(b"\n") if line)
        return any(b" %s " % row[3] in numbers and inside(os.fsdecode(row[-1])) for row in rows)

    return _matching(holds)


def of_filesystems(devs: Collection[int]) -> list[Holder]:
    """Matched by device, not by path, so that it is right across mount namespaces."""
    return _users(devs, None)


def clear(devs: list[int], *, force: bool) -> None:
    """Raises BusyError, naming them, if processes still hold these filesystems."""
    users = of_filesystems(devs)
    for _ in range(0 if force else _BRIEF_TRIES):
        if users:
            time.sleep(_BRIEF_PAUSE)
            users = of_filesystems(devs)
    for number, seconds in _GRACE if force else ():
        users = _signalled(users, devs, number, seconds)
    if users:
        hint = "" if force else "close them, or add `force`"
        raise BusyError(f"it is held by {names(users)}", hint=hint)


def _signalled(users: list[Holder], devs: list[int], number: int, seconds: float) -> list[Holder]:
    """Who still holds it after the grace period. One that has let go gets no further signal."""
    deadline = time.monotonic() + seconds
    told: set[int] = set()
    while users and time.monotonic() < deadline:
        for user in users:
            if user.process.pid not in told:
                told.add(user.process.pid)
                user.signal(number)
        time.sleep(_BRIEF_PAUSE)
        users = of_filesystems(devs)
    return users


def of_path(path: str) -> list[Holder]:
    """Those using `path`, or anything below it on the same filesystem."""
    mount = mount_holding(path, read_mounts())
    btrfs = mount and mount.fs_type == "btrfs"
    return _users([mount.dev if mount and btrfs else syscalls.cached_device_of(path)], path)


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
    """Those of the named programs that were given this node, or the one for its device in /dev."""
    wanted = {os.fsencode(node)}
    with contextlib.suppress(OSError):
        dev = os.stat(node).st_rdev
        link = os.readlink(f"/sys/dev/block/{os.major(dev)}:{os.minor(dev)}")
        wanted.add(os.fsencode(f"/dev/{os.path.basename(link)}"))

    def was(pid: int) -> bool:
        words = _read(pid, "cmdline").split(b"\0")
        # The second word names a script, the first being its interpreter.
        return not wanted.isdisjoint(words) and any(
            os.fsdecode(os.path.basename(w)) in programs for w in words[:2]
        )

    return _matching(was)

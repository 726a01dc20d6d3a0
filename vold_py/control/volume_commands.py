"""The `volume` family."""

import contextlib
import errno
import functools
import os
from collections.abc import Awaitable, Callable, Sequence

from vold_py.boot.properties import Properties
from vold_py.control import broadcasts
from vold_py.control.protocol import Reply
from vold_py.errors import UnsupportedError, UsageError, VoldError
from vold_py.filesystems.catalog import FILESYSTEMS
from vold_py.kernel.mountinfo import is_within
from vold_py.threads import in_thread
from vold_py.volumes import events
from vold_py.volumes.manager import VolumeManager

_USAGE = {
    "debug": "<off/on>",
    "mount": "<path>",
    "unmount": "<path> [force|force_and_revert]",
    "format": "<path> [wipe]",
    "mkdirs": "<path>",
    "rescan": "",
}


class VolumeCommands:
    def __init__(
        self, manager: VolumeManager, properties: Properties, broadcast: Callable[[Reply], None]
    ) -> None:
        self._manager = manager
        self._properties = properties
        self._broadcast = broadcast

    async def handle(self, words: Sequence[str]) -> list[Reply]:
        name, *arguments = words
        if name == "list":
            return self._list(arguments)
        work = self._start(name, arguments)
        if work is None:
            usage = f"Usage: volume {name} {_USAGE[name]}" if name in _USAGE else ""
            return [Reply(500, usage.strip() or "Unknown volume cmd")]
        await work
        return [Reply(200, "volume operation succeeded")]

    def _start(self, name: str, arguments: list[str]) -> Awaitable[None] | None:
        """None if the words make no command."""
        find = self._manager.find
        match name, arguments:
            case "mount", [volume]:
                return find(volume).mount()
            case "unmount", [volume, *how] if how in ([], ["force"], ["force_and_revert"]):
                return find(volume).unmount(force=bool(how))
            case "format", [volume, *how]:
                types = [word for word in how if word != "wipe"]
                if len(types) <= 1 and len(how) <= 2 and set(types) <= {*FILESYSTEMS, "auto"}:
                    fs_type = "".join(types).replace("auto", "")
                    return find(volume).format(fs_type, wipe="wipe" in how)
            case "mkdirs", [path]:
                return self._mkdirs(path)
            case "rescan", []:
                return self._manager.rescan()
            case "debug", ["on" | "off" as switch]:
                return self._debug(switch == "on")
            case (("share" | "unshare" | "shared"), _):
                raise UnsupportedError("vold-py does not share volumes over USB")
        return None

    def _list(self, arguments: list[str]) -> list[Reply]:
        volumes = self._manager.volumes()
        for volume in volumes if arguments == ["broadcast"] else ():
            if volume.mounted:
                identity = volume.mounted.identity
                event = events.Identification(identity.uuid, identity.label)
                for message in broadcasts.for_event(volume.spec, event):
                    self._broadcast(message)
        rows = [f"{each.spec.label} {each.spec.mount_point} {each.state.value}" for each in volumes]
        return [*(Reply(110, row) for row in rows), Reply(200, "Volumes listed.")]

    async def _debug(self, enabled: bool) -> None:
        self._properties.set("vold.debug", str(int(enabled)))

    async def _mkdirs(self, path: str) -> None:
        if ".." in path.split("/"):
            raise UsageError("the path may not hold `..`")
        for volume in sorted(self._manager.volumes(), key=lambda v: -len(v.spec.mount_point)):
            top = self._manager.site.root.resolve(volume.spec.mount_point)
            for prefix in (top, volume.spec.mount_point):
                if is_within(path, prefix):
                    if volume.mounted is None:
                        raise VoldError(f"{volume.spec.label} is not mounted", errno=errno.ENODEV)
                    names = [name for name in path[len(prefix) :].split("/") if name]
                    work = functools.partial(_make_directories, top, volume.mounted.dev, names)
                    return await in_thread(work)
        raise VoldError(f"{path} is on no volume", errno=errno.ENOENT)


def _make_directories(top: str, dev: int, names: list[str]) -> None:
    """No symlink on the card is followed, and nothing is made off it."""
    flags = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
    directory = os.open(top, flags)
    try:
        for name in names:
            if os.fstat(directory).st_dev != dev:
                raise UsageError("the path leads off the card", errno=errno.EXDEV)
            with contextlib.suppress(FileExistsError):
                os.mkdir(name, 0o700, dir_fd=directory)
            parent, directory = directory, os.open(name, flags, dir_fd=directory)
            os.close(parent)
    finally:
        os.close(directory)

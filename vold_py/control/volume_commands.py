"""The `volume` family."""

import contextlib
import errno
import functools
import os
import re
from collections.abc import Callable, Sequence

from vold_py.boot.properties import Properties
from vold_py.control import broadcasts
from vold_py.control.protocol import Reply
from vold_py.errors import UsageError, VoldError
from vold_py.filesystems.catalog import FORMATTABLE
from vold_py.kernel import holders
from vold_py.kernel.mountinfo import is_within, read_mounts
from vold_py.threads import in_thread
from vold_py.volumes import events, requests
from vold_py.volumes.manager import VolumeManager
from vold_py.volumes.states import State

_DONE = "volume operation succeeded"
_STATES = {state.name.lower(): state for state in State}
_USAGE = {
    "debug": "<off/on>",
    "mount": "<path>",
    "unmount": "<path> [force|force_and_revert]",
    "format": "<path> [wipe]",
    "mkdirs": "<path>",
    "rescan": "",
    "repair": "<path> [password]",
    "eject": "<path> [force]",
    "wait": f"<path> [{'|'.join(state.name for state in State)}] [seconds]",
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
        if replies := await self._run(name, arguments):
            return replies
        usage = f"Usage: volume {name} {_USAGE[name]}" if name in _USAGE else ""
        return [Reply(500, usage.strip() or "Unknown volume cmd")]

    async def _run(self, name: str, arguments: list[str]) -> list[Reply]:
        """No replies if the words make no command."""
        manager = self._manager
        match name, arguments:
            case "mount", [volume]:
                await requests.mount(manager, volume)
            case "unmount", [volume, *how] if how in ([], ["force"], ["force_and_revert"]):
                await (await manager.lookup(volume)).volume.unmount(force=bool(how))
            case "format", [volume, *how]:
                types = [word for word in how if word != "wipe"]
                if (
                    len(types) > 1
                    or len(how) > 2
                    or not set(types) <= {*FORMATTABLE, "auto", "fat32"}
                ):
                    return []
                fs_type = "".join(types).replace("auto", "")
                await requests.format_card(manager, volume, fs_type, wipe="wipe" in how)
            case "repair", [volume, *secret] if len(secret) <= 1:
                password = os.fsencode(secret[0]) if secret else None
                changes = await requests.repair(manager, volume, password)
                outcome = "it was repaired" if changes else "it needed no repair"
                return [*(Reply(100, each) for each in changes), Reply(200, f"{_DONE}: {outcome}")]
            case "eject", [volume, *how] if how in ([], ["force"]):
                outcome = await requests.eject(manager, volume, force=bool(how))
                return [Reply(200, f"{_DONE}: {outcome}")]
            case "wait", [volume, *how]:
                return await self._wait(volume, how)
            case "mkdirs", [path]:
                await self._mkdirs(path)
            case "rescan", []:
                await manager.rescan(asked=True)
            case "debug", ["on" | "off" as switch]:
                self._properties.set("vold.debug", str(int(switch == "on")))
            case _:
                return []
        return [Reply(200, _DONE)]

    async def _wait(self, name: str, how: list[str]) -> list[Reply]:
        seconds = None
        if how and re.fullmatch(r"[0-9]{1,9}(\.[0-9]+)?|\.[0-9]+", how[-1]):
            seconds = float(how.pop())
        state = _STATES.get(" ".join(how).lower() if how else "mounted")
        if state is None:
            return []
        try:
            await self._manager.roster.wait(name, state, seconds)
        except TimeoutError:
            message = f"{name} was not {state.name} within {seconds:g} s"
            raise VoldError(message, errno=errno.ETIMEDOUT) from None
        return [Reply(200, _DONE)]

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
        # By mount, since on btrfs a file's device number is not the filesystem's.
        ids = {mount.id for mount in read_mounts() if mount.dev == dev}
        for name in names:
            if holders.mount_id(directory) not in ids:
                raise UsageError("the path leads off the card", errno=errno.EXDEV)
            with contextlib.suppress(FileExistsError):
                os.mkdir(name, 0o700, dir_fd=directory)
            parent, directory = directory, os.open(name, flags, dir_fd=directory)
            os.close(parent)
    finally:
        os.close(directory)

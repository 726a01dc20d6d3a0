"""From a request to its replies. Every request gets exactly one final reply."""

import asyncio
import errno
import functools
import os
from collections.abc import Awaitable, Callable, Sequence
from typing import Literal

import psutil
import structlog

from vold_py.appstorage import ASEC_MOUNTS, OBB_MOUNTS
from vold_py.boot.results import Result
from vold_py.control.cable import Cable
from vold_py.control.protocol import STOPPING, Reply, Request, failure
from vold_py.control.volume_commands import VolumeCommands
from vold_py.devices import sysfs
from vold_py.errors import FAILURES, VoldError, describe
from vold_py.kernel import holders
from vold_py.kernel.mountinfo import is_within
from vold_py.startup.boot_step import BootStep
from vold_py.startup.cryptfs.syntax import CommandSyntaxError
from vold_py.threads import in_thread, spawn
from vold_py.volumes.manager import VolumeManager

log = structlog.get_logger()

_FOR_ANYONE = (("volume", "list"), ("volume", "wait"), ("status",), ("getprop",))
_NEED_A_WORD = (
    "volume",
    "storage",
    "fstrim",
    "cryptfs",
    "checkpoint",
    "setprop",
    "share",
    "obb",
    "asec",
)
_LACKING = ("xwarp",)
_CARD_WORDS = ("unlock", "partition", "forget_partition", "share", "unshare", "shared")
_TRIM_REPLY_SECONDS = 10.0

Family = Callable[[Sequence[str]], Awaitable[list[Reply]]]
"""Answers the words that follow a request's first."""


class Commands:
    def __init__(
        self, boot: BootStep, manager: VolumeManager, broadcast: Callable[[Reply], None]
    ) -> None:
        self._boot = boot
        self._boot_mounts = boot.boot_mounts
        self._properties = boot.boot_mounts.properties
        self._manager = manager
        self._volume_commands = VolumeCommands(manager, self._properties, broadcast)
        self._cable = Cable(broadcast)
        manager.site.release_dependents = self._release_containers
        self.stopping = False
        self._families: dict[str, Family] = {
            "volume": self._volume,
            "share": self._share,
            "obb": functools.partial(self._container, "obb"),
            "asec": functools.partial(self._container, "asec"),
            "storage": self._storage,
            "fstrim": self._fstrim,
            "cryptfs": self._cryptfs,
            "checkpoint": self._checkpoint,
            "dump": self._dump,
            "getprop": self._getprop,
            "setprop": self._setprop,
        }

    def start(self) -> None:
        """Once the event loop runs."""
        self._cable.watch()

    def add_family(self, name: str, handler: Family) -> None:
        self._families[name] = handler

    async def handle(self, request: Request, privileged: bool) -> list[Reply]:
        if request.error:
            return [Reply(500, request.error)]
        family, *rest = request.words
        if family in _LACKING:
            return [Reply(400, f"{family} is not supported by vold-py")]
        if family not in self._families:
            return [Reply(500, "Command not recognized")]
        # Only the family is logged: any later word may be a password.
        log.debug("command", family=family)
        if not any(request.words[: len(words)] == words for words in _FOR_ANYONE):
            if not privileged:
                return [Reply(502, f"No permission to run {family} commands")]
            if self.stopping:
                return [STOPPING]
        if family in _NEED_A_WORD and not rest:
            return [Reply(500, "Missing Argument")]
        try:
            return await self._families[family](rest)
        except FAILURES as error:
            return [failure(f"{family} operation failed", error)]
        except Exception:
            log.exception("internal_error", family=family)
            return [Reply(400, f"{family} operation failed: internal error; see the daemon's log")]

    async def _volume(self, words: Sequence[str]) -> list[Reply]:
        if words[0] not in _CARD_WORDS:
            return await self._volume_commands.handle(words)
        from vold_py.control import card_commands

        if words[0] == "share":
            self._cable.watch()
        return await card_commands.handle(self._manager, self._boot_mounts, words)

    async def _share(self, words: Sequence[str]) -> list[Reply]:
        from vold_py.devices import gadget

        match words:
            case ["status", "ums"]:
                self._cable.watch()
                available = await in_thread(gadget.is_available)
                return [Reply(210, "Share available" if available else "Share unavailable")]
            case ["status", _]:
                error = VoldError("the only method is ums", errno=errno.ENOSYS)
                return [failure("Failed to determine share availability", error)]
            case ["status", *_]:
                return [Reply(500, "Usage: share status <method>")]
        return [Reply(500, "Unknown share cmd")]

    async def _container(self, family: str, words: Sequence[str]) -> list[Reply]:
        from vold_py.appstorage.mounts import Host
        from vold_py.control import container_commands

        site, lines = self._manager.site, self._boot.volume_lines()
        host = Host(
            site.root,
            site.settings.fuse_vfat,
            site.settings.repair,
            lambda devpath: any(line.matches(devpath) for line in lines),
            self._boot_mounts.require_mounted,
        )
        return await container_commands.handle(host, family, words)

    def _release_containers(self, dev: int, how: Literal["ask", "force", "gone"]) -> None:
        root = self._manager.site.root
        if any(os.path.isdir(root.resolve(folder)) for folder in (OBB_MOUNTS, ASEC_MOUNTS)):
            from vold_py.appstorage import mounts

            mounts.release(root, dev, how)

    async def _storage(self, words: Sequence[str]) -> list[Reply]:
        match words:
            case ["users", path]:
                root = self._boot_mounts.settings.root
                target = (
                    await in_thread(lambda: os.path.realpath(path))
                    if is_within(path, root.directory)
                    else root.resolve(path)
                )
                rows = [] if target == "/" else await in_thread(lambda: _users(target))
                return [
                    *(Reply(112, row) for row in rows),
                    Reply(200, "Storage user list complete"),
                ]
            case ["users", *_]:
                return [Reply(500, "Missing Argument: user <mountpoint>")]
            case ["mountall"]:
                reports = await self._boot_mounts.mount_all_again()
                outcomes = (outcome for report in reports for outcome in report.outcomes)
                failed = [each for each in outcomes if each.result == Result.FAIL]
                if any(report.result == Result.FAIL for report in reports):
                    reasons = [
                        f"line {each.line} {each.mount_point}: {each.detail}" for each in failed
                    ]
                    return [Reply(400, f"Mountall failed: {'; '.join(reasons[:4])}")]
                return [Reply(200, "Mountall ran successfully")]
        return [Reply(500, "Unknown storage cmd")]

    async def _fstrim(self, words: Sequence[str]) -> list[Reply]:
        if words[0] not in ("dotrim", "dodtrim"):
            return [Reply(500, "Unknown fstrim cmd")]
        if words[1:]:
            return [Reply(500, f"Usage: fstrim {words[0]}")]
        # A short trim is done by the reply. A long one goes on, since Android's client times out.
        await asyncio.wait([spawn(self._boot_mounts.trim())], timeout=_TRIM_REPLY_SECONDS)
        return [Reply(200, "0")]

    async def _cryptfs(self, words: Sequence[str]) -> list[Reply]:
        try:
            answer = await self._boot.cryptfs.handle(words)
        except CommandSyntaxError as error:
            return [Reply(500, str(error))]
        except FAILURES as error:
            log.warning("cryptfs_failed", command=words[0], error=describe(error))
            return [failure("-1", error)]
        if isinstance(answer, list):
            return [Reply(code, text) for code, text in answer]
        return [Reply(213 if isinstance(answer, str) else 200, str(answer))]

    async def _checkpoint(self, words: Sequence[str]) -> list[Reply]:
        try:
            return [Reply(200, str(await self._boot.checkpoints.handle(words)))]
        except CommandSyntaxError as error:
            return [Reply(500, str(error))]

    async def _dump(self, _words: Sequence[str]) -> list[Reply]:
        loops = ((each.name, each.read("loop/backing_file")) for each in sysfs.disks("loop"))
        with open("/proc/self/mounts", "rb") as file:
            mounts = [os.fsdecode(line.rstrip(b"\n")) for line in file]
        rows = [
            "Dumping loop status",
            *(f"/dev/{name} {backing}" for name, backing in loops if backing),
            "Dumping DM status",
            *(f"{each.read('dm/name')} {each.read('dev')}" for each in sysfs.disks("dm-")),
            "Dumping mounted filesystems",
            *mounts,
        ]
        return [*(Reply(100, row) for row in rows), Reply(200, "dump complete")]

    async def _getprop(self, words: Sequence[str]) -> list[Reply]:
        if not words:
            rows = [Reply(114, f"{name}={value}") for name, value in self._properties.items()]
            return [*rows, Reply(200, "Properties listed.")]
        if words[1:]:
            return [Reply(500, "Usage: getprop [KEY]")]
        if words[0] not in self._properties:
            return [Reply(406, "No such property")]
        return [Reply(200, self._properties[words[0]])]

    async def _setprop(self, words: Sequence[str]) -> list[Reply]:
        if len(words) != 2:
            return [Reply(500, "Usage: setprop KEY VALUE")]
        await self._boot.set_property(*words)
        return [Reply(200, "Property set.")]


def _users(path: str) -> list[str]:
    rows = []
    for holder in holders.of_path(path) if os.path.lexists(path) else ():
        try:
            rows.append(f"{holder.process.pid} {(holder.process.cmdline() or [holder.name])[0]}")
        except psutil.Error:
            continue
    return rows

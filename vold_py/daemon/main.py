"""The daemon from start to end: locks, uevents, the boot step, coldboot, the socket, shutdown."""

import asyncio
import contextlib
import functools
import json
import os
import resource
import signal
import sys
import time
from collections.abc import Sequence
from typing import NamedTuple

import structlog

from vold_py import __version__
from vold_py.boot.plan import idle_flags
from vold_py.boot.properties import Properties
from vold_py.boot.reaction import RESULT_PROPERTY
from vold_py.boot.settings import BootSettings
from vold_py.control import broadcasts, status
from vold_py.control.client import EVENT_CODE
from vold_py.control.commands import Commands
from vold_py.control.protocol import Reply
from vold_py.control.server import Server
from vold_py.daemon import hooks, watchers
from vold_py.daemon.endpoint import Endpoint, RootLock
from vold_py.daemon.health import Health
from vold_py.daemon.supervision import Notifier
from vold_py.errors import UsageError
from vold_py.kernel.mountinfo import kernel_filesystems
from vold_py.log import set_debug
from vold_py.startup.boot_step import BootStep
from vold_py.startup.cryptfs import PROGRESS_PROPERTY
from vold_py.threads import spawn
from vold_py.volumes import events
from vold_py.volumes.manager import VolumeManager
from vold_py.volumes.site import Site, VolumeSettings
from vold_py.volumes.states import State
from vold_py.volumes.volume import Volume

log = structlog.get_logger()

_COLDBOOT_SECONDS = 2.0
"""How long the socket is held back so that its first answer already knows the cards."""
_DESCRIPTORS = 4096


class DaemonSettings(NamedTuple):
    boot: BootSettings
    volumes: VolumeSettings
    fstab: str | None
    rc: str | None
    socket: str
    group: int | None
    hooks: tuple[str, ...]
    keep_mounts: bool


class Daemon:
    def __init__(self, settings: DaemonSettings, properties: Properties, socket_path: str) -> None:
        self._properties = properties
        self._notifier = Notifier()
        self._ready = False
        # vdc lies beside the interpreter, which may be in a virtual environment off the PATH.
        path = os.pathsep.join([*os.get_exec_path(), os.path.dirname(sys.executable)])
        root = settings.boot.root.directory
        self._env = {"VOLD_SOCKET": socket_path, "VOLD_ROOT": root, "PATH": path}
        self._hooks = hooks.Hooks(settings.hooks, self._env)
        self._boot = BootStep(settings.boot, properties, settings.fstab, settings.rc)
        self._health = Health(self._boot)
        self._named_devices = self._boot.boot_mounts.named_devices()
        self._manager = VolumeManager(
            Site(settings.volumes), self._volume_event, lambda: self._named_devices()
        )
        self._commands = Commands(self._boot, self._manager, lambda m: self._server.broadcast(m))
        self._commands.add_family("reload", self._reload_command)
        self._commands.add_family("status", self._status_command)
        self._server: Server = Server(self._commands.handle, settings.group)
        self._stopping = asyncio.Event()
        self._keep_mounts = settings.keep_mounts
        self._boot.boot_mounts.on_tables_changed = self._tables_changed
        properties.listen(self._property_changed)

    def _tables_changed(self) -> None:
        self._named_devices = self._boot.boot_mounts.named_devices()
        lines = self._boot.volume_lines()
        for line in lines:
            for warning in idle_flags(line):
                log.warning("flag_without_effect", volume=line.label, message=warning)
        self._manager.set_lines(lines)
        for volume in self._manager.volumes():
            if _state_property(volume) not in self._properties:
                self._properties.publish(_state_property(volume), volume.state.name)
        self._tell_manager()

    def _property_changed(self, name: str, value: str) -> None:
        if name == "vold.debug":
            set_debug(self._properties.is_true(name))
        elif name == PROGRESS_PROPERTY:
            self._server.broadcast(Reply(600, f"Encryption progress {value}%"))
        elif name == RESULT_PROPERTY:
            self._tell_manager()

    def _volume_event(self, volume: Volume, event: events.Event) -> None:
        for message in broadcasts.for_event(volume.spec, event):
            self._server.broadcast(message)
        label = volume.spec.label
        if isinstance(event, events.BadRemoval):
            log.warning("bad_removal", volume=label)
        if isinstance(event, events.StateChange):
            log.info("volume_state", volume=label, old=event.old.name, new=event.new.name)
            self._properties.publish(_state_property(volume), event.new.name)
            self._server.publish(lambda: self._change(volume, event.old))
            self._tell_manager()
            if self._hooks.paths:
                row = status.describe_volume(volume, self._manager)
                self._hooks.fire(hooks.environment(row, event.old.name))

    def _change(self, volume: Volume, old: State) -> Reply:
        row = status.describe_volume(volume, self._manager)
        return Reply(
            EVENT_CODE, json.dumps(row | {"previous_state": old.name, "time": time.time()})
        )

    def _tell_manager(self) -> None:
        """The line that `systemctl status` shows."""
        if self._ready and self._notifier.listening:
            mounted = [each.spec.mount_point for each in self._manager.volumes() if each.mounted]
            self._notifier.send(f"STATUS={self._health.summary(mounted)}")

    def _check_sharing(self) -> None:
        root, volumes = self._manager.site.root, self._manager.volumes()
        folders = {root.resolve(os.path.dirname(each.spec.mount_point)) for each in volumes}
        self._health.check_sharing(sorted(folders))

    def _reload(self) -> str:
        """Why it failed, if it did."""
        failure = ""
        try:
            self._boot.boot_mounts.reread()
            log.info("reloaded", volumes=[each.spec.label for each in self._manager.volumes()])
        except UsageError as error:
            failure = str(error)
            log.error("reload_failed", error=failure)
        self._check_sharing()
        self._tell_manager()
        return failure

    async def _reload_command(self, words: Sequence[str]) -> list[Reply]:
        if words:
            return [Reply(500, "Usage: reload")]
        failure = self._reload()
        return [Reply(400, f"Reload failed: {failure}") if failure else Reply(200, "Reloaded.")]

    async def _status_command(self, _words: Sequence[str]) -> list[Reply]:
        found = await status.snapshot(self._manager, self._boot.boot_mounts)
        problems = [each._asdict() for each in self._health.problems()]
        return [Reply(200, json.dumps(found | {"problems": problems}))]

    def _stop(self, *, keep_mounts: bool) -> None:
        self._keep_mounts = self._keep_mounts or keep_mounts
        self._commands.stopping = True
        self._stopping.set()

    async def run(self, endpoint: Endpoint, root_lock: RootLock) -> None:
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGHUP, self._reload)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1):
            keep = number == signal.SIGUSR1
            loop.add_signal_handler(number, functools.partial(self._stop, keep_mounts=keep))
        set_debug(self._properties.is_true("vold.debug"))
        supported = sorted(name for name, on_disk in kernel_filesystems().items() if on_disk)
        log.info("starting", version=__version__, kernel_filesystems=supported)
        self._health.check_privileges()
        with contextlib.ExitStack() as stack:
            watchers.watch_uevents(self._manager, stack)
            watchers.watch_mounts(self._manager, stack)
            self._commands.start()
            stopping = spawn(self._stopping.wait())
            starting = asyncio.ensure_future(self._start(endpoint, root_lock))
            try:
                await asyncio.wait([starting, stopping], return_when=asyncio.FIRST_COMPLETED)
                if starting.done():
                    starting.result()
                    await stopping
            finally:
                starting.cancel()
                self._ready = False
                self._notifier.send("STOPPING=1\nSTATUS=")
                log.info("stopping", keep_mounts=self._keep_mounts)
                await self._manager.stop(keep_mounts=self._keep_mounts)
                await self._server.close()

    async def _start(self, endpoint: Endpoint, root_lock: RootLock) -> None:
        await self._boot.start(self._env)
        root_lock.take()
        self._check_sharing()
        await self._manager.coldboot()
        await asyncio.wait([spawn(self._manager.settled())], timeout=_COLDBOOT_SECONDS)
        await self._server.start(endpoint.open())
        self._hooks.socket_open.set()
        self._notifier.send("READY=1")
        self._ready = True
        self._tell_manager()
        log.info("ready", socket=endpoint.path)


def _state_property(volume: Volume) -> str:
    return f"vold.volume.{volume.spec.label}.state"


def serve(settings: DaemonSettings, properties: Properties) -> None:
    """Returns when told to stop. Raises if the daemon cannot start."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, _DESCRIPTORS)), hard))
    with (
        Endpoint(settings.socket, settings.group) as endpoint,
        RootLock(settings.boot.root) as lock,
    ):
        endpoint.reserve()
        lock.take()
        asyncio.run(Daemon(settings, properties, endpoint.path).run(endpoint, lock))

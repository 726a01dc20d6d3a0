"""The daemon's boot step: an rc file's stages, or else one table."""

import asyncio
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING

import structlog

from vold_py.boot.properties import Properties
from vold_py.boot.settings import BootSettings
from vold_py.fstab.model import Entry
from vold_py.startup.boot_mounts import BootMounts
from vold_py.startup.diagnostics import log_diagnostics
from vold_py.startup.persistent import PersistentProperties
from vold_py.startup.rc.commands import Commands
from vold_py.startup.rc.parser import Command, Loader
from vold_py.startup.rc.runner import Runner
from vold_py.threads import spawn

if TYPE_CHECKING:
    from vold_py.startup.checkpoints import Checkpoints
    from vold_py.startup.cryptfs.commands import Cryptfs

log = structlog.get_logger()


class BootStep:
    def __init__(
        self, settings: BootSettings, properties: Properties, fstab: str | None, rc: str | None
    ) -> None:
        self.boot_mounts = BootMounts(settings, properties)
        self._persistent = PersistentProperties(self.boot_mounts)
        self._fstab = fstab
        self._rc = rc
        self._loader = Loader(settings.root, properties)
        self._rc_errors: list[str] = []

    @functools.cached_property
    def cryptfs(self) -> "Cryptfs":
        from vold_py.startup.cryptfs.commands import Cryptfs

        return Cryptfs(self.boot_mounts)

    @functools.cached_property
    def checkpoints(self) -> "Checkpoints":
        from vold_py.startup.checkpoints import Checkpoints

        return Checkpoints(self.boot_mounts, self.cryptfs)

    async def set_property(self, name: str, value: str) -> None:
        """Returns once a `persist.` property is saved, if those are being saved."""
        self.boot_mounts.properties.set(name, value)
        await self._persistent.save(name)

    def failures(self) -> list[str]:
        """Why the boot step does not stand as asked: a line failed, or an rc file has an error.

        An rc command that fails is only logged, as on Android: a vendor's file has many.
        """
        return [*self._rc_errors, *self.boot_mounts.failures()]

    def volume_lines(self) -> list[Entry]:
        tables = self.boot_mounts.tables
        chosen = [tables[self._fstab]] if self._fstab and self._fstab in tables else tables.values()
        return [entry for table in chosen for entry in table.volumes]

    async def start(self, env: Mapping[str, str]) -> None:
        """Returns when the boot step is done. `env` is for the programs that an rc file runs."""
        if self._fstab:
            self.boot_mounts.tables.read(self._fstab)
        if self._rc:
            await self._run_rc(self._rc, env)
        elif self._fstab:
            await self.boot_mounts.mount_all(self._fstab)
            await self.boot_mounts.swapon_all(self._fstab)

    async def _run_rc(self, path: str, env: Mapping[str, str]) -> None:
        done = asyncio.Event()
        commands = Commands(
            self.boot_mounts,
            self._persistent,
            families={
                "cryptfs": lambda words: self.cryptfs.handle(words),
                "checkpoint": lambda words: self.checkpoints.handle(words),
            },
            fstab=self._fstab,
            env=env,
            # A vdc that the file runs would otherwise wait for the step that waits for it.
            need_socket=done.set,
            import_file=self._import,
        )
        self._loader.load(path)
        self._report()
        runner = Runner(self._loader.script, self.boot_mounts.properties, commands.perform)
        self.boot_mounts.on_event = runner.trigger
        spawn(runner.boot()).add_done_callback(lambda _: done.set())
        await done.wait()

    def _import(self, command: Command) -> None:
        self._loader.follow(command)
        self._report()

    def _report(self) -> None:
        script = self._loader.script
        log_diagnostics("rc_diagnostic", script.diagnostics)
        self._rc_errors += [
            f"{found.place}: {found.message}"
            for found in script.diagnostics
            if found.severity == "error"
        ]
        for service in script.services:
            log.info("rc_service_skipped", at=service.place, name=service.words[1])
        script.diagnostics.clear()
        script.services.clear()

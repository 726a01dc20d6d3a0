"""The `checkpoint` commands. Where Android reboots, the partitions are mounted afresh."""

import asyncio
import errno
import re
from collections.abc import Awaitable, Callable, Sequence

import structlog

from vold_py.boot import checkpoint
from vold_py.boot.checkpoint import Live
from vold_py.boot.context import Run
from vold_py.boot.plan import Step
from vold_py.devices import mapper
from vold_py.errors import FAILURES, BusyError, UnsupportedError, UsageError, describe
from vold_py.kernel import durable, syscalls
from vold_py.kernel.mountinfo import is_within
from vold_py.protection import key_locations
from vold_py.protection.checkpoint_store import DIRECTORY, Checkpoint, Store
from vold_py.startup.boot_mounts import BootMounts
from vold_py.startup.cryptfs.commands import Cryptfs
from vold_py.startup.cryptfs.syntax import CommandSyntaxError
from vold_py.threads import in_thread, spawn

log = structlog.get_logger()

_QUERIES = {
    "supportsCheckpoint": ("fs", "block"),
    "supportsBlockCheckpoint": ("block",),
    "supportsFileCheckpoint": ("fs",),
}
USAGE = {
    **dict.fromkeys((*_QUERIES, "needsCheckpoint", "needsRollback", "markBootAttempt"), ""),
    **dict.fromkeys(("prepareCheckpoint", "commitChanges", "resetCheckpoint"), ""),
    "startCheckpoint": "<retries>",
    "abortChanges": "<message> <retry>",
    "restoreCheckpoint": "<device>",
    "restoreCheckpointPart": "<device> <count>",
}
_ENDING_IN_A_NUMBER = ("startCheckpoint", "abortChanges", "restoreCheckpointPart")
_NUMBER = re.compile("-1|[0-9]{1,9}")
_LOW_ROOM = 100 << 20


def _check_syntax(words: Sequence[str]) -> None:
    name, *rest = words
    if name not in USAGE:
        raise CommandSyntaxError("Unknown checkpoint cmd")
    counted = len(rest) == len(USAGE[name].split())
    if not counted or (name in _ENDING_IN_A_NUMBER and not _NUMBER.fullmatch(rest[-1])):
        raise CommandSyntaxError(f"Usage: checkpoint {name} {USAGE[name]}".strip())


class Checkpoints:
    def __init__(self, boot_mounts: BootMounts, cryptfs: Cryptfs) -> None:
        self._boot_mounts = boot_mounts
        self._properties = boot_mounts.properties
        self._cryptfs = cryptfs
        self._watcher: asyncio.Task[None] | None = None

    async def handle(self, words: Sequence[str]) -> int:
        """1 for a query's yes, else 0. A failure raises."""
        _check_syntax(words)
        name = words[0]
        if name in _QUERIES:
            lines = self._boot_mounts.lines()
            return int(any(line.text("checkpoint") in _QUERIES[name] for line in lines))
        commands: dict[str, Callable[[], Awaitable[bool | None]]] = {
            "needsCheckpoint": self._needs_checkpoint,
            "needsRollback": self._needs_rollback,
            "startCheckpoint": lambda: self._start(int(words[1])),
            "markBootAttempt": self._mark_boot_attempt,
            "prepareCheckpoint": self._prepare,
            "commitChanges": self._commit,
            "abortChanges": lambda: self._abort(words[1], retry=int(words[2]) != 0),
        }
        if name not in commands:  # Each mount restores by itself, and no decision is cached.
            return 0
        async with self._boot_mounts.lock:
            return int(bool(await commands[name]()))

    @property
    def _store(self) -> Store:
        return Store(self._boot_mounts.settings.root)

    def _steps(self) -> list[tuple[str, Step]]:
        return [
            (path, step)
            for path, step in self._boot_mounts.steps()
            if any(map(checkpoint.kind_of, step.lines))
        ]

    async def _state(self) -> Checkpoint | None:
        return await in_thread(self._store.load)

    async def _look(self) -> list[Live]:
        steps = self._steps()
        return await self._boot_mounts.beside(
            lambda run: [checkpoint.look(run, step.lines) for _, step in steps]
        )

    async def _provisional(self) -> list[Live]:
        found = await self._look()
        return await in_thread(lambda: [live for live in found if live.is_provisional])

    async def _needs_checkpoint(self) -> bool:
        now = await self._state()
        return bool(now and now.is_wanted) or bool(await self._provisional())

    async def _needs_rollback(self) -> bool:
        return await self._state() == Checkpoint(0, ())

    async def _start(self, retries: int) -> None:
        lines = [line for _, step in self._steps() for line in step.lines]
        if not lines:
            message = "no writable line has checkpoint=block, or checkpoint=fs on f2fs"
            raise UsageError(message, errno=errno.EOPNOTSUPP)
        self._boot_mounts.require_mounted(DIRECTORY)
        await self._finish_commit()
        store = self._store

        def start(run: Run) -> None:
            kinds = {checkpoint.kind_of(line): line for line in lines}
            if "block" in kinds:
                mapper.require("checkpoint=block")
                key_locations.require_lasting(store.directory, run.sources.find(kinds["block"]))
            elif not syscalls.has_driver("f2fs"):
                raise UnsupportedError("this kernel has no f2fs driver, which checkpoint=fs needs")
            durable.make_directories(store.directory)
            with store.locked():
                store.start(-1 if retries == -1 else retries + 1)

        await self._boot_mounts.beside(start)
        log.info("checkpoint_started", retries=retries)

    async def _mark_boot_attempt(self) -> None:
        if (now := await self._state()) and now.boots > 0:
            await in_thread(lambda: self._store.set_boots(now.boots - 1))

    async def _prepare(self) -> None:
        now = await self._state()
        if now and now.is_wanted:
            found = await self._look()
            mounted = [live for live in found if live.mount and checkpoint.kind_of(live.entry)]
            late = await in_thread(lambda: [live for live in mounted if not live.is_provisional])
            if any(checkpoint.kind_of(live.entry) == "block" for live in late):
                mapper.require("checkpoint=block")
            await self._mount_afresh(late)
        if (partitions := await self._provisional()) and not self._watcher:
            limits = {
                place: self._number("min_free_bytes", min(_LOW_ROOM, room // 10))
                for place, room in (await self._rooms(partitions)).items()
            }
            self._watcher = spawn(self._watch(limits))

    def _number(self, name: str, default: int) -> int:
        value = self._properties.get(f"ro.sys.cp_{name}", "")
        return int(value) if re.fullmatch("[0-9]{1,18}", value) else default

    async def _rooms(self, partitions: list[Live]) -> dict[str, int]:
        return await self._boot_mounts.beside(
            lambda run: {live.entry.place: live.room(run) for live in partitions}
        )

    async def _watch(self, limits: dict[str, int]) -> None:
        """End the checkpoint before its writes start to fail."""
        try:
            while True:
                await asyncio.sleep(max(self._number("msleeptime", 1000), 10) / 1000)
                async with self._boot_mounts.lock:
                    partitions = [p for p in await self._provisional() if p.entry.place in limits]
                    if not partitions:
                        return
                    rooms = await self._rooms(partitions)
                    if any(room < limits[place] for place, room in rooms.items()):
                        break
            log.warning("checkpoint_low_on_room")
            async with self._boot_mounts.lock:
                given = "ro.sys.cp_commit_on_full" in self._properties
                if not given or self._properties.is_true("ro.sys.cp_commit_on_full"):
                    await self._commit()
                else:
                    await self._abort("checkpoint,low_space", retry=False)
        except FAILURES as error:
            log.error("checkpoint_failed", error=describe(error))
        finally:
            if self._watcher is asyncio.current_task():
                self._watcher = None

    def _stop_watching(self) -> None:
        if self._watcher and self._watcher is not asyncio.current_task():
            self._watcher.cancel()
        self._watcher = None

    async def _finish_commit(self) -> bool:
        """Whether one had been cut short."""
        if not ((now := await self._state()) and now.committing):
            return False
        found = await self._look()
        await self._boot_mounts.beside(lambda run: checkpoint.carry_on(run, found))
        if (now := await self._state()) and now.committing:
            hint = "mount it, and the commit ends"
            raise BusyError(f"a commit has yet to reach {now.committing[0]}", hint=hint)
        return True

    async def _commit(self) -> None:
        if not await self._finish_commit():
            partitions = await self._provisional()
            if not partitions:
                return
            self._boot_mounts.require_mounted(DIRECTORY)
            await self._boot_mounts.beside(lambda run: checkpoint.commit(run, partitions))
        self._stop_watching()
        self._boot_mounts.drop_warnings(checkpoint.PROVISIONAL)
        self._properties.publish("vold.checkpoint_committed", "1")
        log.info("checkpoint_committed")

    async def _abort(self, message: str, *, retry: bool) -> None:
        if await self._finish_commit():
            raise UsageError("a commit had begun, and is now finished: it is too late to abort")
        partitions, now = await self._provisional(), await self._state()

        def give_up() -> None:
            if now and not retry:
                self._store.set_boots(0)

        await self._mount_afresh(partitions, give_up)
        if partitions or now:
            log.warning("checkpoint_aborted", message=message, retry=retry)

    async def _mount_afresh(
        self, partitions: list[Live], between: Callable[[], None] = lambda: None
    ) -> None:
        """If any is in use, none is touched."""
        places = {live.entry.place for live in partitions}
        outermost = [
            (path, step.place)
            for path, step in self._steps()
            if step.place in places
            and not any(is_within(step.place, other) for other in places - {step.place})
        ]
        await in_thread(lambda: _require_idle(partitions))
        self._stop_watching()
        await in_thread(between)
        for path, place in outermost:
            await self._cryptfs.mount_afresh(path, place)


def _require_idle(partitions: list[Live]) -> None:
    from vold_py.kernel import holders

    for live in partitions:
        if live.mount and (users := holders.of_filesystems([live.mount.dev])):
            hint = "its writes stay provisional, and the next mount drops them"
            raise BusyError(f"{live.entry.place} is in use by {holders.names(users)}", hint=hint)

"""The boot step inside a daemon: the tables in use, and what became of their lines."""

import asyncio
import contextlib
import os
import stat
import time
from collections.abc import AsyncIterator, Callable, Collection
from typing import TypeVar

import structlog

from vold_py.boot import reaction, swap, umount_all
from vold_py.boot.context import Run
from vold_py.boot.fork import run_forked
from vold_py.boot.plan import Phase, Step, has_device, key_location, make_plan
from vold_py.boot.properties import Properties, table_facts
from vold_py.boot.results import Outcome, Report, Result, most_pressing
from vold_py.boot.settings import BootSettings
from vold_py.errors import FAILURES, UnsupportedError, UsageError, describe
from vold_py.fstab import parser
from vold_py.fstab.model import Entry, Table, normal_path
from vold_py.images.sources import Progress, Sources, slot_suffix
from vold_py.kernel import blkid, block
from vold_py.kernel.mountinfo import is_within, mount_at, read_mounts
from vold_py.protection import file_encryption
from vold_py.threads import in_thread

log = structlog.get_logger()
T = TypeVar("T")


def load_table(path: str) -> Table:
    table = parser.load(path)
    for found in table.diagnostics:
        report = log.error if found.severity == "error" else log.warning
        report("table_diagnostic", at=found.place, message=found.message)
    return table


def _stamp(path: str) -> object:
    with contextlib.suppress(OSError):
        status = os.stat(path)
        return status.st_ino, status.st_size, status.st_ctime_ns
    return None


class BootMounts:
    def __init__(self, settings: BootSettings, properties: Properties) -> None:
        self.settings = settings
        self.properties = properties
        self.tables: dict[str, Table] = {}
        self.on_event: Callable[[str], None] = lambda event: None
        self.on_tables_changed: Callable[[], None] = lambda: None
        self.lock = asyncio.Lock()
        """Held while partitions are mounted, unmounted or encrypted."""
        self._stamps: dict[str, object] = {}
        self._outcomes: dict[tuple[str, int], Outcome] = {}
        self._results: dict[tuple[str, Phase], Result] = {}
        with contextlib.suppress(UnsupportedError):  # Whatever needs it reports its lack.
            blkid.library()  # Loaded now, so that no fork finds another thread in the middle of it.

    def lines(self) -> list[Entry]:
        return [entry for table in self.tables.values() for entry in table.entries]

    def sources(self) -> Sources:
        return Sources(self.settings.images, dict(self.properties), unpack=False)

    def table(self, path: str) -> Table:
        """Read it if it is new or has been edited. An edit that brings errors is not taken."""
        stamp = _stamp(path)
        if path not in self.tables or stamp != self._stamps.get(path):
            self._stamps[path] = stamp
            table, old = load_table(path), self.tables.get(path)
            if not (table.errors and old and old.entries):
                self.tables[path] = table
                self._tables_changed()
        return self.tables[path]

    def reread(self) -> None:
        """Raises UsageError, and keeps every table as it was, if one now has an error."""
        tables = {path: load_table(path) for path in self.tables}
        if errors := [error for table in tables.values() for error in table.errors]:
            raise UsageError(str(errors[0]), hint="the volumes stay as they were")
        self.tables = tables
        self._tables_changed()

    def _tables_changed(self) -> None:
        self.properties.publish_changed(table_facts(self.lines()))
        self.on_tables_changed()

    async def beside(self, work: Callable[[Run], T]) -> T:
        """Run slow work on partitions in a thread."""
        properties, volumes = dict(self.properties), [e for e in self.lines() if e.label]

        def main() -> T:
            run = Run(self.settings, properties, lambda *_: None, volumes)
            with run.sources:
                return work(run)

        return await in_thread(main)

    async def mount_all(self, path: str, phase: Phase = "all") -> Report:
        started = time.monotonic()
        self.table(path)
        async with self.lock:
            report = await self._execute(path, lambda: parser.load(path), self.settings, phase)
        elapsed = round((time.monotonic() - started) * 1000)
        log.info("mount_all", table=path, phase=phase, result=report.result.name, ms=elapsed)
        self._set_result(path, phase, report.result)
        if event := reaction.announce(report.result, phase, self.properties):
            self.on_event(event)
        return report

    async def mount_all_again(self) -> list[Report]:
        return [await self.mount_all(path, phase) for path, phase in list(self._results) if path]

    async def mount_lines(self, table: Table, settings: BootSettings) -> None:
        """For an rc file's `mount`, whose result is logged and triggers nothing."""
        async with self.lock:
            await self._execute(table.file, lambda: table, settings)

    def _table_within(self, path: str, place: str) -> Table:
        entries = self.tables[path].entries
        return Table(path, tuple(each for each in entries if is_within(each.place, place)), ())

    def steps_within(self, path: str, place: str) -> list[Step]:
        return make_plan(self._table_within(path, place), self.settings, self.properties).steps

    async def mount_within(
        self, path: str, place: str, password: bytes = file_encryption.DEFAULT_PASSWORD
    ) -> Report:
        """Mount a partition that has been unlocked, and those inside it. Hold the lock."""
        settings = self.settings._replace(no_encrypt=True)
        unlocked = place if password != file_encryption.DEFAULT_PASSWORD else ""
        table = self._table_within(path, place)
        return await self._execute(path, lambda: table, settings, "all", unlocked, password)

    @contextlib.asynccontextmanager
    async def unmounted(self, path: str, place: str) -> AsyncIterator[None]:
        """Unmount a partition and those inside it. Hold the lock.

        After a failure they go back to whatever their state now allows; else that is the caller's.
        """
        steps = self.steps_within(path, place)
        undone: list[Step] = []

        def unmount(run: Run) -> None:
            undone.extend(step for step in reversed(steps) if umount_all.unmount_step(run, step))

        try:
            await self.beside(unmount)
            yield
        except FAILURES:
            if undone:
                await self.mount_within(path, place)
            raise

    def plain_mount_of(self, sources: Collection[str]) -> tuple[str, str] | None:
        """The table and the mount point of an unencrypted line that is mounted from one of them."""
        for (path, _), outcome in self._outcomes.items():
            plain = outcome.outcome == "mounted" and outcome.result == Result.NOT_ENCRYPTED
            if plain and outcome.source in sources and path in self.tables:
                return path, normal_path(outcome.mount_point)
        return None

    async def swapon_all(self, path: str) -> None:
        table = self.tables.get(path) or load_table(path)
        async with self.lock:
            self._record(path, await self.beside(lambda run: swap.swapon_all(run, table)))

    async def _execute(
        self,
        path: str,
        load: Callable[[], Table],
        settings: BootSettings,
        phase: Phase = "all",
        unlocked: str = "",
        password: bytes = file_encryption.DEFAULT_PASSWORD,
    ) -> Report:
        properties, volumes = dict(self.properties), [e for e in self.lines() if e.label]

        def work() -> Report:
            report = run_forked(
                load,
                phase,
                settings,
                properties,
                progress=_progress_log(),
                volumes=volumes,
                unlocked=unlocked,
            )
            return reaction.finish(report, settings.root, password)

        report = await in_thread(work)
        self._record(path, report.outcomes)
        return report

    def _record(self, path: str, outcomes: list[Outcome]) -> None:
        for outcome in outcomes:
            if outcome.outcome != "skipped" or (path, outcome.line) not in self._outcomes:
                self._outcomes[path, outcome.line] = outcome
            where = {"at": f"{path}:{outcome.line}", "mount_point": outcome.mount_point}
            levels = {"failed": log.error, "skipped": log.debug}
            levels.get(outcome.outcome, log.info)(
                f"entry_{outcome.outcome}", **where, detail=outcome.detail
            )
            for warning in outcome.warnings:
                log.warning("entry_warning", **where, message=warning)

    def note_failure(self) -> None:
        self._set_result("", "all", Result.FAIL)

    def _set_result(self, path: str, phase: Phase, result: Result) -> None:
        self._results[path, phase] = result
        worst = most_pressing(self._results.values())
        self.properties.publish(reaction.RESULT_PROPERTY, worst.name)

    def outcomes(self) -> list[Outcome]:
        return [outcome for outcome in self._outcomes.values() if outcome.outcome != "skipped"]

    def absent_places(self) -> list[str]:
        """The mount points, as the host names them, of the lines that failed or are locked."""
        missing = (each for each in self.outcomes() if each.outcome != "mounted")
        places = {normal_path(e.mount_point) for e in missing if e.mount_point.startswith("/")}
        return [self.settings.root.resolve(place) for place in places - {"/"}]

    def named_devices(self) -> Callable[[], set[int]]:
        """A function, for any thread, giving the block devices that boot lines name."""
        sources, properties = self.sources(), dict(self.properties)
        lines = [
            entry
            for entry in self.lines()
            if has_device(entry) and not (entry.has("voldmanaged") or entry.has("recoveryonly"))
        ]

        def devices() -> set[int]:
            found = set()
            for entry in lines:
                for source in filter(None, (entry.source, key_location(entry))):
                    with contextlib.suppress(*FAILURES):
                        suffix = slot_suffix(entry, properties) if source == entry.source else ""
                        status = os.stat(sources.path_of(source, suffix))
                        found |= {status.st_rdev} if stat.S_ISBLK(status.st_mode) else set()
            return found

        return devices

    async def trim(self) -> None:
        """Discard the free space of every writable boot partition whose line allows it."""
        wanted = {
            self.settings.root.resolve(entry.place)
            for path, table in self.tables.items()
            for entry in table.entries
            if (outcome := self._outcomes.get((path, entry.line)))
            and outcome.outcome == "mounted"
            and has_device(entry)
            and not (entry.read_only or entry.has("notrim") or entry.fs_type == "swap")
        }

        def work() -> None:
            mounts = read_mounts()
            for target in sorted(wanted):
                if (mount := mount_at(target, mounts)) and not mount.read_only:
                    try:
                        log.info("trimmed", path=target, bytes=block.trim(target))
                    except OSError as error:
                        log.warning("trim_failed", path=target, error=describe(error))

        async with self.lock:
            await in_thread(work)


def _progress_log() -> Progress:
    """Logs the start of each slow activity, and each tenth of one that can be measured."""
    reached: dict[str, int] = {}

    def progress(activity: str, fraction: float | None) -> None:
        percent = int((fraction or 0) * 10) * 10
        if reached.get(activity) != percent:
            reached[activity] = percent
            log.info("progress", activity=activity, percent=percent)

    return progress

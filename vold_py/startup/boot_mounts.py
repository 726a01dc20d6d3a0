"""The boot step inside a daemon: mounting and unmounting the lines of its tables."""

import asyncio
import contextlib
import os
import stat
import time
from collections.abc import AsyncIterator, Callable, Collection
from functools import partial
from typing import TypeVar

import structlog

from vold_py.boot import placeholder, reaction, swap, umount_all
from vold_py.boot.context import Run
from vold_py.boot.fork import run_forked
from vold_py.boot.messages import Teller
from vold_py.boot.mount_all import mount_all
from vold_py.boot.plan import Phase, Step, has_device, key_location, make_plan
from vold_py.boot.properties import Properties, table_facts
from vold_py.boot.results import Outcome, Report, Result, most_pressing
from vold_py.boot.settings import BootSettings
from vold_py.defaults import DEFAULT_PASSWORD
from vold_py.errors import FAILURES, BusyError, MediaError, UnsupportedError, UsageError
from vold_py.fstab import parser
from vold_py.fstab.model import Entry, Table, normal_path
from vold_py.images.sources import Progress, Sources, slot_suffix
from vold_py.kernel import blkid
from vold_py.kernel.mountinfo import is_within, mount_at, read_mounts
from vold_py.startup import read_ahead
from vold_py.startup.outcomes import Outcomes
from vold_py.startup.tables import Tables, load_table
from vold_py.startup.trimming import trim
from vold_py.threads import in_thread

log = structlog.get_logger()
T = TypeVar("T")


class BootMounts:
    def __init__(self, settings: BootSettings, properties: Properties) -> None:
        self.settings = settings
        self.properties = properties
        self.tables = Tables(self._tables_changed)
        self.on_event: Callable[[str], None] = lambda event: None
        self.on_tables_changed: Callable[[], None] = lambda: None
        self.lock = asyncio.Lock()
        """Held while partitions are mounted, unmounted or encrypted."""
        self.reload_error = ""
        """Why the last reload was refused, until the tables are next taken."""
        self._outcomes = Outcomes()
        self._without_table = ""
        self._results: dict[tuple[str, Phase], Result] = {}
        with contextlib.suppress(UnsupportedError):  # Whatever needs it reports its lack.
            blkid.library()  # Loaded now, so that no fork finds another thread in the middle of it.

    def lines(self) -> list[Entry]:
        return self.tables.lines()

    def sources(self) -> Sources:
        return Sources(self.settings.images, dict(self.properties), unpack=False)

    def reread(self) -> None:
        """Raises UsageError, and keeps every table as it was, if one now has an error."""
        try:
            self.tables.reread()
        except UsageError as error:
            self.reload_error = str(error)
            raise

    def _tables_changed(self) -> None:
        self.reload_error = ""
        for table in self.tables.values():
            self._outcomes.follow(table)
        self.properties.publish_changed(table_facts(self.lines()))
        self.on_tables_changed()

    async def beside(self, work: Callable[[Run], T]) -> T:
        """Run slow work on partitions in a thread."""
        properties, lines = dict(self.properties), self.lines()

        def main() -> T:
            run = Run(self.settings, properties, lambda *_: None, lines)
            with run.sources:
                return work(run)

        return await in_thread(main)

    async def mount_all(self, path: str, phase: Phase = "all") -> Report:
        started = time.monotonic()
        self.tables.read(path)
        async with self.lock:
            table = self.tables.read(path)  # It may have been edited during the wait.
            record = partial(self._record, table)
            report = await self._execute(table, record, self.settings, phase, reread=True)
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
            await self._execute(table, partial(self._outcomes.record, table), settings)

    def steps(self) -> list[tuple[str, Step]]:
        """Those of every table, each with its table's path."""
        return [(path, step) for path in self.tables for step in self.steps_within(path, "/")]

    def _steps_above(self, directory: str) -> list[Step]:
        return [step for _, step in self.steps() if is_within(normal_path(directory), step.place)]

    def require_mounted(self, directory: str) -> None:
        """What is written where a partition belongs would be hidden once that is mounted."""
        mounts = read_mounts()
        for step in self._steps_above(directory):
            found = mount_at(self.settings.root.resolve(step.place), mounts)
            if found is None or placeholder.is_one(found):
                raise UsageError(f"{directory} lies in {step.place}, which is not mounted")

    async def require_fit_for_keys(self, directory: str) -> None:
        """A key that is dropped takes with it all that was written under it."""
        self.require_mounted(directory)
        steps = self._steps_above(directory)
        await self.beside(lambda run: _require_none_provisional(run, steps))

    def steps_within(self, path: str, place: str) -> list[Step]:
        return make_plan(self.tables.within(path, place), self.settings, self.properties).steps

    async def mount_within(
        self, path: str, place: str, password: bytes = DEFAULT_PASSWORD
    ) -> Report:
        """Mount a partition that has been unlocked, and those inside it. Hold the lock."""
        settings = self.settings._replace(no_encrypt=True)
        unlocked = place if password != DEFAULT_PASSWORD else ""
        record, table = partial(self._record, self.tables[path]), self.tables.within(path, place)
        return await self._execute(table, record, settings, unlocked=unlocked, password=password)

    @contextlib.asynccontextmanager
    async def unmounted(
        self, path: str, place: str, *, dropping: bool = False
    ) -> AsyncIterator[None]:
        """Unmount a partition and those inside it. Hold the lock.

        After a failure they go back to whatever their state now allows; else that is the caller's.
        One with provisional writes is refused, unless the caller is `dropping` those.
        """
        steps = self.steps_within(path, place)
        undone: list[Step] = []

        def unmount(run: Run) -> None:
            if not dropping:
                _require_none_provisional(run, steps)
            provisional = [step for step in steps if _is_provisional(run, step)]
            for step in reversed(steps):
                try:
                    if umount_all.unmount_step(run, step):
                        undone.append(step)
                except MediaError:  # It is unmounted, and lost some writes.
                    undone.append(step)
                    if step not in provisional:
                        raise

        try:
            await self.beside(unmount)
            yield
        except FAILURES:
            if undone:
                await self.mount_within(path, place)
            raise

    def plain_mount_of(self, sources: Collection[str]) -> tuple[str, str] | None:
        """The table and the mount point of an unencrypted line that is mounted from one of them."""
        for path, _, outcome in self._outcomes:
            plain = outcome.outcome == "mounted" and outcome.result == Result.NOT_ENCRYPTED
            if plain and outcome.source in sources and path in self.tables:
                return path, normal_path(outcome.mount_point)
        return None

    async def swapon_all(self, path: str) -> None:
        table = self.tables.get(path) or load_table(path)
        async with self.lock:
            self._record(table, await self.beside(lambda run: swap.swapon_all(run, table)))

    async def _execute(
        self,
        table: Table,
        record: Callable[[list[Outcome]], None],
        settings: BootSettings,
        phase: Phase = "all",
        *,
        reread: bool = False,
        unlocked: str = "",
        password: bytes = DEFAULT_PASSWORD,
    ) -> Report:
        """`record` is given each outcome once, as soon as it is final."""
        properties, lines = dict(self.properties), self.lines()
        loop = asyncio.get_running_loop()
        early: list[Outcome] = []

        def in_child(tell: Teller) -> Result:
            now = parser.load(table.file) if reread else table
            return mount_all(tell, now, phase, settings, properties, lines, unlocked)

        def on_heard(outcomes: list[Outcome]) -> None:
            if all(map(reaction.is_final, outcomes)):
                early.extend(outcomes)
                loop.call_soon_threadsafe(record, outcomes)

        def work() -> Report:
            plan = partial(make_plan, table, settings, properties, phase)
            helping = None if settings.images else read_ahead.cached(plan)
            report = run_forked(in_child, _progress_log(), helping=helping, on_heard=on_heard)
            return reaction.finish(report, settings.root, password)

        report = await in_thread(work)
        if report.outcomes != early:
            record([each for each in report.outcomes if each not in early])
        return report

    def _record(self, table: Table, outcomes: list[Outcome]) -> None:
        self._outcomes.follow(table)
        self._outcomes.record(table, outcomes)

    def note_failure(self, reason: str) -> None:
        """For a `mount_all` that has no table to work on."""
        self._without_table = reason
        self._set_result("", "all", Result.FAIL)

    def _set_result(self, path: str, phase: Phase, result: Result) -> None:
        self._results[path, phase] = result
        worst = most_pressing(self._results.values())
        self.properties.publish(reaction.RESULT_PROPERTY, worst.name)

    def drop_warnings(self, beginning: str) -> None:
        self._outcomes.drop_warnings(beginning)

    def outcomes(self) -> list[Outcome]:
        return [row.outcome for row in self._outcomes]

    def failures(self) -> list[str]:
        """A sentence for each line that failed and counts, which one with `nofail` does not."""
        found = [self._without_table] if self._without_table else []
        for path, _, outcome in self._outcomes:
            if outcome.result in (Result.FAIL, Result.NEEDS_RECOVERY):
                place = f"{path}:{outcome.line}" if outcome.line else path
                found.append(": ".join(filter(None, (place, outcome.mount_point, outcome.detail))))
        return found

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
            for path, entry, outcome in self._outcomes
            if entry
            and path in self.tables
            and outcome.outcome == "mounted"
            and has_device(entry)
            and not (entry.read_only or entry.has("notrim") or entry.fs_type == "swap")
        }
        async with self.lock:
            await in_thread(lambda: trim(wanted))


def _is_provisional(run: Run, step: Step) -> bool:
    if not any(line.has("checkpoint") for line in step.lines):
        return False
    from vold_py.boot import checkpoint

    return checkpoint.look(run, step.lines).is_provisional


def _require_none_provisional(run: Run, steps: list[Step]) -> None:
    for step in steps:
        if _is_provisional(run, step):
            message = f"{step.place} is under a checkpoint, which an unmount drops"
            raise BusyError(message, hint="commit or abort it first")


def _progress_log() -> Progress:
    """Logs the start of each slow activity, and each tenth of one that can be measured."""
    reached: dict[str, int] = {}

    def progress(activity: str, fraction: float | None) -> None:
        percent = int((fraction or 0) * 10) * 10
        if reached.get(activity) != percent:
            reached[activity] = percent
            log.info("progress", activity=activity, percent=percent)

    return progress

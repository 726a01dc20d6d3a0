"""One volume's life. Only the event loop calls in here; blocking work goes to threads.

A volume does one thing at a time. A command that finds it in the wrong state is refused at once,
so nothing ever queues behind a long check. Only the card's removal waits for the work in hand.
"""

import asyncio
import contextlib
import errno
from collections.abc import Awaitable, Callable, Mapping

import structlog

from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import FAILURES, BusyError, VoldError, describe
from vold_py.kernel.mountinfo import Mount
from vold_py.kernel.programs import Cancellation
from vold_py.threads import in_thread, spawn
from vold_py.volumes import events, layers, mounting, sharing, states, unmounting
from vold_py.volumes.job import Job, Mounted
from vold_py.volumes.layout import Layout
from vold_py.volumes.naming import Spec
from vold_py.volumes.states import State
from vold_py.volumes.writeback import Writeback

log = structlog.get_logger()

TURNED_READ_ONLY = "it has turned read-only; unless that was asked for, `dmesg` names the error"

Listener = Callable[["Volume", events.Event], None]


class Volume:
    def __init__(self, spec: Spec, listener: Listener) -> None:
        self.spec = spec
        self.state = State.NoMedia
        self.job: Job | None = None
        """The card, and all that work on it needs. None in NoMedia."""
        self.mounted: Mounted | None = None
        self.device: BlockDevice | None = None
        """The partition that was last mounted from this card."""
        self.error = ""
        self.mount_failure: VoldError | None = None
        """Why it is Idle, if that is because a mount failed."""
        self.repairs: tuple[str, ...] = ()
        """What the last repair of this card changed."""
        self.released = False
        """Someone unmounted or formatted it, so it stays unmounted until asked or reinserted."""
        self.writeback = Writeback()
        self._listener = listener
        self._work: asyncio.Task[None] | None = None
        self._closing = False
        self._cut_short = False

    @property
    def locked(self) -> bool:
        return self.mount_failure is not None and self.mount_failure.errno in mounting.LOCKED

    @property
    def _at_work(self) -> bool:
        return self._work is not None and not self._work.done()

    def _tell(self, event: events.Event) -> None:
        self._listener(self, event)

    def _become(self, state: State) -> None:
        old, self.state = self.state, states.advance(self.state, state)
        if self.job and state == State.Idle and old not in (State.NoMedia, State.Pending):
            self.job.disk.give_back(self.spec.label)
        self._tell(events.StateChange(old, state))

    def _now_mounted(self, mounted: Mounted) -> None:
        self.mounted, self.device, self.error = mounted, mounted.device, ""
        log.info(
            "mounted",
            volume=self.spec.label,
            device=f"/dev/{mounted.device.name}",
            fs_type=mounted.identity.fs_type,
            fs_label=mounted.identity.label,
            path=self.spec.mount_point,
            read_only=mounted.read_only,
        )
        for warning in mounted.warnings:
            log.warning("volume_warning", volume=self.spec.label, message=warning)
        self._tell(events.Identification(mounted.identity.uuid, mounted.identity.label))
        self._become(State.Mounted)

    def _now_unmounted(self) -> None:
        self.mounted, self.writeback.lost = None, ""
        self._tell(events.Identification("", ""))
        self._become(State.Idle)

    def insert(self, job: Job, *, partitioned: bool, adopted: Mounted | None) -> None:
        self.job, self.spec = job, job.spec
        self.released = self._closing = self._cut_short = False
        if partitioned:
            self._become(State.Pending)
        self._become(State.Idle)
        self._tell(events.Insertion(job.disk.dev))
        if adopted:
            self.writeback.start(job, adopted.driver)
            self._now_mounted(adopted)

    def respecify(self, spec: Spec) -> None:
        """Take a changed line, unless that would disturb a mount."""
        if self.state in (State.NoMedia, State.Idle):
            self.spec = spec
        if self.job:
            self.job = self.job._replace(spec=spec)

    def _begin(self, needs: State, state: State) -> Job:
        if self.job is None or (self._closing and not self.job.disk.is_present()):
            raise VoldError("there is no card", errno=errno.ENODEV)
        if self.state != needs or self._closing:
            raise BusyError(f"it is {self.state.name}, not {needs.name}")
        if needs == State.Idle:
            self.spec, self.mount_failure = self.job.spec, None
        self._become(state)
        return self.job._replace(spec=self.spec, note_repair=self._note_repair)

    def _note_repair(self, changes: tuple[str, ...]) -> None:
        if changes:
            self.repairs = changes
            log.warning("repaired", volume=self.spec.label, changes=list(changes))

    def _start(self, work: Awaitable[None]) -> Awaitable[None]:
        """The work goes on even if whoever asked for it stops waiting."""
        self._work = asyncio.ensure_future(work)
        self._work.add_done_callback(lambda task: task.cancelled() or task.exception())
        return asyncio.shield(self._work)

    def _failed(self, job: Job, operation: str, error: Exception) -> VoldError:
        if not job.disk.is_present():
            self._cut_short = True
            failure = VoldError("the card was removed", errno=errno.ENODEV)
        elif isinstance(error, FAILURES):
            failure = VoldError(describe(error), errno=error.errno)
        else:
            log.error("internal_error", volume=self.spec.label, exc_info=error)
            failure = VoldError(f"internal error: {error!r}")
        self.error = str(failure)
        log.warning(f"{operation}_failed", volume=self.spec.label, error=self.error)
        return failure

    def mount(
        self,
        layout: Layout | None = None,
        *,
        password: bytes | None = None,
        device: BlockDevice | None = None,
    ) -> Awaitable[None]:
        if self.job is None:
            self._tell(events.MountFailure(errno.ENODEV, ""))
        job = self._begin(State.Idle, State.Checking)
        job = job._replace(password=password)
        self.released = False

        async def work() -> None:
            try:
                mounted = await in_thread(lambda: mounting.mount(job.pinned(device), layout))
            except Exception as error:
                failure = self.mount_failure = self._failed(job, "mount", error)
                if not self._cut_short:
                    self._tell(events.MountFailure(failure.errno, str(failure)))
                self._become(State.Idle)
                raise failure from None
            await self.writeback.start(job, mounted.driver)
            self._now_mounted(mounted)

        return self._start(work())

    def unmount(self, *, force: bool = False) -> Awaitable[None]:
        job, mounted = self._begin(State.Mounted, State.Unmounting), self.mounted
        assert mounted is not None

        async def work() -> None:
            await self.writeback.stop()
            try:
                warnings = await in_thread(
                    lambda: unmounting.unmount(job, mounted, force=force, lost=self.writeback.lost)
                )
            except Exception as error:
                failure = self._failed(job, "unmount", error)
                self.mounted = await in_thread(lambda: unmounting.still_mounted(job, mounted))
                if self.mounted:
                    await self.writeback.start(job, mounted.driver)
                    self._become(State.Mounted)
                    raise failure from None
                self.released = True
                self._now_unmounted()
                raise failure from None
            self.released, self.error = True, "; ".join(warnings)
            self._now_unmounted()

        return self._start(work())

    def occupy(
        self, state: State, operation: str, task: Callable[[Job], None], *, stay: bool = False
    ) -> Awaitable[None]:
        """Have an Idle volume to itself, in `state`. With `stay`, a success leaves it there."""
        job = self._begin(State.Idle, state)

        async def work() -> None:
            try:
                await in_thread(lambda: task(job))
            except Exception as error:
                failure = self._failed(job, operation, error)
                self._become(State.Idle)
                raise failure from None
            self.released, self.error = True, ""
            if not stay:
                self._become(State.Idle)

        return self._start(work())

    def resume_sharing(self) -> None:
        """An earlier daemon lent the card to a USB host, which still has it."""
        self.released = True
        self._become(State.Shared)

    def unshare(self, task: Callable[[Job], None]) -> Awaitable[None]:
        if self.job is None or self.state != State.Shared or self._closing or self._at_work:
            raise BusyError(f"it is {'busy' if self._at_work else self.state.name}, not Shared")
        job = self.job._replace(spec=self.spec)

        async def work() -> None:
            try:
                await in_thread(lambda: task(job))
            except Exception as error:
                raise self._failed(job, "unshare", error) from None
            self.error = ""
            self._become(State.Idle)

        return self._start(work())

    def follow(self, by_dev: Mapping[int, list[Mount]], secure_area: str) -> None:
        """Take in what someone else, or the kernel, has done to the mount."""
        job, mounted = self.job, self.mounted
        assert job is not None and mounted is not None
        card, binds = layers.own(mounted.path, secure_area, by_dev.get(mounted.dev, []))
        if card is None:
            log.info("unmounted_by_hand", volume=self.spec.label)
            self.released = True
            self._become(State.Unmounting)
            self._work = spawn(self._abandon())
        elif mounted.bound and not binds and job.disk.is_present():
            # Of a device's mounts, `umount DEVICE` takes the last, which is the bind.
            log.info("unmounted_by_hand", volume=self.spec.label)
            spawn(self._finish_unmount())
        elif card.read_only != mounted.read_only:
            warnings = [each for each in mounted.warnings if each != TURNED_READ_ONLY]
            if card.read_only:
                log.warning("volume_warning", volume=self.spec.label, message=TURNED_READ_ONLY)
                warnings.append(TURNED_READ_ONLY)
            self.mounted = mounted._replace(read_only=card.read_only, warnings=tuple(warnings))

    async def _finish_unmount(self) -> None:
        with contextlib.suppress(VoldError):  # It has been logged.
            await self.unmount()

    async def _abandon(self) -> None:
        job, mounted = self.job, self.mounted
        assert job is not None and mounted is not None
        try:
            await self.writeback.stop()
            await in_thread(lambda: unmounting.abandon(job._replace(spec=self.spec), mounted))
        finally:
            self._now_unmounted()

    async def finish_work(self) -> None:
        while self._work and not self._work.done():
            await asyncio.wait([self._work])

    async def remove(self) -> None:
        """The card has gone, or is no longer ours."""
        job = self.job
        if job is None:
            return
        self._closing = True
        if self.state != State.Idle or self._cut_short:
            self._tell(events.BadRemoval(self.mounted.number if self.mounted else job.disk.dev))
        job.interrupt.cancel()
        job.abort.cancel()
        await self.finish_work()
        if self.state == State.Mounted:
            self._become(State.Unmounting)
            self._work = spawn(self._abandon())
            await self.finish_work()
        if self.state == State.Shared:
            await in_thread(lambda: sharing.withdraw(job))
            self._become(State.Idle)
        self._tell(events.Removal(job.disk.dev))
        self.job, self.device, self.error = None, None, ""
        self.mount_failure, self.repairs = None, ()
        self._become(State.NoMedia)

    async def wind_down(self, *, unmount: bool) -> None:
        """Cut a read-only check short, let a repair or a format finish, then unmount if it can."""
        if self.job and self.state == State.Checking:
            self.job.interrupt.cancel()
        await self.finish_work()
        if self.job and self.job.interrupt.cancelled:
            self.job = self.job._replace(interrupt=Cancellation())
        if unmount and self.state == State.Mounted:
            await self._finish_unmount()

"""A card, and the volumes that its lines and its partitions give it."""

import asyncio
import contextlib
import errno
import os
import time
from collections.abc import Callable, Collection
from typing import NamedTuple

from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import FAILURES, BusyError, VoldError
from vold_py.fstab.model import AUTO, Entry
from vold_py.kernel.programs import Cancellation
from vold_py.kernel.syscalls import is_mount_point
from vold_py.threads import in_thread
from vold_py.volumes import opening, recovery, selection, sharing
from vold_py.volumes.disk import Disk
from vold_py.volumes.job import Job, Mounted, guarded_by
from vold_py.volumes.layout import Layout
from vold_py.volumes.naming import Spec
from vold_py.volumes.recovery import Leftover
from vold_py.volumes.roster import Roster
from vold_py.volumes.selection import Identities, Share
from vold_py.volumes.site import Site
from vold_py.volumes.states import State
from vold_py.volumes.volume import Volume

_BRIEF_CLAIM_SECONDS = 0.2


class Basis(NamedTuple):
    lines: list[Entry]
    partitions: set[tuple[int, str, int]]


class Survey(NamedTuple):
    layout: Layout | None
    """None if the card could not be read. A mount surveys again, and reports the reason."""
    identities: Identities
    shares: list[Share]
    in_use: dict[str, str]
    """By label, why a line passes the disk over."""


class Binding:
    def __init__(
        self,
        device: BlockDevice,
        site: Site,
        named_at_boot: Callable[[], Collection[int]],
        leftovers: list[Leftover],
    ) -> None:
        self.disk = Disk(device, site)
        self.volumes: list[Volume] = []
        self.basis: Basis | None = None
        """The lines and partitions that the volumes were made from."""
        self.last = Survey(None, {}, [], {})
        self.recheck = False
        """The card is to be read again, even if its basis is the same."""
        self.another_chance = False
        """The same, but only if it turns out to lack a volume once a reading under way is over."""
        self.hands_off = False
        """What that finds is not to be mounted unasked."""
        self.seated = asyncio.Event()
        self.departure: asyncio.Task[None] | None = None
        self._site = site
        self._named_at_boot = named_at_boot
        self._leftovers = leftovers

    def is_intact(self) -> bool:
        mounts = filter(None, (volume.mounted for volume in self.volumes))
        return self.disk.is_present() and all(each.device.dev == each.number for each in mounts)

    def take_recheck(self) -> bool:
        wanted = self.recheck or (self.another_chance and (self.last.in_use or not self.volumes))
        self.recheck = self.another_chance = False
        return bool(wanted)

    def basis_now(self, lines: list[Entry]) -> Basis:
        partitions = self.disk.device.partitions()
        parts = {(each.partition_number, each.read("start"), each.size) for each in partitions}
        return Basis([line._replace(line=0) for line in lines], parts)

    def survey(self, lines: list[Entry]) -> Survey:
        """Blocks. Which lines take what of the card, were its names free."""
        layout = None
        try:
            layout = self.disk.survey() if lines else None
        except FAILURES as error:
            if error.errno == errno.ENOMEDIUM:  # An empty drive may still claim a size.
                return Survey(None, {}, [], {})
        data = layout.data if layout else []
        if mounted := {each.device.partition_number for each in self._leftovers}:
            data = sorted({*filter(None, data), *mounted})
        identities = self._identify(layout, lines, data) if layout else {}
        adopted = layout and any(map(opening.is_adopted, layout.rows.values()))
        every = bool(adopted and self._site.settings.key_dir)
        shares = selection.divide(lines, data, identities, every=every)
        in_use = {
            share.line.label or "": reason
            for share in shares
            if layout and (reason := self._why_not_for_long(layout, share))
        }
        return Survey(layout, identities, [s for s in shares if s.line.label not in in_use], in_use)

    def _identify(self, layout: Layout, lines: list[Entry], data: list[int]) -> Identities:
        """A partition that is at work keeps the name that it had."""
        asking = list(filter(selection.needs_identity, lines))
        numbers = {*data, *(line.partnum or 0 for line in asking)} if asking else set()
        busy = {each.spec.partition for each in list(self.volumes) if each.state != State.Idle}
        return {
            number: self.last.identities[number]
            if number in busy and number in self.last.identities
            else self.disk.identity(self.disk.part(layout, number))
            for number in numbers
            if number in layout.partitions or (number == 0 and 0 in data)
        }

    def _why_not_for_long(self, layout: Layout, share: Share) -> str:
        """udev's helpers, and other programs that only look, claim a new disk for a moment."""
        if not self._why_not(layout, share):
            return ""
        time.sleep(_BRIEF_CLAIM_SECONDS)
        return self._why_not(layout, share)

    def _why_not(self, layout: Layout, share: Share) -> str:
        """Only a disk that is not ours yet can be passed over. Each mount asks again."""
        if self._leftovers or any(
            each.spec.entry.label == share.line.label for each in self.volumes
        ):
            return ""
        wanted = [layout.partitions[n] for n in share.partitions if n in layout.partitions]
        devices = guarded_by(share.line, self.disk) or wanted
        if not layout.partitions or 0 in share.partitions:
            devices = [*devices, self.disk.device]
        ours = [each.mounted.device for each in list(self.volumes) if each.mounted]
        for device in (d for d in devices if d not in ours and not sharing.was_left_shared(d)):
            try:
                self.disk.require_unused([device], self._named_at_boot())
            except BusyError as error:
                with contextlib.suppress(*FAILURES):
                    return "" if recovery.has_strays(self.disk, device) else str(error)
            except FAILURES:
                break
        return ""

    def was_rewritten(self, survey: Survey) -> bool:
        """Whether someone has partitioned it, or copied an image onto it, since the last look."""
        before, now = self.last.layout, survey.layout
        return before is not None and now is not None and before.rows != now.rows

    async def retire(self, specs: list[Spec]) -> None:
        """A volume that no line calls for goes, unless it is busy: then it stays with its card."""
        labels = {spec.label for spec in specs}
        for volume in [each for each in self.volumes if each.spec.label not in labels]:
            await volume.wind_down(unmount=True)
            if volume.state == State.Idle and not self.departure:
                self.volumes.remove(volume)
                await volume.remove()

    async def provide(self, roster: Roster, spec: Spec, layout: Layout | None) -> None:
        volume = roster.by_label.get(spec.label) or roster.new_volume(spec)
        if volume in self.volumes:
            volume.respecify(spec)
            return
        job = Job(self._site, spec, self.disk, self._named_at_boot, Cancellation(), Cancellation())
        there = job._replace(spec=self._as_left(job))
        adopted: Mounted | None = None
        if is_mount_point(there.target) or there.spec != spec or self.disk.inherited:
            with contextlib.suppress(*FAILURES):
                adopted = await in_thread(lambda: recovery.adopt(there))
        if adopted and any(v.mounted and v.mounted.dev == adopted.dev for v in self.volumes):
            adopted = None
        if not (self.departure or roster.by_label.get(spec.label, volume).job):
            roster.by_label[spec.label] = volume
            self.volumes.append(volume)
            partitioned = bool(layout and layout.partitions)
            volume.insert(there if adopted else job, partitioned=partitioned, adopted=adopted)
            volume.respecify(spec)
            if not adopted and sharing.is_shared(job):
                volume.resume_sharing()

    def _as_left(self, job: Job) -> Spec:
        """A mount stays where an earlier daemon put it, even if the table has changed since."""
        spec, root = job.spec, self._site.root.directory
        for each in sorted(self._leftovers, key=lambda each: each.path != job.target):
            number = each.device.partition_number
            if spec.partition in (AUTO, number) and number not in spec.excluded:
                self._leftovers.remove(each)
                if each.path == job.target:
                    break
                return spec._replace(mount_point=f"/{os.path.relpath(each.path, root)}")
        return spec

    def forget_leftovers(self) -> None:
        self._leftovers = []


async def automount(volume: Volume, layout: Layout | None) -> None:
    with contextlib.suppress(VoldError):  # It has been logged and broadcast, or it is mounted.
        if volume.state == State.Checking:
            await volume.finish_work()  # That attempt saw the partitions as they were before.
        if volume.state == State.Idle and not volume.released:
            await volume.mount(layout)

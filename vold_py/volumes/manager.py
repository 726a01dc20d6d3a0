"""Keeping the volumes in step with sysfs.

A uevent, coldboot, a rescan and a reread table all come down to `hint`: look at that disk again,
and make its volumes what sysfs and the table now say.
"""

import asyncio
import contextlib
import itertools
from collections.abc import Callable, Collection, Sequence

import structlog

from vold_py.devices import sysfs
from vold_py.devices.loop import attachment_of
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import describe
from vold_py.fstab.model import Entry
from vold_py.kernel import syscalls
from vold_py.kernel.mountinfo import Mount, read_mounts
from vold_py.threads import in_thread, spawn
from vold_py.volumes import naming, readers, recovery, selection
from vold_py.volumes.binding import Binding, automount
from vold_py.volumes.naming import Spec
from vold_py.volumes.recovery import Leftover
from vold_py.volumes.roster import Roster
from vold_py.volumes.seating import Seating
from vold_py.volumes.site import Site
from vold_py.volumes.states import State
from vold_py.volumes.volume import Listener, Volume

log = structlog.get_logger()

_TURN_SECONDS = 5.0
"""How long a disk waits for its name behind an earlier one that is slow to be read."""


class VolumeManager:
    def __init__(
        self, site: Site, listener: Listener, named_at_boot: Callable[[], Collection[int]]
    ) -> None:
        self.site = site
        self.roster = Roster(site.root, listener)
        self.volumes, self.find = self.roster.volumes, self.roster.find
        self.lookup = self.roster.lookup
        self._named_at_boot = named_at_boot
        self._lines: list[Entry] = []
        self._seating = Seating(site.root)
        self._bindings: dict[str, Binding] = {}
        self._leftovers: dict[str, list[Leftover]] = {}
        self._stale: set[str] = set()
        self._watchers: dict[str, asyncio.Task[None]] = {}
        self._polling = readers.Polling()
        self._running = False

    def siblings(self, volume: Volume) -> list[Volume]:
        """All the volumes of its disk, itself too."""
        bindings = self._bindings.values()
        return next((list(each.volumes) for each in bindings if volume in each.volumes), [volume])

    def passed_over(self) -> list[tuple[str, str, str]]:
        """The disk, the label that it did not get, and the reason."""
        return [
            (each.disk.device.name, label, reason)
            for each in self._bindings.values()
            for label, reason in each.last.in_use.items()
        ]

    def set_lines(self, lines: Sequence[Entry]) -> None:
        self._lines = [naming.placed(line, self.site.settings.auto_dir) for line in lines]
        self._seating.lines = self._lines
        self._list_empty_slots()
        self._hint_all()

    def _list_empty_slots(self) -> None:
        self.roster.list_empty_slots(list(map(self._seating.spec_for, self._lines)))

    def _lines_for(self, device: BlockDevice) -> list[Entry]:
        lines = selection.lines_for(self._lines, device.devpath)
        if readers.is_disc_drive(device):
            return [naming.for_disc_drive(line, device.devpath) for line in lines]
        return lines

    async def coldboot(self) -> None:
        """Take over what an earlier daemon left, and look at the disks that are here already."""
        for left in await in_thread(lambda: recovery.clean_up(self.site, self._lines)):
            disk = left.device.disk
            if lines := self._lines_for(disk):
                self._leftovers.setdefault(disk.devpath, []).append(left)
                owner = (disk.devpath, left.device.partition_number)
                self._seating.inherit(lines, owner, left.path, left.label)
        self._running = True
        for disk in self._managed_disks():
            for device in (disk, *disk.partitions()):
                # The hint below does not depend on this: /sys may be read-only.
                with contextlib.suppress(OSError):
                    device.write("uevent", "add")
        self._hint_all()

    def _managed_disks(self) -> list[BlockDevice]:
        disks = sorted(sysfs.disks(), key=lambda disk: (len(disk.name), disk.name))
        return [disk for disk in disks if self._lines_for(disk)]

    def _hint_all(self) -> None:
        managed = (disk.devpath for disk in self._managed_disks())
        for devpath in (*self._bindings, *self._leftovers, *managed):
            self.hint(devpath)

    async def rescan(self, *, asked: bool = False) -> None:
        """A disk that was in use is somebody's, so it gets another chance only if that is asked."""
        for binding in self._bindings.values():
            binding.another_chance |= asked
        self._hint_all()
        await self.settled()

    async def resurvey(self, volume: Volume) -> None:
        """Read its card again, and remake the card's volumes. Nothing is mounted by this."""
        await self._recheck([each for each in self._bindings.values() if volume in each.volumes])

    async def refresh(self, volume: Volume) -> None:
        """Before a mount: others may have changed the card, or let go of it, unannounced."""

        def in_doubt(binding: Binding) -> bool:
            if volume not in binding.volumes:
                return volume.job is None and volume.spec.label in binding.last.in_use
            lines = self._lines_for(binding.disk.device)
            changed = binding.basis != binding.basis_now(lines)
            particular = binding.last.identities or volume.spec.entry.all_partitions
            return volume.state == State.Idle and bool(changed or particular)

        await self._recheck(list(filter(in_doubt, self._bindings.values())))

    async def _recheck(self, bindings: list[Binding]) -> None:
        devpaths = [binding.disk.device.devpath for binding in bindings]
        for binding, devpath in zip(bindings, devpaths, strict=True):
            binding.recheck = binding.hands_off = True
            self.hint(devpath)
        if watchers := [self._watchers[each] for each in devpaths if each in self._watchers]:
            await asyncio.wait(watchers)

    async def settled(self) -> None:
        """Wait until every disk hinted at so far has its volumes. Their mounts may go on."""
        if self._watchers:
            await asyncio.wait(self._watchers.values())

    def hint(self, devpath: str) -> None:
        device = BlockDevice(devpath)
        if self._running and (devpath in self._bindings or self._lines_for(device)):
            self._stale.add(devpath)
            if devpath not in self._watchers:
                self._watchers[devpath] = spawn(self._watch(device))

    async def _watch(self, device: BlockDevice) -> None:
        try:
            while device.devpath in self._stale and self._running:
                self._stale.remove(device.devpath)
                await self._look_at(device)
        finally:
            del self._watchers[device.devpath]

    async def _look_at(self, device: BlockDevice) -> None:
        self._polling.ensure(device)
        if readers.is_reader(device) and (device.devpath in self._bindings or not device.size):
            await in_thread(lambda: readers.revalidate(device))
        binding = self._bindings.get(device.devpath)
        if binding and (binding.departure or not binding.is_intact()):
            await self._depart(binding)
            binding = None
            if readers.keeps_partitions(device):
                await in_thread(lambda: readers.drop_partitions_unless_listed(device))
        if binding is None:
            leftovers = self._leftovers.pop(device.devpath, [])
            if not device.size and readers.keeps_partitions(device):
                await in_thread(lambda: readers.drop_partitions_unless_listed(device))
            if not device.size or not self._lines_for(device):
                return self._seating.release(device.devpath)
            with contextlib.suppress(OSError):
                if (attachment := attachment_of(device)) and attachment.is_ours:
                    return None
            # A card that has left frees its path first, even if its event has yet to come.
            seated = (each for each in self._bindings.values() if each.seated.is_set())
            if gone := [each for each in seated if not each.disk.is_present()]:
                await asyncio.wait([self._depart(each) for each in gone])
            binding = Binding(device, self.site, self._named_at_boot, leftovers)
            self._bindings[device.devpath] = binding
        try:
            return await self._furnish(binding)
        finally:
            binding.seated.set()

    def _depart(self, binding: Binding) -> asyncio.Task[None]:
        async def depart() -> None:
            devpath = binding.disk.device.devpath
            try:
                await asyncio.gather(*(volume.remove() for volume in binding.volumes))
                await in_thread(lambda: self.site.remove_nodes(binding.disk))
            finally:
                del self._bindings[devpath]
                self._seating.release(devpath)
                self._list_empty_slots()

        binding.departure = binding.departure or spawn(depart())
        return binding.departure

    async def _take_turn(self, binding: Binding, lines: list[Entry]) -> None:
        """Disks are read side by side, but those of one line are named in the order they came."""
        labels = {line.label for line in lines}
        earlier = itertools.takewhile(lambda each: each is not binding, self._bindings.values())
        rivals = [
            each
            for each in earlier
            if not each.seated.is_set()
            and any(line.label in labels for line in self._lines_for(each.disk.device))
        ]
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_TURN_SECONDS):
                for rival in rivals:
                    await rival.seated.wait()

    async def _furnish(self, binding: Binding) -> None:
        """Give a card the volumes that its lines and its partitions call for."""
        disk, devpath = binding.disk, binding.disk.device.devpath
        lines = self._lines_for(disk.device)
        before, now = binding.basis, binding.basis_now(lines)
        # Partitions that only go are a card on its way out, which is not to be opened again.
        same = before and before.lines == now.lines and now.partitions <= before.partitions
        if not binding.take_recheck() and same:
            return
        hands_off, binding.hands_off = binding.hands_off, False
        survey = await in_thread(lambda: binding.survey(lines))
        await self._take_turn(binding, lines)
        if binding.departure or not disk.is_present() or not self._running:
            self._stale.add(devpath)
            return
        if binding.was_rewritten(survey):
            hands_off = True
            for volume in binding.volumes:  # Their errors were about what the card held before.
                volume.error, volume.mount_failure = "", None
        hands_off = hands_off or any(volume.released for volume in binding.volumes)
        for label in survey.in_use.keys() - binding.last.in_use.keys():
            reason = survey.in_use[label]
            log.warning("passed_over", disk=disk.device.name, volume=label, reason=reason)
        # A drive that showed no disc may only have been spinning up.
        binding.basis = binding.basis_now(lines) if survey.layout or survey.shares else None
        binding.last = survey
        specs = self._seating.assign(devpath, survey.shares, survey.identities)
        binding.seated.set()
        await binding.retire(specs)
        for spec in specs:
            await binding.provide(self.roster, spec, survey.layout)
        binding.forget_leftovers()
        self._seating.release(devpath, [*specs, *(volume.spec for volume in binding.volumes)])
        self._list_empty_slots()
        for volume in binding.volumes:
            if hands_off:
                volume.released = volume.released or volume.state == State.Idle
            elif self.site.settings.automount and self._running:
                spawn(automount(volume, survey.layout))
        if not (lines or binding.volumes):
            await self._depart(binding)

    def follow_mounts(self) -> None:
        """The mount table has changed, perhaps by someone else's hand."""
        mounted = [each for each in self.roster.by_label.values() if each.state == State.Mounted]
        if not mounted:
            return
        secure_area = self.site.root.resolve(naming.SECURE_AREA)
        by_dev: dict[int, list[Mount]] = {}
        for mount in read_mounts():
            by_dev.setdefault(mount.dev, []).append(mount)
        for volume in mounted:
            volume.follow(by_dev, secure_area)

    async def stop(self, *, keep_mounts: bool) -> None:
        self._running = False
        departures = filter(None, (each.departure for each in self._bindings.values()))
        await asyncio.gather(*departures)
        await asyncio.gather(
            *(
                volume.wind_down(unmount=not (keep_mounts or volume.spec.entry.has("nonremovable")))
                for volume in self.volumes()
            )
        )
        for binding in self._bindings.values():
            if not any(volume.mounted for volume in binding.volumes):
                self.site.remove_nodes(binding.disk)
        for volume in self.volumes():
            if volume.mounted:
                await volume.writeback.stop()
                await self._leave_mounted(volume.spec)
        self.site.close()

    async def _leave_mounted(self, spec: Spec) -> None:
        try:
            await in_thread(lambda: syscalls.syncfs(self.site.root.resolve(spec.mount_point)))
        except OSError as error:
            log.warning("flush_failed", volume=spec.label, error=describe(error))
        log.info("left_mounted", volume=spec.label, path=spec.mount_point)

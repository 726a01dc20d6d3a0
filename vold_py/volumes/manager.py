"""Keeping the volumes in step with sysfs.

A uevent, coldboot, a rescan and a reread table all come down to `hint`: look at that disk again,
and make its volumes what sysfs and the table now say.
"""

import asyncio
import contextlib
import errno
import itertools
import os
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import structlog

from vold_py.devices import sysfs
from vold_py.devices.loop import attachment_of
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import FAILURES, VoldError, describe
from vold_py.fstab.model import Entry, normal_path
from vold_py.kernel import syscalls
from vold_py.kernel.mountinfo import read_mounts
from vold_py.kernel.programs import Cancellation
from vold_py.threads import in_thread, spawn
from vold_py.volumes import naming, readers, recovery
from vold_py.volumes.disk import Disk, Layout
from vold_py.volumes.job import Job
from vold_py.volumes.naming import Spec
from vold_py.volumes.site import Site
from vold_py.volumes.states import State
from vold_py.volumes.volume import Listener, Volume

log = structlog.get_logger()


class _Basis(NamedTuple):
    lines: list[Entry]
    partitions: set[tuple[int, str, int]]


class _Binding:
    """A card, and the volumes that it has now."""

    def __init__(self, disk: Disk) -> None:
        self.disk = disk
        self.volumes: list[Volume] = []
        self.basis: _Basis | None = None
        """The lines and partitions that the volumes were made from."""
        self.departure: asyncio.Task[None] | None = None

    def is_intact(self) -> bool:
        mounts = filter(None, (volume.mounted for volume in self.volumes))
        return self.disk.is_present() and all(each.device.dev == each.dev for each in mounts)


class VolumeManager:
    def __init__(
        self, site: Site, listener: Listener, named_at_boot: Callable[[], Collection[int]]
    ) -> None:
        self.site = site
        self._listener = listener
        self._named_at_boot = named_at_boot
        self._lines: list[Entry] = []
        self._volumes: dict[str, Volume] = {}
        self._bindings: dict[str, _Binding] = {}
        self._seats: dict[tuple[str, int], str] = {}
        """The DEVPATH of the disk that is the Nth on the line with a label."""
        self._stale: set[str] = set()
        self._watchers: dict[str, asyncio.Task[None]] = {}
        self._polling_checked: set[str] = set()
        self._running = False

    def volumes(self) -> list[Volume]:
        """In table order, each line's further volumes after its first."""
        order = {line.label: index for index, line in reversed(list(enumerate(self._lines)))}

        def position(volume: Volume) -> tuple[int, int, str]:
            label = volume.spec.label
            return order.get(volume.spec.entry.label, len(order)), len(label), label

        return sorted(self._volumes.values(), key=position)

    def find(self, name: str) -> Volume:
        """By label, or by mount point as either the table or the host names it."""
        for volume in self._volumes.values():
            place = volume.spec.mount_point
            if name == volume.spec.label or (
                name.startswith("/") and normal_path(name) in (place, self.site.root.resolve(place))
            ):
                return volume
        hint = f"the volumes are {', '.join(self._volumes) or 'none'}"
        raise VoldError(f"no volume is named {name}", hint=hint, errno=errno.ENOENT)

    def set_lines(self, lines: Sequence[Entry]) -> None:
        self._lines = list(lines)
        self._list_empty_slots()
        self._hint_all()

    def _list_empty_slots(self) -> None:
        """Each label is listed even without a card. Further volumes come and go with theirs."""
        first = {line.label or "": line for line in reversed(self._lines)}
        for label, volume in list(self._volumes.items()):
            if volume.job is None and label not in first:
                del self._volumes[label]
        for label, line in first.items():
            spec = naming.spec_for(line, self._first_label())
            volume = self._volumes.setdefault(label, Volume(spec, self._listener))
            if volume.job is None:
                volume.respecify(spec)

    def _first_label(self) -> str:
        return (self._lines[0].label or "") if self._lines else ""

    async def coldboot(self) -> None:
        """Take over what an earlier daemon left, and look at the disks that are here already."""
        for devpath, mount in await in_thread(lambda: recovery.clean_up(self.site)):
            for line in naming.lines_for(self._lines, devpath):
                base = self.site.root.resolve(naming.base_mount_point(line))
                if ordinal := naming.ordinal_of(base, mount.mount_point):
                    self._seats[line.label or "", ordinal] = devpath
        self._running = True
        for disk in self._managed_disks():
            for device in (disk, *disk.partitions()):
                # The hint below does not depend on this: /sys may be read-only.
                with contextlib.suppress(OSError):
                    device.write("uevent", "add")
        self._hint_all()

    def _managed_disks(self) -> list[BlockDevice]:
        disks = sorted(sysfs.disks(), key=lambda disk: (len(disk.name), disk.name))
        return [disk for disk in disks if naming.lines_for(self._lines, disk.devpath)]

    def _hint_all(self) -> None:
        for devpath in (*self._bindings, *(disk.devpath for disk in self._managed_disks())):
            self.hint(devpath)

    async def rescan(self) -> None:
        self._hint_all()
        await self.settled()

    async def settled(self) -> None:
        """Wait until every disk hinted at so far has its volumes. Their mounts may go on."""
        if self._watchers:
            await asyncio.wait(self._watchers.values())

    def hint(self, devpath: str) -> None:
        if self._running and (devpath in self._bindings or naming.lines_for(self._lines, devpath)):
            self._stale.add(devpath)
            if devpath not in self._watchers:
                self._watchers[devpath] = spawn(self._watch(BlockDevice(devpath)))

    async def _watch(self, device: BlockDevice) -> None:
        try:
            while device.devpath in self._stale and self._running:
                self._stale.remove(device.devpath)
                await self._look_at(device)
        finally:
            del self._watchers[device.devpath]

    async def _look_at(self, device: BlockDevice) -> None:
        self._enable_polling(device)
        if readers.is_reader(device) and (device.devpath in self._bindings or not device.size):
            await in_thread(lambda: readers.revalidate(device))
        binding = self._bindings.get(device.devpath)
        if binding and (binding.departure or not binding.is_intact()):
            await self._depart(binding)
            binding = None
        if binding is None:
            if readers.has_stale_partitions(device):
                await in_thread(lambda: readers.drop_partitions(device))
            if not device.size or not naming.lines_for(self._lines, device.devpath):
                return self._free_seats(device.devpath)
            with contextlib.suppress(OSError):
                if (attachment := attachment_of(device)) and attachment.is_ours:
                    return None
            # A card that has left frees its path first, even if its event has yet to come.
            gone = [each for each in self._bindings.values() if not each.disk.is_present()]
            if gone:
                await asyncio.wait([self._depart(each) for each in gone])
            binding = self._bindings[device.devpath] = _Binding(Disk(device, self.site))
        return await self._furnish(binding)

    def _enable_polling(self, device: BlockDevice) -> None:
        if not device.dev:
            self._polling_checked.discard(device.devpath)
        elif device.devpath not in self._polling_checked:
            self._polling_checked.add(device.devpath)
            try:
                if readers.enable_polling(device):
                    log.info("media_polling_enabled", disk=device.name)
            except OSError as error:
                hint = "cards in it are noticed only by `vdc volume rescan`"
                log.warning("media_polling_off", disk=device.name, error=describe(error), hint=hint)

    def _depart(self, binding: _Binding) -> asyncio.Task[None]:
        async def depart() -> None:
            devpath = binding.disk.device.devpath
            try:
                await asyncio.gather(*(volume.remove() for volume in binding.volumes))
                await in_thread(lambda: self.site.remove_nodes(binding.disk))
            finally:
                del self._bindings[devpath]
                self._free_seats(devpath)
                self._list_empty_slots()

        binding.departure = binding.departure or spawn(depart())
        return binding.departure

    def _free_seats(self, devpath: str) -> None:
        self._seats = {seat: each for seat, each in self._seats.items() if each != devpath}

    def _seat(self, line: Entry, devpath: str) -> int:
        label = line.label or ""
        for (seated, ordinal), each in self._seats.items():
            if (seated, each) == (label, devpath):
                return ordinal
        named = {each.label for each in self._lines} - {label}
        for ordinal in itertools.count(1):
            if (label, ordinal) not in self._seats and f"{label}-{ordinal}" not in named:
                break
        self._seats[label, ordinal] = devpath
        return ordinal

    async def _furnish(self, binding: _Binding) -> None:
        """Give a card the volumes that its lines and its partitions call for."""
        disk = binding.disk
        lines = naming.lines_for(self._lines, disk.device.devpath)
        before, now = binding.basis, _basis(lines, disk)
        # Partitions that only go are a card on its way out, which is not to be opened again.
        if before and before.lines == now.lines and now.partitions <= before.partitions:
            return
        seats = [(line, self._seat(line, disk.device.devpath)) for line in lines]
        layout = None
        with contextlib.suppress(*FAILURES):  # A mount surveys again, and reports the reason.
            layout = await in_thread(disk.survey) if lines else None
        if binding.departure or not disk.is_present() or not self._running:
            self._stale.add(disk.device.devpath)
            return
        binding.basis = _basis(lines, disk)
        data = layout.data if layout else []
        first = self._first_label()
        specs = [spec for line, seat in seats for spec in naming.specs_for(line, first, seat, data)]
        await self._retire(binding, specs)
        for spec in specs:
            await self._provide(binding, spec, layout)
        wanted = self.site.settings.automount and self._running
        if wanted and not any(volume.released for volume in binding.volumes):
            for volume in binding.volumes:
                spawn(_automount(volume, layout))
        if not binding.volumes:
            await self._depart(binding)

    async def _retire(self, binding: _Binding, specs: list[Spec]) -> None:
        """A volume that no line calls for goes, unless it is busy: then it stays with its card."""
        for volume in [
            each for each in binding.volumes if each.spec.label not in {s.label for s in specs}
        ]:
            await volume.wind_down(unmount=True)
            if volume.state == State.Idle and not binding.departure:
                binding.volumes.remove(volume)
                await volume.remove()
        self._list_empty_slots()

    async def _provide(self, binding: _Binding, spec: Spec, layout: Layout | None) -> None:
        volume = self._volumes.get(spec.label) or Volume(spec, self._listener)
        if volume in binding.volumes:
            volume.respecify(spec)
            return
        job = Job(
            self.site, spec, binding.disk, self._named_at_boot, Cancellation(), Cancellation()
        )
        adopted = None
        if binding.disk.inherited or os.path.ismount(job.target):
            with contextlib.suppress(*FAILURES):
                adopted = await in_thread(lambda: recovery.adopt(job))
        if not (binding.departure or self._volumes.get(spec.label, volume).job):
            self._volumes[spec.label] = volume
            binding.volumes.append(volume)
            volume.insert(job, partitioned=bool(layout and layout.partitions), adopted=adopted)

    def follow_mounts(self) -> None:
        """The mount table has changed, perhaps by someone else's hand."""
        mounted = [volume for volume in self._volumes.values() if volume.state == State.Mounted]
        now = {(each.mount_point, each.dev): each for each in read_mounts()} if mounted else {}
        for volume in mounted:
            assert volume.mounted is not None
            found = now.get((self.site.root.resolve(volume.spec.mount_point), volume.mounted.dev))
            if found:
                volume.mounted = volume.mounted._replace(read_only=found.read_only)
            else:
                volume.follow_unmount()

    async def stop(self, *, keep_mounts: bool) -> None:
        self._running = False
        departures = filter(None, (each.departure for each in self._bindings.values()))
        await asyncio.gather(*departures)
        await asyncio.gather(
            *(
                volume.wind_down(unmount=not (keep_mounts or volume.spec.entry.has("nonremovable")))
                for volume in self._volumes.values()
            )
        )
        for binding in self._bindings.values():
            if not any(volume.mounted for volume in binding.volumes):
                self.site.remove_nodes(binding.disk)
        for volume in self._volumes.values():
            if volume.mounted:
                await self._leave_mounted(volume.spec)
        self.site.close()

    async def _leave_mounted(self, spec: Spec) -> None:
        try:
            await in_thread(lambda: syscalls.syncfs(self.site.root.resolve(spec.mount_point)))
        except OSError as error:
            log.warning("flush_failed", volume=spec.label, error=describe(error))
        log.info("left_mounted", volume=spec.label, path=spec.mount_point)


def _basis(lines: list[Entry], disk: Disk) -> _Basis:
    parts = {
        (each.partition_number, each.read("start"), each.size) for each in disk.device.partitions()
    }
    return _Basis([line._replace(line=0) for line in lines], parts)


async def _automount(volume: Volume, layout: Layout | None) -> None:
    with contextlib.suppress(VoldError):  # It has been logged and broadcast, or it is mounted.
        if volume.state == State.Checking:
            await volume.finish_work()  # That attempt saw the partitions as they were before.
        if volume.state == State.Idle and not volume.released:
            await volume.mount(layout)

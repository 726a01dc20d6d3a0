"""The volumes that there are now: listing them, finding one by any of its names, and waiting."""

import asyncio
import errno
import os
import stat
from collections.abc import Callable, Sequence
from typing import NamedTuple

from vold_py.devices import sysfs
from vold_py.devices.probe import Identity
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import UsageError, VoldError
from vold_py.fstab.model import AUTO, normal_path
from vold_py.kernel.paths import Root
from vold_py.threads import in_thread
from vold_py.volumes import events, opening
from vold_py.volumes.naming import Spec
from vold_py.volumes.states import State
from vold_py.volumes.volume import Listener, Volume


class Found(NamedTuple):
    volume: Volume
    device: BlockDevice | None = None
    """The partition, where the name was that of one."""


class Roster:
    def __init__(self, root: Root, listener: Listener) -> None:
        self.by_label: dict[str, Volume] = {}
        self._root = root
        self._listener = listener
        self._order: list[str] = []
        self._waiters: set[Callable[[Volume, State], None]] = set()

    def new_volume(self, spec: Spec) -> Volume:
        return Volume(spec, self._tell)

    def _tell(self, volume: Volume, event: events.Event) -> None:
        self._listener(volume, event)
        if isinstance(event, events.StateChange):
            for waiter in self._waiters:
                waiter(volume, event.new)

    def list_empty_slots(self, specs: Sequence[Spec]) -> None:
        """Each label is listed even without a card. Further volumes come and go with theirs."""
        self._order = [spec.label for spec in specs]
        for label, volume in list(self.by_label.items()):
            if volume.job is None and label not in self._order:
                del self.by_label[label]
        for spec in {spec.label: spec for spec in reversed(specs)}.values():
            volume = self.by_label.setdefault(spec.label, self.new_volume(spec))
            if volume.job is None:
                volume.respecify(spec)

    def volumes(self) -> list[Volume]:
        """In table order, each line's further volumes after its first."""

        def position(volume: Volume) -> tuple[int, int, str]:
            label, order = volume.spec.label, [*self._order, volume.spec.entry.label]
            return order.index(volume.spec.entry.label), len(label), label

        return sorted(self.by_label.values(), key=position)

    def _by_own_name(self, name: str) -> Volume | None:
        if not name.startswith("/"):
            return self.by_label.get(name)
        for volume in sorted(self.by_label.values(), key=lambda each: each.job is None):
            place = volume.spec.mount_point
            if normal_path(name) in (place, self._root.resolve(place)):
                return volume
        return None

    def _unknown(self, name: str) -> VoldError:
        hint = f"the volumes are {', '.join(v.spec.label for v in self.volumes()) or 'none'}"
        return VoldError(f"no volume is named {name}", hint=hint, errno=errno.ENOENT)

    def find(self, name: str) -> Volume:
        """By label, or by mount point as either the table or the host names it."""
        if volume := self._by_own_name(name):
            return volume
        raise self._unknown(name)

    async def lookup(self, name: str, *, any_of_disk: bool = False) -> Found:
        """Also by device, or by the filesystem's label or UUID, if that leaves no doubt."""
        if volume := self._by_own_name(name):
            return Found(volume)
        volumes = self.volumes()
        found = await in_thread(lambda: _search(volumes, name))
        if not found:
            raise self._unknown(name)
        disks = {each.volume.job and each.volume.job.disk for each in found}
        if len(found) > 1 and not (any_of_disk and len(disks) == 1):
            which = (each.device.name if each.device else "" for each in found)
            names = [
                f"{f.volume.spec.label} {w}".strip() for f, w in zip(found, which, strict=True)
            ]
            raise UsageError(f"{name} could be {' or '.join(names)}", hint="name one of those")
        return found[0]

    async def wait(self, name: str, state: State, seconds: float | None) -> None:
        """The name need not exist yet. Raises TimeoutError, or for Mounted the mount's failure."""
        deadline = None if seconds is None else asyncio.get_running_loop().time() + seconds
        passed: set[Volume] = set()
        changed = asyncio.Event()

        def note(volume: Volume, new: State) -> None:
            if new == state:
                passed.add(volume)
            changed.set()

        self._waiters.add(note)
        try:
            while True:
                changed.clear()
                try:
                    volume = (await self.lookup(name)).volume
                except VoldError as error:
                    if error.errno != errno.ENOENT:
                        raise
                    if state == State.NoMedia:
                        return
                    passed.clear()  # Those were other cards.
                else:
                    if volume.state == state or volume in passed:
                        return
                    if state == State.Mounted and volume.mount_failure:
                        raise VoldError(str(volume.mount_failure), errno=volume.mount_failure.errno)
                async with asyncio.timeout_at(deadline):
                    await changed.wait()
        finally:
            self._waiters.remove(note)


def _devices_of(volume: Volume) -> list[BlockDevice]:
    job, mounted = volume.job, volume.mounted
    if job is None or mounted:
        return [mounted.device] if mounted else []
    number, disk = job.spec.partition, job.disk.device
    if number == 0 or (number == AUTO and not disk.partitions()):
        return [disk]
    return [
        each
        for each in disk.partitions()
        if number in (AUTO, each.partition_number)
        and each.partition_number not in job.spec.excluded
    ]


def _device_named(name: str) -> BlockDevice | None:
    if "/" not in name:
        return sysfs.by_name(name) if name.isalnum() else None
    try:
        status = os.stat(name)
    except (OSError, ValueError):
        return None
    return opening.beneath(sysfs.by_dev(status.st_rdev)) if stat.S_ISBLK(status.st_mode) else None


def _identity(volume: Volume, device: BlockDevice) -> Identity | None:
    job, mounted = volume.job, volume.mounted
    return mounted.identity if mounted else job and job.disk.identity(device)


def _search(volumes: list[Volume], name: str) -> list[Found]:
    """A device's name comes first, so that no card can pose as another by its label."""
    every = [Found(volume, device) for volume in volumes for device in _devices_of(volume)]
    if named := _device_named(name):
        of_disk = [Found(v) for v in volumes if (job := v.job) and job.disk.device == named]
        return [each for each in every if each.device == named] or of_disk
    known = [
        (each, identity)
        for each in every
        if name and each.device and (identity := _identity(each.volume, each.device))
    ]
    return [each for each, identity in known if identity.label == name] or [
        each
        for each, identity in known
        if name.lower() in (identity.uuid.lower(), identity.label.lower())
    ]

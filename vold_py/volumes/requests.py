"""What clients ask for that takes more than one step, or more than one volume."""

import asyncio
import contextlib
import errno

from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import BusyError, VoldError
from vold_py.threads import in_thread
from vold_py.volumes import selection
from vold_py.volumes.job import Job
from vold_py.volumes.manager import VolumeManager
from vold_py.volumes.states import State
from vold_py.volumes.volume import Volume


def refuse_if_passed_over(manager: VolumeManager, volume: Volume) -> None:
    for _, label, reason in manager.passed_over():
        if volume.job is None and label == volume.spec.label:
            raise BusyError(f"there is no card that is free: {reason}")


async def mount(manager: VolumeManager, name: str) -> None:
    await manager.refresh((await manager.lookup(name)).volume)
    volume, device = await manager.lookup(name)
    refuse_if_passed_over(manager, volume)
    await volume.mount(device=device)


async def format_card(manager: VolumeManager, name: str, fs_type: str, *, wipe: bool) -> None:
    from vold_py.volumes import formatting

    volume, device = await manager.lookup(name)
    refuse_if_passed_over(manager, volume)
    last_mounted = volume.device

    def work(job: Job) -> None:
        formatting.format_card(job.pinned(device), fs_type, last_mounted, wipe=wipe)

    await volume.occupy(State.Formatting, "format", work)
    if selection.needs_identity(volume.spec.entry):
        await manager.resurvey(volume)


async def repair(manager: VolumeManager, name: str, password: bytes | None) -> tuple[str, ...]:
    """Returns what changed. A volume that was mounted is mounted again, whatever came of it."""
    from vold_py.volumes import repairing

    volume, device = await manager.lookup(name)
    job, mounted = volume.job, volume.mounted
    if job is None or mounted is None or volume.state != State.Mounted:
        last_mounted = volume.device if volume.device and volume.device.dev else None
        return await _repair_idle(volume, device or last_mounted, password)
    there = job._replace(spec=volume.spec)
    await in_thread(lambda: repairing.require_possible(there, mounted))
    if mounted.encryption and password is None and not job.site.settings.key_dir:
        hint = f"give its password: `vdc volume repair {volume.spec.label} PASSWORD`"
        raise VoldError("it is encrypted", hint=hint, errno=errno.ENOKEY)
    try:
        await volume.unmount()
    except VoldError as error:
        # A filesystem that gave up writing reports its lost writes, and is the one to repair.
        if error.errno != errno.EIO or volume.mounted:
            raise
    try:
        changes = await _repair_idle(volume, mounted.device, password)
    except VoldError:
        with contextlib.suppress(VoldError):
            await volume.mount(password=password, device=mounted.device)
        raise
    await volume.mount(password=password, device=mounted.device)
    return changes


async def _repair_idle(
    volume: Volume, device: BlockDevice | None, password: bytes | None
) -> tuple[str, ...]:
    from vold_py.volumes import repairing

    changes: list[str] = []

    def work(job: Job) -> None:
        changes.extend(repairing.repair_card(job.pinned(device)._replace(password=password)))

    await volume.occupy(State.Checking, "repair", work)
    return tuple(changes)


async def eject(manager: VolumeManager, name: str, *, force: bool) -> str:
    """Returns what became of the disk. It stays on unless all of its volumes are unmounted."""
    from vold_py.volumes import ejecting

    volume = (await manager.lookup(name, any_of_disk=True)).volume
    job, volumes = volume.job, manager.siblings(volume)
    if job is None:
        raise VoldError("there is no card", errno=errno.ENODEV)
    _require_states(volumes, State.Idle, State.Mounted)
    mounted = [each for each in volumes if each.state == State.Mounted]
    unmounts = [each.unmount(force=force) for each in mounted]
    outcomes = await asyncio.gather(*unmounts, return_exceptions=True)
    for each, outcome in zip(mounted, outcomes, strict=True):
        if isinstance(outcome, VoldError):
            raise VoldError(f"{each.spec.label}: {outcome}", errno=outcome.errno)
    _require_states(volumes, State.Idle)
    for each in volumes:
        each.released = True
    return await in_thread(lambda: ejecting.power_off(job))


def _require_states(volumes: list[Volume], *states: State) -> None:
    for volume in volumes:
        if volume.state not in states:
            raise BusyError(f"{volume.spec.label} is {volume.state.name}")

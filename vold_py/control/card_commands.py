"""The `volume` commands that unlock, partition and share a card."""

import asyncio
import errno
import os
import re
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Future

import structlog

from vold_py.control.protocol import Reply, failure
from vold_py.errors import FAILURES, BusyError, UsageError, VoldError
from vold_py.kernel.mountinfo import is_within
from vold_py.startup.boot_mounts import BootMounts
from vold_py.threads import in_thread
from vold_py.volumes import partitioning, requests, sharing
from vold_py.volumes.job import Job
from vold_py.volumes.manager import VolumeManager
from vold_py.volumes.states import State
from vold_py.volumes.volume import Volume

log = structlog.get_logger()

_USAGE = {
    "unlock": "<path> [password]",
    "partition": "<path> public|private|mixed <10-90>",
    "forget_partition": "<guid>",
    "share": "<path> <method>",
    "unshare": "<path> <method>",
    "shared": "<path> <method>",
}

Work = Callable[[Job], None]


async def handle(manager: VolumeManager, boot: BootMounts, words: Sequence[str]) -> list[Reply]:
    match words:
        case ["unlock", name, *password] if len(password) <= 1:
            volume, device = await manager.lookup(name)
            secret = os.fsencode(password[0]) if password else None
            requests.refuse_if_passed_over(manager, volume)
            await volume.mount(password=secret, device=device)
        case ["partition", name, *layout] if (percent := _public_percent(layout)) is not None:
            if percent < 100:
                await _require_place_for_key(boot, manager.site.settings.key_dir)
            await _partition(manager, manager.find(name), percent)
        case ["forget_partition", guid]:
            await _forget(manager.site.settings.key_dir, guid)
        case ["share", name, method]:
            await _share(manager, await _for_method(manager, name, method))
        case ["unshare", name, method, *how] if how in ([], ["force"]):
            await _unshare(manager, await _for_method(manager, name, method), force=bool(how))
        case ["shared", name, method]:
            try:
                shared = (await _for_method(manager, name, method)).state == State.Shared
            except FAILURES as error:
                return [failure("Failed to determine share enable state", error)._replace(code=400)]
            return [Reply(212, "Share enabled" if shared else "Share disabled")]
        case _:
            return [Reply(500, f"Usage: volume {words[0]} {_USAGE[words[0]]}")]
    return [Reply(200, "volume operation succeeded")]


async def _for_method(manager: VolumeManager, name: str, method: str) -> Volume:
    volume, _ = await manager.lookup(name)
    if method != "ums":
        raise VoldError("the only method is ums", errno=errno.ENOSYS)
    return volume


def _public_percent(layout: list[str]) -> int | None:
    match layout:
        case ["public"]:
            return 100
        case ["private"] | ["mixed", "0"]:
            return 0
        case ["mixed", number] if re.fullmatch(r"[1-8][0-9]|90", number):
            return int(number)
    return None


def _job_of(volume: Volume) -> Job:
    if volume.job is None:
        raise VoldError("there is no card", errno=errno.ENODEV)
    return volume.job


async def _together(
    volumes: list[Volume], begin: Callable[[Volume, Work], Awaitable[None]], work: Work
) -> None:
    """The first volume does the work on their disk, and the others end as it does."""
    outcome: Future[None] = Future()

    def lead(job: Job) -> None:
        try:
            work(job)
        except BaseException as error:
            outcome.set_exception(error)
            raise
        outcome.set_result(None)

    begun = [begin(volumes[0], lead)]
    begun += [begin(each, lambda _: outcome.result()) for each in volumes[1:]]
    for result in await asyncio.gather(*begun, return_exceptions=True):
        if result is not None:
            raise result


def _whole_disk(manager: VolumeManager, volume: Volume, needed: State) -> list[Volume]:
    """The volume, then the others on its disk, which must all be in that state."""
    volumes = [volume, *(each for each in manager.siblings(volume) if each is not volume)]
    for each in volumes:
        if each.state != needed:
            hint = "unmount it first" if each.state == State.Mounted else ""
            who = "it" if each is volume else f"{each.spec.label}, on the same disk,"
            raise BusyError(f"{who} is {each.state.name}, not {needed.name}", hint=hint)
    return volumes


async def _require_place_for_key(boot: BootMounts, key_dir: str | None) -> None:
    root = boot.settings.root.directory
    if key_dir and is_within(path := os.path.realpath(key_dir), root):
        await boot.require_fit_for_keys(f"/{os.path.relpath(path, root)}")


async def _partition(manager: VolumeManager, volume: Volume, percent: int) -> None:
    requests.refuse_if_passed_over(manager, volume)
    partitioning.require_adoptable(_job_of(volume), percent)
    await _together(
        _whole_disk(manager, volume, State.Idle),
        lambda each, work: each.occupy(State.Formatting, "partition", work),
        lambda job: partitioning.partition(job, percent),
    )
    await manager.resurvey(volume)


async def _forget(directory: str | None, guid: str) -> None:
    from vold_py.protection import adopted

    name = adopted.key_name(guid)
    if not directory:
        raise UsageError("no keys are kept", hint="the daemon was started without --key-dir")
    await in_thread(lambda: adopted.forget_key(directory, guid))
    log.info("key_forgotten", path=os.path.join(directory, name))


async def _share(manager: VolumeManager, volume: Volume) -> None:
    from vold_py.devices import gadget

    gadget.require()
    requests.refuse_if_passed_over(manager, volume)
    whole = sharing.is_whole(_job_of(volume))
    # A gadget cannot gain a drive later, so it gets one for each card that might be shared too.
    jobs = filter(None, (each.job for each in manager.volumes()))
    drives = len({job.disk.device if sharing.is_whole(job) else job.spec.label for job in jobs})
    await _together(
        _whole_disk(manager, volume, State.Idle) if whole else [volume],
        lambda each, work: each.occupy(State.Shared, "share", work, stay=True),
        lambda job: sharing.share(job, drives),
    )


async def _unshare(manager: VolumeManager, volume: Volume, *, force: bool) -> None:
    if volume.state != State.Shared:
        raise UsageError(f"it is {volume.state.name}, not Shared")
    others = manager.siblings(volume) if sharing.is_whole(_job_of(volume)) else []
    await _together(
        [volume, *(each for each in others if each is not volume and each.state == State.Shared)],
        lambda each, work: each.unshare(work),
        lambda job: sharing.unshare(job, force=force),
    )
    await manager.resurvey(volume)  # The host may have given it other partitions.

"""The daemon's state as JSON values."""

import asyncio
import os

from vold_py.boot.skeleton import mount_under
from vold_py.devices import nodes
from vold_py.devices.sysfs import format_dev
from vold_py.kernel.mountinfo import Mount, read_mounts
from vold_py.startup.boot_mounts import BootMounts
from vold_py.threads import in_thread
from vold_py.volumes.manager import VolumeManager
from vold_py.volumes.states import State
from vold_py.volumes.volume import TURNED_READ_ONLY, Volume

Row = dict[str, object]

_SPACE_SECONDS = 2.0
_stuck: set[str] = set()
"""Mounts that have yet to answer statvfs, and are not asked again until they have."""


def describe_volume(volume: Volume, manager: VolumeManager, *, primary: bool = False) -> Row:
    mounted, job, entry = volume.mounted, volume.job, volume.spec.entry
    dev = mounted.number if mounted else job.disk.dev if job else None
    return {
        "label": volume.spec.label,
        "mount_point": volume.spec.mount_point,
        "path": manager.site.root.resolve(volume.spec.mount_point),
        "state": volume.state.name,
        "device": dev and manager.site.node_path(dev),
        "device_number": dev and format_dev(dev),
        "disk": job and job.disk.device.name,
        "partition": mounted and mounted.device.name,
        "fs_type": mounted and mounted.identity.fs_type,
        "fs_label": mounted and mounted.identity.label,
        "fs_uuid": mounted and mounted.identity.uuid,
        "driver": mounted and mounted.driver,
        "read_only": bool(mounted and mounted.read_only),
        "error": volume.error or None,
        "warnings": [*mounted.warnings, *volume.writeback.warnings] if mounted else [],
        "repairs": list(volume.repairs),
        "encryption": (mounted and mounted.encryption) or None,
        "locked": volume.locked,
        "primary": primary or entry.has("noemulatedsd"),
        "removable": not entry.has("nonremovable"),
        "size": job and job.disk.device.size,
        "free": None,
    }


async def _measure(row: Row, mount: Mount | None) -> None:
    from vold_py.filesystems import stopped

    path = str(row["path"])

    def ask() -> os.statvfs_result:
        try:
            if mount and not row["read_only"] and stopped.refuses_writes(mount):
                row["read_only"] = True
                if isinstance(warnings := row.get("warnings"), list):
                    warnings.append(TURNED_READ_ONLY)
            return os.statvfs(path)
        finally:
            _stuck.discard(path)

    if path in _stuck:
        return
    asking = asyncio.ensure_future(in_thread(ask))
    try:
        space = await asyncio.wait_for(asking, _SPACE_SECONDS)
        if space.f_blocks:  # fusefat does not say.
            row |= {
                "size": space.f_blocks * space.f_frsize,
                "free": space.f_bavail * space.f_frsize,
            }
    except TimeoutError:
        _stuck.add(path)
    except OSError as error:
        row["error"] = f"its filesystem does not answer ({error.strerror}); unmount it to clean up"


async def snapshot(manager: VolumeManager, boot_mounts: BootMounts) -> Row:
    primary = boot_mounts.properties.is_true("vold.debug.default_primary")
    manager.follow_mounts()  # A filesystem that stops writing after an error sends no news.
    volumes = [describe_volume(each, manager, primary=primary) for each in manager.volumes()]
    mounts, now = [], read_mounts()
    outcomes = boot_mounts.outcomes()
    for outcome in outcomes:
        path = boot_mounts.settings.root.resolve(outcome.place)
        found = mount_under(path, now) if outcome.outcome != "failed" else None
        if found and outcome.fs_type != "swap":
            device = nodes.device_of(found)
            row: Row = {
                "mount_point": outcome.mount_point,
                "path": path,
                "source": outcome.source,
                "device": device and f"/dev/{device.name}",
                "fs_type": found.fs_type,
                "read_only": found.read_only,
                "outcome": outcome.outcome,
            }
            mounts.append(row | {"size": None, "free": None})
    measured = mounts + [row for row in volumes if row["state"] == State.Mounted.name]
    await asyncio.gather(*(_measure(row, mount_under(str(row["path"]), now)) for row in measured))
    return {
        "volumes": volumes,
        "passed_over": [
            {"disk": disk, "volume": label, "reason": reason}
            for disk, label, reason in manager.passed_over()
        ],
        "mounts": mounts,
        "entries": [outcome.as_json() for outcome in outcomes],
        "properties": dict(boot_mounts.properties),
    }

"""Picking up after an earlier daemon, which may have been killed at any step.

All that is known of it comes from mountinfo, sysfs, its device nodes and the process list.
"""

import contextlib
import errno
import os
import signal
import time
from collections.abc import Sequence
from typing import NamedTuple

import psutil

from vold_py.devices import nodes, probe, sysfs
from vold_py.devices.probe import Identity
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import FAILURES, VoldError
from vold_py.filesystems import drivers
from vold_py.filesystems.catalog import HELPERS, PROGRAMS
from vold_py.fstab.model import Entry
from vold_py.kernel import holders, syscalls
from vold_py.kernel.flags import MNT_DETACH, MS_PRIVATE, MS_REC
from vold_py.kernel.mountinfo import Mount, is_within, mount_at, read_mounts
from vold_py.volumes import layers, naming, opening, places, selection
from vold_py.volumes.disk import Disk
from vold_py.volumes.job import Job, Mounted
from vold_py.volumes.layout import Layout
from vold_py.volumes.naming import NODES, SECURE_AREA, STAGING
from vold_py.volumes.site import Site

_READ_ONLY_WORDS = {"-n", "--dry-run", "--readonly"}
_STRAYS = {*PROGRAMS, "wipefs", "cryptsetup", "sfdisk"}
_HELPER_SECONDS = 5.0


class Leftover(NamedTuple):
    """A finished mount of an earlier daemon."""

    device: BlockDevice
    path: str
    label: str
    """Its volume's, if that is known."""


def _source_of(mount: Mount) -> BlockDevice | None:
    if os.major(mount.dev):
        return sysfs.by_dev(mount.dev)
    # btrfs and some FUSE helpers show a made-up number.
    return nodes.device_named(mount.source) if mount.source.startswith("/") else None


def _is_of_a_card(site: Site, mount: Mount) -> bool:
    """By its source alone. Any block device's mount passes."""
    return mount.source.startswith(("/dev/", f"{site.root.resolve(NODES)}/"))


def clean_up(site: Site, lines: Sequence[Entry]) -> list[Leftover]:
    """Remove what is half made or stale, and return what is finished."""
    node_folder, area = site.root.resolve(NODES), site.root.resolve(SECURE_AREA)
    noted = site.noted_volumes()
    finished, live = [], set()
    for mount in read_mounts():
        path = mount.mount_point
        if is_within(path, area) or not is_within(path, site.root.directory):
            continue
        subvolume = mount.fs_type == "btrfs" and "nodev" in mount.options  # Else it is a bind.
        if not (_is_of_a_card(site, mount) and (mount.root == "/" or subvolume)):
            continue
        device = opening.beneath(_source_of(mount))
        labels = [each for dev, each in noted.get(path, ()) if device is None or device.dev == dev]
        ours = labels or os.path.dirname(mount.source) == node_folder
        on_a_disk = device or os.major(mount.dev)
        if not (ours or (on_a_disk and _is_at_its_place(site, lines, device, path))):
            continue
        seen = device and site.remembered_diskseq(device.dev)
        same = device and seen in (None, device.disk.read("diskseq"))
        dead = mount.fs_type.startswith("fuse") and layers.helper_has_died(path)
        if device and same and device.disk.size and not dead:
            finished.append(Leftover(device, path, "".join(labels)))
            live.add(mount.dev)
        else:
            site.release_dependents(mount.dev, "gone")
            layers.detach(site, path, mount.dev)
            places.remove_if_ours(path)
    staging = site.root.resolve(STAGING)
    for mount in reversed(read_mounts()):
        unfinished = is_within(mount.mount_point, staging) or mount.dev not in live
        if is_within(mount.mount_point, area) and unfinished and _is_of_a_card(site, mount):
            with contextlib.suppress(OSError):
                syscalls.mount(None, mount.mount_point, flags=MS_REC | MS_PRIVATE)
                syscalls.umount2(mount.mount_point, MNT_DETACH)
    for path in noted.keys() - {each.path for each in finished}:
        places.remove_if_ours(path)
    _remove_leftovers(site, staging, node_folder)
    site.tidy()
    return finished


def _is_at_its_place(
    site: Site, lines: Sequence[Entry], device: BlockDevice | None, path: str
) -> bool:
    """Whether a line would have put it there. A new container has lost the old one's nodes."""
    if device:
        devpath = device.disk.devpath
        lines = selection.lines_for(lines, devpath)
        lines = [*lines, *(naming.for_disc_drive(line, devpath) for line in lines)]
    for line in lines:
        base, rest = line.mount_point, ""
        if device and line.is_template:
            with contextlib.suppress(*FAILURES), nodes.node_of(device) as node:
                folder, name, rest = naming.filled(line, probe.identify(node))
                base = f"{folder}/{name}"
        if naming.ordinal_of(
            site.root.resolve(base, follow=not line.is_template), path.removesuffix(rest)
        ):
            return True
    return False


def _remove_leftovers(site: Site, staging: str, node_folder: str) -> None:
    for name in os.listdir(staging) if os.path.isdir(staging) else ():
        with contextlib.suppress(OSError):
            os.rmdir(f"{staging}/{name}")
    for name in os.listdir(node_folder) if os.path.isdir(node_folder) else ():
        with contextlib.suppress(OSError):
            dev = os.lstat(f"{node_folder}/{name}").st_rdev
            device = sysfs.by_dev(dev)
            if name == sysfs.format_dev(dev) and not (device and device.disk.size):
                os.unlink(site.node_path(dev))


def adopt(job: Job) -> Mounted | None:
    """The card's own mount at the volume's mount point, if there is one."""
    mount = mount_at(job.target, read_mounts())
    source = _source_of(mount) if mount else None
    device = opening.beneath(source)
    if mount is None or source is None or device is None or device.disk != job.disk.device:
        return None
    identity = job.disk.identity(source) or Identity(mount.fs_type, "", "", "", "")
    job.disk.note_adopted(job.spec.label, device)
    bound = layers.restore(job.site, job.spec, job.target, mount.dev)
    driver = drivers.name_for(mount, identity.fs_type)
    return Mounted(
        *(device, device.dev, mount.dev, mount.mount_point, identity, driver, mount.read_only),
        encryption=opening.encryption_of(source),
        bound=bound,
    )


def has_strays(disk: Disk, device: BlockDevice) -> bool:
    """Whether what uses the device may be an earlier daemon's, and so about to end."""
    if not disk.inherited:
        return False
    mapped = any(map(opening.encryption_of, device.holders()))
    return mapped or bool(holders.started_on(disk.node(device), _STRAYS))


def settle_strays(job: Job, layout: Layout) -> None:
    """End the earlier daemon's read-only checks, and let whatever may be writing finish."""
    if not job.disk.inherited:
        return
    started = time.monotonic()
    for device in job.candidates(layout):
        _settle(job, job.disk.node(device), started)
        for mapping in filter(opening.encryption_of, device.holders()):
            _settle(job, job.site.node_path(mapping.dev), started)
        opening.drop_leftovers(device)


def _settle(job: Job, node: str, started: float) -> None:
    staging = job.site.root.resolve(f"{STAGING}/{job.spec.label}")
    while strays := holders.started_on(node, _STRAYS):
        if late := mount_at(staging, read_mounts()):
            layers.detach(job.site, staging, late.dev)
        job.interrupt.check()
        waited = time.monotonic() - started
        if len(holders.started_on(node, HELPERS)) == len(strays):
            if waited > _HELPER_SECONDS:
                break  # It serves a mount somewhere, so the card counts as in use.
        elif waited > job.site.settings.check_timeout:
            message = f"timed out waiting for {holders.names(strays)}, left by an earlier daemon"
            raise VoldError(message, errno=errno.ETIMEDOUT)
        for stray in strays:
            with contextlib.suppress(OSError, psutil.Error):
                words = set(stray.process.cmdline())
                if node in words and words & _READ_ONLY_WORDS:  # By another name, it is not ours.
                    os.killpg(stray.process.pid, signal.SIGKILL)
        time.sleep(0.02)

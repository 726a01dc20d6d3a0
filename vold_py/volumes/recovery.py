"""Picking up after an earlier daemon, which may have been killed at any step.

All that is known of it comes from mountinfo, sysfs and the process list.
"""

import contextlib
import errno
import os
import signal
import time

import psutil

from vold_py.devices import probe, sysfs
from vold_py.devices.probe import Identity
from vold_py.errors import FAILURES, VoldError
from vold_py.filesystems.catalog import FILESYSTEMS, HELPERS, PROGRAMS
from vold_py.kernel import holders, syscalls
from vold_py.kernel.flags import MNT_DETACH, MS_PRIVATE, MS_REC
from vold_py.kernel.mountinfo import Mount, is_within, mount_at, read_mounts
from vold_py.volumes import layers
from vold_py.volumes.disk import Layout
from vold_py.volumes.job import Job, Mounted
from vold_py.volumes.naming import NODES, SECURE_AREA, STAGING
from vold_py.volumes.site import Site

_READ_ONLY_WORDS = {"-n", "--dry-run"}
_HELPER_SECONDS = 5.0


def clean_up(site: Site) -> list[tuple[str, Mount]]:
    """Remove what is half made or stale. Returns each finished mount, with its disk's DEVPATH."""
    node_folder, area = site.root.resolve(NODES), site.root.resolve(SECURE_AREA)
    cards = [mount for mount in read_mounts() if os.path.dirname(mount.source) == node_folder]
    finished = []
    for mount in cards:
        device = sysfs.by_dev(mount.dev)
        if is_within(mount.mount_point, area) or mount.root != "/":
            continue
        same = device and site.remembered_diskseq(mount.dev) in (None, device.disk.read("diskseq"))
        dead = mount.fs_type.startswith("fuse") and layers.helper_has_died(mount.mount_point)
        if device and same and device.disk.size and not dead:
            finished.append((device.disk.devpath, mount))
        elif is_within(mount.mount_point, site.root.directory):
            layers.detach(site, mount.mount_point, mount.dev)
    live = {mount.dev for _, mount in finished}
    staging = site.root.resolve(STAGING)
    for mount in reversed(read_mounts()):
        unfinished = is_within(mount.mount_point, staging) or mount.dev not in live
        if (
            mount.source.startswith(node_folder)
            and is_within(mount.mount_point, area)
            and unfinished
        ):
            with contextlib.suppress(OSError):
                syscalls.mount(None, mount.mount_point, flags=MS_REC | MS_PRIVATE)
                syscalls.umount2(mount.mount_point, MNT_DETACH)
    _remove_leftovers(site, staging, node_folder)
    site.tidy()
    return finished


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
    device = sysfs.by_dev(mount.dev) if mount else None
    if mount is None or device is None or device.disk != job.disk.device:
        return None
    identity = Identity(mount.fs_type, "", "", "", "")
    with contextlib.suppress(*FAILURES):
        identity = probe.identify(job.disk.node(device)) or identity
    job.disk.note_adopted(job.spec.label, device)
    layers.restore(job.site, job.spec, job.target, mount.dev)
    filesystem = FILESYSTEMS.get(identity.fs_type)
    fused = mount.fs_type.startswith("fuse") and filesystem and filesystem.helper
    return Mounted(
        device, mount.dev, identity, fused[0] if fused else "kernel", mount.read_only, ()
    )


def settle_strays(job: Job, layout: Layout) -> None:
    """End the earlier daemon's read-only checks, and let whatever may be writing finish."""
    if not job.disk.inherited:
        return
    started = time.monotonic()
    staging = job.site.root.resolve(f"{STAGING}/{job.spec.label}")
    for device in job.disk.candidates(layout, job.spec.partition):
        node = job.disk.node(device)
        while strays := holders.started_on(node, {*PROGRAMS, "wipefs"}):
            layers.detach(job.site, staging, device.dev)
            job.interrupt.check()
            waited = time.monotonic() - started
            if len(holders.started_on(node, HELPERS)) == len(strays):
                if waited > _HELPER_SECONDS:
                    break  # It serves a mount somewhere, so the card counts as in use.
            elif waited > job.site.settings.check_timeout:
                message = (
                    f"timed out waiting for {holders.names(strays)}, left by an earlier daemon"
                )
                raise VoldError(message, errno=errno.ETIMEDOUT)
            for stray in strays:
                with contextlib.suppress(OSError, psutil.Error):
                    if _READ_ONLY_WORDS & set(stray.process.cmdline()):
                        os.killpg(stray.process.pid, signal.SIGKILL)
            time.sleep(0.02)

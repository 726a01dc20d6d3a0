"""Making a disk safe to take away once nothing of it is mounted."""

import contextlib
import os

from vold_py.devices import sysfs
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import BusyError, describe
from vold_py.kernel import block, drives
from vold_py.volumes import readers, sharing
from vold_py.volumes.job import Job


def power_off(job: Job) -> str:
    """Returns what was done, as a sentence. Raises if anything else still uses the disk."""
    device = job.disk.device
    node = job.disk.node(device)
    sharing.refuse_if_shared(device)
    try:
        job.disk.require_unused([*device.partitions(), device], job.named_at_boot())
    except BusyError:
        if (job.spec.entry.partnum or 0) <= 0:
            raise
        return f"{device.name} stays on, since another of its partitions is in use"
    disc = readers.is_disc_drive(device)
    if not disc:
        block.flush(node)
    port = None if job.spec.entry.has("nonremovable") else _own_usb_device(device)
    try:
        if disc:
            drives.open_tray(node)
            return f"{device.name} has ejected its disc"
        if port is None:
            return f"{device.name} can be removed"
        with contextlib.suppress(OSError):  # Flash has no motor, and may refuse the command.
            drives.stop(node)
        port.write("remove", "1")
    except OSError as error:
        return f"{device.name} can be removed, but stays on ({describe(error)})"
    return f"{device.name} is powered off"


def _own_usb_device(disk: BlockDevice) -> BlockDevice | None:
    """None if switching it off would take anything else along, or if it cannot be replugged."""
    port = BlockDevice(disk.devpath)
    while not port.read("bNumInterfaces"):
        if port.devpath == "/devices":
            return None
        port = BlockDevice(os.path.dirname(port.devpath))
    slots = [each for each in sysfs.disks() if each.devpath.startswith(f"{port.devpath}/")]
    alone = slots == [disk] and port.read("bNumInterfaces") == "1"
    return port if alone and port.read("removable") != "fixed" else None

"""Lending a card to a USB host. A card is never shared and in use here at once."""

import contextlib
import os
from typing import TYPE_CHECKING

from vold_py.devices.sysfs import BlockDevice, format_dev
from vold_py.errors import FAILURES
from vold_py.filesystems import gate
from vold_py.kernel import block
from vold_py.volumes.naming import NODES

if TYPE_CHECKING:
    from vold_py.volumes.job import Job

CONTROLLERS = "/sys/class/udc"
"""Most machines lack it, and need not load the gadget's code."""


def is_whole(job: "Job") -> bool:
    """As on Android, the host gets the whole disk unless the line names a partition."""
    return (job.spec.entry.partnum or 0) <= 0


def _overlapping(job: "Job") -> list[BlockDevice]:
    disk, number = job.disk.device, job.spec.partition
    return [disk, *(p for p in disk.partitions() if number <= 0 or p.partition_number == number)]


def is_shared(job: "Job") -> bool:
    if not os.path.isdir(CONTROLLERS):
        return False
    from vold_py.devices import gadget

    with contextlib.suppress(*FAILURES):  # A mount asks again, and reports the reason.
        return any(device in _overlapping(job) for device in gadget.exported())
    return False


def was_left_shared(device: BlockDevice) -> bool:
    """By an earlier daemon. It is in use, but needs its volume, or nobody could take it back."""
    if not os.path.isdir(CONTROLLERS):
        return False
    from vold_py.devices import gadget

    with contextlib.suppress(*FAILURES):
        return gadget.is_exported_by_us(device)
    return False


def refuse_if_shared(device: BlockDevice) -> None:
    if os.path.isdir(CONTROLLERS):
        from vold_py.devices import gadget

        gadget.refuse_if_exported(device)


def _note(job: "Job") -> str:
    """It outlasts the daemon, as the nodes do not.

    Its lines are the diskseq of the card that was lent, then each partition checked since.
    """
    return job.site.root.resolve(f"{NODES}.lent-{format_dev(job.disk.dev)}")


def _note_lent(job: "Job") -> None:
    with open(_note(job), "w") as note:
        note.write(f"{job.disk.diskseq}\n")


def needs_check(job: "Job", device: BlockDevice) -> bool:
    """Whether a USB host has had it since its last mount."""
    with contextlib.suppress(OSError, ValueError), open(_note(job)) as note:
        diskseq, *checked = note.read().splitlines()
        return diskseq == job.disk.diskseq and str(device.partition_number) not in checked
    return False


def note_checked(job: "Job", device: BlockDevice) -> None:
    with contextlib.suppress(OSError), open(_note(job), "a") as note:
        note.write(f"{device.partition_number}\n")


def share(job: "Job", drives: int) -> None:
    from vold_py.devices import gadget
    from vold_py.volumes import examining, recovery

    gadget.require()
    layout, device = job.disk.survey(), job.disk.device
    recovery.settle_strays(job, layout)
    if is_whole(job):
        job.take_whole_disk(layout)
    else:
        (device,) = job.free_candidates(layout)
    node = job.disk.node(device)
    gate.require_free(node)
    block.flush(node)
    read_only = job.spec.entry.read_only or bool(examining.why_never_written(job, layout, device))
    _note_lent(job)
    gadget.export(node, read_only=read_only, drives=drives)


def unshare(job: "Job", *, force: bool) -> None:
    from vold_py.devices import gadget

    devices = _overlapping(job)
    _note_lent(job)  # In a new container, the note of the share is gone.
    gadget.withdraw(devices, force=force)
    # A disk and each of its partitions have a cache of their own, and the host wrote through one.
    for device in devices:
        with block.opened(job.disk.node(device)) as descriptor:
            os.fsync(descriptor)
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def withdraw(job: "Job") -> None:
    """For a card that has gone."""
    from vold_py.devices import gadget

    with contextlib.suppress(*FAILURES):
        gadget.withdraw(_overlapping(job), force=True)

"""A card's mount point.

One that is named after the card, or whose line says `asfound`, comes and goes with its mount, so
that what is meant for an absent card cannot land on the host's disk.
"""

import contextlib
import os
import stat

from vold_py.errors import BusyError
from vold_py.filesystems.directories import make_directory
from vold_py.volumes import naming
from vold_py.volumes.job import Job

_OURS = stat.S_ISVTX
"""The mode that tells such a directory from another's. People and rc files use mode 0."""


def make(job: Job) -> str:
    """Returns the host's name for it."""
    line, there = job.spec.entry, os.path.lexists(job.target)
    try:
        target = make_directory(job.site.root, job.spec.mount_point)
    except FileExistsError:
        hint = "move it away; it may have been copied there while the card was out"
        raise BusyError(f"{job.spec.mount_point} is a file", hint=hint) from None
    if not there and (line.is_template or line.has("asfound")):
        os.chmod(target, _OURS)
    return target


def hidden_by_mount(job: Job) -> list[str]:
    """A warning, if the directory holds anything."""
    with contextlib.suppress(OSError), os.scandir(job.target) as entries:
        if first := next(entries, None):
            return [f"it hides files of the host in {job.spec.mount_point}, such as {first.name}"]
    return []


def remove(job: Job) -> None:
    line = job.spec.entry
    remove_if_ours(job.target, naming.filled(line, None)[2].count("/") if line.is_template else 0)


def remove_if_ours(path: str, parents: int = 0) -> None:
    with contextlib.suppress(OSError):
        if stat.S_IMODE(os.lstat(path).st_mode) == _OURS:
            for _ in range(1 + parents):
                os.rmdir(path)
                path = os.path.dirname(path)

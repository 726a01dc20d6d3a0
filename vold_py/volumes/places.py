"""A card's mount point. One that is named after the card comes and goes with its mount."""

import contextlib
import os
import stat

from vold_py.filesystems.directories import make_directory
from vold_py.volumes import naming
from vold_py.volumes.job import Job

_OURS = 0
"""The mode that tells such a directory from one that a person made."""


def make(job: Job) -> str:
    """Returns the host's name for it."""
    passing = job.spec.entry.is_template and not os.path.lexists(job.target)
    target = make_directory(job.site.root, job.spec.mount_point)
    if passing:
        os.chmod(target, _OURS)
    return target


def remove(job: Job) -> None:
    if job.spec.entry.is_template:
        remove_if_ours(job.target, naming.filled(job.spec.entry, None)[2].count("/"))


def remove_if_ours(path: str, parents: int = 0) -> None:
    with contextlib.suppress(OSError):
        if stat.S_IMODE(os.lstat(path).st_mode) == _OURS:
            for _ in range(1 + parents):
                os.rmdir(path)
                path = os.path.dirname(path)

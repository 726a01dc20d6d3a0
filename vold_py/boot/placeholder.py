"""The tmpfs that stands in for a locked partition, exactly as Android mounts it."""

import os

from vold_py.kernel import syscalls
from vold_py.kernel.flags import MS_NOATIME, MS_NODEV, MS_NOSUID
from vold_py.kernel.mountinfo import Mount

INNER = "tmp_mnt"
"""The directory in it where a file-encrypted partition waits for its password."""


def mount(target: str) -> None:
    flags = MS_NOATIME | MS_NOSUID | MS_NODEV
    syscalls.mount("tmpfs", target, "tmpfs", flags, "size=256m,mode=0771,uid=1000,gid=1000")


def is_one(found: Mount | None) -> bool:
    marks = {"size=262144k", "mode=771", "uid=1000"}
    return found is not None and found.fs_type == "tmpfs" and marks <= set(found.super_options)


def inner(target: str) -> str:
    return os.path.join(target, INNER)

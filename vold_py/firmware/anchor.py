"""What marks a directory as an opened tree, from the first moment of `open` to the end of `close`.

The anchor is an empty tmpfs on ROOT, whose source names the tree's state folder. The tree is built
out of sight in a stage inside it, and then moved on top of it in one step. So whenever `open` is
killed, all that it made can be found from the mount table.
"""

import contextlib
import fcntl
import json
import os
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from vold_py.errors import FAILURES, BusyError, UsageError, VoldError
from vold_py.images import serving
from vold_py.kernel import syscalls
from vold_py.kernel.flags import (
    MNT_DETACH,
    MS_NODEV,
    MS_NOSUID,
    MS_PRIVATE,
    MS_RDONLY,
    MS_REMOUNT,
)
from vold_py.kernel.mountinfo import Mount, is_within, read_mounts

HARMLESS = MS_NOSUID | MS_NODEV
_NAME = "open-[0-9a-f]{16}"
_SOURCE = re.compile(f"vold-py:({_NAME}):([0-9]+)")


class Anchor(NamedTuple):
    root: str
    name: str
    made: int
    """How many directories, from ROOT upwards, `open` had to make."""

    @staticmethod
    def of(mount: Mount) -> "Anchor | None":
        match = _SOURCE.fullmatch(mount.source) if mount.fs_type == "tmpfs" else None
        return Anchor(mount.mount_point, match[1], int(match[2])) if match else None

    @property
    def state(self) -> str:
        return f"{serving.HOME}/{self.name}"

    @property
    def stage(self) -> str:
        return f"{self.root}/{self.name}"

    def reveal(self, tree: str) -> None:
        """Move the mounts at `tree`, in the stage, onto ROOT, and let the rest of the stage go."""
        made = [[m.dev, m.root] for m in read_mounts() if is_within(m.mount_point, tree)]
        with open(f"{self.state}/mounts.json", "w") as record:
            json.dump(made, record)
        with _opened(self.stage) as stage:
            syscalls.move(tree, self.root)
            syscalls.umount2(f"/proc/self/fd/{stage}", MNT_DETACH)

    def revealed(self) -> Counter[tuple[int, str]]:
        """The device and the directory of each mount of the tree."""
        try:
            with open(f"{self.state}/mounts.json") as record:
                return Counter((dev, directory) for dev, directory in json.load(record))
        except (FileNotFoundError, ValueError):  # `open` did not get that far.
            return Counter()

    def remove_directories(self) -> None:
        directory = self.root
        with contextlib.suppress(OSError):  # Someone has put something there since.
            for _ in range(self.made):
                os.rmdir(directory)
                directory = os.path.dirname(directory)


@contextlib.contextmanager
def _opened(directory: str) -> Iterator[int]:
    descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def require_root(what: str) -> None:
    if os.geteuid():
        hint = "run it with sudo; `inspect`, `extract` and `open --dry-run` need no privileges"
        raise VoldError(f"{what} needs root", hint=hint)


@contextlib.contextmanager
def dropped(directory: str) -> Iterator[Anchor]:
    """Anchor a tree at `directory`. The anchor stays afterwards: `closing.close` removes it."""
    root = os.path.realpath(directory)
    anchor = Anchor(root, _new_name(), _make_directories(root))
    with _opened(root) as covered, contextlib.ExitStack() as undo:
        undo.callback(anchor.remove_directories)
        fcntl.flock(covered, fcntl.LOCK_EX)  # Of two at once, the second sees the first's anchor.
        _require_vacant(root)
        source = f"vold-py:{anchor.name}:{anchor.made}"
        syscalls.mount(source, root, "tmpfs", HARMLESS, "size=4k,mode=755")
        undo.callback(syscalls.umount2, root, MNT_DETACH)
        _mount_stage(anchor)
        undo.pop_all()
    with _opened(anchor.stage):  # Meanwhile a `close` finds the tree in use.
        yield anchor


def _new_name() -> str:
    """It tells the boot, so that the state of trees that a reboot ended can be removed here."""
    with open("/proc/sys/kernel/random/boot_id") as file:
        this_boot = f"open-{file.read(8)}"
    with contextlib.suppress(*FAILURES):
        for name in os.listdir(serving.HOME):
            if re.fullmatch(_NAME, name) and not name.startswith(this_boot):
                serving.remove(f"{serving.HOME}/{name}", patience=0)
    return this_boot + os.urandom(4).hex()


def _mount_stage(anchor: Anchor) -> None:
    os.mkdir(anchor.stage)
    syscalls.mount(None, anchor.root, flags=MS_REMOUNT | MS_RDONLY | HARMLESS)
    syscalls.mount("vold-py", anchor.stage, "tmpfs", HARMLESS, "mode=700")
    syscalls.mount(None, anchor.stage, flags=MS_PRIVATE)


def _make_directories(path: str) -> int:
    if os.path.isdir(path):
        return 0
    if os.path.lexists(path):
        raise UsageError(f"{path} is not a directory", hint="the order is SOURCE, then ROOT")
    made = _make_directories(os.path.dirname(path))
    os.mkdir(path, 0o755)
    return made + 1


def _require_vacant(root: str) -> None:
    """Covering a directory that is in use could take a part of the host out of sight."""
    hint = "name a new or empty directory"
    for mount in read_mounts():
        if mount.mount_point == root and Anchor.of(mount):
            raise BusyError(f"{root} is open already", hint=f"run `vold-py close {root}` first")
        if mount.mount_point != root and is_within(mount.mount_point, root):
            raise BusyError(f"{mount.mount_point} is mounted inside {root}", hint=hint)
    for folder, folders, files in os.walk(root):
        links = [name for name in folders if os.path.islink(f"{folder}/{name}")]
        if files or links:
            raise BusyError(
                f"{root} is not empty: it holds {folder}/{(files + links)[0]}", hint=hint
            )

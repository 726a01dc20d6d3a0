"""The rc commands that change files. None follows a final symlink or reaches outside the root."""

import contextlib
import os
import re
import stat
from collections.abc import Collection, Sequence

from vold_py.errors import UsageError
from vold_py.kernel.mountinfo import is_within, mount_holding, read_mounts
from vold_py.kernel.paths import Root
from vold_py.protection import file_keys
from vold_py.startup.rc.ids import android_id

_WINDOWS_ON_THE_HOST = {
    *("proc", "sysfs", "devtmpfs", "debugfs", "tracefs", "configfs", "cgroup", "cgroup2", "cpuset"),
    *("securityfs", "selinuxfs", "efivarfs", "pstore", "binfmt_misc", "bpf", "fusectl", "devpts"),
}


def _mode(text: str) -> int:
    if not re.fullmatch("0*[0-7]{1,4}", text):
        raise UsageError(f"{text!r} is not an octal mode")
    return int(text, 8)


class Files:
    """`absent` are the mount points, as the host names them, whose partitions did not mount."""

    def __init__(self, root: Root, absent: Collection[str]) -> None:
        self._root = root
        self._absent = absent

    def _path(self, path: str) -> str:
        found = self._root.resolve(path, follow=False)
        mounts = read_mounts() if self._absent or not self._root.is_host else []
        holder = mount_holding(found, mounts)
        for place in self._absent:
            if is_within(found, place) and not (holder and is_within(holder.mount_point, place)):
                raise UsageError(f"{path} is left alone, since its partition is not mounted")
        if not self._root.is_host and holder and holder.fs_type in _WINDOWS_ON_THE_HOST:
            raise UsageError(f"{path} is on {holder.fs_type}, which would change the host")
        return found

    def _not_a_link(self, path: str) -> str:
        found = self._path(path)
        if os.path.islink(found):
            raise UsageError(f"{path} is a symlink, which is not followed")
        return found

    def path(self, path: str) -> str:
        """The host's name for a directory, which may be reached through a link."""
        return self._path("/" + os.path.relpath(self._root.resolve(path), self._root.directory))

    def make_private_directories(self, path: str) -> None:
        """As `mkdir` would, so that they are encrypted where their neighbours are."""
        if not os.path.isdir(self.path(path)):
            self.make_private_directories(os.path.dirname(path))
            self.mkdir([path, "0700"])

    def mkdir(self, words: Sequence[str]) -> None:
        path, *rest = (word for word in words if not word.startswith(("encryption=", "key=")))
        mode = _mode(rest[0]) if rest else None
        owners = [android_id(name) for name in rest[1:3]]
        found = self._not_a_link(path)
        if not os.path.isdir(found):
            parent, name = os.path.split(found)
            key = file_keys.load(parent)
            if key and name not in file_keys.NEVER_ENCRYPTED and "encryption=None" not in words:
                file_keys.make_encrypted_directory(found, key.identifier, 0o700)
            else:
                os.mkdir(found, 0o700)
            mode = 0o755 if mode is None else mode
        if owners:
            os.chown(found, owners[0], owners[1] if owners[1:] else -1)
        if mode is not None:
            os.chmod(found, mode)

    def chown(self, words: Sequence[str]) -> None:
        group = android_id(words[1]) if len(words) == 3 else -1
        os.lchown(self._path(words[-1]), android_id(words[0]), group)

    def chmod(self, words: Sequence[str]) -> None:
        os.chmod(self._not_a_link(words[1]), _mode(words[0]))

    def symlink(self, words: Sequence[str]) -> None:
        link = self._path(words[1])
        if not (os.path.islink(link) and os.readlink(link) == words[0]):
            os.symlink(words[0], link)

    def write(self, words: Sequence[str]) -> None:
        found = self._not_a_link(words[0])
        with contextlib.suppress(FileNotFoundError):
            mode = os.stat(found).st_mode
            if stat.S_ISBLK(mode) or (stat.S_ISCHR(mode) and not self._root.is_host):
                raise UsageError(f"{words[0]} is a device, which is not written to")
        if found == "/proc/sysrq-trigger":
            raise UsageError("the host is never rebooted")
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW | os.O_NONBLOCK
        with open(os.open(found, flags, 0o600), "wb") as file:
            file.write(os.fsencode(words[1]))

"""A parsed table."""

import fnmatch
import functools
import posixpath
import re
from collections.abc import Mapping
from typing import Literal, NamedTuple

from vold_py.kernel.flags import MS_BIND, MS_PROPAGATION, MS_RDONLY, MS_REMOUNT

AUTO = -1
"""The `partnum` of `voldmanaged=LABEL:auto` and `:all`."""

RAW_TYPES = ("emmc", "mtd")
"""Types of partitions that hold no filesystem."""

PLACEHOLDER = re.compile(r"(?<![${])\{(label|uuid)\}")
"""In a volume's mount point. After `$` or `{`, it is a build's template instead."""

FlagValue = str | int | bool


class Diagnostic(NamedTuple):
    file: str
    line: int
    """0 if it is about the whole file."""
    severity: Literal["error", "warning"]
    message: str

    @property
    def place(self) -> str:
        return f"{self.file}:{self.line}" if self.line else self.file

    def __str__(self) -> str:
        return f"{self.place}: {self.severity}: {self.message}"


class Entry(NamedTuple):
    line: int
    source: str
    mount_point: str
    fs_type: str
    flags: int
    """The MS_ bits of the fourth field."""
    fs_options: str
    """The rest of the fourth field."""
    fs_mgr_flags: Mapping[str, FlagValue]
    """The fifth field: True for a bare word, an int for a number or a size, else the text."""
    label: str | None = None
    """None unless `voldmanaged`; empty if that flag is malformed."""
    partnum: int | None = None
    more_sources: tuple[str, ...] = ()
    """A legacy `dev_mount` line's paths after the first."""

    def has(self, flag: str) -> bool:
        return flag in self.fs_mgr_flags

    def text(self, flag: str) -> str:
        """Empty if the flag is absent or has no value."""
        value = self.fs_mgr_flags.get(flag)
        return value if isinstance(value, str) else ""

    def number(self, flag: str) -> int | None:
        value = self.fs_mgr_flags.get(flag)
        return None if isinstance(value, str | bool) else value

    @property
    def place(self) -> str:
        """The mount point in its one normal spelling."""
        return normal_path(self.mount_point)

    @property
    def alters_a_mount(self) -> bool:
        """Whether the line changes the mount that is already there instead of making one."""
        sourceless = self.fs_type in ("none", "rootfs") and not self.flags & MS_BIND
        return bool(self.flags & MS_REMOUNT or (self.flags & MS_PROPAGATION and sourceless))

    @property
    def read_only(self) -> bool:
        return bool(self.flags & MS_RDONLY)

    @property
    def options(self) -> list[str]:
        return [option for option in self.fs_options.split(",") if option]

    @property
    def all_partitions(self) -> bool:
        return self.text("voldmanaged").endswith(":all")

    @property
    def is_choosy(self) -> bool:
        """Whether this `voldmanaged` line takes only certain filesystems."""
        return self.has("fs_label") or self.has("fs_uuid")

    @property
    def is_template(self) -> bool:
        return bool(PLACEHOLDER.search(self.mount_point))

    def matches(self, devpath: str) -> bool:
        """Whether this `voldmanaged` line names the disk with that DEVPATH."""
        return any(_matches(pattern, devpath) for pattern in (self.source, *self.more_sources))


@functools.lru_cache(256)
def normal_path(path: str) -> str:
    return posixpath.normpath("/" + path.lstrip("/"))


def _matches(pattern: str, devpath: str) -> bool:
    if "*" in pattern:
        return fnmatch.fnmatchcase(devpath, pattern)
    return f"{devpath}/".startswith(pattern.rstrip("/") + "/")


class Table(NamedTuple):
    file: str
    entries: tuple[Entry, ...]
    diagnostics: tuple[Diagnostic, ...]

    @property
    def errors(self) -> list[Diagnostic]:
        return [each for each in self.diagnostics if each.severity == "error"]

    @property
    def warnings(self) -> list[Diagnostic]:
        return [each for each in self.diagnostics if each.severity == "warning"]

    @property
    def volumes(self) -> list[Entry]:
        """The usable `voldmanaged` lines. Several may share a label."""
        return [entry for entry in self.entries if entry.label]

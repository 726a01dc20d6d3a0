"""Checking a filesystem. The checker's verdict is always heeded."""

from collections.abc import Callable
from typing import NamedTuple

from vold_py.errors import MediaError
from vold_py.filesystems import superblocks
from vold_py.filesystems.catalog import Command, Filesystem
from vold_py.kernel import programs
from vold_py.kernel.programs import ANY_STATUS, Cancellation, Completed

DEFAULT_TIMEOUT = 3600.0
_STOCK = ("/usr/sbin/e2fsck", "/sbin/e2fsck", "/usr/bin/e2fsck")
_CORRECTED = (1, 2, 3)
"""fsck(8): errors were corrected, or the system should be rebooted, or both."""


def has_stock_e2fsck() -> bool:
    """Only the system's own is predictable, not one that is put ahead of it on the PATH."""
    return programs.find("e2fsck") in _STOCK


class Checker(NamedTuple):
    filesystem: Filesystem
    device: str
    timeout: float = DEFAULT_TIMEOUT
    cancel_inspection: Cancellation | None = None
    cancel_repair: Cancellation | None = None
    before_repair: Callable[[], None] = lambda: None
    """Raises if the node no longer leads to what was inspected."""

    def inspect(self) -> str:
        """What is wrong, found without writing. Empty if nothing is."""
        command = self.filesystem.inspect
        done = programs.run(
            [*command, self.device],
            ok=ANY_STATUS,
            timeout=self.timeout,
            cancel=self.cancel_inspection,
        )
        if done.status < 0:
            raise programs.ProgramError(command[0], done)
        said = self.filesystem.complaints(done.output) if done.status else ""
        return said and f"{command[0]}: {Completed(done.status, said).summary}"

    def mend(self) -> bool:
        """Inspect, repair if that is needed, and inspect again. True if it was repaired."""
        if not self.inspect() and self.filesystem.is_clean(self.device):
            return False
        self.before_repair()
        with self.filesystem.around_repair(self.device):
            self._write(self.filesystem.repair)
        if problem := self.inspect():
            raise self._damaged(problem)
        return True

    def would_pass_at_once(self) -> bool:
        """Whether e2fsck would only read the superblock and group descriptors, and say "clean".

        The kernel checks the same as it mounts, so the start of a program can be saved, provided
        that a refused mount is followed by a real check.
        """
        ext = superblocks.read_ext(self.device) if self.filesystem.driver == "ext4" else None
        return bool(ext and ext.clean and not ext.check_due)

    def at_boot(self, *, read_only: bool, force: bool = False) -> bool:
        """Check as Android's `check` flag does. True if it was repaired."""
        if read_only or not self.filesystem.repair:
            ext = superblocks.read_ext(self.device)
            # With its journal unreplayed, a sound filesystem may look inconsistent.
            skip = self.filesystem.is_clean(self.device) or (ext and ext.needs_replay)
            if not skip and (problem := self.inspect()):
                raise self._damaged(f"{problem}; it is read-only, so it was not repaired")
            return False
        command = self.filesystem.at_boot
        if not command:
            return self.mend()
        done = self._write((*command, "-f") if force else command)
        if done.status not in (0, *_CORRECTED):
            raise self._damaged(f"{command[0]} exited with status {done.status}: {done.summary}")
        return done.status in _CORRECTED

    def _write(self, command: Command) -> Completed:
        return programs.run(
            [*command, self.device],
            ok=ANY_STATUS,
            timeout=self.timeout,
            outlive=True,
            cancel=self.cancel_repair,
        )

    def _damaged(self, reason: str) -> MediaError:
        return MediaError(
            f"the {self.filesystem.name} filesystem is damaged ({reason})",
            hint=f"copy it with dd, then run {self.filesystem.inspect[0]} on the copy",
        )

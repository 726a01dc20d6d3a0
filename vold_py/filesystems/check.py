"""Running a filesystem's checker. Its verdict is always heeded."""

from collections.abc import Callable
from typing import NamedTuple

from vold_py.defaults import CHECK_TIMEOUT
from vold_py.errors import MediaError
from vold_py.filesystems import superblocks
from vold_py.filesystems.catalog import Command, Filesystem
from vold_py.kernel import programs
from vold_py.kernel.programs import ANY_STATUS, Cancellation, Completed

_STOCK = ("/usr/sbin/e2fsck", "/sbin/e2fsck", "/usr/bin/e2fsck")
CORRECTED = (1, 2, 3)
"""fsck(8): errors were corrected, or the system should be rebooted, or both."""


def has_stock_e2fsck() -> bool:
    """Only the system's own is predictable, not one that is put ahead of it on the PATH."""
    return programs.find("e2fsck") in _STOCK


class Checker(NamedTuple):
    filesystem: Filesystem
    device: str
    timeout: float = CHECK_TIMEOUT
    cancel_inspection: Cancellation | None = None
    cancel_repair: Cancellation | None = None
    before_repair: Callable[[], None] = lambda: None
    """Raises if the node no longer leads to what was inspected."""
    pass_fds: tuple[int, ...] = ()

    def inspect(self) -> str:
        """What is wrong, found without writing. Empty if nothing is."""
        return self.problem_in(self.read(self.filesystem.inspect))

    def problem_in(self, inspection: Completed) -> str:
        program = self.filesystem.inspect[0]
        if inspection.status < 0:
            return str(programs.ProgramError(program, inspection))
        said = self.filesystem.complaints(inspection.output) if inspection.status else ""
        return said and f"{program}: {Completed(inspection.status, said).summary}"

    def at_boot(self, *, force: bool = False) -> bool:
        """Replay, check and repair ext or f2fs as Android does. True if it was repaired."""
        command = self.filesystem.at_boot
        done = self.write((*command, "-f") if force else command)
        if done.status not in (0, *CORRECTED):
            raise self.damaged(f"{command[0]} exited with status {done.status}: {done.summary}")
        return done.status in CORRECTED

    def read(self, command: Command) -> Completed:
        return self._run(command, self.cancel_inspection, outlive=False)

    def write(self, command: Command) -> Completed:
        self.require_changeable()
        self.before_repair()
        return self._run(command, self.cancel_repair, outlive=True)

    def require_changeable(self) -> None:
        """`e2fsck -y` would take shared blocks for damage, and copy them until it ran out."""
        if self.filesystem.driver == "ext4" and (why := superblocks.ext_is_sealed(self.device)):
            raise MediaError(why, hint="it was left alone; put ro on its line")

    def damaged(self, reason: str) -> MediaError:
        return MediaError(
            f"the {self.filesystem.name} filesystem is damaged ({reason})",
            hint=f"copy it with dd, then run {self.filesystem.inspect[0]} on the copy",
        )

    def _run(self, command: Command, cancel: Cancellation | None, *, outlive: bool) -> Completed:
        return programs.run(
            [*command, self.device],
            ok=ANY_STATUS,
            timeout=self.timeout,
            stdin=self.filesystem.answers,
            pass_fds=self.pass_fds,
            outlive=outlive,
            cancel=cancel,
        )

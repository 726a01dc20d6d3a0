"""What is wrong with the daemon as a whole, for `vold-py status` and `systemctl status`."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import structlog

from vold_py.boot.reaction import RESULT_PROPERTY
from vold_py.boot.results import Result
from vold_py.daemon import host
from vold_py.errors import printable
from vold_py.startup.boot_step import BootStep

log = structlog.get_logger()

_MOST_REASONS = 3


class Problem(NamedTuple):
    subject: Literal["privileges", "boot", "reload", "propagation"]
    severity: Literal["error", "warning"]
    message: str


class Health:
    def __init__(self, boot: BootStep) -> None:
        self._boot = boot
        self._lacking = ""
        self._unshared = ""

    def check_privileges(self) -> None:
        self._lacking = host.lacking_privileges()
        if self._lacking:
            log.error("cannot_mount", message=self._lacking)

    def check_sharing(self, folders: Sequence[str]) -> None:
        """Outside a container, a folder that is not shared is no sign of a mistake."""
        before, self._unshared = (
            self._unshared,
            host.unshared(folders) if host.in_container() else "",
        )
        if self._unshared not in ("", before):
            log.warning("not_shared", message=self._unshared)

    def problems(self) -> Iterator[Problem]:
        """The errors come first."""
        mounts = self._boot.boot_mounts
        if self._lacking:
            yield Problem("privileges", "error", self._lacking)
        if reasons := self._boot.failures():
            if len(reasons) > _MOST_REASONS:
                reasons = [*reasons[:_MOST_REASONS], f"and {len(reasons) - _MOST_REASONS} more"]
            yield Problem("boot", "error", f"the boot step failed: {'; '.join(reasons)}")
        if mounts.reload_error:
            yield Problem("reload", "error", f"the last reload failed: {mounts.reload_error}")
        if mounts.properties.get(RESULT_PROPERTY) == Result.NEEDS_RECOVERY.name:
            yield Problem(
                "boot", "warning", "an encryptable partition is blank, and needs recovery"
            )
        if self._unshared:
            yield Problem("propagation", "warning", self._unshared)

    def summary(self, mounted: Sequence[str]) -> str:
        cards = f"mounted: {', '.join(mounted)}" if mounted else "no card is mounted"
        return printable("; ".join([*(each.message for each in self.problems()), cards]))

"""What is wrong with a table or an rc file, in the daemon's log."""

from collections.abc import Iterable

import structlog

from vold_py.fstab.model import Diagnostic

log = structlog.get_logger()


def log_diagnostics(event: str, diagnostics: Iterable[Diagnostic]) -> None:
    for found in diagnostics:
        report = log.error if found.severity == "error" else log.warning
        report(event, at=found.place, message=found.message)

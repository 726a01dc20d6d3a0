"""Set-up of the daemon's structured log. Modules log through `structlog.get_logger()`."""

import sys

import structlog
from structlog.typing import EventDict, Processor, WrappedLogger

_debug = False


def set_debug(enabled: bool) -> None:
    global _debug
    _debug = enabled


def _drop_debug(_logger: WrappedLogger, level: str, event: EventDict) -> EventDict:
    if level == "debug" and not _debug:
        raise structlog.DropEvent
    return event


def configure(*, json: bool, color: bool) -> None:
    """Send one line for each event to stderr."""
    renderer: Processor
    if json:
        renderer = structlog.processors.JSONRenderer()
    else:
        # Labels come from untrusted media: repr keeps their control characters off the terminal.
        renderer = structlog.dev.ConsoleRenderer(colors=color, repr_native_str=True)
    structlog.configure(
        processors=[
            _drop_debug,
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.format_exc_info,
            renderer,
        ],
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
        cache_logger_on_first_use=True,
    )

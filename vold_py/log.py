"""Set-up of the daemon's structured log. Modules log through `structlog.get_logger()`."""

import contextlib
import os
import sys

import structlog
from structlog.typing import EventDict, Processor, WrappedLogger

_PRIORITIES = {"critical": 2, "error": 3, "exception": 3, "warning": 4, "info": 6, "debug": 7}
_debug = False


def set_debug(enabled: bool) -> None:
    global _debug
    _debug = enabled


def _drop_debug(_logger: WrappedLogger, level: str, event: EventDict) -> EventDict:
    if level == "debug" and not _debug:
        raise structlog.DropEvent
    return event


def _field(value: object) -> str:
    """repr keeps a label from starting a line of its own."""
    if isinstance(value, list | tuple):
        value = ",".join(map(str, value))
    text = str(value)
    plain = text and text.isprintable() and not set(text) & set(" \"'=")
    return text if plain else repr(text)


def _for_journal(_logger: WrappedLogger, _level: str, event: EventDict) -> str:
    """journald keeps the time itself, and takes each line's priority from its prefix."""
    del event["timestamp"]
    priority, traceback = _PRIORITIES[event.pop("level")], event.pop("exception", "")
    name = event.pop("event")
    fields = (f"{key}={_field(value)}" for key, value in event.items() if value is not None)
    lines = [" ".join([name, *fields]), *traceback.splitlines()]
    return "\n".join(f"<{priority}>{line}" for line in lines)


class LogFile:
    """Makes a file this process's stderr, and takes a new one once it has been rotated away.

    It looks before each line, so rotation needs no signal, and an idle daemon never wakes for it.
    """

    def __init__(self, path: str) -> None:
        self._path = os.path.abspath(path)
        self._open()

    def _open(self) -> None:
        descriptor = os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o640)
        for stream in (sys.stdout, sys.stderr):
            os.dup2(descriptor, stream.fileno())
        os.close(descriptor)

    def __call__(self, _logger: WrappedLogger, _level: str, event: EventDict) -> EventDict:
        with contextlib.suppress(OSError):  # The old file is better than none.
            current = os.fstat(sys.stderr.fileno())
            if not (os.path.exists(self._path) and os.path.samestat(os.stat(self._path), current)):
                self._open()
        return event


def configure(style: str, *, color: bool = False, file: LogFile | None = None) -> None:
    """Send one line for each event to stderr. The style is `json`, `journal` or `console`."""
    renderer: Processor
    if style == "json":
        renderer = structlog.processors.JSONRenderer()
    elif style == "journal":
        renderer = _for_journal
    else:
        # Labels come from untrusted media: repr keeps their control characters off the terminal.
        renderer = structlog.dev.ConsoleRenderer(colors=color, repr_native_str=True)
    structlog.configure(
        processors=[
            _drop_debug,
            *([file] if file else []),
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.format_exc_info,
            renderer,
        ],
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
        cache_logger_on_first_use=True,
    )

"""One line on a terminal that says what is taking so long."""

import contextlib
import sys
import threading
import time
from types import TracebackType

_TICK = 0.5


class ProgressLine:
    """Shows nothing for work that ends within a tick, or when stderr is not a terminal."""

    def __init__(self) -> None:
        self._activities: dict[str, tuple[float, float | None]] = {}
        self._done = threading.Event()
        self._ticker: threading.Thread | None = None

    def __call__(self, activity: str, fraction: float | None) -> None:
        if fraction == 1:
            self._activities.pop(activity, None)
            return
        started, _ = self._activities.get(activity, (time.monotonic(), None))
        self._activities[activity] = (started, fraction)
        if self._ticker is None and sys.stderr.isatty():
            self._ticker = threading.Thread(target=self._tick, daemon=True)
            self._ticker.start()

    def _tick(self) -> None:
        while not self._done.wait(_TICK):
            parts = [
                f"{name} {time.monotonic() - started:.0f} s"
                if part is None
                else f"{name} {part:.0%}"
                for name, (started, part) in list(self._activities.items())
            ]
            _show(", ".join(parts)[:79])
        _show("")

    def __enter__(self) -> "ProgressLine":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self._done.set()
        if self._ticker:
            self._ticker.join()


def _show(text: str) -> None:
    with contextlib.suppress(OSError):
        print(f"\r\033[K{text}", end="", file=sys.stderr, flush=True)

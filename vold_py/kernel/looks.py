"""One look at the kernel's state for all the threads that ask together."""

import os
import threading
import time
from collections.abc import Callable
from typing import Generic, TypeVar

_T = TypeVar("_T")
_FEW_THREADS = 6
_SECONDS_PER_THREAD = 0.0005
_LONGEST_PAUSE = 0.02


class SharedLook(Generic[_T]):
    """For a look whose cost grows with the number of cards. Takers must not change the result."""

    _found: _T

    def __init__(self, look: Callable[[], _T]) -> None:
        self._look = look
        self._reset()
        os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._begun = self._ended = 0

    def take(self) -> _T:
        """Never from a look that began before this call."""
        too_early = self._begun
        with self._lock:
            if self._ended <= too_early:
                _let_a_crowd_gather()
                self._begun += 1
                self._found = self._look()
                self._ended = self._begun
            return self._found


def _let_a_crowd_gather() -> None:
    """With many threads the GIL is never idle, so a pause costs nothing, and more of them share."""
    threads = os.stat("/proc/self/task").st_nlink - 2
    if threads > _FEW_THREADS:
        time.sleep(min((threads - _FEW_THREADS) * _SECONDS_PER_THREAD, _LONGEST_PAUSE))

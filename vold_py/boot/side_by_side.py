"""Running jobs side by side, on as few threads as will do.

A clean partition is dozens of short system calls, and then one long one. Threads that are among the
short ones spend more on passing the GIL than they save. So the caller's thread takes a batch of
jobs through those, and then several threads finish them. If it gets stuck, batches are given up,
and threads are added until the jobs move again.

The threads are `_thread`'s, since `threading` waits for each to start.
"""

import collections
import contextlib
import time
from _queue import SimpleQueue
from _thread import start_new_thread
from collections.abc import Generator, Iterable
from typing import Literal, TypeVar

_T = TypeVar("_T")
Job = Generator[Literal["ready", "waiting"], None, _T]
"""It yields `ready` before its long call, and `waiting` before it waits for an earlier job."""

BATCH = 8
_FINISHERS = 4
_STALL_SECONDS = 0.02


def run_all(jobs: Iterable[Job[None]]) -> None:
    """Start them in order, with no slow one holding up the rest. Raises once all have ended."""
    _Crew(jobs).run()


class _Crew:
    def __init__(self, jobs: Iterable[Job[None]]) -> None:
        self._unstarted = collections.deque(jobs)
        self._ready: collections.deque[Job[None]] = collections.deque()
        self._left = len(self._unstarted)
        self._endings: SimpleQueue[BaseException] = SimpleQueue()
        self._in_batches = True
        self._has_moved = False

    def run(self) -> None:
        start_new_thread(self._watch, ())
        self._lead()
        failures = []
        while self._left:
            if not isinstance(ending := self._endings.get(), StopIteration):
                failures.append(ending)
            self._left -= 1
        if failures:
            raise failures[0]

    def _lead(self) -> None:
        with contextlib.suppress(IndexError):
            while True:
                if len(self._ready) >= (BATCH if self._in_batches else 1):
                    self._finish_batch()
                self._advance(self._unstarted.popleft(), may_pause=True)
        self._finish_batch()

    def _finish_batch(self) -> None:
        for _ in range(min(len(self._ready), _FINISHERS) - 1):
            start_new_thread(self._finish, ())
        self._finish()

    def _finish(self) -> None:
        with contextlib.suppress(IndexError):
            while True:
                self._advance(self._ready.popleft(), may_pause=False)

    def _advance(self, job: Job[None], *, may_pause: bool) -> None:
        self._has_moved = True
        try:
            while True:
                if next(job) == "waiting":
                    self._finish_batch()
                elif may_pause and self._in_batches:
                    return self._ready.append(job)
        except BaseException as ending:
            return self._endings.put(ending)

    def _watch(self) -> None:
        """Double the leaders whenever they are stuck, or mostly wait for devices and programs."""
        leaders = 1
        while self._left and (self._in_batches or self._unstarted or self._ready):
            before, self._has_moved = time.process_time(), False
            time.sleep(_STALL_SECONDS)
            if not self._has_moved or time.process_time() - before < _STALL_SECONDS / 2:
                self._in_batches = False
                for _ in range(min(leaders, len(self._unstarted) + len(self._ready))):
                    start_new_thread(self._lead, ())
                    leaders += 1

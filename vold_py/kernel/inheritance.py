"""Keeps a short-lived descriptor out of the children that other threads are starting.

Between fork and exec a child holds a copy of every descriptor. If one is an O_EXCL claim on a
device, the claim outlasts our close(), and the fsck or mount that follows finds the device busy.
"""

import contextlib
import os
import threading
from collections.abc import Iterator


class _Gate:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.changed = threading.Condition()
        self.spawns = 0


_gate = _Gate()
os.register_at_fork(after_in_child=_gate.reset)


@contextlib.contextmanager
def spawning() -> Iterator[None]:
    """Hold this from before a fork until the child has closed what it inherited."""
    with _gate.changed:
        _gate.spawns += 1
    try:
        yield
    finally:
        with _gate.changed:
            _gate.spawns -= 1
            _gate.changed.notify_all()


@contextlib.contextmanager
def withheld() -> Iterator[None]:
    """No child starts, and no other thread is in here, for the while."""
    with _gate.changed:
        _gate.changed.wait_for(lambda: not _gate.spawns)
        yield

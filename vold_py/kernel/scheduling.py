"""Telling the scheduler which thread matters less."""

import contextlib
import os


def never_preempt() -> None:
    """When this thread wakes, it waits for a free CPU or its turn. Its children inherit that.

    Linux likes to wake a thread on the CPU of its waker, and would stop the waker for it.
    """
    with contextlib.suppress(OSError):
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))

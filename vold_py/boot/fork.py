"""mount_all as Android's init runs it: a forked child reads the table, mounts, and exits.

The fork may come while other threads run. So the child takes no lock that they might hold: it
does not log, writes only to its pipe, closes all that it inherited, and leaves by _exit.
"""

import _signal  # type: ignore[import-not-found]
import contextlib
import gc
import os
import sys
from collections.abc import Callable
from typing import NoReturn

from vold_py.boot.messages import Progress, Teller, listen
from vold_py.boot.results import Outcome, Report, Result
from vold_py.kernel import inheritance, syscalls

_HANDLED = (_signal.SIGTERM, _signal.SIGINT, _signal.SIGHUP, _signal.SIGUSR1)
"""`signal` is `_signal` with enums, which cost a freshly forked process half a millisecond."""


def run_forked(
    work: Callable[[Teller], Result],
    progress: Progress,
    *,
    helping: contextlib.AbstractContextManager[None] | None = None,
    on_heard: Callable[[list[Outcome]], None] = lambda outcomes: None,
) -> Report:
    """`work` reads the table and calls `mount_all`, in the child.

    The parent is inside `helping` until the first line has ended. `on_heard` gets all that the
    child said, while it is exiting. Blocks until it has ended. It dies with the calling thread.
    """
    parent = os.getpid()
    reader, writer = os.pipe()
    with open(reader, "rb") as pipe, contextlib.ExitStack() as undo:
        with inheritance.spawning():
            mask = _signal.pthread_sigmask(_signal.SIG_BLOCK, _HANDLED)
            try:
                pid = os.fork()
                if pid == 0:
                    _be_the_child(parent, writer, work)
                undo.callback(_end, pid)  # Before a signal that is waiting can raise.
            finally:
                os.close(writer)
                _signal.pthread_sigmask(_signal.SIG_SETMASK, mask)
            pipe.readline()
        with contextlib.ExitStack() as at_first:
            at_first.enter_context(helping or contextlib.nullcontext())
            heard = listen(pipe, progress, at_first.close)
        on_heard(heard.outcomes)
        undo.pop_all()
    return _concluded(heard, os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))


def _end(pid: int) -> None:
    """The caller is about to clean up, so the child must not go on mounting."""
    os.kill(pid, _signal.SIGKILL)
    os.waitpid(pid, 0)


def _be_the_child(parent: int, pipe: int, work: Callable[[Teller], Result]) -> NoReturn:
    result = Result.FAIL
    try:
        gc.disable()  # An inherited object's finalizer would close a descriptor that is now ours.
        _signal.set_wakeup_fd(-1)
        for number in _HANDLED:
            _signal.signal(number, _signal.SIG_DFL)
        _signal.pthread_sigmask(_signal.SIG_UNBLOCK, _HANDLED)
        syscalls.signal_on_parent_death(_signal.SIGKILL)
        os.closerange(3, pipe)
        os.closerange(pipe + 1, os.sysconf("SC_OPEN_MAX"))
        _forget_unfinished_imports()
        os.write(pipe, b"\n")  # The inherited descriptors are closed.
        if os.getppid() == parent:
            result = work(Teller(pipe))
        os.close(pipe)  # The exit takes a while, which the parent can use.
    finally:
        os._exit(result)


def _forget_unfinished_imports() -> None:
    """The threads that were making them are gone, so their modules would stay half made."""
    locks = getattr(sys.modules.get("_frozen_importlib"), "_module_locks", {})
    for name in list(locks):
        if getattr(getattr(sys.modules.get(name), "__spec__", None), "_initializing", False):
            del sys.modules[name]
    locks.clear()


def _concluded(heard: Report, status: int) -> Report:
    finished = heard.facts and all(each.outcome != "planned" for each in heard.outcomes)
    if finished and status in set(Result):
        return heard._replace(result=Result(status))
    ending = f"was killed by signal {-status}" if status < 0 else f"crashed with status {status}"

    def lost(each: Outcome) -> Outcome:
        detail = f"the mount_all child {ending}"
        return each._replace(outcome="failed", detail=detail, result=Result.FAIL)

    outcomes = [lost(each) if each.outcome == "planned" else each for each in heard.outcomes]
    if outcomes == heard.outcomes:
        outcomes.append(lost(Outcome(0, "", "", "", "failed", "")))
    return heard._replace(outcomes=outcomes)

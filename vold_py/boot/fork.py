"""mount_all as Android's init runs it: in a forked child, whose exit status is the result.

The fork may come while other threads run. So the child takes no lock that they might hold: it
does not log, writes only to its pipe, closes all that it inherited, and leaves by _exit.
"""

import contextlib
import gc
import json
import os
import signal
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import BinaryIO, NoReturn

from vold_py.boot import mount_all
from vold_py.boot.plan import Plan
from vold_py.boot.results import Outcome, Report, Result, overall
from vold_py.boot.run import Run
from vold_py.boot.settings import BootSettings
from vold_py.boot.sources import Progress
from vold_py.fstab.model import Entry
from vold_py.kernel import blkid, inheritance, syscalls

_HANDLED = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1)


def run_forked(
    plan: Plan,
    settings: BootSettings,
    properties: Mapping[str, str],
    *,
    progress: Progress,
    volumes: Sequence[Entry] = (),
    unlocked: str = "",
) -> Report:
    """Blocks until the child has ended. The child dies with the thread that calls this."""
    parent = os.getpid()

    def work(send: Callable[[object], None]) -> Result:
        outcomes = list(plan.decided)

        def report(ended: list[Outcome]) -> None:
            outcomes.extend(ended)
            send({"outcomes": ended})

        run = Run(settings, properties, lambda *now: send({"progress": now}), volumes, unlocked)
        with run.sources:
            mount_all.execute(run, plan.steps, report)
        return overall(outcomes)

    with contextlib.suppress(Exception):
        blkid.library()  # Loaded once, not by every child. A lack is reported with each line.
    reader, writer = os.pipe()
    with open(reader, "rb") as pipe:
        with inheritance.spawning():
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, _HANDLED)
            try:
                pid = os.fork()
                if pid == 0:
                    _be_the_child(parent, writer, work)
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
                os.close(writer)
            pipe.readline()
        outcomes = _receive(pipe, progress)
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    return _report(plan, outcomes, status)


def _be_the_child(
    parent: int, pipe: int, work: Callable[[Callable[[object], None]], Result]
) -> NoReturn:
    result = Result.FAIL
    try:
        gc.disable()  # An inherited object's finalizer would close a descriptor that is now ours.
        signal.set_wakeup_fd(-1)
        for number in _HANDLED:
            signal.signal(number, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _HANDLED)
        syscalls.signal_on_parent_death(signal.SIGKILL)
        os.closerange(3, pipe)
        os.closerange(pipe + 1, os.sysconf("SC_OPEN_MAX"))
        lock = threading.Lock()

        def send(message: object) -> None:
            data = json.dumps(message).encode() + b"\n"
            with lock:
                while data:
                    data = data[os.write(pipe, data) :]

        send("the inherited descriptors are closed")
        if os.getppid() == parent:
            result = work(send)
    finally:
        os._exit(result)


def _receive(pipe: BinaryIO, progress: Progress) -> list[Outcome]:
    outcomes = []
    for line in pipe:
        message = json.loads(line) if line.endswith(b"\n") else {}
        if "progress" in message:
            progress(*message["progress"])
        for row in message.get("outcomes", ()):
            outcome = Outcome(*row)
            outcomes.append(outcome._replace(warnings=tuple(outcome.warnings)))
    return outcomes


def _report(plan: Plan, outcomes: list[Outcome], status: int) -> Report:
    ending = f"was killed by signal {-status}" if status < 0 else f"crashed with status {status}"
    heard = {outcome.line for outcome in outcomes}
    lost = [
        Outcome.of(line, "failed", f"the mount_all child {ending}", result=Result.FAIL)
        for step in plan.steps
        for line in step.lines
        if line.line not in heard
    ]
    result = Result(status) if status in set(Result) and not lost else Result.FAIL
    return Report(result, sorted(plan.decided + outcomes + lost, key=lambda each: each.line))

"""mount_all as Android's init runs it: a forked child reads the table, mounts, and exits.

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
from typing import Any, BinaryIO, NoReturn

from vold_py.boot import system_as_root
from vold_py.boot.context import Run
from vold_py.boot.plan import Phase, make_plan
from vold_py.boot.properties import table_facts
from vold_py.boot.results import Outcome, Report, Result, overall
from vold_py.boot.settings import BootSettings
from vold_py.boot.steps import execute
from vold_py.boot.system_as_root import SystemAsRoot
from vold_py.fstab.model import Diagnostic, Entry, Table
from vold_py.images.sources import Progress
from vold_py.kernel import inheritance, syscalls

Send = Callable[[object], None]

_HANDLED = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1)


def run_forked(
    load: Callable[[], Table],
    phase: Phase,
    settings: BootSettings,
    properties: Mapping[str, str],
    *,
    progress: Progress,
    others: Sequence[Entry] = (),
    unlocked: str = "",
) -> Report:
    """The child calls `load` for its table. `others` are the lines of any other tables in use.

    Blocks until the child has ended. The child dies with the thread that calls this.
    """
    parent = os.getpid()

    def work(send: Send) -> Result:
        table = load()
        facts = table_facts(table.entries)
        lines = [*table.entries, *others]
        run = Run(settings, properties, lambda *now: send({"progress": now}), lines, unlocked)

        def carry_out(as_root: bool) -> list[Outcome]:
            system = SystemAsRoot(table, as_root)
            plan = make_plan(system.table, settings, properties, phase)
            outcomes = system.restored(plan.decided)
            pending = [Outcome.of(e, "planned", "") for step in plan.steps for e in step.lines]
            heading = {"warnings": table.warnings, "facts": facts}
            send({"outcomes": outcomes + system.restored(pending), **heading})

            def report(ended: list[Outcome]) -> None:
                ended = system.restored(ended)
                outcomes.extend(ended)
                send({"outcomes": ended})

            run.system_is_root, run.places = as_root, system.places
            execute(run, plan.steps, report)
            again = not as_root and system_as_root.undo_if_root(run, table, plan.steps, outcomes)
            return carry_out(as_root=True) if again else outcomes

        with run.sources:
            return overall(carry_out(system_as_root.foresee(run, table, phase)))

    reader, writer = os.pipe()
    with open(reader, "rb") as pipe, contextlib.ExitStack() as undo:
        with inheritance.spawning():
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, _HANDLED)
            try:
                pid = os.fork()
                if pid == 0:
                    _be_the_child(parent, writer, work)
                undo.callback(_end, pid)  # Before a signal that is waiting can raise.
            finally:
                os.close(writer)
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            pipe.readline()
        heard = _receive(pipe, progress)
        undo.pop_all()
    return _concluded(heard, os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))


def _end(pid: int) -> None:
    """The caller is about to clean up, so the child must not go on mounting."""
    os.kill(pid, signal.SIGKILL)
    os.waitpid(pid, 0)


def _be_the_child(parent: int, pipe: int, work: Callable[[Send], Result]) -> NoReturn:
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


def _receive(pipe: BinaryIO, progress: Progress) -> Report:
    """What the child said. A line that it never finished is still `planned`."""
    outcomes: list[Outcome] = []
    table: dict[str, Any] = {"warnings": [], "facts": {}}
    for line in pipe:
        message = json.loads(line) if line.endswith(b"\n") else {}
        if "progress" in message:
            progress(*message["progress"])
        if "facts" in message:  # A plan, which replaces any before it.
            table, outcomes = message, []
        outcomes += (Outcome(*row) for row in message.get("outcomes", ()))
    ended = {each.line for each in outcomes if each.outcome != "planned"}
    latest = [each for each in outcomes if each.outcome != "planned" or each.line not in ended]
    latest.sort(key=lambda each: each.line)
    return Report(
        Result.FAIL, latest, [Diagnostic(*row) for row in table["warnings"]], table["facts"]
    )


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

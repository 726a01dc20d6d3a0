"""The action queue: one FIFO, one command at a time, and a failing command stops nothing."""

import asyncio
import collections
import contextvars
from collections.abc import Awaitable, Callable, Sequence

import structlog

from vold_py.boot.properties import Properties
from vold_py.errors import FAILURES, describe
from vold_py.fstab.words import did_you_mean
from vold_py.startup.rc.parser import ARGUMENTS, Action, Command, Script
from vold_py.startup.rc.syntax import expand
from vold_py.threads import spawn

log = structlog.get_logger()

STAGES = (
    "early-fs",
    "fs",
    "post-fs",
    "late-fs",
    "post-fs-data",
    "zygote-start",
    "early-boot",
    "boot",
)
MAX_CHAIN = 64
"""How many actions may each be triggered by the one before."""

Perform = Callable[[Command, Sequence[str]], Awaitable[None]]
"""Carries out a command, given its expanded words."""

# Steps of our own in the queue. No rc file can name them, since none holds a NUL.
_AFTER_LATE_INIT = "\0after late-init"
_PROPERTY_TRIGGERS = "\0property triggers"
_chain = contextvars.ContextVar("chain", default=0)


class Runner:
    def __init__(self, script: Script, properties: Properties, perform: Perform) -> None:
        self._script = script
        self._properties = properties
        self._perform = perform
        self._queue: collections.deque[tuple[str | Action, int]] = collections.deque()
        self._events_seen: set[str] = set()
        self._watching = False
        self._worker: asyncio.Task[None] | None = None
        properties.listen(self._property_changed)

    async def boot(self) -> None:
        """Run the stages, and return when all that they trigger has run too."""
        charging = self._properties.get("ro.bootmode") == "charger"
        for event in ("early-init", "init", "charger" if charging else "late-init"):
            self.trigger(event)
        self._enqueue(_AFTER_LATE_INIT)
        await self.drained()

    async def drained(self) -> None:
        while self._worker and not self._worker.done():
            await asyncio.shield(self._worker)

    def trigger(self, event: str) -> None:
        self._events_seen.add(event)
        self._enqueue(event)

    def _after_late_init(self) -> None:
        # A vendor's file leaves the stages to the stock init.rc, whose part we then play.
        if "late-init" in self._events_seen and "fs" not in self._events_seen:
            for stage in STAGES:
                if stage not in self._events_seen:
                    self.trigger(stage)
        self._enqueue(_PROPERTY_TRIGGERS)

    def _holds(self, action: Action) -> bool:
        return all(
            self._properties.get(name, "") == value or (value == "*" and self._properties.get(name))
            for name, value in action.conditions.items()
        )

    def _property_changed(self, name: str, _value: str) -> None:
        if self._watching:
            for action in self._script.actions:
                if not action.event and name in action.conditions and self._holds(action):
                    self._enqueue(action)

    def _enqueue(self, item: str | Action) -> None:
        if any(
            item is other or (isinstance(item, str) and item == other) for other, _ in self._queue
        ):
            return
        if _chain.get() >= MAX_CHAIN:
            what = item if isinstance(item, str) else dict(item.conditions)
            log.error("rc_trigger_loop", trigger=what, limit=MAX_CHAIN)
            return
        self._queue.append((item, _chain.get() + 1))
        if self._worker is None or self._worker.done():
            self._worker = spawn(self._work())

    def _actions_for(self, item: str | Action) -> list[Action]:
        if not isinstance(item, str):
            return [item]
        if item == _AFTER_LATE_INIT:
            self._after_late_init()
            return []
        self._watching = self._watching or item == _PROPERTY_TRIGGERS
        event = "" if item == _PROPERTY_TRIGGERS else item
        return [each for each in self._script.actions if each.event == event and self._holds(each)]

    async def _work(self) -> None:
        while self._queue:
            item, chain = self._queue.popleft()
            _chain.set(chain)
            for action in self._actions_for(item):
                for command in action.commands:
                    await self._execute(command)
            await asyncio.sleep(0)

    async def _execute(self, command: Command) -> None:
        name = command.words[0]
        where = {"at": command.place, "command": name}
        if name not in ARGUMENTS:
            log.info("rc_command_skipped", **where, reason=f"unsupported{_near(name)}")
            return
        try:
            words = [expand(word, self._properties) for word in command.words]
            if name == "setprop":
                self._properties.set(words[1], words[2])
            await self._perform(command, words)
            if name == "trigger":
                self.trigger(words[1])
        except FAILURES as error:
            log.warning("rc_command_failed", **where, error=describe(error))
        except Exception:
            log.exception("internal_error", **where)


def _near(name: str) -> str:
    return "" if name in ("rmdir", "exec_start", "umount_all") else did_you_mean(name, ARGUMENTS)

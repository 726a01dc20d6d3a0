"""--hook: a program that is run on every change of state, and that nothing waits for."""

import asyncio
import os
from collections.abc import Mapping

import structlog

from vold_py.errors import FAILURES, describe
from vold_py.kernel import programs
from vold_py.threads import in_thread, spawn

log = structlog.get_logger()

MAX_RUNNING = 64
MAX_WAITING = 4096
_FROM_STATUS = ("label", "state", "device", "fs_type", "fs_label", "fs_uuid", "error")


def environment(volume: Mapping[str, object], previous_state: str) -> dict[str, str]:
    """`volume` is its row of `status --json`."""
    facts = {key.upper(): volume[key] or "" for key in _FROM_STATUS} | {
        "PREVIOUS_STATE": previous_state,
        "MOUNT_POINT": volume["path"],
        "READ_ONLY": int(bool(volume["read_only"])),
    }
    return {f"VOLD_{key}": str(value).replace("\0", "") for key, value in facts.items()}


class Hooks:
    def __init__(self, paths: tuple[str, ...], env: Mapping[str, str]) -> None:
        self.paths = [os.path.abspath(programs.require(path)) for path in paths]
        self.socket_open = asyncio.Event()
        """Hooks are held back until then, since most of them call vdc."""
        self._env = env
        self._running = asyncio.Semaphore(MAX_RUNNING)
        self._waiting = 0

    def fire(self, facts: Mapping[str, str]) -> None:
        for path in self.paths:
            if self._waiting >= MAX_WAITING:
                log.warning("hook_skipped", hook=path, reason="too many are waiting")
            else:
                self._waiting += 1
                spawn(self._run(path, {**self._env, **facts}))

    async def _run(self, path: str, env: Mapping[str, str]) -> None:
        context = {"hook": path, "volume": env["VOLD_LABEL"], "state": env["VOLD_STATE"]}
        await self.socket_open.wait()
        async with self._running:
            self._waiting -= 1
            try:
                done = await in_thread(
                    lambda: programs.run([path], env=env, cwd="/", timeout=float("inf"))
                )
                (log.info if done.summary else log.debug)(
                    "hook_done", **context, output=done.summary
                )
            except FAILURES as error:
                log.warning("hook_failed", **context, error=describe(error))

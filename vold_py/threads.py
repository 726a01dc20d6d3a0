"""Slow work beside the event loop."""

import asyncio
import contextlib
from _thread import start_new_thread
from collections.abc import Callable, Coroutine
from typing import TypeVar

import structlog

T = TypeVar("T")
_tasks: set[asyncio.Task[None]] = set()


async def in_thread(work: Callable[[], T]) -> T:
    """Run `work` in a thread of its own.

    asyncio's pool has a few threads only, so long checks would queue the quick ones, and it joins
    them at exit, so a hung device would keep the daemon from ending.
    """
    loop = asyncio.get_running_loop()
    future: asyncio.Future[T] = loop.create_future()

    def deliver(setter: Callable[..., None], value: object) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            loop.call_soon_threadsafe(lambda: None if future.cancelled() else setter(value))

    def main() -> None:
        try:
            deliver(future.set_result, work())
        except Exception as error:
            deliver(future.set_exception, error)

    start_new_thread(main, ())  # `threading` would hold up the loop until it runs.
    return await future


def spawn(work: Coroutine[object, object, object]) -> asyncio.Task[None]:
    """Start a task that nobody needs to await: it is kept alive, and a bug in it is logged."""

    async def guarded() -> None:
        try:
            await work
        except Exception:
            structlog.get_logger().exception("internal_error")

    task = asyncio.create_task(guarded())
    _tasks.add(task)
    task.add_done_callback(_tasks.discard)
    task.add_done_callback(lambda _: work.close())
    return task

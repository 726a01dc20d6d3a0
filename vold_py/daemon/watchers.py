"""The kernel's two streams of news, on the event loop. Neither wakes an idle daemon."""

import asyncio
import contextlib
import select

import structlog

from vold_py.devices.uevents import Monitor
from vold_py.errors import FAILURES, describe
from vold_py.kernel.mountinfo import MOUNTINFO
from vold_py.threads import spawn
from vold_py.volumes.manager import VolumeManager

log = structlog.get_logger()

_MOUNT_QUIET_SECONDS = 0.05
"""One look at mountinfo serves a whole burst of changes."""


def watch_uevents(manager: VolumeManager, stack: contextlib.ExitStack) -> None:
    try:
        monitor = Monitor()
    except FAILURES as error:
        log.warning("no_uevents", error=describe(error), hint="use `vdc volume rescan`")
        return

    def readable() -> None:
        batch = monitor.read()
        for devpath in batch.disks:
            log.debug("uevent", devpath=devpath)
            manager.hint(devpath)
        if batch.overflowed:
            log.warning("uevent_overflow", action="rescanning")
            spawn(manager.rescan())

    loop = asyncio.get_running_loop()
    loop.add_reader(monitor.fileno(), readable)
    stack.callback(loop.remove_reader, monitor.fileno())


def watch_mounts(manager: VolumeManager, stack: contextlib.ExitStack) -> None:
    loop = asyncio.get_running_loop()
    # mountinfo is always readable, so only an edge means a change, and asyncio knows no edges.
    edges = stack.enter_context(select.epoll())
    edges.register(stack.enter_context(open(MOUNTINFO, "rb")), select.EPOLLIN | select.EPOLLET)  # noqa: SIM115

    def look() -> None:
        if not edges.closed:
            edges.poll(0)
            loop.add_reader(edges.fileno(), changed)
            manager.follow_mounts()

    def changed() -> None:
        loop.remove_reader(edges.fileno())
        loop.call_later(_MOUNT_QUIET_SECONDS, look)

    loop.add_reader(edges.fileno(), changed)
    stack.callback(loop.remove_reader, edges.fileno())

"""Broadcast 620: a USB host has come to a gadget of this machine, or has left."""

import asyncio
import contextlib
import os
import select
from collections.abc import Callable

from vold_py.control.protocol import Reply
from vold_py.volumes.sharing import CONTROLLERS


class Cable:
    """The kernel marks each change of a controller's `state`, so this never polls."""

    def __init__(self, broadcast: Callable[[Reply], None]) -> None:
        self._broadcast = broadcast
        self._changes: select.epoll | None = None
        self._watched: dict[int, str] = {}
        self._connected = False
        """As clients last heard it."""

    def watch(self) -> None:
        """Each call takes in any controller whose driver has been loaded since the last."""
        if not os.path.isdir(CONTROLLERS):
            return
        from vold_py.devices import gadget

        for controller in set(gadget.controllers()) - set(self._watched.values()):
            if self._changes is None:
                self._changes = select.epoll()
                asyncio.get_running_loop().add_reader(self._changes.fileno(), self._changed)
            with contextlib.suppress(OSError):
                descriptor = os.open(f"{controller}/state", os.O_RDONLY)
                self._watched[descriptor] = controller
                self._changes.register(descriptor, select.EPOLLPRI)
                self._connected = self._connected or gadget.has_host(controller)

    def _changed(self) -> None:
        assert self._changes is not None
        for descriptor, _ in self._changes.poll(0):
            try:
                os.pread(descriptor, 64, 0)  # This is what clears the mark.
            except OSError:  # Its driver has been unloaded.
                self._changes.unregister(descriptor)
                os.close(descriptor)
                del self._watched[descriptor]
        self.look()

    def look(self) -> None:
        from vold_py.devices import gadget

        connected = any(map(gadget.has_host, gadget.controllers()))
        # The host also leaves when an unshare takes our gadget down, with the cable still in.
        if connected != self._connected and connected == gadget.is_available():
            self._connected = connected
            word = "available" if connected else "unavailable"
            self._broadcast(Reply(620, f"Share method ums now {word}"))

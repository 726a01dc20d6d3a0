"""The kernel's block uevents. Each is only a hint that a disk is worth looking at again."""

import os
import select
import socket
from typing import NamedTuple

import pyudev

from vold_py.errors import UnsupportedError

_BATCH = 256


class Batch(NamedTuple):
    disks: list[str]
    """The DEVPATH of each disk that had an event, or whose partition did."""
    overflowed: bool
    """Events were lost, so any disk may have changed."""


class Monitor:
    def __init__(self) -> None:
        try:
            # The default source is udevd, which need not be running.
            self._monitor = pyudev.Monitor.from_netlink(pyudev.Context(), source="kernel")
            self._monitor.filter_by("block")
            self._monitor.start()
        except ImportError as error:
            raise UnsupportedError("libudev was not found", hint="install libudev1") from error
        self._poller = select.poll()
        self._poller.register(self.fileno(), select.POLLIN)

    def fileno(self) -> int:
        return int(self._monitor.fileno())

    def read(self) -> Batch:
        """What is waiting, without blocking."""
        disks = []
        overflowed = False
        # pyudev returns None for each event that its filter drops, so that is not the end.
        for _ in range(_BATCH):
            if not self._poller.poll(0):
                break
            try:
                device = self._monitor.poll(timeout=0)
            except OSError:
                overflowed = True
                self._clear_error()
                continue
            if device is not None:
                is_partition = device.device_type == "partition"
                path = str(device.device_path)
                disks.append(os.path.dirname(path) if is_partition else path)
        return Batch(list(dict.fromkeys(disks)), overflowed)

    def _clear_error(self) -> None:
        """After an overflow, pyudev fails on every call until SO_ERROR has been read."""
        with socket.socket(fileno=os.dup(self.fileno())) as netlink:
            netlink.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)

"""The listening socket, and the locks that keep a second daemon off it and off the root."""

import contextlib
import errno
import fcntl
import os
import socket
import stat
from collections.abc import Iterator

from vold_py.control.client import DEFAULT_SOCKET
from vold_py.errors import BusyError, UsageError
from vold_py.kernel.paths import Root

_FIRST_SYSTEMD_FD = 3
_MAX_PATH = 107


def _lock(descriptor: int, what: str) -> None:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        hint = "stop it first, or give this one its own --socket and --root"
        raise BusyError(f"another vold-py daemon is already running on {what}", hint=hint) from None


@contextlib.contextmanager
def _lock_file(path: str, what: str) -> Iterator[None]:
    os.makedirs(os.path.dirname(path), 0o755, exist_ok=True)
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        _lock(descriptor, what)
        if os.fstat(descriptor).st_nlink:
            break
        os.close(descriptor)  # Its last owner removed it as we opened it.
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            os.unlink(path)
        os.close(descriptor)


class RootLock(contextlib.ExitStack):
    """A lock on the directory itself, which holds across containers and leaves no file there."""

    def __init__(self, root: Root) -> None:
        super().__init__()
        self._root = root
        self._held: tuple[int, int] | None = None

    def take(self) -> None:
        """Call it again once the boot step has run, which may have mounted over the directory."""
        directory = self._root.directory
        status = os.stat(directory)
        if self._held == (status.st_dev, status.st_ino):
            return
        self._held = (status.st_dev, status.st_ino)
        if self._root.is_host:  # Any user could hold a lock on / itself.
            self.enter_context(_lock_file(f"{os.path.dirname(DEFAULT_SOCKET)}/root.lock", "/"))
            return
        descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
        _lock(descriptor, f"the root {directory}")
        self.callback(os.close, descriptor)


def _handed_over() -> socket.socket | None:
    """From Android's init or from systemd."""
    number = os.environ.pop("ANDROID_SOCKET_vold", None)
    count, pid = os.environ.pop("LISTEN_FDS", "0"), os.environ.pop("LISTEN_PID", None)
    if number is None and count != "0" and pid in (None, str(os.getpid())):
        number = str(_FIRST_SYSTEMD_FD)
    if number is None:
        return None
    try:
        given = socket.socket(fileno=int(number))
    except (ValueError, OverflowError, OSError):
        given = None
    if given is None or (given.family, given.type) != (socket.AF_UNIX, socket.SOCK_STREAM):
        raise UsageError(f"the descriptor {number} that was handed over is no Unix stream socket")
    given.set_inheritable(False)
    return given


class Endpoint(contextlib.ExitStack):
    """Reserved from the start, but not there to connect to until `open`."""

    def __init__(self, path: str, group: int | None) -> None:
        super().__init__()
        self._given = _handed_over()
        self._group = group
        self.path = os.fsdecode(self._given.getsockname()) if self._given else os.path.abspath(path)

    def reserve(self) -> None:
        if self._given:
            return
        if len(os.fsencode(self.path)) > _MAX_PATH:
            raise UsageError(f"the socket's path {self.path} is longer than {_MAX_PATH} bytes")
        self.enter_context(_lock_file(f"{self.path}.lock", f"the socket {self.path}"))
        if not os.path.lexists(self.path):
            return
        if not stat.S_ISSOCK(os.lstat(self.path).st_mode):
            raise UsageError(f"{self.path} exists and is no socket", hint="choose another --socket")
        with socket.socket(socket.AF_UNIX) as probe:
            probe.setblocking(False)
            if probe.connect_ex(self.path) != errno.ECONNREFUSED:
                raise BusyError(f"another program is already listening on {self.path}")
        os.unlink(self.path)

    def open(self) -> socket.socket:
        if self._given:
            return self._given
        listener = socket.socket(socket.AF_UNIX)
        os.fchmod(listener.fileno(), 0o600)  # bind takes the file's mode from the socket's.
        listener.bind(self.path)
        self.callback(_unlink, self.path)
        os.chown(self.path, -1, -1 if self._group is None else self._group)
        os.chmod(self.path, 0o660)
        listener.listen()
        return listener


def _unlink(path: str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(path)

"""Turning data into a file that a loop device can lie on, and clearing up afterwards.

Everything is kept in one state folder, which only root can read and which holds nothing that
lasts: spools, throw-away writes, and the server's mount, plans and log. Locks say who is alive, so
a kill at any moment leaves nothing that `remove` or `sweep` cannot clear.
"""

import contextlib
import errno
import fcntl
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from vold_py.devices import sysfs
from vold_py.devices.span import Extent, Span, await_release
from vold_py.errors import FAILURES, BusyError, UsageError
from vold_py.images import places, spool
from vold_py.images.data import Data, File, Later, runs_of
from vold_py.images.places import SOURCE
from vold_py.images.server import MOUNT, PLAN, WRITABLE, WRITES
from vold_py.images.spool import Progress, Spool, silent
from vold_py.kernel import inheritance, syscalls
from vold_py.kernel.flags import MNT_DETACH, UMOUNT_NOFOLLOW

if TYPE_CHECKING:
    from vold_py.images.download import Download

HOME = places.SERVED
BEGUN: "dict[str, Download]" = {}
"""By state folder, the downloads that this process has open. A forked child need not scan again."""
LOG, _ALIVE = "server.log", "server.lock"
_LOG_FLAGS = os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_TRUNC
_START_SECONDS = 120.0
_STOP_SECONDS = 5.0
_RETIRING_SECONDS = 2.0


class Shelf(contextlib.ExitStack):
    """The state folder, which nobody sweeps until this is closed. Threads may share it.

    Without `create`, it gives only what an earlier one has made.
    """

    def __init__(self, state: str, progress: Progress = silent, *, create: bool = True) -> None:
        super().__init__()
        self.state = state
        self.spool = Spool(self.folder, progress, create=create)
        self._create = create
        self._lock = threading.RLock()
        self._held = False
        self._no_server = ""

    def folder(self) -> str:
        while self._create and not self._hold():
            os.makedirs(self.state, 0o700, exist_ok=True)
        return self.state

    def _hold(self) -> bool:
        with self._lock, contextlib.suppress(FileNotFoundError):
            if not self._held:
                held = os.open(self.state, os.O_RDONLY | os.O_DIRECTORY)
                self.callback(os.close, held)
                fcntl.flock(held, fcntl.LOCK_SH)
                status = os.fstat(held)
                if status.st_uid != os.geteuid() or status.st_mode & 0o022:
                    raise UsageError(f"{self.state} can be written by other users")
                self._held = os.path.samestat(status, os.stat(self.state))  # Or it was swept.
        return self._held

    def span(
        self, name: str, data: Data, writable: bool = False, warnings: list[str] | None = None
    ) -> Span:
        """What is written to a writable one is thrown away with the state folder."""
        warnings = [] if warnings is None else warnings
        for each in data.verify() if self._create else ():
            warnings.append(f"{each} was not checked, to save time; `extract` checks it")
        self._hold()
        flat = data.flat(False)
        if not writable and (extent := in_place(flat)):
            return Span(name, (extent,))
        key = f"{spool.key_of(name, data)}{WRITABLE if writable else ''}"
        if not self._create and os.path.exists(served := f"{self.state}/{MOUNT}/{name}.{key}"):
            return Span(name, (Extent(served, 0, flat.size),))
        if self._create and self.start() and (path := self._served(f"{name}.{key}", flat)):
            return Span(name, (Extent(path, 0, flat.size),))
        warnings.append(f"unpacked, because FUSE cannot be used: {self._no_server}")
        needed = spool.stored_size(flat)
        file = self.spool.file(key, name, lambda: spool.chunks_of(flat), flat.size, needed)
        return Span(name, (Extent(file.path, 0, flat.size),))

    def start(self) -> bool:
        """Start the server unless it runs, and do not wait for it. False if it cannot run."""
        with self._lock:
            if not os.path.exists("/dev/fuse"):
                self._no_server = "/dev/fuse is missing"
            if self._no_server:
                return False
            with open(f"{self.folder()}/{_ALIVE}", "ab", buffering=0) as alive:
                if _try_lock(alive.fileno()):
                    _unmount(self.state, lazily=True)  # That of a server that was killed.
                    os.makedirs(f"{self.state}/{MOUNT}", exist_ok=True)
                    alive.truncate(0)
                    alive.write(b"%d" % _spawn(self.state, alive.fileno()))
            return True

    def _served(self, name: str, flat: Data) -> str | None:
        plan = f"{self.state}/{PLAN}{name}"
        with open(f"{plan}.{threading.get_native_id()}", "wb") as partial:
            pickle.dump(flat, partial)
        os.rename(partial.name, plan)
        path = f"{self.state}/{MOUNT}/{name}"
        deadline = time.monotonic() + _START_SECONDS
        while not os.path.exists(path):
            if not _is_served(self.state) or time.monotonic() > deadline or _is_up(self.state):
                if os.path.exists(path):
                    break
                self._no_server = (failures(self.state) or ["its server did not start"])[-1]
                with contextlib.suppress(OSError):
                    os.truncate(f"{self.state}/{LOG}", 0)
                return None
            time.sleep(0.002)
        return path


def in_place(flat: Data) -> Extent | None:
    """Where it lies, if that is one stretch of one file."""
    runs = iter(runs_of(flat, 0, flat.size))
    first = next(runs, None)
    if first and first.size == flat.size and isinstance(first.data, File):
        return Extent(first.data.path, first.offset, first.size)
    return None


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _is_served(state: str) -> bool:
    try:
        with open(f"{state}/{_ALIVE}", "rb") as alive:
            fcntl.flock(alive, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except FileNotFoundError:
        pass
    return False


def _is_up(state: str) -> bool:
    return os.path.ismount(f"{state}/{MOUNT}")


def _spawn(state: str, alive: int) -> int:
    """A new interpreter: a fork would keep the memory, and the locks, of whoever called."""
    package = os.path.dirname(os.path.dirname(os.path.dirname(os.path.abspath(__file__))))
    path = [package, *(each for each in sys.path if os.path.isabs(each) and each != os.getcwd())]
    # Otherwise glibc keeps freed units in a heap for each thread.
    tuning = {"MALLOC_ARENA_MAX": "1"}
    with inheritance.spawning():
        pid = os.posix_spawn(
            sys.executable,
            [sys.executable, "-S", "-P", "-m", "vold_py.images.server", state],
            {**os.environ, **tuning, "PYTHONPATH": os.pathsep.join(path)},
            file_actions=[
                (os.POSIX_SPAWN_DUP2, alive, 3),
                (os.POSIX_SPAWN_OPEN, 0, "/dev/null", os.O_RDWR, 0),
                (os.POSIX_SPAWN_DUP2, 0, 1),
                (os.POSIX_SPAWN_OPEN, 2, f"{state}/{LOG}", _LOG_FLAGS, 0o600),
            ],
            setsid=True,
            setsigmask=(),
        )

    def reap() -> None:
        with contextlib.suppress(ChildProcessError):
            os.waitpid(pid, 0)

    threading.Thread(target=reap, daemon=True).start()
    return pid


def begin(source: str, state: str, progress: Progress = silent) -> "Download":
    """Open a download under `state`, which can then be given to `Sources` as its images."""
    from vold_py.images.download import Download

    sweep()
    with contextlib.ExitStack() as undo:
        undo.callback(remove, state)
        shelf = undo.enter_context(Shelf(state, progress))
        with contextlib.suppress(FileNotFoundError):
            os.unlink(f"{shelf.folder()}/{SOURCE}")
        os.symlink(os.path.abspath(source), f"{state}/{SOURCE}")
        download = Download(source, state, progress)
        download.enter_context(shelf)
        undo.pop_all()
    BEGUN[state] = download
    download.callback(BEGUN.pop, state, None)
    # The server takes as long to start as the caller does to find its table.
    if any(isinstance(each.data, Later) for each in download.partitions.values()):
        shelf.start()
    return download


def failures(state: str) -> list[str]:
    """Why the server has answered reads with EIO."""
    try:
        with open(f"{state}/{LOG}", errors="replace") as log:
            return log.read().splitlines()
    except FileNotFoundError:
        return []


def _unmount(state: str, *, lazily: bool = False) -> bool:
    """False if a loop device still lies on it."""
    try:
        syscalls.umount2(f"{state}/{MOUNT}", MNT_DETACH if lazily else UMOUNT_NOFOLLOW)
    except OSError as error:
        if error.errno not in (errno.EBUSY, errno.EINVAL, errno.ENOENT):
            raise
        return error.errno != errno.EBUSY
    return True


def _stop(state: str) -> None:
    """It would exit by itself, were it not for copies of its mount in newer namespaces."""
    deadline = time.monotonic() + _STOP_SECONDS
    while _is_served(state) and time.monotonic() < deadline:
        with contextlib.suppress(OSError, ValueError), open(f"{state}/{_ALIVE}") as alive:
            pid = int(alive.read())
            if os.path.samestat(os.stat(f"/proc/{pid}/fd/3"), os.fstat(alive.fileno())):
                os.kill(pid, signal.SIGKILL)
        time.sleep(0.002)
    _unmount(state, lazily=True)  # It may have been starting.


def remove(state: str, patience: float = _STOP_SECONDS) -> None:
    """End the server and delete the folder. A loop device lets go a moment after its unmount."""
    if not os.path.isdir(state):
        return
    deadline = time.monotonic() + patience
    while not _unmount(state):
        if time.monotonic() >= deadline:
            raise BusyError(f"an image in {state} is still in use", hint="`losetup` shows where")
        time.sleep(0.005)
    _stop(state)
    with contextlib.suppress(FileNotFoundError):  # The server may have retired first.
        _clear(state, os.listdir(state))


def _clear(state: str, names: list[str]) -> None:
    for name in names:
        with contextlib.suppress(FileNotFoundError):
            (os.rmdir if name == MOUNT else os.unlink)(f"{state}/{name}")
    with contextlib.suppress(FileNotFoundError):
        os.rmdir(state)


def _loops_in(state: str) -> list[sysfs.BlockDevice]:
    inside = os.path.realpath(state) + "/"
    return [d for d in sysfs.disks("loop") if d.read("loop/backing_file").startswith(inside)]


def retire(state: str) -> bool:
    """Unmount, and free what nothing uses, for one who holds the lock. False if it is busy."""
    if not _unmount(state):
        return False
    with contextlib.suppress(FileNotFoundError):
        names = os.listdir(state)
        bulk = (PLAN, WRITES, MOUNT, *(() if _loops_in(state) else (spool.PREFIX,)))
        # A file of someone else's says that the download may still be open, read in place.
        others = [name for name in names if not name.startswith((*bulk, LOG, _ALIVE, SOURCE))]
        with contextlib.suppress(OSError):
            _clear(state, [name for name in names if name.startswith(bulk) or not others])
    return True


def tidy(state: str) -> None:
    """Remove the folder, which is this mount namespace's, unless a run or a mount uses it."""
    with contextlib.suppress(*FAILURES), _alone_in(state, _RETIRING_SECONDS) as alone:
        if alone and await_release(_loops_in(state)):
            remove(state, patience=1.0)


@contextlib.contextmanager
def _alone_in(state: str, patience: float = 0) -> Iterator[bool]:
    held = os.open(state, os.O_RDONLY | os.O_DIRECTORY)
    try:
        deadline = time.monotonic() + patience
        while not (alone := _try_lock(held)) and time.monotonic() < deadline:
            time.sleep(0.005)
        yield alone
    finally:
        os.close(held)


def sweep() -> None:
    """Clear what a reboot, or the end of a mount namespace, has left."""
    for name in os.listdir(HOME) if os.path.isdir(HOME) else ():
        state = f"{HOME}/{name}"
        with contextlib.suppress(*FAILURES), _alone_in(state) as alone:
            if alone and not _is_served(state):
                retire(state)

"""Running another program: always an argument list, always a time limit, never a shell."""

import contextlib
import errno
import os
import select
import signal
import threading
import time
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from vold_py.errors import UnsupportedError, VoldError
from vold_py.kernel import inheritance

if TYPE_CHECKING:
    import subprocess

ANY_STATUS = range(-64, 256)
_SYSTEM_PATH = ("/usr/local/sbin", "/usr/sbin", "/sbin", "/usr/bin", "/bin")
_KEPT_OUTPUT = 1 << 20
_GRACE_SECONDS = 5.0

DEBIAN_PACKAGES = {
    "btrfs": "btrfs-progs",
    "cryptsetup": "cryptsetup-bin",
    "debugfs": "e2fsprogs",
    "e2fsck": "e2fsprogs",
    "fsck.exfat": "exfatprogs",
    "fsck.f2fs": "f2fs-tools",
    "fsck.vfat": "dosfstools",
    "fusefat": "fusefat",
    "mke2fs": "e2fsprogs",
    "mkfs.exfat": "exfatprogs",
    "mkfs.f2fs": "f2fs-tools",
    "mkfs.ntfs": "ntfs-3g",
    "mkfs.vfat": "dosfstools",
    "mkswap": "util-linux",
    "mount.exfat-fuse": "exfat-fuse",
    "ntfs-3g": "ntfs-3g",
    "ntfsfix": "ntfs-3g",
    "resize.f2fs": "f2fs-tools",
    "resize2fs": "e2fsprogs",
    "sfdisk": "fdisk",
    "tune2fs": "e2fsprogs",
    "wipefs": "util-linux",
    "xfs_repair": "xfsprogs",
}
"""Every program that vold-py may run, and the package that has it."""


class Completed(NamedTuple):
    status: int
    """Negative if a signal ended it."""
    output: str
    """Standard output and error together; the last MiB, if there was more."""

    @property
    def summary(self) -> str:
        """The end of the output, on one line."""
        lines = [" ".join(line.split()) for line in self.output.splitlines() if line.strip()]
        return " / ".join(lines[-4:])[-400:]


class ProgramError(VoldError):
    """A program ended with a status that the caller does not accept."""

    def __init__(self, name: str, result: Completed) -> None:
        ending = f"exited with status {result.status}"
        if result.status < 0:
            ending = f"was killed by signal {-result.status}"
        said = f": {result.summary}" if result.summary else ""
        super().__init__(f"{name} {ending}{said}", errno=errno.EIO)
        self.result = result


class Cancellation:
    """Lets one thread end the programs that another is waiting for."""

    def __init__(self) -> None:
        self.cancelled = False
        self._lock = threading.Lock()
        self._alarms: set[int] = set()

    def cancel(self) -> None:
        with self._lock:
            self.cancelled = True
            for alarm in self._alarms:
                os.eventfd_write(alarm, 1)

    def check(self) -> None:
        if self.cancelled:
            raise VoldError("cancelled", errno=errno.ECANCELED)

    @contextlib.contextmanager
    def alarm(self) -> Iterator[int]:
        """A descriptor that turns readable on cancellation."""
        with self._lock:
            alarm = os.eventfd(int(self.cancelled))
            self._alarms.add(alarm)
        try:
            yield alarm
        finally:
            with self._lock:
                self._alarms.remove(alarm)
                os.close(alarm)


def find(name: str, search_path: str = "") -> str | None:
    """Look in PATH, then in the sbin directories that an init script's PATH may lack."""
    first = (search_path or os.environ.get("PATH", os.defpath)).split(os.pathsep)
    directories = [*first, *_SYSTEM_PATH] if "/" not in name else [""]
    for directory in directories:
        path = f"{directory}/{name}" if directory else name
        if "/" in path and os.access(path, os.X_OK) and os.path.isfile(path):
            return path
    return None


def require(name: str) -> str:
    path = find(name)
    if path is None:
        package = DEBIAN_PACKAGES.get(name)
        hint = f"install the package {package}" if package else ""
        raise UnsupportedError(f"the program {name} was not found", hint=hint)
    return path


def run(
    argv: Sequence[str],
    *,
    timeout: float,
    ok: Container[int] = (0,),
    stdin: bytes = b"",
    env: Mapping[str, str] | None = None,
    pass_fds: Sequence[int] = (),
    credentials: tuple[int, Sequence[int]] | None = None,
    cwd: str | None = None,
    outlive: bool = False,
    cancel: Cancellation | None = None,
    on_output: Callable[[bytes], None] | None = None,
) -> Completed:
    """Run a program to its end. `credentials` is a uid and its gids, the primary one first.

    With `outlive`, a program that is not safe to interrupt runs on if this process is killed;
    without it, the program dies of SIGPIPE at its next output.

    Raises ProgramError for a status outside `ok`, and a VoldError with ETIMEDOUT or ECANCELED
    after ending the program and its process group.
    """
    import subprocess  # Many runs of mount-all start no program, and its import is slow.

    name = os.path.basename(argv[0])
    uid, gids = credentials or (None, None)
    with contextlib.ExitStack() as stack:
        alarms = [stack.enter_context(cancel.alarm())] if cancel else []
        # Input goes through memory: a secret reaches no disk, and a long one blocks no pipe.
        feed = stack.enter_context(open(os.memfd_create("stdin"), "wb", buffering=0))
        os.pwrite(feed.fileno(), stdin, 0)
        with inheritance.spawning():
            process = subprocess.Popen(
                [require(argv[0]), *argv[1:]],
                stdin=feed,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                env={**os.environ, "LC_ALL": "C.UTF-8", **(env or {})},
                cwd=cwd,
                pass_fds=pass_fds,
                start_new_session=True,
                restore_signals=not outlive,
                user=uid,
                group=gids[0] if gids else None,
                extra_groups=gids,
            )
        assert process.stdout is not None
        stack.enter_context(process.stdout)
        stack.callback(_end, process)
        output = _collect(process.pid, process.stdout.fileno(), alarms, timeout, on_output)
        if output is None:
            if cancel:
                cancel.check()
            raise VoldError(f"{name} timed out after {timeout:g} s", errno=errno.ETIMEDOUT)
        result = Completed(process.wait(), output.decode(errors="replace"))
    if result.status not in ok:
        raise ProgramError(name, result)
    return result


def _collect(
    pid: int,
    pipe: int,
    alarms: list[int],
    timeout: float,
    on_output: Callable[[bytes], None] | None,
) -> bytearray | None:
    """The output up to the program's exit, or None on a time-out or an alarm.

    The exit is what counts, not the end of the pipe, which a daemonizing program keeps open.
    """
    deadline = time.monotonic() + timeout
    output = bytearray()
    exit_notice = os.pidfd_open(pid)
    try:
        poller = select.poll()
        for descriptor in (pipe, exit_notice, *alarms):
            poller.register(descriptor, select.POLLIN)
        while (remaining := deadline - time.monotonic()) > 0:
            ready = {descriptor for descriptor, _ in poller.poll(min(remaining, 86400) * 1000)}
            if pipe in ready:
                chunk = os.read(pipe, _KEPT_OUTPUT)
                output += chunk
                del output[:-_KEPT_OUTPUT]
                if not chunk:
                    poller.unregister(pipe)
                elif on_output:
                    on_output(chunk)
            if exit_notice in ready:
                return output
            if ready.intersection(alarms):
                break
        return None
    finally:
        os.close(exit_notice)


def _end(process: "subprocess.Popen[bytes]") -> None:
    """SIGTERM first, so that a checker can leave the filesystem consistent."""
    import subprocess

    for number in (signal.SIGTERM, signal.SIGKILL):
        if process.returncode is not None:
            return
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, number)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE_SECONDS)

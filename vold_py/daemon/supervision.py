"""Getting on with whatever started us: systemd, or a container runtime with no init."""

import contextlib
import os
import signal
import socket

_PASSED_ON = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1}


class Notifier:
    """systemd's readiness protocol; it does nothing without $NOTIFY_SOCKET."""

    def __init__(self) -> None:
        address = os.environ.pop("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address

    @property
    def listening(self) -> bool:
        return bool(self._address)

    def send(self, message: str) -> None:
        if self.listening:
            with (
                contextlib.suppress(OSError),
                socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as out,
            ):
                out.sendto(message.encode(), socket.MSG_DONTWAIT, self._address)


def serve_as_init() -> int | None:
    """As PID 1, fork. The child returns None and goes on to be the daemon.

    The parent reaps every orphan, passes signals on, and returns the child's exit status. Reaping
    inside the daemon would take exit statuses from the threads that wait for programs.
    """
    if os.getpid() != 1:
        return None
    watched = {*_PASSED_ON, signal.SIGCHLD}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, watched)
    daemon = os.fork()
    if daemon == 0:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        if os.environ.get("LISTEN_PID") == "1":
            os.environ["LISTEN_PID"] = str(os.getpid())
        return None
    while True:
        number = signal.sigwait(watched)
        if number in _PASSED_ON:
            os.kill(daemon, number)
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] == daemon:
                status = os.waitstatus_to_exitcode(ended[1])
                return status if status >= 0 else 128 - status

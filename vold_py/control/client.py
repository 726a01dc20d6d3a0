"""The client's side of the socket.

Interpreter start-up is most of a `vdc` run, so this imports no more than Python has loaded
already, and the C half of `socket`.
"""

import _socket
import os
import time

DEFAULT_SOCKET = "/run/vold-py/vold.sock"
EVENT_CODE = 690
"""Of the JSON that follows `events`. Android has no such broadcast."""


def default_socket() -> str:
    return os.environ.get("VOLD_SOCKET") or DEFAULT_SOCKET


def final_code(message: bytes) -> int:
    """The code of a reply that ends a command; 0 for a row or a broadcast."""
    code = int(message[:3]) if message[:3].isdigit() else 0
    return code if 200 <= code < 600 else 0


def text_of(reply: bytes) -> str:
    return reply[4:].removeprefix(b"0 ").decode(errors="replace")


def cannot_connect(path: str, error: OSError) -> str:
    hint = "is the daemon running? --socket or $VOLD_SOCKET names another socket"
    if isinstance(error, PermissionError):
        hint = "use sudo, or join the daemon's --group"
    return f"Error connecting to {path} ({error.strerror or error}); {hint}"


class Client:
    def __init__(self, path: str, *, wait: bool = False, timeout: float | None = None) -> None:
        self._received: list[bytes] = [b""]
        while True:
            self._socket = _socket.socket(_socket.AF_UNIX, _socket.SOCK_STREAM)
            try:
                self._socket.connect(path)
                break
            except OSError as error:
                self._socket.close()
                if not (wait and isinstance(error, FileNotFoundError | ConnectionRefusedError)):
                    raise
                time.sleep(0.02)
        self._socket.settimeout(timeout)

    def close(self) -> None:
        self._socket.close()

    def send(self, words: list[str]) -> None:
        if any("\0" in word for word in words):
            raise ValueError("a word cannot hold NUL, which would end the command")
        escaped = (word.replace("\\", "\\\\").replace('"', '\\"') for word in words)
        line = " ".join(f'"{word}"' if " " in word or not word else word for word in escaped)
        self._socket.sendall(os.fsencode(f"0 {line}\0"))

    def receive(self) -> bytes:
        """The next message. ConnectionResetError if the daemon has hung up."""
        while len(self._received) == 1:
            data = self._socket.recv(65536)
            if not data:
                raise ConnectionResetError("the daemon closed the connection")
            self._received = (self._received[0] + data).split(b"\0")
        return self._received.pop(0)

    def ask(self, *words: str) -> tuple[int, str]:
        """The final reply's code and text."""
        self.send(list(words))
        while not final_code(message := self.receive()):
            pass
        return final_code(message), text_of(message)

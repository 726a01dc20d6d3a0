"""`vold_py.Client`: the daemon, for Python programs."""

import contextlib
import json
import os
from collections.abc import Generator
from typing import Any, NamedTuple, Self

from vold_py.control import client
from vold_py.errors import VoldError

_EVENT = b"%d " % client.EVENT_CODE
_Word = str | os.PathLike[str]


class CommandError(VoldError):
    """The daemon refused a command, or failed at it. `code` is the reply's, from 400 to 599."""

    def __init__(self, code: int, text: str) -> None:
        super().__init__(text)
        self.code = code


class Volume(NamedTuple):
    """Part of a row of `vold-py status --json`."""

    label: str
    state: str
    mount_point: str
    path: str
    """The mount point as the daemon's host names it, with its `--root`."""
    device: str | None
    fs_type: str | None
    fs_label: str | None
    fs_uuid: str | None
    read_only: bool
    error: str | None
    warnings: list[str]


class Event(NamedTuple):
    volume: Volume
    """As it was just after the change."""
    previous_state: str


class Reply(NamedTuple):
    text: str
    rows: list[str]


def _volume(row: dict[str, Any]) -> Volume:
    return Volume(*(row[key] for key in Volume._fields))


def _exchange(connection: client.Client, words: list[str]) -> Reply:
    connection.send(words)
    rows = []
    while not (code := client.final_code(message := connection.receive())):
        if message.startswith(b"1"):
            rows.append(client.text_of(message))
    if code >= 400:
        raise CommandError(code, client.text_of(message))
    return Reply(client.text_of(message), rows)


def subscribe(connection: client.Client) -> Generator[str, None, None]:
    """Each change from now on, as a line of JSON. It ends when the daemon stops."""
    _exchange(connection, ["events"])

    def lines() -> Generator[str, None, None]:
        with contextlib.suppress(ConnectionResetError):
            while True:
                if (message := connection.receive()).startswith(_EVENT):
                    yield message.removeprefix(_EVENT).decode()

    return lines()


class Events:
    """An iterator over the changes since it was made. It ends when the daemon stops."""

    def __init__(self, connection: client.Client) -> None:
        self._connection = connection
        self._lines = subscribe(connection)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Event:
        row = json.loads(next(self._lines))
        return Event(_volume(row), row["previous_state"])

    def close(self) -> None:
        self._lines.close()
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Client:
    """Each call makes its own connection, so a client outlives a restart and serves any thread.

    A call raises OSError if no daemon answers, and CommandError if the daemon says no. A volume is
    named as for `vdc`: by its label, mount point, device or filesystem's label.
    """

    def __init__(self, socket: str | os.PathLike[str] | None = None) -> None:
        self.socket = client.default_socket() if socket is None else os.fspath(socket)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """There is nothing to close; `with` is taken because people expect it of a client."""

    def _connect(self) -> client.Client:
        try:
            return client.Client(self.socket)
        except OSError as error:
            error.filename = self.socket
            raise

    def command(self, *words: _Word) -> Reply:
        """Any command of the protocol: the text of its final reply, and of the rows before it."""
        with contextlib.closing(self._connect()) as connection:
            return _exchange(connection, list(map(os.fsdecode, words)))

    def status(self) -> dict[str, Any]:
        """All of `vold-py status --json`."""
        status: dict[str, Any] = json.loads(self.command("status").text)
        return status

    def volumes(self) -> list[Volume]:
        return [_volume(row) for row in self.status()["volumes"]]

    def events(self) -> Events:
        return Events(self._connect())

    def wait(self, volume: _Word, state: str = "Mounted", timeout: float | None = None) -> None:
        """CommandError on a time-out, or if the card's mount fails."""
        self.command(
            "volume", "wait", volume, state, *([] if timeout is None else [f"{timeout:f}"])
        )

    def mount(self, volume: _Word) -> None:
        self.command("volume", "mount", volume)

    def unmount(self, volume: _Word, *, force: bool = False) -> None:
        self.command("volume", "unmount", volume, *(["force"] if force else []))

    def eject(self, volume: _Word) -> None:
        self.command("volume", "eject", volume)

    def unlock(self, volume: _Word, password: str | None = None) -> None:
        self.command("volume", "unlock", volume, *([] if password is None else [password]))

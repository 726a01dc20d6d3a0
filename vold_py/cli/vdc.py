"""The entry point of `vdc`. It parses its few options by hand: argparse would double its run."""

import os
import sys
import time

from vold_py import __version__
from vold_py.cli import EXIT_NO_DAEMON, EXIT_SIGINT, EXIT_SIGPIPE, EXIT_USAGE
from vold_py.control.client import Client, cannot_connect, default_socket, final_code

_EXIT_BY_CLASS = {2: 0, 3: 0, 4: 1, 5: 2}
_USAGE = "usage: vdc [--socket PATH] [--wait] WORD... | monitor"
_HELP = f"""{_USAGE}

Send one command to the vold-py daemon, and print its replies.

options:
  --socket PATH  the control socket (default: $VOLD_SOCKET, or /run/vold-py/vold.sock)
  --wait         keep trying until the daemon is there
  --version      show the version

A cryptfs password that is left out, or given as -, is read from standard input.
Exit status: 0 done, 1 failed, 2 bad request, 4 no daemon, 64 bad usage.

examples:
  vdc volume list
  vdc volume unmount usb force
  vdc volume format usb exfat
  vdc cryptfs checkpw -
  vdc monitor"""


def _with_passwords(words: list[str]) -> list[str]:
    """A password on the command line shows in `ps`."""
    if words[0] != "cryptfs":
        return words
    typed = words[-1] in ("password", "pin", "pattern")
    length = {"changepw": 3, "enablecrypto": 4}.get("".join(words[1:2]))
    if words[1:] in (["checkpw"], ["verifypw"]) or (typed and len(words) == length):
        words = [*words, "-"]
    filled = [_read_password() if word == "-" else word for word in words]
    return filled if filled[-1] else filled[:-1]


def _read_password() -> str:
    if sys.stdin.isatty():
        import getpass

        return getpass.getpass()
    return os.fsdecode(sys.stdin.buffer.readline().rstrip(b"\r\n").replace(b"\0", b""))


def _show(message: bytes) -> None:
    try:
        sys.stdout.buffer.write(message + b"\n")
        sys.stdout.buffer.flush()
    except BrokenPipeError:  # As in `vdc monitor | head`; it says nothing about the daemon.
        os._exit(EXIT_SIGPIPE)


def _command(client: Client, words: list[str]) -> int:
    client.send(words)
    started = time.monotonic()
    note = ""
    while True:
        try:
            message = client.receive()
        except TimeoutError:
            note = f"working, {time.monotonic() - started:.0f} s"
            print(f"\r{note}", end="", file=sys.stderr, flush=True)
            continue
        if note:
            print(f"\r{' ' * len(note)}\r", end="", file=sys.stderr, flush=True)
        _show(message)
        if code := final_code(message):
            return _EXIT_BY_CLASS[code // 100]


def _monitor(client: Client) -> int:
    client.ask("volume", "list")  # Once this is answered, no broadcast can be missed.
    _show(b"[Connected to Vold]")
    try:
        while True:
            _show(client.receive())
    except ConnectionResetError:
        return 0


def _run(words: list[str]) -> int:
    path, wait = default_socket(), False
    while words and words[0].startswith("-"):
        option, equals, value = words.pop(0).partition("=")
        if option in ("-h", "--help", "--version"):
            print(f"vdc {__version__}" if option == "--version" else _HELP)
            return 0
        if option == "--wait":
            wait = True
        elif option == "--socket" and (equals or words):
            path = value if equals else words.pop(0)
        else:
            words = []
    if not words:
        print(f"{_USAGE}\n`vdc --help` has examples.", file=sys.stderr)
        return EXIT_USAGE
    words = _with_passwords(words)
    monitoring = words == ["monitor"]
    try:
        ticking = sys.stderr.isatty() and not monitoring
        client = Client(path, wait=wait, timeout=1.0 if ticking else None)
        return _monitor(client) if monitoring else _command(client, words)
    except OSError as error:
        print(cannot_connect(path, error), file=sys.stderr)
        return EXIT_NO_DAEMON


def main() -> int:
    try:
        return _run(sys.argv[1:])
    except (KeyboardInterrupt, EOFError):
        return EXIT_SIGINT

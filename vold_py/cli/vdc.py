"""The entry point of `vdc`. It parses its few options by hand: argparse would double its run."""

import os
import sys
import time

from vold_py import __version__
from vold_py.cli import EXIT_NO_DAEMON, EXIT_SIGINT, EXIT_SIGPIPE, EXIT_USAGE, open_closed_streams
from vold_py.control.client import Client, cannot_connect, default_socket, final_code

_EXIT_BY_CLASS = {2: 0, 3: 0, 4: 1, 5: 2}
_EXIT_NO_ANSWER = 25
_NO_KEY = b"Required key not available"
_HELP_WORDS = ("help", "-h", "--help")
_BEFORE_ANY_TEXT = {"checkpw", "verifypw", "setfield", "password", "pin", "pattern"}


def _asks_for_help(words: list[str]) -> bool:
    """If it were sent on, `volume repair usb --help` would repair, with that as the password."""
    if words[-1] not in ("-h", "--help"):
        return False
    if words[0] == "setprop":
        return len(words) == 2
    return words[0] != "cryptfs" or _BEFORE_ANY_TEXT.isdisjoint(words)


def _with_passwords(words: list[str]) -> list[str]:
    """A password on the command line shows in `ps`."""
    if words[0] == "cryptfs":
        typed = words[-1] in ("password", "pin", "pattern")
        length = {"changepw": 3, "enablecrypto": 4}.get("".join(words[1:2]))
        if words[1:] in (["checkpw"], ["verifypw"]) or (typed and len(words) == length):
            words = [*words, "-"]
    if "-" not in words:
        return words
    from vold_py.control.words import is_secret

    filled = [
        _read_password() if word == "-" and is_secret(words, index) else word
        for index, word in enumerate(words)
    ]
    # Without its last word, `changepw pin ""` would be Android 4.4's way to set the password "pin".
    return filled if filled[-1] or words[1:2] == ["changepw"] else filled[:-1]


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
    except OSError as error:
        print(f"vdc: standard output: {error.strerror}", file=sys.stderr, flush=True)
        os._exit(1)


def _command(client: Client, words: list[str]) -> bytes:
    """Shows the rows and broadcasts, and returns the final reply."""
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
        if final_code(message):
            return message
        _show(message)


def _monitor(client: Client, word: str) -> int:
    # Once this is answered, no broadcast can be missed.
    client.ask(*(["events"] if word == "events" else ["volume", "list"]))
    _show(b"[Connected to Vold]")
    try:
        while True:
            _show(client.receive())
    except ConnectionResetError:
        return 0


def _converse(client: Client, words: list[str]) -> int:
    reply = _command(client, words)
    locked = words[:2] == ["volume", "unlock"] and len(words) == 3 and _NO_KEY in reply
    if locked and sys.stdin.isatty() and (password := _read_password()):
        reply = _command(client, [*words, password])
    _show(reply)
    if final_code(reply) == 500:
        _advise(words, refused=True)
    return _exit_status(words, reply)


def _exit_status(words: list[str], reply: bytes) -> int:
    """As on Android, a checkpoint's questions are answered by exit status, with 1 for yes."""
    kind = final_code(reply) // 100
    if " ".join(words).startswith(("checkpoint supports", "checkpoint needs")) and kind != 5:
        return _EXIT_NO_ANSWER if kind == 4 else int(reply.endswith(b" 1"))
    return _EXIT_BY_CLASS[kind]


def _advise(words: list[str], *, refused: bool = False) -> None:
    from vold_py.cli.vdc_help import advice

    if text := advice(words, refused=refused):
        print(text, file=sys.stderr)


def _help(topic: list[str]) -> int:
    from vold_py.cli.vdc_help import help_text

    if (text := help_text(topic)) is None:
        _advise(topic)
        return EXIT_USAGE
    _show(text.encode())
    return 0


def _misused(option: str = "") -> int:
    from vold_py.cli.vdc_help import misuse

    print(misuse(option), file=sys.stderr)
    return EXIT_USAGE


def _run(words: list[str]) -> int:
    path, wait = default_socket(), False
    while words and words[0].startswith("-") and words[0] not in _HELP_WORDS:
        option, equals, value = words.pop(0).partition("=")
        if option == "--version":
            _show(f"vdc {__version__}".encode())
            return 0
        if option == "--wait":
            wait = True
        elif option == "--socket" and (equals or words):
            path = value if equals else words.pop(0)
        else:
            return _misused(option)
    if not words:
        return _misused()
    if words[0] in _HELP_WORDS:
        return _help(words[1:])
    if _asks_for_help(words):
        return _help(words[:-1])
    words = _with_passwords(words)
    monitoring = words in (["monitor"], ["events"])
    try:
        ticking = sys.stderr.isatty() and not monitoring
        client = Client(path, wait=wait, timeout=1.0 if ticking else None)
        return _monitor(client, words[0]) if monitoring else _converse(client, words)
    except OSError as error:
        print(cannot_connect(path, error), file=sys.stderr)
        _advise(words)
        return EXIT_NO_DAEMON


def main() -> int:
    open_closed_streams()
    try:
        return _run(sys.argv[1:])
    except (KeyboardInterrupt, EOFError):
        return EXIT_SIGINT

"""What `vdc` tells people: its help, and advice on a command that it does not know."""

from vold_py.cli import layout
from vold_py.control.client import DEFAULT_SOCKET
from vold_py.control.words import COMMANDS, SYNONYMS, canonical

USAGE = "usage: vdc [--socket PATH] [--wait] WORD..."
SUMMARY = "Send one command to the vold-py daemon, and print its replies."
OPTIONS = [
    ("--socket PATH", f"the control socket (default: $VOLD_SOCKET, or {DEFAULT_SOCKET})"),
    ("--wait", "keep trying until the daemon is there"),
    ("--version", "show the version"),
]
NOTES = """VOLUME is a volume's label or mount point, its device, or its filesystem's label.
A PASSWORD or SECRET that is given as - is read from standard input.
Exit status: 0 done, 1 failed, 2 bad request, 4 no daemon, 64 bad usage."""
EXAMPLES = """examples:
  vdc volume list
  vdc volume unmount usb force
  vdc volume format usb exfat
  vdc cryptfs checkpw -
  vdc monitor"""
ALL_COMMANDS = COMMANDS | {
    "monitor": ("", "print the daemon's broadcasts until it stops"),
    "help": ("[WORD]", "list the commands, or those that start with WORD"),
}


def _starting_with(words: list[str]) -> list[str]:
    return [name for name in ALL_COMMANDS if name.split()[: len(words)] == words]


def _usage(name: str) -> str:
    return f"{name} {ALL_COMMANDS[name][0]}".strip()


def _listing(names: list[str]) -> str:
    rows = [(_usage(name), ALL_COMMANDS[name][1]) for name in names]
    return layout.definitions(rows, layout.columns())


def help_text(topic: list[str]) -> str | None:
    """None if no command starts with those words."""
    width = layout.columns()
    names = [name] if topic and (name := _named(topic)) else _starting_with(topic[:2])
    if topic:
        return _listing(names) if names else None
    sections = (
        layout.fill(f"{USAGE}\n\n{SUMMARY}", width),
        f"commands:\n{_listing(names)}",
        f"options:\n{layout.definitions(OPTIONS, width)}",
        layout.fill(f"{NOTES}\n\n{EXAMPLES}", width),
    )
    return "\n\n".join(sections)


def _named(words: list[str]) -> str | None:
    typed = canonical(tuple(words))
    return next((name for name in (typed[0], " ".join(typed[:2])) if name in ALL_COMMANDS), None)


def _nearest(words: list[str]) -> str | None:
    """Either word may be mistyped, or the first left out, as in `vdc umount usb`."""
    import difflib

    def closest(word: str, choices: list[str]) -> str | None:
        by_case = {choice.lower(): choice for choice in choices}
        word = SYNONYMS.get(word, word).lower()
        found = difflib.get_close_matches(word, by_case, n=1)
        return by_case[found[0]] if found else None

    families = [name.split()[0] for name in ALL_COMMANDS]
    whole = {name.split()[-1]: name for name in reversed(ALL_COMMANDS)}
    first = closest(words[0], [*families, *whole])
    if first is None or first not in families:
        return first and whole[first]
    verbs = [name.partition(" ")[2] for name in _starting_with([first])]
    verb = closest(words[1], verbs) if words[1:] else None
    if verb:
        return f"{first} {verb}"
    if first == words[0]:
        return None
    return first


def misuse(option: str = "") -> str:
    """For no command at all, or for an option that is wrong."""
    lines = [USAGE, "`vdc help` lists the commands."]
    if option == "--socket":
        lines.insert(0, "vdc: --socket needs a path")
    elif option:
        from vold_py.cli.help import did_you_mean

        known = [usage.split()[0] for usage, _ in OPTIONS]
        lines.insert(0, f"vdc: {option!r} is not an option{did_you_mean(option, known)}")
    return layout.fill("\n".join(lines), layout.columns())


def advice(words: list[str], *, refused: bool) -> str:
    """Empty for a known command, unless the daemon has refused its arguments."""
    width = layout.columns()
    if name := _named(words):
        return layout.fill(f"usage: vdc {_usage(name)}", width) if refused else ""
    from vold_py.cli import arguments

    if words[0] in arguments.COMMANDS:
        return f"vdc: did you mean `vold-py {words[0]}`?"
    guess = _nearest(words)
    lines = [f"vdc: did you mean `{guess}`?"] if guess else []
    names = _starting_with(guess.split() if guess else words[:1])
    if len(names) == 1:
        lines.append(f"usage: vdc {_usage(names[0])}")
    elif names:
        lines.append(f"usage: vdc {names[0].split()[0]} WORD..., as one of these:")
    else:
        lines.append(misuse())
    text = layout.fill("\n".join(lines), width)
    return f"{text}\n{_listing(names)}" if len(names) > 1 else text

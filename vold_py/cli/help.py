"""What `vold-py` tells people who ask for help, or mistype. No other run loads it."""

import argparse
import difflib
import os
import re

import vold_py
from vold_py.cli import layout
from vold_py.control.words import COMMANDS as SOCKET_COMMANDS
from vold_py.control.words import SYNONYMS

_COMMAND_COLUMN = 14
"""argparse does not count the indent of a command's name, and so wraps after the long ones."""
_TOP_OPTIONS = ["--help", "--version"]
_SAMPLE = re.compile(r"\b(?:fstab\.phone|init\.phone\.rc)\b")


def samples() -> str:
    """The folder of sample tables: in the installed package, or else at the top of a checkout."""
    package = os.path.dirname(vold_py.__file__)
    installed = os.path.join(package, "samples")
    return installed if os.path.isdir(installed) else os.path.join(os.path.dirname(package), "etc")


def sample_note(text: str, folder: str) -> str:
    """Where the samples that a text names are; empty if it names none."""
    names = list(dict.fromkeys(_SAMPLE.findall(text)))
    verb = "are samples" if len(names) > 1 else "is a sample"
    return f"{' and '.join(names)} {verb} in {folder}" if names else ""


class Fitted(argparse.RawDescriptionHelpFormatter):
    def __init__(self, prog: str) -> None:
        self._columns = layout.columns()
        super().__init__(prog, max_help_position=self._columns * 3 // 8, width=self._columns)
        self._action_max_length = _COMMAND_COLUMN

    def _split_lines(self, text: str, width: int) -> list[str]:
        return layout.wrap(text, width)

    def add_text(self, text: str | None) -> None:
        if text and (note := sample_note(text, samples())):
            text += f"\n\n{note}"
        super().add_text(text and layout.fill(text, self._columns))

    def format_help(self) -> str:
        """argparse lines the usage up after the command's name, even where that leaves no room."""
        usage, gap, rest = super().format_help().partition("\n\n")
        if any(len(line) > self._columns for line in usage.splitlines()):
            glued = re.sub(r"(\[-\S*[^\s\]]) +", "\\1\0", " ".join(usage.split()))
            lines = layout.wrap(glued, self._columns, rest="    ")
            usage = "\n".join(lines).replace("\0", " ") + ("" if gap else "\n")
        return usage + gap + rest


def did_you_mean(word: str, choices: list[str]) -> str:
    found = difflib.get_close_matches(word, choices, n=1)
    return f"; did you mean `{found[0]}`?" if found else ""


def unknown_command(argv: list[str], commands: list[str]) -> str:
    word = argv[0]
    if word.startswith("-"):
        at = next((index for index, each in enumerate(argv) if each in commands), 0)
        moved = " ".join([argv[at], *argv[:at], *argv[at + 1 :]])
        guess = f"; did you mean `vold-py {moved}`?" if at else did_you_mean(word, _TOP_OPTIONS)
    elif word in {name.split()[0] for name in SOCKET_COMMANDS}:
        guess = f"; did you mean `vdc {' '.join(argv[:2])}`?"
    elif (verb := f"volume {SYNONYMS.get(word, word)}") in SOCKET_COMMANDS:
        whole = {"volume mount": " or `mount-all`", "volume unmount": " or `umount-all`"}
        guess = f"; did you mean `vdc {verb}`{whole.get(verb, '')}?"
    else:
        guess = did_you_mean(word, commands) or f"; the commands are {', '.join(commands)}"
    return f"{word!r} is not a command{guess}"


def unknown_arguments(words: list[str], parser: argparse.ArgumentParser) -> str:
    options = re.findall(r"--[\w-]+", parser.format_usage())
    guess = did_you_mean(words[0].partition("=")[0], options) if words[0].startswith("-") else ""
    return f"unrecognized arguments: {' '.join(words)}{guess}"

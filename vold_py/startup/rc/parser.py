"""rc files to actions. A bad statement costs only itself; a bad header, its section."""

import os
from collections.abc import Mapping
from typing import Literal, NamedTuple

from vold_py.errors import FAILURES, UsageError, describe
from vold_py.fstab import text
from vold_py.fstab.model import Diagnostic
from vold_py.kernel.paths import Root
from vold_py.startup.rc.syntax import Statement, expand, statements

MAX_IMPORT_DEPTH = 16
MAX_FILES = 256
_ANY = 1 << 20
ARGUMENTS = {
    "checkpoint": (1, _ANY),
    "chmod": (2, 2),
    "chown": (2, 3),
    "cryptfs": (1, _ANY),
    "exec": (1, _ANY),
    "exec_background": (1, _ANY),
    "load_all_props": (0, 0),
    "load_persist_props": (0, 0),
    "mkdir": (1, 6),
    "mount": (3, _ANY),
    "mount_all": (0, _ANY),
    "setprop": (2, 2),
    "swapon_all": (0, 1),
    "symlink": (2, 2),
    "trigger": (1, 1),
    "umount": (1, 1),
    "wait": (1, 2),
    "write": (2, 2),
}
"""The commands that are carried out, with the least and the most arguments of each."""


class Command(NamedTuple):
    file: str
    line: int
    words: tuple[str, ...]

    @property
    def place(self) -> str:
        return f"{self.file}:{self.line}"


class Action(NamedTuple):
    event: str
    """Empty if only properties trigger it."""
    conditions: Mapping[str, str]
    commands: list[Command]


class Script:
    def __init__(self) -> None:
        self.actions: list[Action] = []
        self.services: list[Command] = []
        self.imports: list[Command] = []
        self.diagnostics: list[Diagnostic] = []


def parse(data: bytes, file: str) -> Script:
    script = Script()
    try:
        content, script.diagnostics = text.decode(data, file)
    except UsageError as error:
        script.diagnostics.append(Diagnostic(file, 0, "error", str(error)))
        return script
    section: list[Command] | Literal["none", "ignored"] = "none"
    for statement in statements(content):
        keyword = statement.words[0] if statement.words else ""
        command = Command(file, statement.line, statement.words)
        if keyword in ("on", "service", "import"):
            section = "none" if keyword == "import" else "ignored"
        try:
            _check(statement, in_action=isinstance(section, list))
            if keyword == "on":
                script.actions.append(_action(statement.words[1:]))
                section = script.actions[-1].commands
            elif keyword in ("service", "import"):
                (script.services if keyword == "service" else script.imports).append(command)
            elif isinstance(section, list):
                section.append(command)
            elif section == "none":
                message = f"{keyword!r} is outside any `on` section, and is ignored"
                script.diagnostics.append(Diagnostic(file, statement.line, "warning", message))
        except UsageError as error:
            script.diagnostics.append(Diagnostic(file, statement.line, "error", str(error)))
    return script


def _check(statement: Statement, *, in_action: bool) -> None:
    if statement.unclosed_quote:
        raise UsageError("a quote is never closed")
    keyword, count = statement.words[0], len(statement.words) - 1
    limits = {"import": (1, 1), "service": (2, _ANY), "on": (1, _ANY)}
    least, most = (limits | ARGUMENTS if in_action else limits).get(keyword, (0, _ANY))
    if not least <= count <= most:
        bound = f"at least {least}" if count < least else f"at most {most}"
        hint = "quote a word that holds spaces" if count > most else ""
        raise UsageError(f"{keyword} takes {bound} arguments, not {count}", hint=hint)


def _action(words: tuple[str, ...]) -> Action:
    if len(words) % 2 == 0 or set(words[1::2]) - {"&&"}:
        raise UsageError("triggers must be joined by &&, so this section is ignored")
    events, conditions = [], {}
    for trigger in words[::2]:
        name, equals, value = trigger.removeprefix("property:").partition("=")
        if not trigger.startswith("property:"):
            events.append(trigger)
        elif not (name and equals) or name in conditions:
            raise UsageError(f"{trigger!r} is not property:NAME=VALUE, or repeats a name")
        else:
            conditions[name] = value
    if len(events) > 1 or "" in events:
        raise UsageError("a section can have only one event, so this one is ignored")
    return Action("".join(events), conditions, [])


class Loader:
    """Reads a file and then its imports, depth first. Imported paths are taken inside the root."""

    def __init__(self, root: Root, properties: Mapping[str, str]) -> None:
        self._root = root
        self._properties = properties
        self._seen: set[str] = set()
        self.script = Script()

    def load(self, path: str, depth: int = 0) -> None:
        """Raises UsageError if this very file cannot be read."""
        self._seen.add(os.path.realpath(path))
        parsed = parse(text.read_bytes(path), path)
        self.script.actions += parsed.actions
        self.script.services += parsed.services
        self.script.diagnostics += parsed.diagnostics
        for command in parsed.imports:
            self.follow(command, depth + 1)

    def follow(self, command: Command, depth: int = 1) -> None:
        name = command.words[1]
        severity: Literal["error", "warning"] = "error"
        try:
            for path in self._files(expand(name, self._properties), command.file):
                if not os.path.exists(path):
                    severity = "warning"  # Vendors import files that only some builds have.
                    raise UsageError(f"{path} does not exist")
                if os.path.realpath(path) in self._seen:
                    severity = "warning"
                    raise UsageError("it has been read already (an import cycle?)")
                if depth > MAX_IMPORT_DEPTH:
                    raise UsageError(
                        f"imports are nested past the depth limit of {MAX_IMPORT_DEPTH}"
                    )
                if len(self._seen) >= MAX_FILES:
                    raise UsageError(f"the limit of {MAX_FILES} files is reached")
                self.load(path, depth)
        except FAILURES as error:
            message = f"import {name} is skipped: {describe(error)}"
            self.script.diagnostics.append(
                Diagnostic(command.file, command.line, severity, message)
            )

    def _files(self, name: str, importer: str) -> list[str]:
        path = self._root.resolve(name)
        if os.path.isdir(path):
            names = sorted(each for each in os.listdir(path) if each.endswith(".rc"))
            return [self._root.resolve(f"{name}/{each}") for each in names]
        beside = os.path.join(os.path.dirname(importer), name)
        in_device_tree = "/" not in name and os.path.isfile(beside) and not os.path.islink(beside)
        return [beside if in_device_tree and not os.path.exists(path) else path]

"""Android's system properties, held in memory."""

import errno
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from vold_py.errors import UsageError
from vold_py.fstab.model import Entry

MAX_COUNT = 10000
MAX_NAME = 255
MAX_VALUE = 2048
_NAME = re.compile(r"[\w@:+-]+(\.[\w@:+-]+)*")


class Properties(Mapping[str, str]):
    def __init__(self, initial: Iterable[tuple[str, str]] = ()) -> None:
        self._values: dict[str, str] = {}
        self._listeners: list[Callable[[str, str], None]] = []
        for name, value in dict(initial).items():
            self.set(name, value)

    def __getitem__(self, name: str) -> str:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(sorted(self._values))

    def __len__(self) -> int:
        return len(self._values)

    def is_true(self, name: str) -> bool:
        return self.get(name) in ("1", "y", "yes", "on", "true")

    def set(self, name: str, value: str) -> None:
        """Raises UsageError for a bad name or value, and for an `ro.` property that is set."""
        if len(name) > MAX_NAME or not _NAME.fullmatch(name):
            hint = "use letters, digits and _-@:+, in parts joined by single dots"
            raise UsageError(f"{name[:MAX_NAME]!r} cannot be a property's name", hint=hint)
        if len(value) > MAX_VALUE:
            raise UsageError(f"the value of {name} is over the limit of {MAX_VALUE} characters")
        if name.startswith("ro.") and name in self._values:
            raise UsageError(f"{name} is read-only, and is set already", errno=errno.EROFS)
        if name not in self._values and len(self._values) >= MAX_COUNT:
            raise UsageError(f"the limit of {MAX_COUNT} properties is reached", errno=errno.ENOSPC)
        self.publish(name, value)

    def publish(self, name: str, value: str) -> None:
        """State a fact of our own. As on Android, listeners hear even of an unchanged value."""
        self._values[name] = value
        for listener in self._listeners:
            listener(name, value)

    def listen(self, listener: Callable[[str, str], None]) -> None:
        self._listeners.append(listener)

    def publish_changed(self, facts: Mapping[str, str]) -> None:
        for name, value in facts.items():
            if self.get(name) != value:
                self.publish(name, value)


def table_facts(lines: Sequence[Entry]) -> dict[str, str]:
    """The properties that Android's vold derives from its fstab."""
    facts = {
        "adoptable": any(e.has("voldmanaged") and e.has("encryptable") for e in lines),
        "quota": any(e.has("quota") for e in lines),
        "reserved": any(e.number("reservedsize") or _reserves_root(e) for e in lines),
        "compress": any(e.has("fscompress") for e in lines),
    }
    return {f"vold.has_{name}": str(int(fact)) for name, fact in facts.items()}


def _reserves_root(entry: Entry) -> bool:
    return any(re.fullmatch("reserve_root=0*[1-9][0-9]*", option) for option in entry.options)

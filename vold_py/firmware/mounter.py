"""Mounting images side by side in the stage, each on a directory of its own, by mount_all."""

import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from vold_py.boot.fork import run_forked
from vold_py.boot.mount_all import mount_all
from vold_py.boot.settings import BootSettings
from vold_py.fstab.model import Entry, Table
from vold_py.images import serving
from vold_py.images.sources import Progress
from vold_py.kernel.paths import Root

# mount_all's hints name options of its own.
_REWORDED = {
    "but their signer is unchecked: see --avb-key": "but not who signed them",
    ", and ro.debuggable is 1": "",
    "; that is honoured only with --prop ro.debuggable=1": "",
    "with --prop ro.secure=0": "with --verify never",
    "--prop ro.secure=0": "--verify never",
    "; name one with --verity-key": "; --verify never mounts it unverified",
    "; --verity-key names the key that it was built with": "; --verify never mounts it unverified",
}


class Mounted(NamedTuple):
    directory: str
    """Empty if it failed."""
    detail: str
    warnings: list[str]


def _reworded(text: str) -> str:
    for theirs, ours in _REWORDED.items():
        text = text.replace(theirs, ours)
    return text


class Mounter:
    """Asked twice for the same mount, it makes it once."""

    def __init__(
        self, stage: str, state: str, properties: Mapping[str, str], progress: Progress
    ) -> None:
        self._root = Root(f"{stage}/images")
        self._state = state
        self._properties = properties
        self._progress = progress
        self._done: dict[str, Mounted] = {}
        self._count = 0
        os.mkdir(self._root.directory)

    def trust(self, verity_key: bytes) -> None:
        """Put the key where mount_all looks for it. What failed without it is tried again."""
        with open(self._root.resolve("/verity_key"), "wb") as file:
            file.write(verity_key)
        self._done = {key: done for key, done in self._done.items() if done.directory}

    def mount(self, entries: Sequence[Entry]) -> list[Mounted]:
        new = {repr(entry): entry for entry in entries if repr(entry) not in self._done}
        keys = dict(enumerate(new, self._count + 1))
        self._count += len(new)
        lines = tuple(new[key]._replace(line=n, mount_point=f"/{n}") for n, key in keys.items())
        if lines:
            table = Table("open", lines, ())
            settings = BootSettings(self._root, self._state, wait_timeout=0)
            report = run_forked(
                lambda tell: mount_all(tell, table, "all", settings, self._properties),
                self._progress,
            )
            crash = Mounted("", report.outcomes[-1].detail, [])
            self._done |= dict.fromkeys(new, crash)
            for each in report.outcomes:
                if each.line in keys:
                    directory = self._root.resolve(each.mount_point)
                    detail = _reworded(each.detail).replace(directory, "the stage")
                    self._done[keys[each.line]] = Mounted(
                        directory if each.outcome == "mounted" else "",
                        detail if each.outcome == "mounted" else self.explained(detail),
                        [_reworded(warning) for warning in each.warnings],
                    )
        return [self._done[repr(entry)] for entry in entries]

    def explained(self, failure: str) -> str:
        """The kernel has only EIO for a block that the server found damaged."""
        causes = (cause for cause in serving.failures(self._state)[-2:] if cause not in failure)
        return "; ".join([failure, *causes])

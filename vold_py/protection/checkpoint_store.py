"""A checkpoint's state in the tree's /metadata/vold. See docs/checkpoints.md.

Android's count says how many boots are left. Our record says that the checkpoint is ours, since
a phone's image may hold a count too, and which partitions a commit has yet to reach. Writing
that list is the moment at which a commit happens.
"""

import contextlib
import fcntl
import json
import os
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from vold_py.errors import MediaError
from vold_py.kernel import durable
from vold_py.kernel.paths import Root

DIRECTORY = "/metadata/vold"
VERSION = 1
_MAX_SIZE = 1 << 16


class Checkpoint(NamedTuple):
    boots: int
    """Left before it is rolled back; -1 for no limit."""
    committing: tuple[str, ...]
    """Mount points."""

    @property
    def is_wanted(self) -> bool:
        """Whether a partition that is mounted now takes its writes provisionally."""
        return self.boots != 0 and not self.committing


class Store:
    def __init__(self, root: Root) -> None:
        self.directory = root.resolve(DIRECTORY)
        self._count = f"{self.directory}/checkpoint"
        self._record = f"{self.directory}/checkpoint.vold-py"

    def cow(self, place: str) -> str:
        """The file that takes the writes to the partition at a mount point."""
        return f"{self.directory}/checkpoint.{os.fsencode(place).hex()}.cow"

    def load(self) -> Checkpoint | None:
        stored = durable.read(self._record, _MAX_SIZE)
        if stored is None:
            return None
        try:
            record = json.loads(stored)
            if record["version"] != VERSION:
                hint = "use the release of vold-py that wrote it"
                raise MediaError(f"{self._record} has version {record['version']!r}", hint=hint)
            places = record["committing"]
            if not isinstance(places, list) or not all(isinstance(p, str) for p in places):
                raise ValueError("no list of mount points")
        except (ValueError, LookupError, TypeError, RecursionError) as error:
            hint = "unless a commit was cut short, delete it to go back to the old state"
            raise MediaError(f"{self._record} is damaged ({error})", hint=hint) from None
        if places:
            return Checkpoint(0, tuple(places))
        count = durable.read(self._count, _MAX_SIZE)
        if count is None:
            return None
        number = re.fullmatch(rb"(-1|\d{1,10})(\s.*)?", count, re.DOTALL)
        if number is None:
            hint = "write 0 to it to go back to the old state"
            raise MediaError(f"{self._count} does not hold a count", hint=hint)
        return Checkpoint(int(number[1]), ())

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Against other threads, and against a mount-all or umount-all beside the daemon."""
        with durable.directory(self.directory) as descriptor:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield

    def start(self, boots: int) -> None:
        self.set_boots(boots)
        self._write(())

    def set_boots(self, boots: int) -> None:
        durable.replace(self._count, str(boots).encode())

    def begin_commit(self, places: Iterable[str]) -> None:
        kept = {self.cow(place): place for place in places}
        for name in os.listdir(self.directory):
            path = f"{self.directory}/{name}"
            if re.fullmatch(r"checkpoint\.\w+\.cow", name) and path not in kept:
                durable.remove(path)
        self._write(kept.values())

    def committed(self, place: str) -> None:
        """The last partition to be committed ends the checkpoint."""
        durable.remove(self.cow(place))
        now = self.load()
        if others := [each for each in now.committing if each != place] if now else []:
            self._write(others)
        else:
            durable.remove(self._count)
            durable.remove(self._record)

    def _write(self, committing: Iterable[str]) -> None:
        record = {"version": VERSION, "committing": list(committing)}
        durable.replace(self._record, json.dumps(record).encode() + b"\n")

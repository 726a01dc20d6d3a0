"""What a volume tells the rest of the daemon."""

from dataclasses import dataclass

from vold_py.volumes.states import State


@dataclass(frozen=True)
class StateChange:
    old: State
    new: State


@dataclass(frozen=True)
class Insertion:
    dev: int


@dataclass(frozen=True)
class Removal:
    dev: int


@dataclass(frozen=True)
class BadRemoval:
    dev: int


@dataclass(frozen=True)
class Identification:
    """Both are empty once the filesystem is unmounted."""

    uuid: str
    label: str


@dataclass(frozen=True)
class MountFailure:
    errno: int
    reason: str


Event = StateChange | Insertion | Removal | BadRemoval | Identification | MountFailure

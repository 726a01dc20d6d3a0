"""A volume's states, and every legal change between them."""

import enum


class State(enum.IntEnum):
    """Named as in `status`, and numbered as on the socket."""

    NoMedia = 0
    Idle = 1
    Pending = 2
    Checking = 3
    Mounted = 4
    Unmounting = 5
    Formatting = 6
    Shared = 7


TRANSITIONS = {
    State.NoMedia: {State.Pending, State.Idle},
    State.Pending: {State.Idle},
    # Idle goes straight to Mounted when an earlier daemon's mount is adopted.
    State.Idle: {State.Checking, State.Formatting, State.Mounted, State.Shared, State.NoMedia},
    State.Checking: {State.Mounted, State.Idle},
    State.Mounted: {State.Unmounting},
    State.Unmounting: {State.Idle, State.Mounted},
    State.Formatting: {State.Idle},
    State.Shared: {State.Idle},
}


class IllegalTransitionError(RuntimeError):
    """A bug in vold-py."""


def advance(current: State, wanted: State) -> State:
    if wanted not in TRANSITIONS[current]:
        raise IllegalTransitionError(f"{current.name} cannot become {wanted.name}")
    return wanted

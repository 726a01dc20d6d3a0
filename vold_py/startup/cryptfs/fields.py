"""`cryptfs getfield` and `setfield`. Each function blocks.

Android's framework throws on any reply but a 200, so a failure is only a number and a log line.
"""

from vold_py.boot.context import Run
from vold_py.boot.plan import Step
from vold_py.devices.span import exposed
from vold_py.kernel import durable
from vold_py.protection import fields, luks
from vold_py.startup.cryptfs import unlocking
from vold_py.startup.cryptfs.unlocking import State

NO_FIELD, GET_FAILED = -1, -2
SET_FAILED, NAME_TOO_LONG, VALUE_TOO_LONG = -1, -2, -3


class Fields:
    """As on Android, they are kept in memory until there is an encrypted partition to hold them."""

    def __init__(self) -> None:
        self._unsaved: dict[str, str] = {}

    def get(self, run: Run, step: Step | None, name: str) -> str | None:
        return (_stored(_state(run, step)) | self._unsaved).get(name)

    def set(self, run: Run, step: Step | None, name: str, value: str) -> int:
        if len(name.encode(errors="surrogateescape")) > fields.MAX_NAME:
            return NAME_TOO_LONG
        state = _state(run, step)
        wanted = _stored(state) | self._unsaved | {name: value}
        if len(fields.encode(wanted)) > fields.MAX_SIZE:
            return VALUE_TOO_LONG
        saved = step is not None and _save(run, step, state, wanted)
        self._unsaved = {} if saved else self._unsaved | {name: value}
        return 0

    def save(self, run: Run, step: Step | None) -> None:
        """For a partition that has just been encrypted."""
        if step and self._unsaved:
            state = _state(run, step)
            if _save(run, step, state, _stored(state) | self._unsaved):
                self._unsaved = {}


def _state(run: Run, step: Step | None) -> State:
    return unlocking.state_of(run, step) if step else State()


def _stored(state: State) -> dict[str, str]:
    if state.block and state.block.footer:
        return state.block.footer.fields
    stored = None
    if state.files:
        stored = durable.read(f"{state.files}/{fields.FILE}", fields.MAX_SIZE)
    elif state.block and state.block.header:
        _, stored = state.block.header.token(fields.KIND)
    return fields.decode(stored) if stored else {}


def _save(run: Run, step: Step, state: State, wanted: dict[str, str]) -> bool:
    """False where there is nothing that may be written."""
    safe = state.block
    if unlocking.is_read_only(step):
        return False
    if state.files:
        durable.replace(f"{state.files}/{fields.FILE}", fields.encode(wanted))
    elif safe and safe.header and safe.header.complete and safe.key:
        with exposed(safe.key, run.loops, read_only=False) as header:
            luks.set_token(header, safe.header.token(fields.KIND)[0], fields.encode(wanted))
    else:
        return False
    return True

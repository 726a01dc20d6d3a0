"""Volume events in Android's wording, which its clients read by word position."""

import errno

from vold_py.control.protocol import Reply, quoted
from vold_py.devices.sysfs import format_dev
from vold_py.volumes import events
from vold_py.volumes.naming import Spec
from vold_py.volumes.states import State

_ANDROID_NAMES = {
    State.NoMedia: "No-Media",
    State.Idle: "Idle-Unmounted",
    State.Shared: "Shared-Unmounted",
}
_FAILURES = {
    errno.ENODATA: (610, "blank media"),
    errno.EIO: (611, "damaged media"),
    errno.ENODEV: (612, "no media"),
}


def _state(state: State) -> str:
    return f"{state.value} ({_ANDROID_NAMES.get(state, state.name)})"


def for_event(spec: Spec, event: events.Event) -> list[Reply]:
    name = f"{spec.label} {spec.mount_point}"
    match event:
        case events.StateChange(old, new):
            return [Reply(605, f"Volume {name} state changed from {_state(old)} to {_state(new)}")]
        case events.Insertion(dev):
            return [Reply(630, f"Volume {name} disk inserted ({format_dev(dev)})")]
        case events.Removal(dev):
            return [Reply(631, f"Volume {name} disk removed ({format_dev(dev)})")]
        case events.BadRemoval(dev):
            return [Reply(632, f"Volume {name} bad removal ({format_dev(dev)})")]
        case events.Identification(uuid, label):
            values = ((613, uuid), (614, label))
            return [
                Reply(code, f"{name} {quoted(text)}" if text else name) for code, text in values
            ]
        case events.MountFailure(number, reason):
            if number not in _FAILURES:
                return []
            code, what = _FAILURES[number]
            text = f"Volume {name} mount failed - {what}"
            return [Reply(code, f"{text}: {reason}" if reason else text)]

"""The one gate before every mount, for cards and boot lines alike.

`admit` comes before anything that may write, a check included, and `mount` takes only what it
has admitted. A format or a mkswap, which has no filesystem to admit, asks `require_free`.
"""

import contextlib
import os
from typing import NamedTuple

from vold_py.devices import probe
from vold_py.devices.probe import Identity
from vold_py.errors import BusyError, MediaError
from vold_py.filesystems import drivers, superblocks
from vold_py.filesystems.drivers import Driver
from vold_py.filesystems.options import Options
from vold_py.kernel import block, syscalls
from vold_py.kernel.flags import MS_RDONLY
from vold_py.kernel.mountinfo import Mount


class Admission(NamedTuple):
    device: str
    identity: Identity | None
    """None if libblkid knows nothing on it."""
    read_only_because: str = ""
    """If this is set, nothing may write to the device: no repair, and `mount` is read-only."""


def require_free(device: str) -> None:
    """Raises BusyError if anything else is using the device's bytes."""
    if block.is_claimed(device):
        hint = "`findmnt` and `lsblk` show where; it was not touched"
        raise BusyError(f"{device} is in use elsewhere", hint=hint)


def admit(device: str, *, card: bool = False) -> Admission:
    """Raises BusyError if it is in use, and MediaError if what it holds must be left alone."""
    require_free(device)
    identity = probe.identify(device)
    if identity and identity.usage == "raid":
        hint = "it was left alone; assemble the array or volume group, and mount that"
        raise MediaError(f"it holds {identity.fs_type}, a part of a larger device", hint=hint)
    needed, size = superblocks.filesystem_size(device) or 0, block.size_of(device)
    if not identity or needed <= size:
        return Admission(device, identity)
    reason = f"it is truncated: the filesystem has {needed} bytes, and its device {size}"
    if not card:
        raise MediaError(reason, hint="copy the image again")
    return Admission(device, identity, reason)


def mount(admitted: Admission, driver: Driver, target: str, options: Options) -> list[str]:
    """Mount, and return a warning for each way in which that departs from what was asked."""
    warnings = []
    if admitted.read_only_because and not options.flags & MS_RDONLY:
        warnings.append(f"mounted read-only: {admitted.read_only_because}")
        options = options._replace(flags=options.flags | MS_RDONLY)
    with contextlib.ExitStack() as stack:
        if options.flags & MS_RDONLY:
            stack.enter_context(block.writes_refused(admitted.device))
        return warnings + drivers.mount(driver, admitted.device, target, options)


def remount(mounted: Mount, options: Options) -> list[str]:
    """Change a mount's flags and options, and return warnings."""
    syscalls.mount(None, mounted.mount_point, flags=options.flags, data=",".join(options.words))
    return list(options.warnings)


def release(device: str) -> None:
    """After an unmount: the device is as writable as it was before, by the time this returns."""
    os.stat(device)

"""dm-snapshot: writes go to a copy-on-write device, until they are dropped or merged.

The kernel keeps a merge's progress in that device, so one that is cut short can be run again.
"""

import contextlib
import os
import re
import time
from typing import NamedTuple

from vold_py.devices import mapper, sysfs
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import MediaError
from vold_py.kernel import block
from vold_py.kernel.mapper import Target

KIND = "checkpoint"
_CHUNK = 4096
_MERGE_POLL_SECONDS = 0.02


class Usage(NamedTuple):
    """In bytes of the copy-on-write device."""

    changed: int
    free: int


def size_for(origin_size: int) -> int:
    """Enough to rewrite all of the origin: a header, and an index chunk for each 256 others."""
    chunks = -(-origin_size // _CHUNK)
    return (chunks + chunks // 256 + 4) * _CHUNK


def mapped(
    name: str, origin: str, cow: str, *, read_only: bool = False
) -> contextlib.AbstractContextManager[str]:
    """The origin with the changes that `cow` holds; none if that starts with zeros."""
    mapper.require("a block checkpoint")
    devs = " ".join(sysfs.format_dev(os.stat(node).st_rdev) for node in (origin, cow))
    # With O, a full device fails the write that did not fit, and not every later read too.
    target = Target(block.size_of(origin), "snapshot", f"{devs} PO {_CHUNK // 512}")
    return mapper.mapped(mapper.new_name(name, KIND), [target], read_only=read_only)


def is_provisional(device: BlockDevice) -> bool:
    """Whether it is a snapshot of ours whose merge has not begun."""
    return mapper.kind_of(device) == KIND and mapper.status(device).type == "snapshot"


def usage(device: BlockDevice) -> Usage:
    """Raises MediaError if it has failed a write, so that what it holds is not what was written."""
    said = mapper.status(device).parameters
    numbers = re.fullmatch(r"(\d+)/(\d+) (\d+)", said)
    if numbers is None:
        cause = "ran out of room" if said == "Overflow" else f"has failed ({said}; see `dmesg`)"
        raise MediaError(f"its snapshot {cause}")
    used, total, index = (int(number) * 512 for number in numbers.groups())
    return Usage(used - index, total - used)


def merge(device: BlockDevice) -> None:
    """Write the changes to the origin, and then map straight onto that. It may be mounted."""
    size, kind, parameters = mapper.status(device, table=True)
    if kind == "linear":
        return
    origin, cow, _, chunk = parameters.split()[:4]
    if kind == "snapshot":
        mapper.reload(device, Target(size, "snapshot-merge", f"{origin} {cow} P {chunk}"))
    while usage(device).changed:
        time.sleep(_MERGE_POLL_SECONDS)
    mapper.reload(device, Target(size, "linear", f"{origin} 0"))

"""Taking the placeholder away, so that the real partition can be mounted in its place."""

import asyncio
import contextlib
import functools
from collections.abc import AsyncIterator

from vold_py.boot import placeholder, stacking, umount_all
from vold_py.errors import BusyError, VoldError
from vold_py.kernel.mountinfo import Mount, mount_at, read_mounts
from vold_py.threads import in_thread

_PLACEHOLDER_TRIES = 20


@contextlib.asynccontextmanager
async def uncovered(target: str) -> AsyncIterator[None]:
    """After a failure that leaves nothing mounted there, the placeholder is put back."""
    covered = await _remove_placeholder(target)
    try:
        yield
    except VoldError:
        if covered and mount_at(target, read_mounts()) is None:
            placeholder.mount(target)
        raise


def _unmount(found: Mount) -> None:
    with stacking.mappings_removed(found):
        umount_all.unmount(found)


async def _remove_placeholder(target: str) -> bool:
    """Its users get a few seconds, since trigger_reset_main has only now told them to go."""
    for remaining in reversed(range(_PLACEHOLDER_TRIES)):
        found = mount_at(target, read_mounts())
        if found is None or not placeholder.is_one(found):
            break
        try:
            await in_thread(functools.partial(_unmount, found))
            return True
        except BusyError:
            if not remaining:
                raise
            await asyncio.sleep(0.25)
    return False

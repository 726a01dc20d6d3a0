"""While mount_all's child starts, its parent has the kernel read what the gate will look at first.

Nothing is concluded from that. The child reads it all again, and finds it in the cache.
"""

import contextlib
import os
import stat
import threading
import time
from collections.abc import Callable, Iterator

from vold_py.boot.plan import Plan, Step, has_device
from vold_py.boot.side_by_side import BATCH
from vold_py.devices import probe
from vold_py.filesystems import shortcut
from vold_py.kernel import block
from vold_py.kernel.scheduling import never_preempt

_PLAIN = {"wait", "check", "nofail", "latemount", "first_stage_mount", "notrim"}
"""Other flags may have a device written to by a way that goes round its cache."""
_MOST_SECONDS = 0.05


def _is_plain(step: Step) -> bool:
    return all(has_device(line) and line.fs_mgr_flags.keys() <= _PLAIN for line in step.lines)


def _read(plan: Callable[[], Plan], over: threading.Event) -> None:
    deadline = time.monotonic() + _MOST_SECONDS
    steps = [step for step in plan().steps[:BATCH] if not step.after and _is_plain(step)]
    with contextlib.ExitStack() as held:  # A device's cache goes with its last close.
        for line in (step.lines[0] for step in steps):
            with contextlib.suppress(OSError):
                if time.monotonic() < deadline and stat.S_ISBLK(os.stat(line.source).st_mode):
                    device = held.enter_context(block.opened(line.source))
                    probe.prefetch(device, os.lseek(device, 0, os.SEEK_END))
                    if line.has("check") and line.fs_type.startswith("ext"):
                        shortcut.would_pass_at_once(line.source)
        over.wait(deadline - time.monotonic())


@contextlib.contextmanager
def cached(plan: Callable[[], Plan]) -> Iterator[None]:
    """For the first batch. The calling thread has no more to do than to wait for the child."""
    never_preempt()
    over = threading.Event()
    reader = threading.Thread(target=_read, args=(plan, over), daemon=True)
    reader.start()
    try:
        yield
    finally:
        over.set()
        reader.join(_MOST_SECONDS)

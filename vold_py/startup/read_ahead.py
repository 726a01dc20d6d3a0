"""While mount_all's child starts, its parent has the kernel read what the gate will look at.

Nothing is concluded from that. The child reads it all again, and finds it in the cache.
"""

import contextlib
import itertools
import os
import stat
import threading
import time
from collections.abc import Iterator, Sequence

from vold_py.boot.plan import Phase
from vold_py.devices import probe
from vold_py.filesystems import shortcut
from vold_py.fstab.model import RAW_TYPES, Entry
from vold_py.kernel import block
from vold_py.kernel.scheduling import never_preempt

_PLAIN = {"wait", "check", "nofail", "latemount", "first_stage_mount", "notrim"}
"""Other flags may have a device written to by a way that goes round its cache."""
_MOST_DEVICES = 32
_MOST_SECONDS = 0.05


def _wanted(lines: Sequence[Entry], phase: Phase) -> Iterator[Entry]:
    barred = {line.source for line in lines if not line.fs_mgr_flags.keys() <= _PLAIN}
    for line in lines:
        is_due = phase in ("all", "late" if line.has("latemount") else "early")
        if is_due and line.source not in barred and line.fs_type not in ("swap", *RAW_TYPES):
            yield line


def _read(lines: Sequence[Entry], phase: Phase, over: threading.Event) -> None:
    deadline = time.monotonic() + _MOST_SECONDS
    with contextlib.ExitStack() as held:  # A device's cache goes with its last close.
        for line in itertools.islice(_wanted(lines, phase), _MOST_DEVICES):
            with contextlib.suppress(OSError):
                if time.monotonic() < deadline and stat.S_ISBLK(os.stat(line.source).st_mode):
                    device = held.enter_context(block.opened(line.source))
                    probe.prefetch(device, os.lseek(device, 0, os.SEEK_END))
                    if line.has("check") and line.fs_type.startswith("ext"):
                        shortcut.would_pass_at_once(line.source)
        over.wait(deadline - time.monotonic())


@contextlib.contextmanager
def cached(lines: Sequence[Entry], phase: Phase) -> Iterator[None]:
    """For a thread that has no more to do than to wait for the child."""
    never_preempt()
    over = threading.Event()
    reader = threading.Thread(target=_read, args=(lines, phase, over), daemon=True)
    reader.start()
    try:
        yield
    finally:
        over.set()
        reader.join(_MOST_SECONDS)

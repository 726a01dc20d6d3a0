"""What it costs to have finished writes reach a card."""

import os
import shutil
from functools import partial

from tests.bench.host import sandbox
from tests.bench.measure import command, interleaved, print_row, timed
from tests.harness import images
from tests.harness.daemon import Daemon
from vold_py.kernel import block, syscalls

MIB = 512
ROUNDS = 9


def copy_and_flush(source, top):
    """Seconds for `cp` and `sync`. The copy is removed again."""

    def work():
        command("cp", source, f"{top}/timed")()
        syscalls.syncfs(str(top))
        block.flush(str(top))  # Only this reaches a FUSE helper.

    seconds = timed(work)
    os.unlink(f"{top}/timed")
    syscalls.syncfs(str(top))
    return seconds


def large_copy():
    with sandbox() as box:
        source = images.random_bytes(box.path / "source", 64)
        with open(box.path / "large", "wb") as large:
            for _ in range(MIB // 64):
                with open(source, "rb") as piece:
                    shutil.copyfileobj(piece, large)
        ours, theirs = box.slot(), box.slot()
        for slot in (ours, theirs):
            options = ["-E", "lazy_itable_init=0"]
            slot.insert(images.make(box.path / slot.device.name, "ext4", mib=1024, options=options))
        (box.path / "plain").mkdir()
        syscalls.mount(theirs.node, f"{box.path}/plain", "ext4")
        daemon = Daemon(box, ours.line(options="nodirsync", more=",asfound"))
        tops = daemon.wait_for("Mounted")["path"], box.path / "plain"
        times = interleaved(ROUNDS, *(partial(copy_and_flush, large.name, top) for top in tops))
    print_row(
        f"Copying {MIB} MiB to an ext4 card", times[0], "a plain mount, then `sync`", times[1], 1.2
    )


ROWS = {"large_copy": large_copy}

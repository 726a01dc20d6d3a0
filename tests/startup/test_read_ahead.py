"""The parent reads ahead only where that is harmless, and keeps nothing open."""

from pathlib import Path

import psutil

from tests.harness.machine import wait_until

NO_CHILD = """
import time
from vold_py.boot import mount_all
from vold_py.startup import read_ahead
read_ahead._MOST_SECONDS = 2
mount_all.execute = lambda *_: time.sleep(999)
"""


def reads(slot):
    return int(Path("/sys/block", Path(slot.node).name, "stat").read_text().split()[0])


def test_only_plain_lines_are_read_and_they_are_let_go_while_the_child_is_stuck(box, card, start):
    barred, raw, plain = (box.slot().insert(card(mib=4)) for _ in range(3))
    before = [reads(each) for each in (barred, raw, plain)]
    table = (
        f"{barred.node} /a ext4 rw wait\n{barred.node} /a f2fs rw checkpoint=block\n"
        f"{raw.node} /b emmc defaults defaults\n{plain.node} /c ext4 rw wait,check\n"
    )
    daemon = start(table, env=box.fault(NO_CHILD), wait=False)
    wait_until(lambda: reads(plain) > before[2], "the plain line to be read")
    plain.eject()  # The kernel puts that off until the last close.
    plain.wait_until_empty()
    (child,) = psutil.Process(daemon.process.pid).children()
    child.kill()
    daemon.wait_for_log("ready")
    assert [reads(barred), reads(raw)] == before[:2]

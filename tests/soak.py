"""`python -m tests.soak [CYCLES [SEED]]`: cards come and go in four slots, under SIGKILL.

The first half of the cycles has the kills. The second runs under one daemon, since only a long
life shows whether its memory and descriptors stay flat.
"""

import collections
import contextlib
import os
import random
import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil

from tests.harness import images
from tests.harness.daemon import Daemon
from tests.harness.machine import run, wait_until
from tests.harness.sandbox import Sandbox

SLOTS = 4
KILL_CHANCE = 0.2
MOST_GROWTH = 2 << 20


class Soak:
    def __init__(self, box, seed):
        self.box = box
        self.slots = {f"s{n}": box.slot() for n in range(SLOTS)}
        self.random = {label: random.Random(f"{seed}{label}") for label in self.slots}
        whole = images.make(box.path / "whole.img", "ext4", mib=8)
        self.masters = [whole, images.disk(box.path / "disk.img", {1: ("L", whole)})]
        self.table = "".join(slot.line(label) for label, slot in self.slots.items())
        self.daemon = Daemon(box, self.table)
        self.counts = collections.Counter()
        self.restarting = threading.Lock()
        self.killers = []

    def kill(self):
        with self.restarting:
            self.daemon.kill()
            self.counts["kills"] += 1
            self.daemon = Daemon(self.box, self.table)

    def wait_for(self, label, state):
        def reached():
            with contextlib.suppress(OSError):  # The daemon is being restarted.
                return self.daemon.volume(label)["state"] == state

        wait_until(reached, f"{label} to be {state}")

    def cycle(self, label, kills):
        slot, dice = self.slots[label], self.random[label]
        master = dice.choice(self.masters)
        image = shutil.copy(master, self.box.path / f"{label}.img")
        if kills and dice.random() < KILL_CHANCE:
            self.killers.append(threading.Timer(dice.uniform(0, 0.15), self.kill))
            self.killers[-1].start()
        slot.insert(image)
        self.wait_for(label, "Mounted")
        content = dice.randbytes(dice.randrange(1, 200000)).hex()
        assert self.box.mount(f"/mnt/{label}"), f"{label} is Mounted, but is not in mountinfo"
        (self.box.root / "mnt" / label / "file").write_text(content)
        code = None
        if dice.random() < 0.6:
            with contextlib.suppress(OSError):
                code, text = self.daemon.ask("volume", "unmount", label)
                assert code == 200, text
        slot.pull()
        if code == 200:
            name = f"{image}?offset={0 if master == self.masters[0] else images.MIB}"
            assert images.read_ext(name, "file") == content, f"{label} lost a file"
            run("e2fsck", "-fn", name)
        self.counts["read back whole" if code == 200 else "pulled"] += 1
        self.wait_for(label, "NoMedia")
        slot.wait_until_empty()
        os.unlink(image)

    def run_cycles(self, cycles, *, kills=False):
        def in_one_slot(label):
            for _ in range(cycles // SLOTS):
                self.cycle(label, kills)

        with ThreadPoolExecutor(SLOTS) as pool:
            list(pool.map(in_one_slot, self.slots))
        for killer in self.killers:
            killer.join()
        self.daemon.settle()
        self.box.assert_nothing_left()
        assert self.box.loops() == []
        assert list(self.box.root.glob("dev/block/vold/*")) == []
        assert not any(slot.device.partitions() for slot in self.slots.values())

    def footprint(self):
        """Resident bytes and open descriptors, once the last thread and client have gone."""
        process = psutil.Process(self.daemon.process.pid)
        wait_until(lambda: process.num_threads() == 1 and len(process.net_connections("unix")) <= 3)
        return process.memory_info().rss, process.num_fds()


def soak(box, cycles, seed=0):
    """Returns what it counted and measured. Any fault is an AssertionError."""
    test = Soak(box, seed)
    test.run_cycles(cycles // 2, kills=True)
    test.run_cycles(cycles // 10)
    memory, descriptors = test.footprint()
    test.run_cycles(cycles // 2 - cycles // 10)
    memory_after, descriptors_after = test.footprint()
    assert descriptors_after == descriptors
    assert memory_after - memory < MOST_GROWTH
    return {**test.counts, "KiB grown": (memory_after - memory) >> 10, "descriptors": descriptors}


if __name__ == "__main__":
    with Sandbox() as sandbox, open(os.devnull, "w") as quiet:
        results = soak(sandbox, *map(int, sys.argv[1:] or [1000]))
        with contextlib.redirect_stdout(quiet):
            sandbox.close()
    print(", ".join(f"{name}: {count}" for name, count in results.items()))

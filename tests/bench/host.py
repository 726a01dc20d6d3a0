"""The rows that run on this machine's own kernel."""

import contextlib
import io
import os
import sys
import time

import psutil

from tests.bench.measure import command, interleaved, print_row, timed
from tests.harness import images
from tests.harness.daemon import Daemon
from tests.harness.machine import VDC, VOLD_PY, wait_until
from tests.harness.sandbox import Sandbox
from vold_py.kernel import syscalls

ROUNDS = 101
IDLE_SECONDS = 10
NO_CARDS = "/devices/none auto auto defaults voldmanaged=sd:auto\n"


@contextlib.contextmanager
def sandbox():
    with Sandbox() as box:
        yield box
        with contextlib.redirect_stdout(io.StringIO()):  # A daemon's log.
            box.close()


def partitions(box, count):
    slots = [box.slot() for _ in range(count)]
    for n, slot in enumerate(slots):
        options = ["-E", "lazy_itable_init=0,lazy_journal_init=1"]
        slot.insert(images.make(box.path / f"{n}.img", "ext4", mib=256, options=options))
        (box.root / f"p{n}").mkdir()
    return slots


def table_for(slots):
    return "".join(f"{s.node} /p{n} ext4 defaults wait,check\n" for n, s in enumerate(slots))


def mounting(box, count, work):
    """A trial that times `work`, makes sure that it mounted everything, and undoes it."""

    def trial():
        seconds = timed(work)
        for n in range(count):
            syscalls.umount2(f"{box.root}/p{n}")
        return seconds

    return trial


def boot_step():
    with sandbox() as box:
        slots = partitions(box, 8)
        lines = (f"{s.node} {box.root}/p{n} ext4 defaults 0 2\n" for n, s in enumerate(slots))
        linux = box.write("linux.fstab", "".join(lines))
        env = os.environ | {"FSTAB_FILE": str(linux)}
        peer = command("sh", "-c", f"fsck -A -p && mount -a --fstab {linux}", env=env)
        daemon = Daemon(box, table_for(slots))
        mounting(box, 8, lambda: None)()
        wire = daemon.wire()
        cold = command(VOLD_PY, "mount-all", box.path / "fstab", "--root", box.root)
        works = (lambda: wire.ask("storage mountall"), cold, peer)
        warm, cold, theirs = interleaved(ROUNDS, *(mounting(box, 8, work) for work in works))
    against = "`fsck -A -p && mount -a`"
    print_row(
        "8 clean ext4 partitions with `check`, in a running daemon", warm, against, theirs, 1.0
    )
    print_row("The same, cold `vold-py mount-all`", cold, against, theirs, 4)


def waits():
    with sandbox() as box:
        table = box.table("".join(f"/dev/absent{n} /p{n} ext4 ro wait\n" for n in range(8)))
        argv = [VOLD_PY, "mount-all", table, "--root", box.root, "--images", box.images]
        work = command(*argv, "--wait-timeout=1", status=255)
        (ours,) = interleaved(5, lambda: timed(work))
    print_row("8 `wait` devices that never come", ours, "one time-out", 1.0, 1.3)


def client():
    with sandbox() as box:
        daemon = Daemon(box, NO_CARDS)
        vdc = command(VDC, "--socket", daemon.socket, "volume", "list")
        bare = command(sys.executable, "-c", "pass")
        ours, theirs = interleaved(101, lambda: timed(vdc), lambda: timed(bare))
    print_row("`vdc volume list`", ours, "`python -c pass`", theirs, 2)


def many_partitions():
    with sandbox() as box:
        slots = partitions(box, 80)
        trials = []
        for count in (80, 8):
            table = box.write(f"fstab{count}", table_for(slots[:count]))
            trials.append(
                mounting(box, count, command(VOLD_PY, "mount-all", table, "--root", box.root))
            )
        many, few = interleaved(11, *trials)
    print_row("80 partitions, cold", many, "8 partitions", few, 11)


def many_cards():
    with sandbox() as box:
        slots = [box.slot() for _ in range(40)]
        cards = [images.make(box.path / f"{n}.img", "ext4") for n in range(40)]
        daemon = Daemon(box, "".join(slot.line(f"c{n}") for n, slot in enumerate(slots)))
        wire = daemon.monitor()

        def trial(count):
            with daemon.paused():
                for slot, card in zip(slots[:count], cards, strict=False):
                    slot.insert(card)
            seconds = timed(lambda: [wire.until("to 4 (Mounted)") for _ in range(count)])
            for n in range(count):
                wire.ask(f"volume unmount c{n}")
                slots[n].eject()
                wire.until("to 0 (No-Media)")
            return seconds

        many, few = interleaved(31, lambda: trial(40), lambda: trial(4))
    print_row("40 cards at once", many, "4 cards", few, 11)


def idle():
    """After a boot step and one card, so that what they load is counted."""
    with sandbox() as box:
        slots = partitions(box, 8)
        card = box.slot().insert(images.make(box.path / "card.img", "ext4"))
        daemon = Daemon(box, table_for(slots) + card.line())
        daemon.wait_for("Mounted")
        process = psutil.Process(daemon.process.pid)
        wait_until(lambda: process.num_threads() == 1)
        time.sleep(1)
        before = sum(process.num_ctx_switches())
        time.sleep(IDLE_SECONDS)
        wakes = sum(process.num_ctx_switches()) - before
        mib = process.memory_info().rss / images.MIB
    return (
        f"Idle daemon: {mib:.1f} MiB resident (at most 32), {wakes} wake-ups in {IDLE_SECONDS} s."
    )


ROWS = {each.__name__: each for each in (boot_step, waits, client, many_partitions, many_cards)}

"""Inserts, pulls, commands and failures in any order, against a real daemon and kernel."""

import itertools
import os
import shutil

import pytest
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

from tests.harness import images
from tests.harness.daemon import codes
from tests.harness.machine import wait_until
from tests.harness.properties import seeded
from vold_py.volumes.states import IllegalTransitionError, State, advance

LEGAL = {"0>1", "0>2", "2>1", "1>3", "3>4", "3>1", "4>5", "5>1", "5>4", "1>6", "6>1", "1>0"}
LABELS = ("a", "b")
labels = st.sampled_from(LABELS)


def test_an_illegal_transition_raises():
    with pytest.raises(IllegalTransitionError, match="Mounted cannot become Formatting"):
        advance(State.Mounted, State.Formatting)


def test_no_order_of_events_gives_an_illegal_state_or_a_leaked_mount(box, card, start):
    slots = {label: box.slot() for label in LABELS}
    # A card that fails its check mounts read-only, and so cannot be given this directory.
    whole = card(mib=4, files={".android_secure/app": "apk"})
    masters = {"whole": whole, "blank": images.blank(box.path / "blank.img", 4)}
    masters["partitioned"] = images.disk(box.path / "disk.img", {1: ("L", 1), 2: ("L", whole)})
    failing = box.path / "failing"
    box.shim("e2fsck", f'[ -e {failing} ] && exit 8; exec $real "$@"')
    daemon = start("".join(slot.line(label) for label, slot in slots.items()))
    monitor, serial = daemon.monitor(), itertools.count()
    last = dict.fromkeys(LABELS, "0")
    seen = set()

    class Machine(RuleBasedStateMachine):
        """No rule but `rest` waits for the daemon, so the others land in the middle of its work."""

        def __init__(self):
            super().__init__()
            self.held = {}
            self.unanswered = []

        @rule(label=labels, kind=st.sampled_from(sorted(masters)))
        def insert(self, label, kind):
            if not slots[label].device.size:
                self.let_go(label)
                image = shutil.copy(masters[kind], box.path / f"copy{next(serial)}")
                slots[label].insert(image)
                os.unlink(image)

        @rule(label=labels)
        def pull(self, label):
            if slots[label].device.size:
                slots[label].pull()

        @rule(label=labels, action=st.sampled_from(["add", "change", "remove"]))
        def spurious_event(self, label, action):
            slots[label].announce(action)

        @rule(
            label=labels,
            verb=st.sampled_from(["mount {}", "unmount {}", "format {} ext4", "rescan"]),
        )
        def command(self, label, verb):
            self.unanswered.append(daemon.wire())
            self.unanswered[-1].send(f"volume {verb.format(label)}\0".encode())

        @rule(fails=st.booleans())
        def checker(self, fails):
            failing.touch() if fails else failing.unlink(missing_ok=True)

        @rule(label=labels)
        def hold(self, label):
            if label not in self.held and (box.root / "mnt" / label).exists():
                self.held[label] = os.open(box.root / "mnt" / label, os.O_PATH)

        @rule(label=labels)
        def let_go(self, label):
            if label in self.held:
                os.close(self.held.pop(label))

        @rule()
        def rest(self):
            while self.unanswered:
                wire = self.unanswered.pop()
                assert wire.until(lambda message: message[0] != "6")[-1][0] in "24"
                wire.socket.close()
            daemon.settle()
            for message in monitor.so_far():
                if message.startswith("605"):
                    label, (change,) = message.split()[2], codes([message])
                    assert change in LEGAL
                    assert change[0] == last[label]
                    last[label] = change[2]
                    seen.add(change)
            wanted = set()
            for label, slot in slots.items():
                assert (last[label] == "0") == (not slot.device.size)
                asec = "secure/asec" if label == "a" else "secure/asec.b"
                if last[label] == "4":
                    wanted.add(label)
                    # Only a card that was formatted here and never writable lacks the directory.
                    top = box.root / "mnt" / label
                    if os.access(top, os.W_OK) or (top / ".android_secure").exists():
                        wanted |= {f"{label}/.android_secure", asec, "secure"}
            found = [mount.mount_point for mount in box.mounts()]
            if wanted and not any(place.startswith("secure") for place in wanted):
                found = [path for path in found if not path.endswith("/secure")]  # Either will do.
            assert sorted(found) == sorted(f"{box.root}/mnt/{place}" for place in wanted)

        def teardown(self):
            self.rest()
            for label in LABELS:
                self.let_go(label)
                self.pull(label)
            self.checker(fails=False)
            self.rest()
            wait_until(lambda: not list(box.root.glob("dev/block/vold/*")), "the nodes to go")

    # Whether a random format finds its volume Idle depends on timing, so one is made sure of.
    first = Machine()
    first.insert("a", "blank")
    first.rest()
    first.command("a", "format {} ext4")
    first.teardown()
    run_state_machine_as_test(
        Machine, settings=seeded(40, stateful_step_count=40, phases=["generate"])
    )
    assert {"3>4", "3>1", "5>1", "1>6"} <= seen

"""Holders, pulled cards, and a daemon that is killed."""

import contextlib
import os
import signal
import subprocess
import sys

import psutil
import pytest

from tests.harness import images
from tests.harness.daemon import codes
from tests.harness.machine import PATIENCE, wait_until
from vold_py.kernel import block, syscalls
from vold_py.kernel.flags import MS_REC, MS_SHARED

HOLDS = {
    "an open file": "f = open(path + '/file')",
    "a directory": "d = os.open(path, os.O_RDONLY)",
    "a working directory": "os.chdir(path)",
    "a mapping": "f = os.open(path + '/file', 0); "
    "ctypes.CDLL(None).mmap(None, 1, 1, 1, f, 0); os.close(f)",
}


def hold(box, path, how="an open file", setup="", wrapper=()):
    script = f"import ctypes, os, signal, time; path = {str(path)!r}; {HOLDS[how]}; {setup or 0}"
    argv = [*wrapper, sys.executable, "-uSc", f"{script}; print(); time.sleep(600)"]
    process = box.spawn(*argv, stdout=subprocess.PIPE)
    assert process.stdout.readline() == b"\n"
    return process


@pytest.fixture
def daemon(slot, card, start):
    daemon = start(slot.insert(card(files={"file": "x"})).line())
    daemon.wait_for("Mounted")
    return daemon


@pytest.mark.parametrize("how", HOLDS)
def test_a_held_card_stays_usable_and_its_holder_is_named(box, daemon, how):
    holder = hold(box, box.root / "mnt/sd", how)
    before = box.mounts()
    heard = daemon.wire().ask("volume unmount sd")
    assert (codes(heard), f"(pid {holder.pid})" in heard[-1]) == (["4>5", "5>4", "405"], True)
    assert (box.mounts(), holder.poll()) == (before, None)
    assert daemon.wire().ask("storage users /mnt/sd")[0].startswith(f"112 {holder.pid} ")


def test_force_sends_term_then_kill_to_holders_alone(box, card, start):
    slots = [box.slot().insert(card(files={"file": "x"})) for _ in range(2)]
    daemon = start(slots[0].line("sd") + slots[1].line("sd2"))
    for label in ("sd", "sd2"):
        daemon.wait_for("Mounted", label)
    polite = hold(box, box.root / "mnt/sd")
    stubborn = hold(box, box.root / "mnt/sd", setup="signal.signal(15, signal.SIG_IGN)")
    innocent = hold(box, box.root / "mnt/sd2")
    daemon.ok("volume", "unmount", "sd", "force")
    assert [polite.wait(PATIENCE), stubborn.wait(PATIENCE), innocent.poll()] == [-15, -9, None]


def test_success_means_flushed_and_released(box, slot, daemon):
    (box.root / "mnt/sd/new").write_text("unsynced")
    bystander = box.spawn("unshare", "--mount", "sleep", "600")
    wait_until(lambda: os.readlink(f"/proc/{bystander.pid}/exe").endswith("sleep"))
    daemon.ok("volume", "unmount", "sd")
    assert not block.is_claimed(slot.node)
    assert images.read_ext(box.path / "card0.img", "new") == "unsynced"


def test_a_holder_that_no_scan_shows_leaves_all_three_mounts(box, daemon, card):
    syscalls.mount(None, "/", flags=MS_REC | MS_SHARED)
    (box.root / "mnt/secure/asec/app").write_text("apk")
    backed = box.slot().insert(images.blank(box.root / "mnt/sd/disk.img", 1))
    assert daemon.ask("volume", "unmount", "sd")[0] == 405
    assert (box.root / "mnt/secure/asec/app").read_text() == "apk"
    assert box.mount("/mnt/sd/.android_secure").fs_type == "tmpfs"
    backed.eject()
    backed.wait_until_empty()
    daemon.ok("volume", "unmount", "sd")
    assert box.mounts() == []


def test_a_bind_of_the_card_is_named_and_left(box, daemon):
    (box.path / "bound").mkdir()
    syscalls.bind(f"{box.root}/mnt/sd", f"{box.path}/bound")
    code, text = daemon.ask("volume", "unmount", "sd", "force")
    assert (code, f"{box.path}/bound" in text, daemon.volume()["state"]) == (405, True, "Mounted")


def test_a_bind_in_another_namespace_is_never_called_released(box, daemon):
    (box.path / "bound").mkdir()
    script = f"mount --bind {box.root}/mnt/sd {box.path}/bound; exec sleep 600"
    container = box.spawn("unshare", "--mount", "sh", "-c", script)
    wait_until(lambda: os.readlink(f"/proc/{container.pid}/exe").endswith("sleep"))
    code, text = daemon.ask("volume", "unmount", "sd")
    assert (code, f"(pid {container.pid})" in text) == (405, True)


def test_a_card_pulled_twenty_times_with_a_file_open_always_comes_back(box, slot, card, start):
    daemon = start(slot.line())
    wire = daemon.monitor()
    for _ in range(20):
        slot.insert(card(files={"file": "x"}, mib=4))
        wire.until("to 4 (Mounted)")
        with open(box.root / "mnt/sd/file"):
            slot.pull()
            assert codes(wire.until("to 0 (No-Media)"))[0] == "632"
            assert box.mounts() == []
    wait_until(lambda: not os.listdir(box.root / "dev/block/vold"))


def test_a_pull_during_checking_ends_the_checker(box, slot, card, start):
    shim = box.shim(
        "e2fsck", f"echo $$ >{box.path}/new; mv {box.path}/new {box.path}/pid; sleep 600"
    )
    daemon = start(slot.line())
    wire = daemon.monitor()
    slot.insert(card())
    wait_until((box.path / "pid").exists)
    slot.pull()
    assert codes(wire.until("to 0 (No-Media)")) == ["0>1", "630", "1>3", "632", "3>1", "631", "1>0"]
    assert not psutil.pid_exists(int((box.path / "pid").read_text()))
    shim.unlink()
    slot.insert(card())
    assert daemon.wait_for("Mounted")["mount_point"] == "/mnt/sd"


def test_a_pull_during_unmounting_is_never_called_a_success(box, slot, daemon):
    hold(box, box.root / "mnt/sd", setup="signal.signal(15, signal.SIG_IGN)")
    wire = daemon.wire()
    wire.send(b"volume unmount sd force\0")
    wire.until("to 5 (Unmounting)")
    slot.pull()
    wire.until("to 0 (No-Media)")
    wire.so_far()
    assert {"632", "401"} <= set(codes(wire.heard))
    assert box.mounts() == []


KILLER = """
import os
from vold_py.kernel import syscalls
left = [{steps}]
def counted(real):
    def call(*arguments, **more):
        real(*arguments, **more)
        left[0] -= 1
        if not left[0]:
            os.kill(os.getpid(), 9)
    return call
syscalls.mount, syscalls.umount2 = counted(syscalls.mount), counted(syscalls.umount2)
"""


@pytest.mark.parametrize("steps", range(1, 12))
def test_a_daemon_killed_after_any_step_is_picked_up_after(box, slot, card, start, steps):
    env = box.fault(KILLER.format(steps=steps))
    table = slot.line()
    doomed = start(table, env=env)
    wire = doomed.monitor()
    slot.insert(card(files={"file": "kept"}))
    with contextlib.suppress(AssertionError, OSError):
        wire.until("to 4 (Mounted)")
        wire.ask("volume unmount sd")
    assert doomed.process.wait(PATIENCE) == -signal.SIGKILL
    start(table).wait_for("Mounted")
    places = sorted(mount.mount_point[len(str(box.root)) :] for mount in box.mounts())
    assert places == ["/mnt/sd", "/mnt/sd/.android_secure", "/mnt/secure", "/mnt/secure/asec"]
    assert os.listdir(box.root / "mnt/secure/staging") == []
    assert (box.root / "mnt/sd/file").read_text() == "kept"


def test_finished_mounts_are_adopted_untouched_at_their_own_paths(box, card, start):
    slots = [box.slot().insert(card()) for _ in range(2)]
    table = "".join(slot.line() for slot in slots)
    first = start(table)
    first.settle()
    gone = next(slot for slot in slots if slot.device.name == first.volume()["disk"])
    kept = [mount for mount in box.mounts() if "sd-2" in mount.mount_point]
    first.kill()
    gone.pull()
    box.shim("e2fsck", "exit 8")
    second = start(table)
    assert [second.volume(label)["state"] for label in ("sd", "sd-2")] == ["NoMedia", "Mounted"]
    assert [mount for mount in box.mounts() if mount.source != "vold-py"] == kept
    second.ok("volume", "unmount", "sd-2")
    assert box.mounts() == []


def test_a_checker_left_by_a_killed_daemon_is_ended_if_it_only_reads(box, slot, card, start):
    shim = box.shim(
        "e2fsck", f"echo $$ >{box.path}/new; mv {box.path}/new {box.path}/pid; sleep 600"
    )
    first = start(slot.insert(card()).line())
    wait_until((box.path / "pid").exists)
    first.kill()
    shim.unlink()
    start(slot.line()).wait_for("Mounted")
    assert not os.path.exists(f"/proc/{int((box.path / 'pid').read_text())}/cwd")


def test_a_repair_left_by_a_killed_daemon_is_waited_for(box, slot, card, start):
    image = card()
    images.debugfs(image, "ssv state 0")
    os.mkfifo(box.path / "gate")
    shim = box.shim("e2fsck", f'[ $2 = -p ] && cat {box.path}/gate; $real "$@"')
    first = start(slot.insert(image).line())
    with open(box.path / "gate", "w"):
        first.kill()
        shim.unlink()
        second = start(slot.line())
        second.wait_for("Checking")
        assert box.mounts() == []
    assert second.wait_for("Mounted")["warnings"] == []

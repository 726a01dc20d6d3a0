import os
import signal
import socket

import psutil
import pytest

from tests.harness import images
from tests.harness.daemon import Wire
from tests.harness.machine import PATIENCE, PROJECT, run, vold_py, wait_until
from vold_py.kernel import syscalls

TABLE = "/devices/none auto auto defaults voldmanaged=sd:auto\n"


@pytest.mark.parametrize("shared", ["socket", "root"])
def test_a_second_daemon_refuses_to_start(box, start, shared):
    first = start(TABLE)
    places = {"socket": box.path / "other.sock", "root": box.path / "other"}
    places[shared] = getattr(first, shared, box.root)
    second = vold_py(
        "daemon", "--fstab", box.path / "fstab", *(f"--{k}={v}" for k, v in places.items())
    )
    assert (second.returncode, f"already running on the {shared}" in second.stderr) == (1, True)
    first.ok("volume", "list")


def test_a_stale_socket_does_not_stop_the_next_daemon(start):
    start(TABLE).kill()
    daemon = start(TABLE)
    assert daemon.stop() == 0
    assert not list(daemon.socket.parent.glob("vold.sock*"))


def test_a_file_in_the_sockets_place_is_not_deleted(box, start):
    box.write("vold.sock", "precious")
    assert start(TABLE, wait=False).process.wait(PATIENCE) == 64
    assert (box.path / "vold.sock").read_text() == "precious"


def test_the_start_up_log_lists_the_kernels_filesystems(start):
    assert "ext4" in start(TABLE).logged("starting")[0]["kernel_filesystems"]


@pytest.mark.parametrize("variable", ["ANDROID_SOCKET_vold=3", "LISTEN_FDS=1 LISTEN_PID=$$"])
def test_a_socket_can_be_handed_over(box, start, variable):
    given = box.enter_context(socket.socket(socket.AF_UNIX))
    given.bind(f"{box.path}/given")
    wrapper = ["sh", "-c", f'{variable} exec "$@" 3<&0 </dev/null', "sh"]
    daemon = start(TABLE, wrapper=wrapper, stdin=given)
    wire = Wire(box.path / "given")
    box.callback(wire.socket.close)
    assert (wire.ask("volume list")[-1], daemon.socket.exists()) == ("200 Volumes listed.", False)


def test_systemd_hears_of_readiness_only_once_the_socket_answers(box, start):
    manager = box.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    manager.bind(f"{box.path}/notify")
    manager.settimeout(PATIENCE)
    daemon = start(TABLE, env={"NOTIFY_SOCKET": f"{box.path}/notify"}, wait=False)
    assert manager.recv(100) == b"READY=1"
    daemon.ok("volume", "list")


def test_sigterm_unmounts_cards_but_leaves_a_busy_one_and_the_boot_mounts(box, card, start):
    images.make(box.images / "a.img", "ext4")
    free, busy, fixed = (box.slot().insert(card()) for _ in range(3))
    table = free.line("free") + busy.line("busy") + fixed.line("fixed", more=",nonremovable")
    daemon = start("/dev/a /a ext4 rw wait\n" + table, "--images", box.images)
    daemon.settle()
    for label in ("free", "busy"):
        (box.root / "mnt" / label / "file").write_text("flushed")
    holder = box.spawn("sleep", "600", cwd=box.root / "mnt/busy")
    assert daemon.stop() == 0
    places = ("/a", "/mnt/free", "/mnt/busy", "/mnt/fixed")
    assert [bool(box.mount(place)) for place in places] == [True, False, True, True]
    assert images.read_ext(box.path / "card0.img", "file") == "flushed"
    assert b"flushed" in (box.path / "card1.img").read_bytes()
    assert f"pid {holder.pid}" in daemon.logged("unmount_failed")[0]["error"]


@pytest.mark.parametrize(
    ("options", "number"), [(["--keep-mounts"], signal.SIGTERM), ([], signal.SIGUSR1)]
)
def test_kept_mounts_are_adopted_by_the_next_daemon(box, slot, card, start, options, number):
    first = start(slot.insert(card("exfat")).line(), *options)
    first.wait_for("Mounted")
    before = box.mounts()
    assert first.stop(number) == 0
    second = start(slot.line(), "--no-automount")
    assert (second.volume()["state"], second.volume()["fs_type"], box.mounts()) == (
        "Mounted",
        "exfat",
        before,
    )
    second.ok("volume", "unmount", "sd")
    assert box.mounts() == []


def test_sigterm_ends_a_boot_step_that_is_waiting(start):
    daemon = start("/dev/never /never ext4 ro wait\n", "--wait-timeout=600", wait=False)
    child = daemon.boot_child()
    assert daemon.stop() == 0
    wait_until(lambda: not os.path.exists(f"/proc/{child.pid}/cwd"))


def test_sighup_rereads_the_volumes_and_a_broken_table_keeps_the_old(box, card, start):
    kept, dropped, added = (box.slot().insert(card()) for _ in range(3))
    daemon = start(kept.line("kept") + dropped.line("dropped"))
    daemon.settle()
    before = box.mount("/mnt/kept")

    def reload(table, event):
        box.table(table)
        daemon.process.send_signal(signal.SIGHUP)
        daemon.wait_for_log(event)
        daemon.settle()
        return {volume["label"]: volume["state"] for volume in daemon.status()["volumes"]}

    assert reload(added.line("added") + "broken\n", "reload_failed") == dict.fromkeys(
        ["kept", "dropped"], "Mounted"
    )
    table = kept.line("kept", place="/mnt/moved") + added.line("added")
    assert reload(table, "reloaded") == dict.fromkeys(["kept", "added"], "Mounted")
    assert (box.mount("/mnt/kept"), box.mount("/mnt/dropped")) == (before, None)
    daemon.ok("volume", "unmount", "kept")
    daemon.ok("volume", "mount", "kept")
    assert box.mount("/mnt/moved")


def test_a_hook_gets_the_facts_and_a_slow_one_blocks_nothing(box, slot, card, start):
    gate = box.write("gate", "")
    script = f"env >{box.path}/$$; mv {box.path}/$$ {box.path}/$VOLD_STATE.env; "
    script += f"while [ -e {gate} ]; do sleep 0.1; done"
    daemon = start(slot.line(), "--hook", box.shim("hook", script))
    slot.insert(card(label="a b; rm"))
    wait_until((box.path / "Mounted.env").exists)
    facts = set((box.path / "Mounted.env").read_text().splitlines())
    assert {"VOLD_LABEL=sd", "VOLD_PREVIOUS_STATE=Checking", "VOLD_FS_LABEL=a b; rm"} <= facts
    assert {f"VOLD_MOUNT_POINT={box.root}/mnt/sd", "VOLD_FS_TYPE=ext4", "VOLD_READ_ONLY=0"} <= facts
    daemon.ok("volume", "unmount", "sd")
    assert daemon.stop() == 0
    gate.unlink()


def test_the_shipped_hook_copies_the_photos_then_ejects(box, slot, card, start):
    slot.insert(card("vfat", files={"DCIM/100CANON/IMG_1.JPG": "picture"}))
    daemon = start(
        slot.line(), "--hook", PROJECT / "etc/copy-photos", env={"PHOTOS": f"{box.path}/photos"}
    )
    assert "200 0 " in daemon.wait_for_log("hook_done")[0]["output"]
    (copy,) = box.path.glob("photos/*/DCIM/100CANON/IMG_1.JPG")
    assert (copy.read_text(), daemon.volume()["state"], box.mounts()) == ("picture", "Idle", [])


def test_as_pid_1_it_reaps_orphans_and_honours_sigterm(box, slot, card, start):
    hook = box.shim("hook", f"(sleep 0.01; touch {box.path}/$VOLD_STATE) >/dev/null 2>&1 &")
    wrapper = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc"]
    daemon = start(slot.insert(card()).line(), "--hook", hook, wrapper=wrapper)
    (init,) = psutil.Process(daemon.process.pid).children()
    wait_until((box.path / "Mounted").exists)
    wait_until(lambda: len(init.children()) == 1, "the orphans to be reaped")
    init.terminate()
    assert daemon.process.wait(PATIENCE) == 0
    assert daemon.logged("volume_state")[-1]["new"] == "Idle"


@pytest.fixture
def service(box):
    settings = {
        "VOLD_SOCKET": f"{box.path}/vold.sock",
        "VOLD_LOG": f"{box.path}/log",
        "VOLD_OPTIONS": f"--root {box.root} --fstab {box.path}/fstab --images {box.images}",
    }
    syscalls.mount("none", "/etc/default", "tmpfs")

    def act(action, wrapper=()):
        return run(
            *wrapper, PROJECT / "init/vold-py", action, env=os.environ | settings, check=False
        ).returncode

    box.callback(act, "stop")
    return act


def test_the_init_script_follows_lsb_and_restart_keeps_mounts(box, slot, card, service):
    box.table(slot.insert(card()).line())
    assert [service(action) for action in ("status", "reload", "stop", "dance")] == [3, 7, 0, 2]
    assert service("start") == 0
    assert vold_py("status", "--socket", box.path / "vold.sock").returncode == 0
    before = wait_until(lambda: box.mount("/mnt/sd"))
    first = (box.path / "vold.pid").read_text()
    assert [service(action) for action in ("start", "status", "reload", "restart")] == [0] * 4
    assert (box.mount("/mnt/sd"), (box.path / "vold.pid").read_text() != first) == (before, True)
    assert [service("stop"), service("status"), box.mounts()] == [0, 3, []]


def test_the_init_script_fails_if_the_boot_step_or_the_start_does(box, service):
    assert [service("start"), service("status")] == [1, 3]
    box.table("/dev/absent /a ext4 ro defaults\n")
    assert [service("start"), service("status")] == [1, 0]


def test_the_init_script_never_signals_a_stranger(box, service):
    stranger = box.spawn("sleep", "600")
    box.write("vold.pid", str(stranger.pid))
    assert [service("status"), service("stop"), stranger.poll()] == [1, 0, None]


def test_the_init_script_never_says_stopped_while_the_socket_answers(box, service, start):
    daemon = start(TABLE)
    assert [service(action) for action in ("stop", "status", "start", "reload")] == [1, 0, 1, 0]
    assert service("status", box.as_nobody()) == 4
    daemon.stop()
    assert [service("stop"), service("status")] == [0, 3]


def test_the_init_scripts_reload_fails_with_a_broken_table_and_its_log_rotates(box, service):
    box.table(TABLE)
    assert service("start") == 0
    rules = (
        (PROJECT / "init/logrotate").read_text().replace("/var/log/vold-py.log", f"{box.path}/log")
    )
    run("logrotate", "--force", "--state=/dev/null", box.write("rules", rules))
    box.table("broken\n")
    assert [service("reload"), service("status")] == [1, 0]
    assert ["reload_failed" in (box.path / n).read_text() for n in ("log", "log.1")] == [
        True,
        False,
    ]

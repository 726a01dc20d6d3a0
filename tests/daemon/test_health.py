"""A daemon that is not well says so, to whoever asks and in its log."""

import json
import os
import socket
import subprocess

import pytest

from tests.harness import images
from tests.harness.machine import PATIENCE, VOLD_PY, vold_py, wait_until
from vold_py.kernel import syscalls
from vold_py.kernel.flags import MS_SHARED

TABLE = "/devices/none auto auto defaults voldmanaged=sd:auto\n"


def check(daemon):
    done = vold_py("status", "--check", "--socket", daemon.socket)
    return done.returncode, done.stdout


@pytest.fixture
def manager(box):
    """systemd's side of $NOTIFY_SOCKET: `manager(text)` is the next status line that holds it."""
    listener = box.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    listener.bind(f"{box.path}/notify")
    listener.settimeout(PATIENCE)

    def status_with(text):
        while text not in (message := listener.recv(4096).decode()):
            pass
        return message

    status_with.env = {"NOTIFY_SOCKET": f"{box.path}/notify"}
    return status_with


def test_a_failed_reload_shows_everywhere_until_one_succeeds(box, slot, card, start, manager):
    daemon = start(slot.insert(card()).line(), env=manager.env)
    assert (manager("/mnt/sd"), check(daemon)) == ("STATUS=mounted: /mnt/sd", (0, ""))
    table = box.table(slot.line() + "broken\n")
    reload = ["daemon", "--reload", "--fstab", table, "--socket", daemon.socket]
    failed = vold_py(*reload)
    assert (failed.returncode, f"{table}:2" in failed.stderr) == (1, True)
    assert daemon.vdc("reload").returncode == 1
    assert manager("reload failed").endswith("mounted: /mnt/sd")
    assert [each["subject"] for each in daemon.status()["problems"]] == ["reload"]
    shown = vold_py("status", "--socket", daemon.socket)
    assert (shown.returncode, check(daemon)[0]) == (0, 1)
    assert f"error: the last reload failed: {table}:2" in shown.stdout
    box.table(slot.line())
    assert (vold_py(*reload).returncode, check(daemon)) == (0, (0, ""))
    assert manager("STATUS=mounted") == "STATUS=mounted: /mnt/sd"
    daemon.stop()
    assert vold_py(*reload).returncode == 4


def test_a_failed_boot_step_shows_until_it_is_made_good(box, start, manager):
    daemon = start("/dev/a /a ext4 ro defaults\n", "--images", box.images, env=manager.env)
    status, text = check(daemon)
    assert (status, text.startswith("error: the boot step failed: "), "/a" in text) == (
        1,
        True,
        True,
    )
    assert manager("STATUS=").startswith("STATUS=the boot step failed")
    images.make(box.images / "a.img", "ext4")
    daemon.ok("storage", "mountall")
    assert (check(daemon), manager("STATUS=no")) == ((0, ""), "STATUS=no card is mounted")


@pytest.mark.parametrize(
    ("wrapper", "reason"),
    [
        ("setpriv --bounding-set=-sys_admin", "no CAP_SYS_ADMIN"),
        ("unshare --user --map-root-user", "user namespace"),
    ],
)
def test_a_daemon_that_cannot_mount_says_so(start, wrapper, reason):
    daemon = start(TABLE, wrapper=wrapper.split())
    status, text = check(daemon)
    assert (status, reason in text, "--privileged" in text) == (1, True, True)
    assert reason in daemon.logged("cannot_mount")[0]["message"]


def test_in_a_container_a_folder_that_is_not_shared_is_a_warning(box, start):
    daemon = start(TABLE, env={"container": "podman"})
    status, text = check(daemon)
    assert (status, text.startswith(f"warning: {box.root}/mnt is not shared")) == (0, True)
    assert "rshared" in daemon.logged("not_shared")[0]["message"]
    syscalls.mount(None, str(box.path), flags=MS_SHARED)
    daemon.ok("reload")
    assert check(daemon) == (0, "")


def test_the_journal_gets_readable_lines_with_their_priority(box, slot, card):
    def daemon(table):
        log = box.path / "journal"
        with open(log, "w") as stream:
            place = os.fstat(stream.fileno())
            env = os.environ | {"JOURNAL_STREAM": f"{place.st_dev}:{place.st_ino}"}
            where = ["--root", box.root, "--socket", box.path / "sock", "--fstab", table]
            return box.spawn(VOLD_PY, "daemon", *where, stderr=stream, env=env), log

    process, log = daemon(box.path / "absent")
    assert (process.wait(PATIENCE), log.read_text()[:12]) == (1, "<3>vold-py: ")
    process, log = daemon(box.table(slot.insert(card(label="MY\n<0>DAY")).line() + "broken\n"))
    wait_until(lambda: "new=Mounted" in log.read_text())
    process.terminate()
    process.wait(PATIENCE)
    lines = log.read_text().splitlines()
    assert {line[:3] for line in lines} == {"<3>", "<6>"}
    assert any(line.startswith("<6>mounted ") and r"'MY\n<0>DAY'" in line for line in lines)
    assert "<6>volume_state volume=sd old=Checking new=Mounted" in lines
    assert f"<3>table_diagnostic at={box.path}/fstab:2 message='" in log.read_text()


def test_a_journal_that_is_only_inherited_changes_nothing(start):
    assert start(TABLE, env={"JOURNAL_STREAM": "1:1"}).logged("starting")


def test_the_log_file_can_be_rotated_with_no_signal(box, start):
    log = box.path / "log"
    daemon = start(TABLE, "--log-file", log, wait=False, stdout=subprocess.DEVNULL)
    wait_until(lambda: log.exists() and '"ready"' in log.read_text())
    for number, replaced in enumerate((False, True)):
        old = log.rename(box.path / f"log.{number}")
        before = old.read_text()
        if replaced:
            log.touch()
        daemon.ok("reload")
        events = [json.loads(line)["event"] for line in log.read_text().splitlines()]
        assert (events, old.read_text()) == (["reloaded"], before)

import json
import os
import random
import stat
import subprocess

import pytest

from tests.harness import images
from tests.harness.machine import PATIENCE, VDC, run, vold_py
from vold_py.control.server import MAX_CLIENTS

TABLE = "/devices/none auto auto defaults voldmanaged=sd:auto\n"
LISTING = ["110 sd /mnt/sd 0", "200 Volumes listed."]


@pytest.fixture
def daemon(start):
    return start(TABLE, "--group=4242")


def test_each_request_gets_exactly_one_final_reply(daemon):
    wanted = {
        "volume": "500 9 Missing Argument",
        "volume dance": "500 9 Unknown volume cmd",
        "volume mount": "500 9 Usage: volume mount <path>",
        "volume unmount sd gently": "500 9 Usage: volume unmount <path> [force|force_and_revert]",
        "volume mount nowhere": "406 9 volume operation failed (No such file or directory)",
        "volume mount /mnt/sd/": "401 9 volume operation failed (No such device)",
        "volume unmount sd force": "401 9 ",
        "volume format sd wipe": "401 9 ",
        "volume debug on": "200 9 volume operation succeeded",
        "volume share sd ums": "400 9 ",
        "share status ums": "210 9 Share unavailable",
        "asec list": "200 9 asec operation succeeded",
        "obb list": "200 9 obb operation succeeded",
        "storage users": "500 9 Missing Argument: user <mountpoint>",
        "storage users /nowhere": "200 9 Storage user list complete",
        "storage mountall": "200 9 Mountall ran successfully",
        "fstrim dotrim": "200 9 0",
        "fstrim dotrim now": "500 9 Usage: fstrim dotrim",
        "cryptfs cryptocomplete": "200 9 1",
        "cryptfs checkpw": "500 9 Usage: cryptfs checkpw <passwd>",
        "cryptfs getpwtype": "406 9 ",
        "cryptfs getpw": "200 9 -1",
        "cryptfs pfe": "500 9 Unknown cryptfs cmd",
        "dump": "200 9 dump complete",
        "getprop vold.debug": "200 9 1",
        "getprop unset": "406 9 ",
        "setprop ro.a 1": "200 9 ",
        "setprop ro.a 2": "400 9 ",
        "setprop a..b 1": "400 9 ",
        "hello": "500 9 Command not recognized",
    }
    wire = daemon.wire()
    for request, reply in wanted.items():
        assert wire.ask(f"9 {request}")[-1].startswith(reply), request
    assert wire.ask("volume list") == LISTING
    assert daemon.logged("command"), "`volume debug on` turns the debug log on"


def test_mountall_mounts_what_has_come_since_and_admits_what_has_not(box, start):
    daemon = start("/dev/a /a ext4 rw check\n", "--images", box.images)
    assert daemon.ask("storage", "mountall")[0] == 400
    images.make(box.images / "a.img", "ext4")
    daemon.ok("storage", "mountall")
    images.make(box.images / "b.img", "ext4")
    box.table("/dev/a /a ext4 rw check\n/dev/b /b ext4 ro wait\n")
    daemon.ok("storage", "mountall")
    assert [mount["mount_point"] for mount in daemon.status()["mounts"]] == ["/a", "/b"]


def test_socat_works_with_newlines(daemon):
    done = run("socat", "-t60", "-", f"UNIX-CONNECT:{daemon.socket}", input="volume list\r\n")
    assert done.stdout.splitlines() == LISTING


def test_split_joined_oversize_and_junk_requests_do_no_harm(daemon):
    wire = daemon.wire()
    for byte in b"volume list\0":
        wire.send(bytes([byte]))
    assert wire.until("200") == LISTING
    wire.send(b"1 getprop -\0002 " + b"x" * 3000000 + b" setprop tail ran\0003 getprop tail\0")
    assert [wire.read()[:5] for _ in range(3)] == ["406 1", "500 2", "406 3"]
    junk = random.Random(1).randbytes(20000) + b"\0"
    wire.send(junk)
    assert {wire.read()[:3] for _ in range(junk.count(0))} == {"500"}
    assert wire.ask("volume list") == LISTING


def test_a_client_that_never_reads_holds_up_nobody_and_is_dropped(daemon):
    deaf, busy = daemon.wire(), daemon.wire()
    deaf.send(b"dump\0" * 2000)
    while not daemon.logged("client_dropped"):
        assert len(busy.heard) < 20000
        for _ in range(100):
            busy.ask(f"setprop vold.encrypt_progress {'9' * 2000}")
    assert daemon.wire().ask("volume list") == LISTING


def test_two_hundred_clients_are_served_at_once(daemon):
    wires = [daemon.wire() for _ in range(200)]
    for wire in wires:
        wire.send(b"volume list\0")
    assert [wire.until("200") for wire in wires] == [LISTING] * 200


def test_a_client_past_the_limit_is_told_so(daemon):
    wires = [daemon.monitor() for _ in range(MAX_CLIENTS)]
    assert daemon.wire().read() == "400 Too many clients"
    assert wires[0].ask("volume list") == LISTING


def test_only_root_and_the_group_may_change_anything(box, daemon):
    status = daemon.socket.stat()
    assert (stat.S_IMODE(status.st_mode), status.st_uid, status.st_gid) == (0o660, 0, 4242)

    def attempt(groups, *words):
        return run(*box.as_nobody(*groups), VDC, "--socket", daemon.socket, *words, check=False)

    assert attempt([], "volume", "list").returncode == 4
    assert attempt([1, 4242], "setprop", "a", "member").returncode == 0
    daemon.socket.chmod(0o666)
    assert attempt([], "volume", "list").returncode == 0
    for words in ("setprop a b", "volume format sd", "storage mountall", "cryptfs restart", "dump"):
        assert attempt([], *words.split()).stdout.startswith("502 ")
    assert daemon.ok("getprop", "a") == "member"


def test_vdc_exits_by_the_class_of_the_reply(box, daemon):
    requests = (["volume", "list"], ["volume", "mount", "sd"], ["nonsense"], [], ["--bogus", "x"])
    assert [daemon.vdc(*words).returncode for words in requests] == [0, 1, 2, 64, 64]
    assert daemon.vdc("volume", "list").stdout == "110 0 sd /mnt/sd 0\n200 0 Volumes listed.\n"
    daemon.vdc("setprop", "text", 'a "b" \\')
    assert daemon.properties["text"] == 'a "b" \\'
    env = os.environ | {"VOLD_SOCKET": f"{box.path}/none"}
    assert (
        run(VDC, "dump", env=env, check=False).returncode
        == vold_py("status", env=env).returncode
        == 4
    )


def test_vdc_waits_for_the_daemon_and_monitors_it(box, slot, card, start):
    monitor = box.spawn(
        VDC, "--socket", box.path / "vold.sock", "--wait", "monitor", stdout=subprocess.PIPE
    )
    daemon = start(slot.line(), "--no-automount")
    assert monitor.stdout.readline() == b"[Connected to Vold]\n"
    slot.insert(card())
    assert [monitor.stdout.readline()[:3] for _ in range(2)] == [b"605", b"630"]
    daemon.stop()
    assert monitor.wait(PATIENCE) == 0


def test_status_shows_volumes_mounts_and_properties(box, slot, card, start):
    images.make(box.images / "a.img", "ext4")
    table = "/dev/a /a ext4 ro wait\n" + slot.insert(card(label="HOLIDAY")).line()
    daemon = start(table, "--images", box.images, "--prop=vold.debug.default_primary=1")
    daemon.wait_for("Mounted")
    status = json.loads(vold_py("status", "--socket", daemon.socket, "--json").stdout)
    wanted = {
        "state": "Mounted",
        "fs_type": "ext4",
        "read_only": False,
        "error": None,
        "primary": True,
    }
    assert wanted.items() <= status["volumes"][0].items()
    assert (status["mounts"][0]["read_only"], status["properties"]["ro.crypto.state"]) == (
        True,
        "unencrypted",
    )
    header, row = vold_py("status", "--socket", daemon.socket).stdout.splitlines()[:2]
    assert row[header.index("NAME") :] == "HOLIDAY"
    assert row[header.index("FREE") :].split()[0].endswith("M")


def test_a_wait_gets_its_final_reply_when_the_daemon_stops(slot, start):
    daemon = start(slot.line())
    wire = daemon.monitor()
    wire.send(b"7 volume wait sd\0")
    daemon.ok("volume", "list")
    daemon.stop()
    assert wire.read() == "405 7 The daemon is stopping"

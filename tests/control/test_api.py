"""`vold_py.Client` and `vold-py events`."""

import json
import socket
from pathlib import Path

import psutil
import pytest

from tests.harness import images
from tests.harness.machine import PATIENCE, VOLD_PY, vold_py, wait_until
from vold_py.control.api import Client, CommandError


def test_a_client_follows_a_card_and_outlives_the_daemon(box, slot, card, start):
    daemon = start(slot.line())
    client = Client(daemon.socket)
    with client.events() as events:
        slot.insert(card(label='a\n"b"'))
        seen = [next(events) for _ in range(3)]
        changes = [f"{each.previous_state}>{each.volume.state}" for each in seen]
        assert changes == ["NoMedia>Idle", "Idle>Checking", "Checking>Mounted"]
        (volume,) = client.volumes()
        assert (volume, volume.fs_label) == (seen[-1].volume, 'a\n"b"')
        assert (volume.path, volume.read_only) == (f"{box.root}/mnt/sd", False)
        client.unmount("sd", force=True)
        assert box.mount("/mnt/sd") is None
        daemon.stop()
        assert [each.volume.state for each in events] == ["Unmounting", "Idle"]
    with pytest.raises(FileNotFoundError, match=r"vold\.sock"):
        client.status()
    start(slot.line(), "--no-automount")
    client.mount(Path("/mnt/sd"))
    assert client.command("volume", "list") == ("Volumes listed.", ["sd /mnt/sd 4"])


def test_a_refusal_is_raised_and_no_word_can_start_a_second_command(slot, start):
    client = Client(start(slot.line()).socket)
    with pytest.raises(CommandError, match="No such device") as refusal:
        client.mount("sd")
    assert refusal.value.code == 401
    with pytest.raises(ValueError, match="NUL"):
        client.mount("sd\0setprop a 1")
    assert "a" not in client.status()["properties"]


def test_events_prints_a_line_for_each_change_and_no_other_client_gets_them(box, slot, start):
    assert vold_py("events", "--socket", box.path / "vold.sock").returncode == 4
    daemon = start(slot.line(), "--no-automount")
    monitor = daemon.monitor()
    slot.insert(images.blank(box.path / "blank.img", 8))
    daemon.wait_for("Idle")
    output = box.path / "events"
    with open(output, "w") as file:
        events = box.spawn(VOLD_PY, "events", "--socket", daemon.socket, stdout=file)
    wait_until(lambda: daemon.ask("volume", "mount", "sd") and "Idle" in output.read_text())
    assert "690" not in {message[:3] for message in monitor.so_far()}
    daemon.stop()
    assert events.wait(PATIENCE) == 0
    last = json.loads(output.read_text().splitlines()[-1])
    assert (last["label"], last["previous_state"], last["state"]) == ("sd", "Checking", "Idle")
    assert last["error"] == daemon.logged("mount_failed")[-1]["error"]


def test_a_wait_ends_with_the_mount_and_one_that_is_given_up_holds_nothing(box, slot, card, start):
    daemon = start(slot.line())
    client, process = Client(daemon.socket), psutil.Process(daemon.process.pid)
    before = process.num_fds()
    with pytest.raises(CommandError):
        client.wait("sd", timeout=0.01)
    quitter, like_socat = daemon.wire(), daemon.wire()
    for wire in (quitter, like_socat):
        wire.ask("getprop -")
    wait_until(lambda: process.num_fds() == before + 2)
    quitter.send(b"volume wait sd\0")
    wait_until(lambda: process.num_fds() > before + 2)
    quitter.socket.close()
    wait_until(lambda: process.num_fds() == before + 1, "the wait to be dropped")
    like_socat.send(b"volume wait sd\0")
    like_socat.socket.shutdown(socket.SHUT_WR)
    slot.insert(card())
    client.wait("sd")
    assert box.mount("/mnt/sd")
    assert like_socat.until(lambda message: message[0] in "245")[-1].startswith("200 ")
    client.eject("sd")
    assert box.mount("/mnt/sd") is None

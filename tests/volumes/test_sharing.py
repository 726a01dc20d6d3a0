"""USB sharing. In the guest, dummy_hcd is both ends of the cable."""

import os
from pathlib import Path

import pytest

from tests.harness import images
from tests.harness.daemon import codes
from tests.harness.hotplug import USB_PATTERN, Stick, shared_directory
from tests.harness.machine import digest, need, run, wait_until
from vold_py.control.cable import Cable
from vold_py.devices import gadget, sysfs
from vold_py.kernel import syscalls


@pytest.fixture
def cable(box):
    run("modprobe", "dummy_hcd")
    Path("/sys/module/usb_storage/parameters/delay_use").write_text("0")
    box.callback(run, "modprobe", "-r", "dummy_hcd")
    box.callback(lambda: gadget.withdraw(gadget.exported(), force=True))


def on_the_host(count=1):
    """The disks that the far end of the cable sees."""

    def found():
        disks = [each for each in sysfs.disks("sd") if "dummy_hcd" in each.devpath and each.size]
        ready = [each for each in disks if os.path.exists(f"/dev/{each.name}")]
        return len(ready) == count and [ready]

    return wait_until(found, f"{count} disks on the USB host")[0]


def test_without_a_gadget_each_command_has_androids_reply(box, slot, card, start):
    need(not gadget.controllers(), "a machine without a USB device controller")
    daemon = start(slot.insert(card()).line(), "--no-automount")
    daemon.wait_for("Idle")
    heard = daemon.monitor()
    wanted = {
        "volume share sd ums": (400, "no USB device controller"),
        "volume share sd mtp": (400, "(Function not implemented)"),
        "volume share sd": (500, "Usage: volume share <path> <method>"),
        "volume unshare sd ums": (400, "(Invalid argument)"),
        "volume shared sd ums": (212, "Share disabled"),
        "volume shared nowhere ums": (400, "Failed to determine share enable state"),
        "share status ums": (210, "Share unavailable"),
        "share status mtp": (400, "Failed to determine share availability"),
        "share": (500, "Missing Argument"),
        "share all": (500, "Unknown share cmd"),
    }
    for request, (code, text) in wanted.items():
        answer = daemon.ask(*request.split())
        assert answer[0] == code and text in answer[1], (request, answer)
    assert heard.so_far() == []


def test_620_follows_the_cable_and_not_our_own_gadgets_end(tmp_path, monkeypatch):
    """dummy_hcd never reports that its host has left, so files stand in for a controller."""
    controller, heard = tmp_path / "musb", []
    (controller / "device/gadget.0/lun0").mkdir(parents=True)
    monkeypatch.setattr(gadget, "CONTROLLERS", str(tmp_path))
    monkeypatch.setattr(gadget, "_CONFIGFS", str(tmp_path / "absent"))
    watcher = Cable(heard.append)
    for function, state, said in [
        ("storage", "not attached", []),
        ("storage", "configured", ["available"]),
        ("storage", "default", []),  # The host resets the port.
        ("storage", "not attached", ["unavailable"]),
        ("storage", "configured", ["available"]),
        ("", "not attached", []),
    ]:
        (controller / "function").write_text(function)
        (controller / "state").write_text(state)
        heard.clear()
        watcher.look()
        assert heard == [(620, f"Share method ums now {word}") for word in said], state


@pytest.mark.guest
def test_what_the_host_writes_comes_back_checked_and_is_never_mounted_meanwhile(
    box, slot, card, start, cable
):
    image = images.disk(box.path / "card.img", {1: ("c", card("vfat", mib=2))})
    box.shim("fsck.vfat", f'touch {box.path}/checked; exec $real "$@"')
    daemon = start(slot.insert(image).line(), "--check=never")
    daemon.wait_for("Mounted")
    assert daemon.ask("volume", "share", "sd", "ums")[0] == 405
    assert daemon.ok("share", "status", "ums") == "Share available"
    daemon.ok("volume", "unmount", "sd")
    heard = daemon.monitor()
    daemon.ok("volume", "share", "sd", "ums")
    change, plugged = heard.until("620")
    assert change.endswith("from 1 (Idle-Unmounted) to 7 (Shared-Unmounted)")
    assert plugged == "620 Share method ums now available"

    daemon.kill()
    daemon = start(slot.line(), "--check=never")
    daemon.ok("volume", "rescan")
    assert daemon.ok("volume", "shared", "sd", "ums") == "Share enabled"
    for word in ("mount", "format"):
        assert daemon.ask("volume", word, "sd")[0] == 405
    assert box.mounts() == []

    (far,) = on_the_host()
    place = box.path / "host"
    place.mkdir()
    partition = wait_until(far.partitions)[0]
    wait_until(lambda: not run("mount", f"/dev/{partition.name}", place, check=False).returncode)
    (place / "from the host.txt").write_text("over the cable")
    code, text = daemon.ask("volume", "unshare", "sd", "ums")
    assert code == 405 and "still using it" in text and daemon.volume()["state"] == "Shared"
    syscalls.umount2(str(place))
    heard = daemon.monitor()
    daemon.ok("volume", "unshare", "sd", "ums")
    assert codes(heard.so_far()) == ["7>1"] and not (box.path / "checked").exists()
    daemon.stop()
    daemon = start(slot.line(), "--check=never", "--no-automount")
    daemon.wait_for("Idle")
    daemon.ok("volume", "mount", "sd")
    assert (box.root / "mnt/sd/from the host.txt").read_text() == "over the cable"
    assert (box.path / "checked").exists()
    (box.path / "checked").unlink()
    for word in ("unmount", "mount"):
        daemon.ok("volume", word, "sd")
    assert not (box.path / "checked").exists()
    assert not any(map(gadget.is_bound, gadget.controllers()))


@pytest.mark.guest
@pytest.mark.long
def test_two_cards_share_one_gadget_and_a_pull_takes_its_own_away(box, slot, card, start, cable):
    parts = {1: ("83", card(mib=2)), 2: ("83", card(mib=2))}
    stick = box.enter_context(Stick(images.disk(shared_directory() / "stick.img", parts)))
    fixed = images.disk(box.path / "fixed.img", {1: ("83", 1), 2: ("83", card(mib=3))})
    before = digest(fixed)
    table = f"{USB_PATTERN} auto auto defaults voldmanaged=usb:all\n"
    daemon = start(table + slot.insert(fixed).line(partition=2, options="ro"), "--no-automount")
    daemon.wait_for("Idle", "usb-p2")
    daemon.ok("volume", "mount", "usb-p2")
    assert daemon.ask("volume", "share", "usb", "ums")[0] == 405
    daemon.ok("volume", "unmount", "usb-p2")
    daemon.ok("volume", "share", "sd", "ums")
    (far,) = on_the_host()
    assert (far.size, far.read("ro")) == (3 << 20, "1")
    daemon.ok("volume", "share", "usb", "ums")
    assert {each["state"] for each in daemon.status()["volumes"]} == {"Shared"}
    assert stick.disk in gadget.exported()

    heard = daemon.monitor()
    stick.pull()
    messages = [each for each in heard.until("usb /mnt/usb disk removed") if " usb " in each]
    assert codes(messages) == ["632", "7>1", "631"]
    assert [unit.device for unit in gadget.units() if unit.file] == slot.device.partitions()[1:]

    daemon.ok("volume", "unshare", "sd", "ums", "force")
    assert gadget.units() == [] and digest(fixed) == before

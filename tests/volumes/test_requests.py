"""Naming a volume, waiting for it, ejecting it, and `umount` by hand."""

import os

import pytest

from tests.harness import images
from tests.harness.machine import run, wait_until
from vold_py.kernel import block


def send(daemon, request):
    """Returns once the daemon has the request in hand, with a function that reads its reply."""
    wire = daemon.wire()
    wire.send(f"getprop -\0{request}\0".encode())
    wire.until(lambda message: message[0] != "6")
    daemon.status()
    return lambda: wire.until(lambda message: message[0] in "245")[-1]


@pytest.fixture
def two_partitions(box, card):
    parts = {n: ("L", card(label=name, mib=4)) for n, name in ((1, "One"), (2, "Two 2"))}
    return images.disk(box.path / "disk.img", parts)


def test_a_volume_is_named_by_its_device_its_label_or_its_uuid(box, slot, two_partitions, start):
    daemon = start(slot.insert(two_partitions).line(partition="all"))
    daemon.settle()
    volume = daemon.volume("sd-p2")
    (box.path / "link").symlink_to(f"{slot.node}p2")
    names = [f"{slot.node}p2", f"{slot.device.name}p2", volume["device"], box.path / "link"]
    for name in (*names, "Two 2", "two 2", volume["fs_uuid"]):
        for verb, state in (("unmount", "Idle"), ("mount", "Mounted")):
            daemon.ok("volume", verb, name)
            assert [each["state"] for each in daemon.status()["volumes"]] == ["Mounted", state]
    code, text = daemon.ask("volume", "unmount", slot.node)
    assert (code, "could be sd or sd-p2" in text) == (400, True)
    for name in ("Three", "/dev/null", "", "..", "x" * 300):
        assert daemon.ask("volume", "unmount", name)[0] == 406


def test_a_format_by_name_erases_that_partition_and_no_other(box, slot, two_partitions, start):
    daemon = start(slot.insert(two_partitions).line(), "--no-automount")
    first = two_partitions.read_bytes()[: 6 << 20]
    daemon.ok("volume", "format", "Two 2", "vfat")
    assert two_partitions.read_bytes().startswith(first)
    daemon.ok("volume", "mount", f"{slot.node}p2")
    assert daemon.volume()["fs_type"] == "vfat"
    assert daemon.ask("volume", "unmount", f"{slot.node}p1")[0] == 406


def test_a_label_that_two_cards_have_names_neither(box, card, start):
    slots = [box.slot().insert(card(label="SAME", mib=4)) for _ in range(2)]
    daemon = start("".join(slot.line() for slot in slots), "--no-automount")
    code, text = daemon.ask("volume", "format", "SAME")
    assert (code, "could be" in text, daemon.logged("formatted")) == (400, True, [])


def test_wait_ends_with_the_state_a_failed_mount_or_the_time(box, slot, card, start):
    daemon = start(slot.line())
    assert daemon.ask("volume", "wait", "sd", "NoMedia", "0")[0] == 200
    code, text = daemon.ask("volume", "wait", "sd", "0.05")
    assert (code, "not Mounted within 0.05 s" in text) == (400, True)
    for words in (["Asleep"], ["Mounted", "-1"], ["Mounted", "nan"], ["1", "2"]):
        assert daemon.ask("volume", "wait", "sd", *words)[0] == 500
    replies = [send(daemon, f"volume wait {words}") for words in ("sd", "MUSIC", "sd checking 600")]
    slot.insert(card(label="MUSIC", mib=4))
    assert [reply()[:3] for reply in replies] == ["200"] * 3
    assert box.mount("/mnt/sd")
    reply = send(daemon, "volume wait MUSIC NoMedia")
    slot.pull()
    assert (reply()[:3], box.mount("/mnt/sd")) == ("200", None)
    daemon.wait_for("NoMedia")
    reply = send(daemon, "volume wait /mnt/sd")
    slot.insert(images.blank(box.path / "blank.img", 4))
    assert reply().startswith("402") and daemon.ask("volume", "wait", "sd")[0] == 402


def test_eject_unmounts_every_volume_of_the_disk_or_names_the_holder(
    box, slot, two_partitions, start
):
    daemon = start(slot.line(partition="all"))
    assert daemon.ask("volume", "eject", "sd")[0] == 401
    slot.insert(two_partitions)
    daemon.settle()
    holder = box.spawn("sleep", "600", cwd=box.root / "mnt/sd-p2")
    code, text = daemon.ask("volume", "eject", "One")
    assert (code, "sd-p2" in text, f"(pid {holder.pid})" in text) == (405, True, True)
    assert "can be removed" in daemon.ok("volume", "eject", slot.node, "force")
    slot.announce("change")
    daemon.settle()
    assert (box.mounts(), block.is_claimed(slot.node)) == ([], False)


def test_repair_refuses_a_writable_volume_and_leaves_an_idle_one_idle(box, slot, card, start):
    daemon = start(slot.insert(card(mib=4)).line())
    daemon.wait_for("Mounted")
    assert daemon.ask("volume", "repair", "sd")[0] == 405
    daemon.ok("volume", "unmount", "sd")
    assert "needed no repair" in daemon.ok("volume", "repair", "sd")
    images.debugfs(slot.node, "ssv state 0")
    heard = [line for line in daemon.wire().ask("volume repair sd") if line[0] != "6"]
    volume = daemon.volume()
    assert (volume["state"], heard[-1][:3]) == ("Idle", "200")
    assert [line[4:] for line in heard[:-1]] == volume["repairs"] != []
    assert daemon.logged("repaired")[-1]["changes"] == volume["repairs"]


def test_repair_makes_a_read_only_card_writable(box, slot, card, start):
    image = card(mib=4, files={"file": "kept"})
    images.debugfs(image, "sif file links_count 5")
    daemon = start(slot.insert(image).line(), "--repair=never")
    volume = daemon.wait_for("Mounted")
    assert (volume["read_only"], "`vdc volume repair sd`" in volume["warnings"][0]) == (True, True)
    daemon.ok("volume", "repair", "sd")
    volume = daemon.volume()
    assert (volume["state"], volume["read_only"], bool(volume["repairs"])) == (
        "Mounted",
        False,
        True,
    )
    assert os.stat(box.root / "mnt/sd/file").st_nlink == 1


@pytest.mark.parametrize("more", ["", ",asfound"])
def test_umount_by_device_unmounts_the_card(box, slot, card, start, more):
    daemon = start(slot.line(more=more))
    for fs_type in ("ext4", "exfat", "ntfs", "btrfs"):
        slot.insert(images.disk(box.path / f"{fs_type}.img", {1: ("L", card(fs_type))}))
        daemon.wait_for("Mounted")
        run("umount", f"{slot.node}p1")
        daemon.wait_for("Idle")
        assert box.mounts() == []
        wait_until(lambda: not block.is_claimed(slot.node), "the card to be released")
        slot.eject()
        daemon.wait_for("NoMedia")


def test_a_held_card_that_loses_its_bind_gets_it_back(box, slot, card, start):
    daemon = start(slot.insert(card(mib=4)).line())
    daemon.wait_for("Mounted")
    holder = box.spawn("sleep", "600", cwd=box.root / "mnt/sd")
    run("umount", slot.node)
    assert f"(pid {holder.pid})" in daemon.wait_for_log("unmount_failed")[0]["error"]
    daemon.wait_for("Mounted")
    assert box.mount("/mnt/secure/asec") and len(daemon.logged("unmount_failed")) == 1


@pytest.mark.parametrize("fs_type", ["xfs", "btrfs"])
def test_a_linux_card_is_held_adopted_unmounted_and_pulled(box, slot, card, start, fs_type):
    image, top = card(fs_type), box.root / "mnt/sd"
    first = start(slot.insert(image).line())
    assert first.wait_for("Mounted")["device_number"] == slot.device.read("dev")
    if fs_type == "btrfs":
        run("btrfs", "subvolume", "create", top / "sub")
    first.ok("volume", "mkdirs", "/mnt/sd/sub/dir")
    (top / "sub/dir/file").write_text("kept")
    mounts = box.mounts()
    first.kill()
    daemon = start(slot.line())
    assert (daemon.wait_for("Mounted")["fs_type"], box.mounts()) == (fs_type, mounts)
    holder = box.spawn("sleep", "600", cwd=top / "sub/dir")
    assert f"(pid {holder.pid})" in daemon.ask("volume", "unmount", "sd")[1]
    assert daemon.wire().ask("storage users /mnt/sd")[0].startswith(f"112 {holder.pid} ")
    daemon.ok("volume", "unmount", "sd", "force")
    assert (box.mounts(), block.is_claimed(slot.node)) == ([], False)
    if fs_type == "btrfs":
        daemon.ok("volume", "mount", "sd")
        run("btrfs", "subvolume", "set-default", top / "sub")
        daemon.ok("volume", "unmount", "sd")
    daemon.ok("volume", "mount", "sd")
    assert next(top.rglob("file")).read_text() == "kept"
    daemon.kill()
    daemon = start(slot.line())
    daemon.wait_for("Mounted")
    slot.pull()
    daemon.wait_for("NoMedia")
    assert box.mounts() == []

"""What a card is spared: writes that nobody asked for, and formats that would cost a table."""

import os
import shutil

import pytest

from tests.harness import images, media
from tests.harness.machine import digest, patch, run, wait_until
from vold_py.kernel import syscalls

OWNER = ["setpriv", "--reuid=1000", "--regid=1000", "--clear-groups"]


def cycle(daemon, slot, image):
    """Insert a card in place of the last, and return its volumes once they are at rest."""
    if slot.device.size:
        slot.pull()
        daemon.wait_for("NoMedia")
    slot.insert(image)
    daemon.settle()
    return daemon.status()["volumes"]


def changed_blocks(before, after):
    old, new = before.read_bytes(), after.read_bytes()
    return {at for at in range(0, len(old), 1024) if old[at : at + 1024] != new[at : at + 1024]}


def test_asfound_writes_no_more_than_a_plain_mount(box, slot, card, start):
    original = card(files={"autorun.inf": "x", "android_secure/app": "apk"}, mib=4)
    ours, plain = (shutil.copy(original, box.path / name) for name in ("ours", "plain"))
    (box.path / "host").mkdir()
    syscalls.mount(box.slot().insert(plain).node, f"{box.path}/host", "ext4")
    syscalls.umount2(f"{box.path}/host")
    daemon = start(slot.insert(ours).line(more=",asfound"))
    assert not daemon.wait_for("Mounted")["read_only"]
    daemon.ok("volume", "unmount", "sd")
    assert changed_blocks(original, ours) <= changed_blocks(original, plain)


def test_asfound_covers_a_secure_directory_without_failing_a_copy(box, slot, card, start):
    image = card(files={".android_secure/app": "apk", "photo": "x"}, mib=4)
    images.debugfs(image, "rmdir lost+found")
    daemon = start(slot.insert(image).line(more=",asfound"))
    daemon.wait_for("Mounted")
    (box.path / "copy").mkdir()
    (box.path / "copy").chmod(0o777)
    run(*OWNER, "cp", "-r", box.root / "mnt/sd", box.path / "copy")
    assert sorted(path.name for path in box.path.glob("copy/sd/**/*")) == [
        ".android_secure",
        "photo",
    ]
    assert (box.root / "mnt/secure/asec/app").read_text() == "apk"
    daemon.ok("volume", "unmount", "sd")
    assert box.mounts() == []


@pytest.mark.parametrize("partition", ["all", 2])
def test_a_hybrid_iso_is_never_written(box, slot, start, partition):
    daemon = start(slot.line(partition=partition), "--fuse-vfat=rw")
    read = 0
    for kind in media.HYBRIDS:
        image = media.hybrid_iso(box.path / f"{kind}.iso", kind)
        before = digest(image)
        for volume in cycle(daemon, slot, image):
            if volume["state"] == "Mounted":
                assert (volume["read_only"], "hybrid ISO" in volume["warnings"][0]) == (True, True)
                daemon.ok("volume", "unmount", volume["label"])
                read += 1
            for verb in ("format", "repair"):
                assert daemon.ask("volume", verb, volume["label"])[0] in (400, 402)
        assert digest(image) == before, kind
    assert read


def test_a_table_written_over_an_old_iso_is_an_ordinary_card(box, slot, card, start):
    image = media.hybrid_iso(box.path / "old.iso", "debian")
    run("sfdisk", "-q", "--wipe=never", image, input="label: dos\nstart=2048,type=83")
    media.place(image, card(mib=4), 1)
    assert b"CD001" in image.read_bytes()[32768:32776]
    assert not start(slot.insert(image).line()).wait_for("Mounted")["read_only"]


def test_gpt_flags_keep_a_partition_read_only_or_unmounted(box, slot, card, start):
    inner = card(mib=4)
    images.debugfs(inner, "ssv state 0")
    parts = {1: ("U", inner), 2: ("L", inner), 3: ("L", inner)}
    image = images.disk(box.path / "gpt.img", parts, scheme="gpt")
    before = digest(media.with_gpt_flags(image, {2: [63], 3: [60]}))
    daemon = start(slot.line(partition="all"))
    (volume,) = cycle(daemon, slot, image)
    assert (volume["partition"], volume["read_only"]) == (f"{slot.device.name}p3", True)
    assert "marks partition 3 read-only" in volume["warnings"][0]
    assert (daemon.ask("volume", "repair", "sd")[0], daemon.volume()["state"]) == (400, "Mounted")
    daemon.ok("volume", "unmount", "sd")
    assert (daemon.ask("volume", "format", "sd")[0], digest(image)) == (400, before)

    before = digest(media.with_gpt_flags(image, {2: [60, 63], 3: [63]}))
    (volume,) = cycle(daemon, slot, image)
    assert "meant to be mounted automatically" in volume["error"]
    assert daemon.ask("volume", "format", "sd")[0] == 400
    daemon.stop()
    assert start(slot.line(partition=2)).wait_for("Mounted")["read_only"]
    assert digest(image) == before


@pytest.mark.parametrize("was", ["blank", "unmounted"])
def test_an_image_copied_onto_a_card_waits_to_be_mounted(box, slot, card, start, was):
    old = images.blank(box.path / "old.img", 16)
    if was == "unmounted":
        images.disk(old, {2: ("L", card(mib=8))}, mib=16)
    new = images.disk(box.path / "new.img", {1: ("L", card(mib=4)), 3: ("L", card(mib=4))})
    daemon = start(slot.line(partition="all"))
    cycle(daemon, slot, old)
    if was == "unmounted":
        daemon.ok("volume", "unmount", "sd")
    run("dd", f"if={new}", f"of={slot.node}", "bs=1M", "conv=fsync")
    run("partx", "-u", slot.node, check=False)
    run("partx", "-a", slot.node, check=False)
    daemon.settle()
    assert {(v["state"], v["error"]) for v in daemon.status()["volumes"]} == {("Idle", None)}
    assert old.read_bytes().startswith(new.read_bytes())
    daemon.ok("volume", "mount", "sd")
    assert daemon.volume()["partition"] == f"{slot.device.name}p1"


def test_only_a_blank_card_is_offered_a_format_and_no_table_is_erased(box, slot, card, start):
    content, folder = card(mib=4), box.path
    beyond = images.disk(folder / "beyond.img", {1: ("L", 1)})
    patch(beyond, 446 + 8, (1 << 20).to_bytes(4, "little"))
    tables = {
        "GPT made for 4096": media.from_a_4k_enclosure(folder / "gpt.img", "gpt", content),
        "MBR made for 4096": media.from_a_4k_enclosure(folder / "dos.img", "dos", content),
        "GPT made for 512": images.disk(folder / "empty.img", {}, scheme="gpt", mib=4),
        "no filesystem": beyond,
    }
    noise = images.random_bytes(folder / "noise.img", 2)
    others = {
        "no known type": noise,
        "no filesystem was": images.disk(folder / "two.img", {1: ("L", 2), 2: ("L", noise)}),
    }
    daemon = start(slot.line())
    for words, image in (tables | others).items():
        before = digest(image)
        (volume,) = cycle(daemon, slot, image)
        assert (words in volume["error"], "volume format" in volume["error"]) == (True, False)
        if words in tables:
            code, text = daemon.ask("volume", "format", "sd")
            assert (code, "a table is never rewritten" in text) == (400, True)
        assert digest(image) == before
    (volume,) = cycle(daemon, slot, images.blank(folder / "blank.img", 4))
    assert "`vdc volume format sd`" in volume["error"]
    ruined = card("vfat")
    patch(ruined, 3, bytes(90))
    cycle(daemon, slot, ruined)
    daemon.ok("volume", "format", "sd")


def test_a_filesystem_that_runs_past_the_cards_end_is_read_only(box, slot, card, start):
    image = images.disk(box.path / "short.img", {1: ("c", card("vfat", files={"A.JPG": "photo"}))})
    before = digest(media.on_a_stick(image, 16))
    daemon = start(slot.insert(image).line(), "--fuse-vfat=rw")
    volume = daemon.wait_for("Mounted")
    assert (volume["read_only"], "truncated" in volume["warnings"][0]) == (True, True)
    assert (box.root / "mnt/sd/A.JPG").read_text() == "photo"
    daemon.ok("volume", "unmount", "sd")
    assert (daemon.ask("volume", "repair", "sd")[0], digest(image)) == (400, before)


def test_a_filesystem_that_the_driver_will_only_read_is_read_only(box, slot, card, start):
    image = card(mib=4, files={"file": "kept"})
    images.debugfs(image, "feature FEATURE_R30")
    before = digest(image)
    volume = start(slot.insert(image).line(), "--check=never").wait_for("Mounted")
    assert (volume["read_only"], "mounted read-only: " in volume["warnings"][0]) == (True, True)
    assert ((box.root / "mnt/sd/file").read_text(), digest(image)) == ("kept", before)


def test_status_shows_a_card_that_has_stopped_writing(box, slot, card, start):
    daemon = start(slot.insert(card(mib=4)).line())
    assert not daemon.wait_for("Mounted")["read_only"]
    assert "errors=remount-ro" in box.mount("/mnt/sd").super_options
    with open(f"/sys/fs/ext4/{slot.device.name}/trigger_fs_error", "w") as trigger:
        trigger.write("a test")
    wait_until(lambda: run("touch", box.root / "mnt/sd/file", check=False).returncode)
    volume = daemon.volume()
    assert (volume["read_only"], "turned read-only" in volume["warnings"][-1]) == (True, True)
    daemon.ok("volume", "repair", "sd")
    run("touch", box.root / "mnt/sd/file")


def test_status_shows_an_xfs_card_that_has_shut_down(box, slot, card, start):
    """Its mount says nothing of that."""
    daemon = start(slot.insert(card("xfs")).line())
    assert not daemon.wait_for("Mounted")["read_only"]
    run("xfs_io", "-xc", "shutdown", box.root / "mnt/sd")
    volume = daemon.volume()
    assert (volume["read_only"], "turned read-only" in volume["warnings"][-1]) == (True, True)


def test_the_lines_owner_can_write_to_a_card_that_we_formatted(box, slot, start):
    slot.insert(images.blank(box.path / "new.img", 40))
    daemon = start(slot.line(options="uid=1000,gid=1000"), "--no-automount")
    daemon.ok("volume", "format", "sd", "fat32")
    assert run("blkid", "-po", "value", "-s", "VERSION", slot.node).stdout == "FAT32\n"
    daemon.ok("volume", "format", "sd", "ext4")
    daemon.ok("volume", "mount", "sd")
    run(*OWNER, "touch", box.root / "mnt/sd/mine")
    assert os.stat(box.root / "mnt/sd").st_gid == 1000


def test_an_error_in_a_read_only_ext4_is_not_recorded_on_it(box, slot, card, start):
    image = card(mib=4, files={"good": "kept", "bad": "lost"})
    images.debugfs(image, "clri bad")
    before = digest(image)
    daemon = start(slot.insert(image).line(), "--repair=never")
    assert daemon.wait_for("Mounted")["read_only"]
    assert (
        run("cat", box.root / "mnt/sd/bad", box.root / "mnt/sd/good", check=False).stdout == "kept"
    )
    daemon.ok("volume", "unmount", "sd")
    assert digest(image) == before


def test_a_format_takes_a_blank_partition_and_is_offered_only_if_allowed(box, slot, start):
    noise = images.random_bytes(box.path / "noise.img", 2)
    image = images.disk(box.path / "two.img", {1: ("L", noise), 2: ("L", 2)})
    daemon = start(slot.line())
    cycle(daemon, slot, image)
    daemon.ok("volume", "format", "sd")
    assert noise.read_bytes() in image.read_bytes()
    image = images.disk(box.path / "marked.img", {1: ("L", 2)}, scheme="gpt")
    (volume,) = cycle(daemon, slot, media.with_gpt_flags(image, {1: [60]}))
    assert ("it is blank" in volume["error"], "volume format" in volume["error"]) == (True, False)


def test_status_tells_of_a_repair_even_if_the_mount_then_fails(box, slot, card, start):
    image = card(mib=4, files={"file": "x"})
    images.debugfs(image, "sif file links_count 3", "ssv state 0")
    daemon = start(slot.insert(image).line(options="no_such_option"))
    daemon.wait_for_error()
    (record,) = daemon.logged("repaired")
    assert daemon.volume()["repairs"] == record["changes"] != []

"""Checking, identifying and formatting cards."""

import os
import struct

import pytest

from tests.harness import images
from tests.harness.daemon import codes
from tests.harness.machine import digest, patch, run, wait_until
from vold_py.devices import probe
from vold_py.kernel import syscalls
from vold_py.kernel.mountinfo import read_mounts

CAFE = b"CAF\x90"


def log_calls(box, program):
    box.shim(program, f'echo " $1" >>{box.path}/calls; exec $real "$@"')
    calls = box.write("calls", "")
    return lambda: calls.read_text().split()


def attempt(daemon, slot, image):
    wire = daemon.monitor()
    slot.insert(image)
    return wire.until(lambda message: "from 3 (Checking)" in message)


def test_a_dirty_fat_is_checked_repaired_rechecked_and_mounted(box, slot, card, start):
    calls = log_calls(box, "fsck.vfat")
    image = images.set_dirty(card("vfat", files={"A.TXT": "kept"}))
    daemon = start(slot.insert(image).line())
    assert "it was repaired" in daemon.wait_for("Mounted")["warnings"]
    assert (calls(), (box.root / "mnt/sd/A.TXT").read_text()) == (["-n", "-a", "-n"], "kept")
    daemon.ok("volume", "unmount", "sd")
    run("fsck.vfat", "-n", image)


@pytest.mark.parametrize(
    ("policy", "dirty", "wanted"),
    [
        ("always", False, ["-n"]),
        ("dirty", False, []),
        ("dirty", True, ["-n", "-a", "-n"]),
        ("never", True, []),
    ],
)
def test_the_check_policy_decides_on_the_full_pass(box, slot, card, start, policy, dirty, wanted):
    calls = log_calls(box, "fsck.vfat")
    image = images.set_dirty(card("vfat")) if dirty else card("vfat")
    start(slot.insert(image).line(), f"--check={policy}").wait_for("Mounted")
    assert calls() == wanted


@pytest.mark.parametrize("fs_type", ["ext4", "exfat"])
def test_other_types_that_are_marked_dirty_are_repaired(slot, card, start, fs_type):
    image = card(fs_type)
    if fs_type == "ext4":
        images.debugfs(image, "ssv state 0")
    else:
        patch(image, 106, b"\x02")
    daemon = start(slot.insert(image).line(), "--check=dirty")
    assert "it was repaired" in daemon.wait_for("Mounted")["warnings"]


def test_a_fat_beyond_repair_is_refused_once_and_left_as_it_was(box, slot, card, start):
    image = card("vfat", mib=40, options=["-F32"])
    patch(image, 44, struct.pack("<I", 1 << 24))
    box.shim("fusefat", "exit 1")  # It would mount even this, as the kernel does not.
    before = digest(image)
    daemon = start(slot.line(), "--fuse-vfat=rw")
    heard = attempt(daemon, slot, image)
    assert codes(heard)[-2:] == ["611", "3>1"]
    assert "damaged (it has faults (fsck.vfat: " in heard[-2]
    slot.announce("change")
    daemon.settle()
    assert (len(daemon.logged("mount_failed")), box.mounts(), digest(image)) == (1, [], before)
    assert daemon.ask("volume", "mount", "sd")[0] == 403


def test_a_card_that_cannot_be_checked_is_not_written_to(box, slot, card, start):
    slot.insert(card("exfat"))
    box.hide("fsck.exfat")
    volume = start(slot.line()).wait_for("Mounted")
    assert (volume["read_only"], "exfatprogs" in volume["warnings"][0]) == (True, True)


@pytest.mark.parametrize(
    ("words", "fs_type"),
    [([], "vfat"), (["wipe", "ext4"], "ext4"), (["exfat"], "exfat"), (["ntfs"], "ntfs")],
)
def test_a_blank_card_waits_for_a_format_that_makes_it_usable(box, slot, start, words, fs_type):
    daemon = start(slot.line())
    assert codes(attempt(daemon, slot, images.blank(box.path / "new.img", 16)))[-2:] == [
        "610",
        "3>1",
    ]
    wire = daemon.wire()
    assert codes(wire.ask("volume mount sd"))[-1] == "402"
    assert codes(wire.ask(" ".join(["volume format sd", *words]))) == ["1>6", "6>1", "200"]
    daemon.ok("volume", "mount", "sd")
    assert daemon.volume()["fs_type"] == fs_type
    assert daemon.ask("volume", "format", "sd")[0] == 405


def test_a_format_touches_only_its_own_partition(box, slot, card, start):
    swap = images.blank(box.path / "swap.img", 128)
    run("mkswap", swap)
    image = images.disk(box.path / "disk.img", {1: ("L", card()), 2: ("L", swap), 3: ("L", card())})
    before = image.read_bytes()
    daemon = start(slot.insert(image).line(partition=2))
    assert "holds swap" in daemon.wait_for_error()
    daemon.ok("volume", "format", "sd")
    after, start_, end = image.read_bytes(), 18 << 20, 146 << 20
    assert (after[:start_] == before[:start_], after[end:] == before[end:]) == (True, True)
    daemon.ok("volume", "mount", "sd")


def test_a_format_that_cannot_be_done_destroys_nothing(box, slot, card, start):
    image = card()
    before = digest(image)
    box.hide("mkfs.exfat")
    daemon = start(slot.insert(image).line(), "--no-automount")
    replies = [daemon.ask("volume", "format", "sd", "wipe", kind)[0] for kind in ("exfat", "zfs")]
    assert (replies, digest(image), daemon.volume()["state"]) == ([400, 500], before, "Idle")


def test_a_slow_checker_holds_up_neither_other_cards_nor_the_socket(box, card, start):
    slow, quick = box.slot().insert(card("vfat")), box.slot()
    box.shim("fsck.vfat", "exec sleep 600")
    daemon = start(slow.line("slow") + quick.line("quick"))
    daemon.wait_for("Checking", "slow")
    quick.insert(card())
    daemon.wait_for("Mounted", "quick")
    assert [daemon.ask("volume", verb, "slow")[0] for verb in ("mount", "unmount", "format")] == [
        405
    ] * 3
    assert daemon.stop() == 0


def test_a_time_out_is_called_a_time_out(box, slot, card, start):
    box.shim("e2fsck", "exec sleep 600")
    assert (
        "e2fsck timed out"
        in start(slot.insert(card()).line(), "--check-timeout=0.1").wait_for_error()
    )


@pytest.mark.parametrize("bits", ["12", "16", "32"])
@pytest.mark.parametrize("dirty", [False, True])
def test_a_label_that_the_checker_dislikes_survives(box, slot, start, bits, dirty):
    size = {"12": 2, "16": 16, "32": 40}[bits]
    image = images.fat_with_label(box.path / "c.img", CAFE, mib=size, options=["-F", bits])
    before = digest(image)
    patch(image, 65 if bits == "32" else 37, bytes([dirty]))
    daemon = start(slot.insert(image).line(), "--no-secure-dir")
    assert ("it was repaired" in daemon.wait_for("Mounted")["warnings"]) == dirty
    daemon.ok("volume", "unmount", "sd")
    assert os.fsencode(probe.identify(str(image)).label) == CAFE
    assert dirty or digest(image) == before


@pytest.mark.parametrize("label", [b'a "b" \\', b"../../etc", b"x\n200 0 ok", b"\x1b[2J\xff"])
def test_a_hostile_label_is_only_ever_text(box, slot, start, label):
    odd = os.fsdecode(os.fsencode(box.path) + b"/\xff \n")
    os.mkdir(odd)
    syscalls.mount("odd", odd, "tmpfs")
    daemon = start(slot.line())
    wire = daemon.wire(b"\n")
    wire.so_far()
    slot.insert(images.fat_with_label(box.path / "c.img", label))
    heard = wire.until("from 3 (Checking)")
    assert codes(heard) == ["0>1", "630", "1>3", "613", "614", "3>4"]
    assert heard[4].isprintable()
    assert (os.fsencode(daemon.volume()["fs_label"]), daemon.volume()["mount_point"]) == (
        label,
        "/mnt/sd",
    )
    assert {code[0] for code in codes(wire.ask("dump"))} == {"1", "2"}


@pytest.mark.parametrize(
    ("fs_type", "options"), [("vfat", ["-F32"]), ("vfat", ["--mbr=y"]), ("exfat", [])]
)
def test_a_card_without_a_table_mounts_whole(slot, card, start, fs_type, options):
    heard = attempt(start(slot.line()), slot, card(fs_type, mib=40, options=options))
    assert (codes(heard)[0], codes(heard)[-1], slot.device.partitions()) == ("0>1", "3>4", [])


def test_two_signatures_are_refused_as_ambiguous_with_no_write(box, slot, card, start):
    image = card(mib=128)
    patch(image, 65536, card("btrfs").read_bytes()[65536:69632])
    before = digest(image)
    daemon = start(slot.insert(image).line())
    assert "ambiguous" in daemon.wait_for_error()
    assert (digest(image), box.mounts()) == (before, [])


def test_the_data_partition_mounts_behind_efi_and_reserved_ones(box, slot, card, start):
    reserved = "E3C9E316-0B5C-4DB8-817D-F92DF00215AE"
    parts = {
        1: ("U", card("vfat")),
        2: (reserved, 1),
        7: ("L", 1),
        100: ("L", card(files={"name": "data"})),
    }
    daemon = start(slot.insert(images.disk(box.path / "gpt.img", parts, scheme="gpt")).line())
    daemon.wait_for("Mounted")
    assert (box.root / "mnt/sd/name").read_text() == "data"


def test_all_mounts_every_data_partition_logical_ones_too(box, slot, card, start):
    parts = {n: ("L", card(files={"name": str(n)})) for n in (2, 5, 6)}
    image = images.disk(box.path / "mbr.img", {1: ("U", card("vfat"))} | parts)
    daemon = start(slot.insert(image).line(partition="all"))
    for label, name in (("sd", "2"), ("sd-p5", "5"), ("sd-p6", "6")):
        daemon.wait_for("Mounted", label)
        assert (box.root / "mnt" / label / "name").read_text() == name
    daemon.ok("volume", "unmount", "sd-p5")
    daemon.ok("volume", "format", "sd-p5", "ext4")
    slot.pull()
    wait_until(
        lambda: (
            [(v["label"], v["state"]) for v in daemon.status()["volumes"]] == [("sd", "NoMedia")]
        )
    )
    assert box.mounts() == []


def test_a_damaged_partition_gives_way_to_the_next(box, slot, card, start):
    broken = card("ext2")
    images.debugfs(broken, "clri <2>")
    image = images.disk(box.path / "mbr.img", {1: ("L", broken), 2: ("L", card())})
    volume = start(slot.insert(image).line()).wait_for("Mounted")
    assert (volume["fs_type"], "passed over" in volume["warnings"][0]) == ("ext4", True)


@pytest.fixture
def system_disk(box, slot, card):
    """A disk whose first partition is in use."""
    image = images.disk(
        box.path / "emmc.img", {1: ("L", card()), 2: ("L", card(files={"name": "free"}))}
    )
    run("partx", "-a", slot.insert(image).node)
    return image


@pytest.mark.parametrize("partition", ["auto", "all", 0, 1])
@pytest.mark.parametrize("use", ["mounted by the host", "named by the table"])
def test_a_disk_in_use_is_neither_mounted_nor_formatted(
    box, slot, start, system_disk, partition, use
):
    table = slot.line(partition=partition)
    if use == "mounted by the host":
        (box.path / "host").mkdir()
        syscalls.mount(f"{slot.node}p1", f"{box.path}/host", "ext4", 1)
    else:
        table += f"{slot.node}p1 /misc emmc defaults defaults\n"
    before = digest(system_disk)
    daemon = start(table)
    daemon.wait_for_log("passed_over")
    daemon.settle()
    for volume in daemon.status()["volumes"]:
        assert [daemon.ask("volume", verb, volume["label"])[0] for verb in ("mount", "format")] == [
            405,
            405,
        ]
    assert (box.mounts(), digest(system_disk)) == ([], before)


def test_one_image_in_two_slots_is_mounted_once(box, slot, card, start):
    image = card()
    daemon = start(slot.insert(image).line() + box.slot().insert(image).line("twin"))
    daemon.settle()
    assert "in use through" in str(daemon.status())
    assert [bool(box.mount(f"/mnt/{name}")) for name in ("sd", "twin")].count(True) == 1


def test_a_free_numbered_partition_of_a_disk_in_use_is_served(box, slot, start, system_disk):
    table_before = system_disk.read_bytes()[:512]
    daemon = start(f"{slot.node}p1 /data ext4 rw check\n" + slot.line(partition=2))
    daemon.wait_for("Mounted")
    assert (box.root / "mnt/sd/name").read_text() == "free"
    daemon.ok("volume", "unmount", "sd")
    daemon.ok("volume", "format", "sd")
    assert system_disk.read_bytes()[:512] == table_before
    assert [m.mount_point for m in read_mounts() if m.source == f"{slot.node}p1"] == [
        f"{box.root}/data"
    ]

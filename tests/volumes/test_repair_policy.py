"""What inserting a damaged card does to it, under each policy."""

import fcntl
import os
import random
import shutil
import struct

import pytest

from tests.harness import damage, images
from tests.harness.damage import Exfat, Fat, edited, short_name
from tests.harness.machine import digest, run
from vold_py.kernel.flags import MS_RDONLY

CLIP = random.Random(0).randbytes(20000)
FILES = {"DCIM/CLIP.MP4": CLIP}
SHORT = b"CLIP    MP4"


class Reader:
    """One daemon, and a slot that takes one card after another."""

    def __init__(self, box, start, *options):
        self.slot, self.place = box.slot(), box.root / "mnt/sd"
        self.daemon = start(self.slot.line(), "--no-secure-dir", "--fuse-vfat=rw", *options)
        self.wire = self.daemon.monitor()

    def insert(self, image):
        self.slot.insert(image)
        self.wire.until("from 3 (Checking)")
        volume = self.daemon.volume()
        assert volume["state"] == "Mounted", volume["error"]
        self.said = " ".join(volume["warnings"])
        return volume

    def eject(self):
        self.daemon.ok("volume", "unmount", "sd")
        self.slot.eject()
        self.wire.until("to 0 (No-Media)")

    def stays_read_only(self, image, *words):
        before = digest(image)
        assert self.insert(image)["read_only"], self.said
        assert [word for word in words if word not in self.said] == [], self.said
        clip = self.place / "DCIM/CLIP.MP4"
        content = clip.read_bytes() if os.path.isfile(clip) else None
        self.eject()
        assert digest(image) == before
        return content


@pytest.fixture
def reader(box, start):
    return lambda *options: Reader(box, start, *options)


def test_japanese_names_survive_on_a_clean_card_and_a_dirty_one(box, reader):
    image = damage.fat_card(box.path / "c.img", {"Long name.xlsx": b"1", "SHORT.TXT": b"2"})
    with edited(image) as data:
        Fat(data).rename(b"LONGNA~1XLS", short_name("予定表~1", "XLS", "cp932"))
        Fat(data).rename(b"SHORT   TXT", short_name("ポスター", "TXT", "cp932"))
    healthy, sd = damage.fat_outside_tables(image), reader()
    for dirty in (False, True):
        volume = sd.insert(images.set_dirty(image) if dirty else image)
        sd.eject()
        assert (volume["read_only"], damage.fat_outside_tables(image)) == (False, healthy)
        assert volume["repairs"] == (["cleared the dirty mark"] if dirty else [])


def test_a_recording_that_a_power_cut_left_without_a_size_is_saved(box, reader):
    image, sd = damage.fat_card(box.path / "c.img", FILES), reader()
    with edited(image) as data:
        Fat(data).resize(SHORT, 0)
    volume = sd.insert(image)
    assert (sd.place / "FSCK0000.REC").read_bytes().startswith(CLIP)
    assert "saved 20480 lost bytes as /FSCK0000.REC" in volume["repairs"]
    assert (volume["read_only"], "FSCK0000.REC" in sd.daemon.log_text) == (False, True)


def test_a_folder_without_dots_and_a_stale_second_table_are_mended(box, reader):
    image, sd = damage.fat_card(box.path / "c.img", FILES), reader()
    with edited(image) as data:
        at = data.find(b".          \x10")
        data[at : at + 96] = data[at + 64 : at + 96] + bytes(64)
        Fat(data).link(5, 0, tables=[1])
    assert not sd.insert(image)["read_only"]
    assert (sd.place / "DCIM/CLIP.MP4").read_bytes() == CLIP


def test_each_policy_goes_as_far_as_it_says(box, reader):
    dirty = images.set_dirty(damage.fat_card(box.path / "dirty.img", FILES))
    broken = damage.fat_card(box.path / "broken.img", FILES)
    with edited(broken) as data:
        Fat(data).link(Fat(data).first_cluster(SHORT) + 3, 0xFFFF)
    never = reader("--repair=never")
    assert never.stays_read_only(dirty, "not cleanly unmounted") == CLIP
    never.daemon.stop()
    always = reader("--repair=always")
    volume = always.insert(broken)
    assert "changed the size of /DCIM/CLIP.MP4 from 20000 to 2048 bytes" in volume["repairs"]
    assert not volume["read_only"]


def test_an_exfat_file_with_one_wrong_bit_is_not_deleted(box, slot, start):
    """exfat-fuse cannot read its folder, but the rest of the card mounts."""
    image = damage.exfat_card(box.path / "c.img", FILES)
    with edited(image) as data:
        data[Exfat(data).entry("CLIP.MP4") + 16] ^= 1
    before = digest(image)
    daemon = start(slot.insert(image).line(), "--no-secure-dir")
    volume = daemon.wait_for("Mounted")
    assert (volume["read_only"], digest(image)) == (True, before)
    assert "/DCIM/CLIP.MP4" in volume["warnings"][0]
    daemon.ok("volume", "repair", "sd")
    daemon.ask("volume", "mount", "sd")
    assert not daemon.wait_for("Mounted")["read_only"]
    assert (box.root / "mnt/sd/DCIM/CLIP.MP4").read_bytes() == CLIP


def worn(box, image):
    """A card that takes every write and fails it, once it is in a slot."""
    memory = os.memfd_create("worn", os.MFD_ALLOW_SEALING | os.MFD_CLOEXEC)
    box.callback(os.close, memory)
    shutil.copyfile(image, f"/proc/self/fd/{memory}")
    slot = box.slot().insert(f"/proc/self/fd/{memory}")
    fcntl.fcntl(memory, fcntl.F_ADD_SEALS, fcntl.F_SEAL_WRITE)
    return slot


def pulled(box, fs_type, **more):
    """A card that was pulled with a file synced, and another one open and deleted."""
    live = images.make(box.path / "live.img", fs_type, **more)
    with damage.mounted(live, fs_type) as place, open(place / "orphan", "wb", 0) as orphan:
        orphan.write(CLIP)
        os.fsync(orphan.fileno())
        os.unlink(place / "orphan")
        damage.fill(place, FILES)
        with open(place / "DCIM/CLIP.MP4") as file:
            os.fsync(file.fileno())
        run("cp", "--sparse=always", live, box.path / "pulled.img")
    return box.path / "pulled.img"


def test_a_worn_card_that_needs_a_repair_is_read_only(box, start):
    fat = images.set_dirty(damage.fat_card(box.path / "fat.img", FILES))
    ext = images.make(box.path / "ext.img", "ext4", files=FILES)
    images.debugfs(ext, "ssv state 0")
    cards = {"fat": fat, "ext": ext, "journal": pulled(box, "ext4", files=FILES)}
    table = "".join(worn(box, image).line(label) for label, image in cards.items())
    daemon = start(table, "--fuse-vfat=rw")
    for label in cards:
        daemon.settle()
        volume = daemon.volume(label)
        assert (volume["state"], volume["read_only"]) == ("Mounted", True), volume
        assert (box.root / "mnt" / label / "DCIM/CLIP.MP4").read_bytes() == CLIP
    assert "worn" in daemon.volume("fat")["warnings"][0]


@pytest.mark.parametrize(
    ("fs_type", "options"),
    [
        ("ext4", []),
        ("ext4", ["-O", "orphan_file"]),
        ("xfs", []),
        ("btrfs", []),
        pytest.param("f2fs", [], marks=pytest.mark.guest),
    ],
)
def test_a_pulled_card_with_a_log_is_writable_and_has_what_was_synced(
    box, reader, fs_type, options
):
    image, sd = pulled(box, fs_type, options=options), reader()
    assert not sd.insert(image)["read_only"], sd.said
    assert (sd.place / "DCIM/CLIP.MP4").read_bytes() == CLIP
    sd.eject()
    volume = sd.insert(image)
    assert (volume["read_only"], volume["repairs"]) == (False, [])


def test_ext4_is_mended_unasked_only_in_its_bookkeeping(box, card, reader):
    sd = reader()
    image = card(files=FILES)
    used = run("debugfs", "-R", "bmap DCIM/CLIP.MP4 0", image).stdout.strip()
    images.debugfs(image, f"freeb {used}", "setb 8000", "sif DCIM/CLIP.MP4 links_count 3")
    images.debugfs(image, "rmdir lost+found")
    volume = sd.insert(image)
    assert (volume["read_only"], (sd.place / "DCIM/CLIP.MP4").read_bytes()) == (False, CLIP)
    assert any("/DCIM/CLIP.MP4" in change for change in volume["repairs"])
    sd.eject()
    run("e2fsck", "-fn", image)
    images.debugfs(image, "setb 8000", "zap_block -p 7 8000")
    assert sd.stays_read_only(image, "1024 bytes that are in no file") == CLIP
    for fault in ("sif DCIM/CLIP.MP4 size 5", "sif DCIM/CLIP.MP4 dtime 1700000000"):
        image = card(files=FILES)
        images.debugfs(image, fault)
        sd.stays_read_only(image, "could alter or remove /DCIM/CLIP.MP4")
    sd.insert(image)
    sd.daemon.ok("volume", "repair", "sd")
    assert any("/DCIM/CLIP.MP4" in line for line in sd.daemon.logged("repaired")[-1]["changes"])


def test_a_card_with_shared_blocks_is_never_altered(card, reader):
    image, sd = card(files=FILES), reader("--repair=always")
    images.debugfs(image, "feature shared_blocks", "ssv state 0")
    assert sd.stays_read_only(image, "shared_blocks") == CLIP


@pytest.mark.guest
def test_cards_from_cameras_are_read_by_the_kernel_and_lose_nothing(box, reader):
    sd, master = reader(), damage.exfat_card(box.path / "master.img", FILES, cluster="128K")

    def exfat(change):
        with edited(shutil.copy(master, box.path / "c.img")) as data:
            change(Exfat(data))
        return box.path / "c.img"

    assert sd.stays_read_only(exfat(lambda card: card.resize("DCIM", 32768)), "/DCIM") == CLIP
    image = exfat(lambda card: card.add_vendor_entry("CLIP.MP4"))
    assert not sd.insert(image)["read_only"]
    sd.eject()
    assert b"\xe0\0" + bytes(range(1, 31)) in image.read_bytes()
    image = damage.fat_card(box.path / "fat0.img", FILES)
    with edited(image) as data:
        Fat(data).link(0, 0)
    assert sd.stays_read_only(image, "FATs appear to be corrupt") == CLIP


@pytest.mark.guest
def test_names_that_the_kernel_wrote_in_other_code_pages_survive(box, reader):
    image, sd = damage.fat_card(box.path / "c.img", {}), reader()
    names = {
        932: "ソフト表.TXT",
        936: "乗廫.txt",
        949: "사진.jpeg",
        950: "許功蓋.TXT",
        866: "ХЛЕБ.TXT",
    }
    for page, name in names.items():
        with damage.mounted(image, "vfat", f"codepage={page},utf8") as place:
            (place / name).write_text(name)
    assert not sd.insert(images.set_dirty(image))["read_only"]
    sd.eject()
    for page, name in names.items():
        with damage.mounted(image, "vfat", f"codepage={page},utf8", MS_RDONLY) as place:
            assert (place / name).read_text() == name


@pytest.mark.guest
def test_f2fs_with_a_lost_node_is_read_only_until_it_is_repaired(card, reader):
    image, sd = card("f2fs", files=FILES | {"victim-file": "lost"}), reader()
    damage.break_f2fs_inode(image, "victim-file")
    os.utime(image, (0, 0))
    assert sd.insert(image)["read_only"]
    assert ("victim-file" in sd.said, image.stat().st_mtime) == (True, 0)
    sd.daemon.ok("volume", "repair", "sd")
    assert "removed victim-file" in sd.daemon.logged("repaired")[0]["changes"]
    sd.daemon.ask("volume", "mount", "sd")
    assert not sd.daemon.wait_for("Mounted")["read_only"]
    assert (sd.place / "DCIM/CLIP.MP4").read_bytes() == CLIP


def windows_left(card, box, state):
    image = card("ntfs")
    if state == "cached":
        page = bytearray(4096)
        struct.pack_into("<4sHH8xIIHHH", page, 0, b"RSTR", 30, 9, 4096, 4096, 48, 0, 2)
        with edited(image) as data:
            at = data.find(b"\xff" * 65536, len(data) // 4) + 4095 & ~4095
            data[at : at + 4096] = page
        return image
    header = box.path / "header"
    header.write_bytes(state.encode().ljust(8192, b"\0"))
    for n in range(30 if state == "hibr" else 0):  # So that the root index takes several blocks.
        run("ntfscp", "-q", image, header, f"file{n}")
    run("ntfscp", "-q", image, header, "hiberfil.sys")
    return image


@pytest.mark.parametrize(
    "where", ["host", pytest.param("ntfs3", marks=pytest.mark.guest(kernel="6.12"))]
)
def test_ntfs_that_windows_has_not_finished_with_is_never_written(box, card, reader, where):
    sd = reader("--check=dirty")
    if where == "ntfs3":
        box.hide("ntfs-3g")
    states = ["HIBR", "cached"] if where == "ntfs3" else ["HIBR", "hibr", "cached"]
    for state in states:
        sd.stays_read_only(windows_left(card, box, state), "Fast Startup")
    woken = windows_left(card, box, "wake")
    for _ in range(2):
        volume = sd.insert(woken)
        assert (volume["read_only"], volume["driver"] == "kernel") == (False, where == "ntfs3")
        (sd.place / "new").write_text("written")
        sd.eject()

"""The repair of exFAT images, with exfat-fuse and the checker as the judges."""

import random
import struct

import pytest

from tests.harness import damage
from tests.harness.damage import Exfat, admit, edited, in_full
from tests.harness.machine import digest, run

CLIP = random.Random(0).randbytes(20000)
OTHER = random.Random(1).randbytes(3000)
FILES = {"DCIM/CLIP.MP4": CLIP, "OTHER.BIN": OTHER}


@pytest.fixture
def exfat(box):
    return damage.exfat_card(box.path / "c.img", FILES)


def exfat_files(image):
    with damage.mounted(image, "exfat") as place:
        return {str(p.relative_to(place)): p.read_bytes() for p in place.rglob("*") if p.is_file()}


def bitmap_behind(card):
    for cluster in range(5):
        card.allocate(card.first_cluster("CLIP.MP4") + cluster, used=False)
    return CLIP, None


def exfat_size_behind(card):
    card.resize("CLIP.MP4", 8192)
    return CLIP[:8192], CLIP[8192:]


def chain_ahead(card):
    first = card.first_cluster("CLIP.MP4")
    card.chain("CLIP.MP4", list(range(first, first + 5)))
    card.resize("CLIP.MP4", 8000)
    return CLIP[:8000], CLIP[8192:]


def exfat_size_not_written(card):
    card.resize("CLIP.MP4", 0)
    return b"", CLIP


@pytest.mark.parametrize(
    "cut", [bitmap_behind, exfat_size_behind, chain_ahead, exfat_size_not_written]
)
def test_an_exfat_card_is_writable_after_a_power_cut_with_all_its_data(exfat, cut):
    with edited(exfat) as data:
        kept, saved = cut(Exfat(data))
        Exfat(data).mark_dirty()
    assert admit("exfat", exfat).writable
    run("fsck.exfat", "-n", exfat)
    found = exfat_files(exfat)
    assert (found.pop("DCIM/CLIP.MP4"), found.pop("OTHER.BIN")) == (kept, OTHER)
    assert [data[: len(saved)] for data in found.values()] == ([saved] if saved else [])


def test_benign_entries_are_never_damage(exfat):
    with edited(exfat) as data:
        card = Exfat(data)
        card.add_vendor_entry("CLIP.MP4")
        for name, after in (("OTHER.BIN", 96), ("CLIP.MP4", 128)):
            at = card.entry(name) + after
            data[at : at + 32] = b"\xa0\0" + bytes(range(30))
    healthy = digest(exfat)
    assert admit("exfat", exfat, "never") == (True, "", (), False)
    assert (in_full("exfat", exfat), digest(exfat)) == ((), healthy)
    with edited(exfat) as data:
        Exfat(data).mark_dirty()
    assert (admit("exfat", exfat).writable, digest(exfat)) == (True, healthy)


def test_a_wrong_bit_is_named_and_even_a_full_repair_keeps_the_file(exfat):
    with edited(exfat) as data:
        data[Exfat(data).entry("CLIP.MP4") + 16] ^= 1
    before = digest(exfat)
    assert ("/DCIM/CLIP.MP4" in admit("exfat", exfat).reason, digest(exfat)) == (True, before)
    assert "accepted the damaged entry of /DCIM/CLIP.MP4" in in_full("exfat", exfat)
    assert exfat_files(exfat) == FILES


def test_a_root_folder_that_is_marked_free_is_noticed_though_the_checker_passes_it(exfat):
    healthy = digest(exfat)
    with edited(exfat) as data:
        Exfat(data).allocate(struct.unpack_from("<I", data, 96)[0], used=False)
    run("fsck.exfat", "-n", exfat)
    assert "marked free" in admit("exfat", exfat, "never").reason
    assert (admit("exfat", exfat).writable, digest(exfat)) == (True, healthy)


def test_a_full_repair_restores_the_boot_region_from_its_backup(exfat):
    with edited(exfat) as data:
        data[600] ^= 1
    assert not admit("exfat", exfat).writable
    assert "corrected the boot region" in in_full("exfat", exfat)
    assert exfat_files(exfat) == FILES


def test_a_full_repair_rounds_up_the_size_of_a_folder(exfat):
    with edited(exfat) as data:
        Exfat(data).resize("DCIM", 1024)
    assert "/DCIM" in admit("exfat", exfat).reason
    assert "accepted the damaged entry of /DCIM" in in_full("exfat", exfat)
    assert exfat_files(exfat) == FILES


def test_a_hash_is_not_mended_where_that_would_hide_another_file(box):
    image = damage.exfat_card(box.path / "c.img", {"A.JPG": CLIP, "B.JPG": OTHER})
    with edited(image) as data:
        data[Exfat(data).entry("A.JPG") + 66] = ord("B")
        Exfat(data).seal("B.JPG")
    assert "could alter or remove /B.JPG" in admit("exfat", image).reason

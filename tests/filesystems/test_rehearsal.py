"""The repair of FAT images, and what it shares with exFAT. mtools and the checkers judge."""

import os
import random
import shutil

import pytest

from tests.differential.cards import Deck
from tests.harness import damage, images
from tests.harness.damage import Exfat, Fat, admit, edited, in_full, short_name
from tests.harness.machine import digest, run
from vold_py.errors import MediaError

CLIP = random.Random(0).randbytes(20000)
OTHER = random.Random(1).randbytes(3000)
SHORT = b"CLIP    MP4"
FILES = {"DCIM/CLIP.MP4": CLIP, "OTHER.BIN": OTHER}


def every_name(code_page):
    """A name for each byte that can follow a lead byte, and for each that can stand alone."""
    found = {}
    for point in range(0x80, 0x10000):
        raw = chr(point).encode(code_page, "ignore")
        for key in (("first", raw[:1]), ("last", raw[-1:])) if raw[:1] >= b"\x80" else ():
            found.setdefault(key, chr(point))
    return sorted({short_name(char * 2, char, code_page) for char in found.values()})


@pytest.mark.parametrize(
    "code_page", ["cp932", "cp936", "cp949", "cp950", "johab", "cp866", "cp437"]
)
def test_no_name_of_a_code_page_is_damage(tmp_path, code_page):
    names = every_name(code_page)
    assert len(names) > 100
    files = {f"D/N{n:03}.{'TXT' if n % 2 else 'text'}": b"x" for n in range(len(names))}
    image = damage.fat_card(tmp_path / "c.img", files, label="PLACEHOLDER")
    with edited(image) as data:
        for n, name in enumerate(names):
            Fat(data).rename(b"N%03d    TXT" % n if n % 2 else b"N%03d~1  TEX" % n, name)
        data[:] = data[:].replace(b"PLACEHOLDER", names[-1])
    healthy = digest(image)
    for policy in ("never", "safe", "always"):
        assert admit("vfat", image, policy) == (True, "", (), False)
    assert (in_full("vfat", image), digest(image)) == ((), healthy)
    for policy in ("safe", "always"):
        images.set_dirty(image)
        assert admit("vfat", image, policy).changes == ("cleared the dirty mark",)
        assert digest(image) == healthy


def test_a_name_that_is_illegal_everywhere_is_at_stake(tmp_path):
    image = damage.fat_card(tmp_path / "c.img", FILES)
    with edited(image) as data:
        Fat(data).rename(SHORT, b"CL|P    MP4")
    assert "/DCIM/CL|P.MP4" in admit("vfat", image).reason
    assert "renamed /DCIM/CL|P.MP4 to /DCIM/FSCK0000.000" in in_full("vfat", image)
    assert damage.fat_file(image, "DCIM/FSCK0000.000") == CLIP


def size_not_written(fat):
    fat.resize(SHORT, 0)
    return b"", CLIP


def size_behind(fat):
    fat.resize(SHORT, 5120)
    return CLIP[:5120], CLIP[5120:]


def entry_not_written(fat):
    fat.data[fat.entry(SHORT)] = 0xE5
    return None, CLIP


def table_behind(fat):
    for cluster in range(9, 40):
        fat.link(fat.first_cluster(SHORT) + cluster, 0)
    return CLIP[:5120], None


def last_cluster_not_marked(fat):
    fat.link(fat.first_cluster(SHORT) + 39, 0)
    return CLIP, None


def first_table_behind(fat):
    for cluster in range(9, 40):
        fat.link(fat.first_cluster(SHORT) + cluster, 0, tables=[0])
    return CLIP, None


def second_table_behind(fat):
    fat.link(fat.first_cluster(SHORT), 0, tables=[1])
    return CLIP, None


CUTS = [
    *(size_not_written, size_behind, entry_not_written, table_behind),
    *(last_cluster_not_marked, first_table_behind, second_table_behind),
]


@pytest.mark.parametrize("bits", [16, 32])
@pytest.mark.parametrize("cut", CUTS)
def test_a_fat_card_is_writable_after_a_power_cut_with_all_its_data(tmp_path, cut, bits):
    image = damage.fat_card(tmp_path / "c.img", FILES, bits=bits)
    with edited(image) as data:
        kept, saved = cut(Fat(data))
        Fat(data).mark_dirty()
    verdict = admit("vfat", image)
    assert verdict.writable, verdict
    run("fsck.vfat", "-n", image)
    assert damage.fat_file(image, "OTHER.BIN") == OTHER
    assert kept is None or damage.fat_file(image, "DCIM/CLIP.MP4") == kept
    assert any("/FSCK0000.REC" in change for change in verdict.changes) == bool(saved)
    assert not saved or damage.fat_file(image, "FSCK0000.REC").startswith(saved)


def test_any_part_of_a_repair_leaves_every_file_as_it_was(tmp_path):
    """So a pull or a SIGKILL, whichever sectors it lets through, loses nothing."""
    image = damage.fat_card(tmp_path / "c.img", FILES | {"Long name.text": b"long"})
    japanese = short_name("予定表", "TXT", "cp932")
    with edited(image) as data:
        size_behind(Fat(data))
        Fat(data).link(Fat(data).first_cluster(b"OTHER   BIN") + 5, 0)
        Fat(data).rename(b"LONGNA~1TEX", japanese)
        Fat(data).mark_dirty()
    before = image.read_bytes()
    assert admit("vfat", image).writable
    after = image.read_bytes()
    sectors = [
        at for at in range(0, len(after), 512) if before[at : at + 512] != after[at : at + 512]
    ]
    assert 4 <= len(sectors) <= 6
    for arrived in range(1 << len(sectors)):
        image.write_bytes(before)
        with edited(image) as data:
            for n, at in enumerate(sectors):
                data[at : at + 512] = (after if arrived >> n & 1 else before)[at : at + 512]
            assert data.find(japanese) > 0
        assert admit("vfat", image).writable
        assert damage.fat_file(image, "OTHER.BIN") == OTHER
        assert damage.fat_file(image, "DCIM/CLIP.MP4") == CLIP[:5120]
        assert damage.fat_file(image, "FSCK0000.REC").startswith(CLIP[5120:])


def cross_link(fat):
    fat.link(fat.first_cluster(SHORT) + 35, fat.first_cluster(b"OTHER   BIN") + 2)
    fat.mark_dirty()


def circle(fat):
    fat.link(fat.first_cluster(SHORT) + 5, fat.first_cluster(SHORT))
    fat.mark_dirty()


def no_first_cluster(fat):
    """The kernel reads such a file as zeros."""
    at = fat.entry(SHORT)
    fat.data[at + 26 : at + 28] = bytes(2)
    fat.mark_dirty()


def twins(fat):
    at = fat.entry(SHORT)
    fat.data[at + 32 : at + 64] = fat.data[at : at + 26] + bytes(6)


@pytest.mark.parametrize("fault", [cross_link, circle, no_first_cluster, twins, table_behind])
def test_other_fat_damage_is_named_and_left_until_a_full_repair(tmp_path, fault):
    image = damage.fat_card(tmp_path / "c.img", FILES)
    with edited(image) as data:
        fault(Fat(data))
    before = digest(image)
    verdict = admit("vfat", image)
    assert (verdict.writable, verdict.damaged, digest(image)) == (False, True, before)
    assert "could alter or remove /DCIM/CLIP.MP4" in verdict.reason
    twin = shutil.copy(image, tmp_path / "twin.img")
    assert any("/DCIM/CLIP.MP4" in change for change in in_full("vfat", image))
    assert admit("vfat", twin, "always").writable
    for each in (image, twin):
        run("fsck.vfat", "-n", each)


def test_tables_that_the_checker_gives_up_on_are_mended_by_a_full_repair(tmp_path):
    image = damage.fat_card(tmp_path / "c.img", FILES)
    healthy = digest(image)
    with edited(image) as data:
        Fat(data).link(0, 0)
    assert not admit("vfat", image).writable
    assert (in_full("vfat", image), digest(image)) == (("corrected the allocation table",), healthy)


def test_lost_data_that_a_full_root_has_no_room_for_stays_allocated(tmp_path):
    files = {f"F{n}": b"x" for n in range(16)}
    image = images.make(tmp_path / "c.img", "vfat", files=files, options=["-F16", "-a", "-r16"])
    with edited(image) as data:
        Fat(data).link(100, 0xFFFF)
    before = digest(image)
    assert (admit("vfat", image).writable, digest(image)) == (False, before)


def test_a_root_that_must_grow_for_what_is_saved_overwrites_only_free_space(tmp_path):
    files = {f"F{n}": b"%d" % n for n in range(16)}
    image = damage.fat_card(tmp_path / "c.img", files, bits=32)
    with edited(image) as data:
        start = data.find(b"15\0\0", 1 << 19) + 4096
        data[start - 2048 : start + 100 * 512] = b"\xaa" * (2048 + 100 * 512)
        for cluster in range(200, 220):
            Fat(data).link(cluster, 0x0FFFFFFF)
    assert "saved 512 lost bytes as /FSCK0019.REC" in admit("vfat", image).changes
    run("fsck.vfat", "-n", image)
    assert damage.fat_file(image, "F15") == b"15"


@pytest.mark.parametrize("fs_type", ["vfat", "exfat"])
def test_a_card_of_128_gib_is_repaired(box, fs_type):
    image = images.make(box.path / "c.img", fs_type, mib=128 << 10)
    with edited(image) as data:
        if fs_type == "vfat":
            Fat(data).link(2_000_000, 0x0FFFFFFF)
        else:
            Exfat(data).allocate(1_000_000)
            Exfat(data).mark_dirty()
    assert any("lost bytes as" in change for change in admit(fs_type, image).changes)
    run(f"fsck.{fs_type}", "-n", image)


@pytest.mark.parametrize("fs_type", ["vfat", "exfat"])
def test_any_damage_gets_a_verdict_and_a_repair_is_final(box, fs_type):
    deck, image = Deck(box.path, "final"), box.path / "c.img"
    descriptors, outcomes = len(os.listdir("/proc/self/fd")), set()
    for number in range(25):
        master, pages = deck.deal(fs_type, number)
        master.write(image, pages)
        os.utime(image, (0, 0))
        verdict = admit(fs_type, image)
        outcomes.add(verdict.writable)
        assert bool(image.stat().st_mtime) == bool(verdict.changes)
        try:
            assert verdict.writable or in_full(fs_type, image)
        except MediaError:
            assert not image.stat().st_mtime
        else:
            assert admit(fs_type, image) == (True, "", (), False)
    assert (outcomes, len(os.listdir("/proc/self/fd"))) == ({True, False}, descriptors)

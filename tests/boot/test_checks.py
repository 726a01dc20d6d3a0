"""What `check` on a boot line does, and when it may be skipped."""

import os
import shutil
import struct
import zlib

import pytest

from tests.harness import damage, images
from tests.harness.damage import Fat, edited, short_name
from tests.harness.images import MIB
from tests.harness.machine import digest, patch, run
from vold_py.errors import MediaError
from vold_py.filesystems import shortcut, tuning
from vold_py.filesystems.catalog import FILESYSTEMS
from vold_py.filesystems.check import Checker


def block_of(image, name):
    return int(run("debugfs", "-R", f"bmap {name} 0", image).stdout)


def unflagged_transaction(image):
    new = image.with_name("block")
    new.write_bytes(b"new".ljust(1024, b"\0"))
    images.debugfs(image, "jo", f"jw -b {block_of(image, 'f')} {new}", "jc")
    images.debugfs(image, "feature -needs_recovery")


def journal_error(image):
    patch(image, block_of(image, "<8>") * 1024 + 32, b"\xff\xff\xff\xfb")


UNUSUAL = {
    "transaction": unflagged_transaction,
    "journal error": journal_error,
    "backup": lambda image: patch(image, 8193 * 1024 + 92, b"\0"),
    "count": lambda image: images.debugfs(image, "set_bg 1 free_inodes_count 60000"),
    "no uuid": lambda image: images.debugfs(image, "ssv uuid null"),
    "quota": lambda image: images.debugfs(image, "ssv prj_quota_inum 1"),
}


def new_ext(path, *options):
    options = ["-b1024", "-O^metadata_csum", *options]
    return images.make(path, "ext4", files={"f": "old"}, options=options)


@pytest.mark.parametrize("change", UNUSUAL)
def test_the_shortcut_is_not_taken_where_e2fsck_would_do_something(tmp_path, change):
    image = new_ext(tmp_path / "a.img")
    UNUSUAL[change](image)
    assert not shortcut.would_pass_at_once(str(image))
    before = digest(image)
    run("e2fsck", "-y", image, check=False)
    assert (digest(image) != before, shortcut.would_pass_at_once(str(image))) == (True, True)


@pytest.mark.parametrize(
    ("fs_type", "mib", "options"),
    [
        ("ext2", 16, []),
        ("ext3", 16, []),
        ("ext4", 4, []),
        ("ext4", 300, ["-b4096", "-O^64bit"]),
        ("ext4", 8 << 10, ["-b4096", "-Jsize=1024", "-Elazy_journal_init=1"]),
    ],
)
def test_the_shortcut_is_taken_where_e2fsck_does_nothing(tmp_path, fs_type, mib, options):
    image = images.make(tmp_path / "a.img", fs_type, mib=mib, options=options)
    assert shortcut.would_pass_at_once(str(image))
    assert ": clean, " in run("e2fsck", "-y", image).stdout


def test_a_journal_that_the_superblock_does_not_own_up_to_is_replayed(box):
    unflagged_transaction(new_ext(box.images / "a.img"))
    journal_error(new_ext(box.images / "b.img"))
    box.table("/dev/a /a ext4 rw check\n/dev/b /b ext4 rw check\n")
    done = box.mount_all().expect(0)
    assert (box.root / "a/f").read_text() == "new"
    assert "marked clean" not in done["/a"]["detail"] + done["/b"]["detail"]


def test_nothing_is_called_checked_that_was_not(box):
    images.make(box.images / "sound.img", "ext4")
    run("ntfsfix", images.make(box.images / "win.img", "ntfs"))
    with edited(damage.fat_card(box.images / "modem.img", {"F": b"hi"})) as data:
        Fat(data).link(2, 0)
    before = [digest(box.images / f"{name}.img") for name in ("win", "modem")]
    box.table("""\
        /dev/sound /sound ext4 ro check
        /dev/win /win ntfs rw check
        /dev/modem /modem vfat ro check
        """)
    done = box.mount_all().expect(0)
    assert "marked clean" in done["/sound"]["detail"]
    assert ("marked dirty" in done["/win"]["detail"], box.mount("/win").read_only) == (True, True)
    assert "found damaged" in done["/modem"]["detail"]
    assert "Contains a free cluster" in done["/modem"]["detail"]
    box.umount_all().expect(0)
    assert [digest(box.images / f"{name}.img") for name in ("win", "modem")] == before


def test_a_check_keeps_the_names_of_other_code_pages(box):
    image = damage.fat_card(box.images / "a.img", {"A.TXT": b"1"})
    with edited(image) as data:
        Fat(data).rename(b"A       TXT", short_name("許功蓋", "TXT", "cp950"))
    healthy = damage.fat_outside_tables(image)
    images.set_dirty(image)
    box.table("/dev/a /a vfat rw check\n")
    assert "repaired" in box.mount_all("--fuse-vfat=rw").expect(0)["/a"]["detail"]
    box.umount_all().expect(0)
    assert damage.fat_outside_tables(image) == healthy


def test_no_program_gets_to_write_to_an_image_with_shared_blocks(tmp_path):
    image = new_ext(tmp_path / "a.img")
    images.debugfs(image, "feature shared_blocks")
    os.truncate(image, 32 * MIB)
    before, checker = digest(image), Checker(FILESYSTEMS["ext4"], str(image))
    for work in (Checker.at_boot, tuning.enable_encryption, lambda c: tuning.grow(c, 32 * MIB)):
        with pytest.raises(MediaError, match="shared_blocks"):
            work(checker)
    assert digest(image) == before


def ask_for_a_check(image):
    """As the kernel does when it meets damage: a flag in both checkpoints."""
    with edited(image) as data:
        (first,) = struct.unpack_from("<I", data, 1024 + 76)
        for pack in (first, first + 512):
            (count,) = struct.unpack_from("<I", data, pack * 4096 + 136)
            for at in {pack * 4096, (pack + max(count, 1) - 1) * 4096}:
                data[at + 132] |= 0x10
                crc = zlib.crc32(data[at : at + 4092], 0xF2F52010 ^ 0xFFFFFFFF) ^ 0xFFFFFFFF
                struct.pack_into("<I", data, at + 4092, crc)


@pytest.mark.guest
def test_f2fs_is_repaired_without_a_question_and_grown_on_large_sectors(box):
    lost = images.make(box.images / "a.img", "f2fs", files={"keep": "safe", "victim-file": "x"})
    damage.break_f2fs_inode(lost, "victim-file")
    ask_for_a_check(lost)
    image = images.blank(box.path / "4k.img", 128)
    node = box.slot().insert(image).node
    run("losetup", "--sector-size=4096", node)
    run("mkfs.f2fs", "-q", node, 64 * MIB // 4096)
    (box.images / "b").symlink_to(node)
    box.table("/dev/a /a f2fs rw check\n/dev/b /b f2fs rw resize\n")
    done = box.mount_all()
    assert ["repaired" in done["/a"]["detail"], "resized" in done["/b"]["detail"]] == [True] * 2, (
        done
    )
    assert os.listdir(box.root / "a") == ["keep"]
    assert shutil.disk_usage(box.root / "b").total > 120 * MIB

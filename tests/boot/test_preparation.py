"""Formatting, checking, growing and tuning, and above all when none of them may happen."""

import os
import re
import shutil

import pytest

from tests.harness import images
from tests.harness.images import MIB
from tests.harness.machine import digest, patch, run
from vold_py.kernel import syscalls


def detail(box, status, *options, **choices):
    return box.mount_all(*options, **choices).expect(status)["/a"]["detail"]


@pytest.mark.parametrize("fill", [b"\0", b"\xff"])
def test_a_blank_formattable_partition_is_formatted_once(box, fill):
    (box.images / "a.img").write_bytes(fill * 16 * MIB)
    box.table("/dev/a /a ext4 rw wait,check,formattable\n")
    assert "formatted" in detail(box, 0)
    (box.root / "a/file").write_text("kept")
    box.umount_all().expect(0)
    assert "formatted" not in detail(box, 0)
    assert (box.root / "a/file").read_text() == "kept"


def zeroed(fs_type, length, **more):
    return lambda path: patch(images.make(path, fs_type, **more), 0, bytes(length))


NOT_BLANK = {
    "btrfs with its first 4 KiB zeroed": zeroed("btrfs", 4096),
    "btrfs with its first MiB zeroed": zeroed("btrfs", MIB),
    "ext4 with its first 4 KiB zeroed": zeroed("ext4", 4096),
    "ext4 with only a backup superblock": zeroed("ext4", 2 * MIB, mib=160, options=["-b", "4096"]),
    "f2fs with only a backup superblock": zeroed("f2fs", 4096),
    "FAT with its boot sector zeroed": zeroed("vfat", 4096, files={"a": "b"}),
    "NTFS with only a backup boot sector": zeroed("ntfs", 2 * MIB),
    "btrfs laid over ext4": lambda path: patch(
        images.make(path, "btrfs"), 1024, images.make(f"{path}.old", "ext4").read_bytes()[1024:2048]
    ),
    "another type": lambda path: images.make(path, "vfat"),
    "a partition table": lambda path: images.disk(path, {1: ("L", 4)}),
    "only a backup GPT": lambda p: patch(
        images.disk(p, {1: ("L", 4)}, scheme="gpt"), 0, bytes(MIB)
    ),
    "only a crypto footer": lambda p: patch(
        images.blank(p, 4), 4 * MIB - 16384, b"\xc4\xb1\xb5\xd0"
    ),
    "only Samsung's footer": lambda p: patch(
        images.blank(p, 4), 4 * MIB - 16384, b"\xc5\xb1\xb5\xd0"
    ),
    "unknown data": lambda path: images.random_bytes(path, 4),
}


@pytest.mark.parametrize("content", NOT_BLANK)
def test_a_formattable_partition_that_holds_anything_keeps_its_hash(box, content):
    NOT_BLANK[content](box.images / "a.img")
    before = digest(box.images / "a.img")
    box.table("/dev/a /a ext4 rw wait,check,formattable\n")
    assert re.search("left alone|ambiguous", detail(box, 255))
    assert digest(box.images / "a.img") == before
    box.assert_nothing_left()


@pytest.mark.parametrize(
    "line", ["ext4 rw check", "ext4 ro formattable", "nosuchfs rw formattable"]
)
def test_a_blank_partition_is_not_formatted_unless_its_line_can_use_it(box, line):
    before = digest(images.blank(box.images / "a.img", 8))
    box.table(f"/dev/a /a {line}\n")
    detail(box, 255)
    assert digest(box.images / "a.img") == before


def test_an_alternative_that_mounts_comes_before_a_format(box):
    before = digest(images.blank(box.images / "a.img", 8))
    images.make(box.images / "b.img", "ext4")
    box.table("/dev/a /a ext4 rw formattable\n/dev/b /a ext4 rw wait\n")
    assert "b on /dev/loop" in detail(box, 0)
    assert digest(box.images / "a.img") == before


@pytest.mark.parametrize(
    ("flags", "size"),
    [
        ("length=-16384", 32 * MIB - 16384),
        ("length=16777216", 16 * MIB),
        ("encryptable=footer", 31 * MIB),
    ],
)
def test_a_format_leaves_the_end_free(box, flags, size):
    image = images.blank(box.images / "a.img", 32)
    patch(image, 32 * MIB - 100, b"not ours")
    box.table(f"/dev/a /a ext4 rw formattable,resize,{flags}\n")
    detail(box, 0)
    box.umount_all().expect(0)
    assert (images.ext_size(image), image.read_bytes()[-100:-92]) == (size, b"not ours")


def damaged(path):
    images.make(path, "ext4", files={"keep": "safe", "broken": "x"})
    images.debugfs(path, "clri broken", "ssv state 2")
    return path


def test_check_repairs_a_damaged_filesystem(box):
    damaged(box.images / "a.img")
    box.table("/dev/a /a ext4 rw check\n")
    assert "repaired" in detail(box, 0)
    assert sorted(os.listdir(box.root / "a")) == ["keep", "lost+found"]


def test_damage_under_a_clean_mark_is_repaired_when_the_kernel_refuses_it(box):
    image = images.make(box.images / "a.img", "ext4", files={"keep": "safe"})
    images.debugfs(image, "set_bg 0 checksum 1")
    box.table("/dev/a /a ext4 rw check\n")
    assert "marked clean" not in detail(box, 0)
    assert (box.root / "a/keep").read_text() == "safe"


@pytest.mark.parametrize("due", [["-c2", "-C2"], ["-i1d", "-T20200101"]])
def test_a_check_that_is_due_by_count_or_by_date_is_run(box, due):
    image = images.make(box.images / "a.img", "ext4")
    run("tune2fs", *due, image)
    box.table("/dev/a /a ext4 rw check\n")
    assert "marked clean" not in detail(box, 0)
    box.umount_all().expect(0)
    assert "marked clean" in detail(box, 0)


def test_what_the_checker_cannot_repair_is_not_mounted(box):
    images.debugfs(images.make(box.images / "a.img", "ext4"), "ssv rev_level 7")
    box.table("/dev/a /a ext4 rw check,formattable\n")
    assert "damaged (e2fsck exited" in detail(box, 255)
    box.assert_nothing_left()


def test_a_truncated_image_is_called_so(box):
    os.truncate(images.make(box.images / "a.img", "ext4"), 12 * MIB)
    box.table("/dev/a /a ext4 ro wait\n")
    assert "truncated" in detail(box, 255)


def test_a_checker_that_hangs_is_timed_out(box):
    images.make(box.images / "a.img", "ext4")
    box.shim("e2fsck", "exec sleep 600")
    box.table("/dev/a /a ext4 rw check\n")
    assert "e2fsck timed out" in detail(box, 255, "--check-timeout=0.1")


@pytest.fixture
def crashed(box):
    """An image whose last file is only in its journal."""
    live, place = images.make(box.path / "live.img", "ext4"), box.path / "live"
    place.mkdir()
    syscalls.mount(box.slot().insert(live).node, str(place), "ext4")
    with open(place / "late", "w") as file:
        file.write("journalled")
        file.flush()
        os.fsync(file.fileno())
    shutil.copy(live, box.images / "a.img")
    assert "needs_recovery" in images.ext_field(box.images / "a.img", "Filesystem features")
    return box.images / "a.img"


def test_check_replays_the_journal(box, crashed):
    box.table("/dev/a /a ext4 rw check\n")
    detail(box, 0)
    assert (box.root / "a/late").read_text() == "journalled"


@pytest.mark.parametrize("as_device", [False, True])
def test_a_read_only_line_never_changes_a_byte(box, slot, crashed, as_device):
    before = digest(crashed)
    source = slot.insert(crashed).node if as_device else "/dev/a"
    box.table(f"{source} /a ext4 ro check,resize,quota,reservedsize=1M,formattable\n")
    said = detail(box, 0, images=not as_device)
    assert "journal was not replayed" in said
    assert "resize has no effect with ro" in said
    box.umount_all(images=not as_device).expect(0)
    assert (digest(crashed), slot.device.read("ro")) == (before, "0")


def test_a_damaged_read_only_line_fails_its_check_unchanged(box):
    before = digest(damaged(box.images / "a.img"))
    box.table("/dev/a /a ext4 ro check\n")
    assert "not repaired" in detail(box, 255)
    assert digest(box.images / "a.img") == before


def test_resize_grows_to_the_device_and_keeps_the_files(box):
    image = images.make(box.images / "a.img", "ext4", files={"keep": "safe"})
    os.truncate(image, 64 * MIB)
    box.table("/dev/a /a ext4 rw check,resize\n")
    assert "resized" in detail(box, 0)
    assert (images.ext_size(image), (box.root / "a/keep").read_text()) == (64 * MIB, "safe")


def test_reservedsize_is_set_and_capped_at_two_percent(box):
    for name in "ab":
        images.make(box.images / f"{name}.img", "ext4", mib=100, options=["-b", "4096"])
    box.table("/dev/a /a ext4 rw reservedsize=1M\n/dev/b /b ext4 rw reservedsize=128M\n")
    assert box.mount_all().expect(0).properties["vold.has_reserved"] == "1"
    counts = [images.ext_field(box.images / f"{n}.img", "Reserved block count") for n in "ab"]
    assert counts == ["256", "512"]


@pytest.mark.parametrize("where", ["host", pytest.param("guest", marks=pytest.mark.guest)])
def test_quota_is_enabled_only_where_the_kernel_can_then_mount_it(box, where):
    image = images.make(box.images / "a.img", "ext4")
    box.table("/dev/a /a ext4 rw quota\n")
    refused = "quota has no effect" in detail(box, 0)
    assert ("quota" in images.ext_field(image, "Filesystem features")) != refused
    assert where == "host" or not refused


@pytest.mark.guest
def test_f2fs_is_formatted_checked_and_grown(box):
    images.blank(box.images / "a.img", 96)
    os.truncate(images.make(box.images / "b.img", "f2fs", files={"keep": "safe"}), 160 * MIB)
    box.table("""\
        /dev/a /a f2fs errors=panic,inlinecrypt formattable,quota,fscompress,length=-8388608
        /dev/b /b f2fs context=u:r:x:s0 check,resize,reservedsize=128k
        """)
    done = box.mount_all().expect(0)
    assert "formatted" in done["/a"]["detail"]
    assert "checked, resized" in done["/b"]["detail"]
    assert (box.root / "b/keep").read_text() == "safe"
    assert "reserve_root=32" in box.mount("/b").super_options
    assert 80 * MIB < shutil.disk_usage(box.root / "a").total <= 88 * MIB


def test_readahead_is_set(box, slot):
    slot.insert(images.make(box.path / "a.img", "squashfs", files={"a": "b"}))
    box.table(f"{slot.node} /a squashfs ro readahead_size_kb=12\n")
    detail(box, 0, images=False)
    assert slot.device.read("queue/read_ahead_kb") == "12"


def test_fstrim_spares_notrim(box, start):
    for name in "ab":
        images.make(box.images / f"{name}.img", "ext4", mib=32)
    daemon = start("/dev/a /a ext4 rw wait\n/dev/b /b ext4 rw notrim\n", "--images", box.images)
    for name in "ab":
        (box.root / name / "big").write_bytes(b"x" * 16 * MIB)
        syscalls.syncfs(f"{box.root}/{name}")
        (box.root / name / "big").unlink()
        syscalls.syncfs(f"{box.root}/{name}")
    assert daemon.ask("fstrim", "dotrim") == (200, "0")
    daemon.wait_for_log("trimmed")
    used = [(box.images / f"{name}.img").stat().st_blocks * 512 for name in "ab"]
    assert used[0] < 8 * MIB < 16 * MIB < used[1]


def test_android_only_options_are_dropped_with_a_warning(box):
    images.make(box.images / "a.img", "ext4")
    box.table("/dev/a /a ext4 context=u:object_r:x:s0,nodelalloc,nomblk_io_submit wrappedkey\n")
    done = box.mount_all().expect(0)
    assert "dropped the option context=" in done["/a"]["detail"]
    assert "unknown fs_mgr flag 'wrappedkey'" in done.stderr
    assert "nodelalloc" in box.mount("/a").super_options


@pytest.mark.parametrize(("options", "mkfs"), [("errors=panic", []), ("rw", ["-e", "panic"])])
def test_no_image_can_panic_the_host(box, options, mkfs):
    images.make(box.images / "a.img", "ext4", options=mkfs)
    box.table(f"/dev/a /a ext4 {options} wait\n")
    assert "errors=panic is not applied" in detail(box, 0)
    assert "errors=remount-ro" in box.mount("/a").super_options


def test_a_fat_partition_mounts_on_any_kernel(box):
    before = digest(images.make(box.images / "a.img", "vfat", files={"MODEM.B00": "fw"}))
    box.table("/dev/a /a vfat ro,shortname=lower,uid=1000,dmask=227,context=u:r:x:s0 wait,check\n")
    detail(box, 0)
    assert (box.root / "a/MODEM.B00").read_text() == "fw"
    box.umount_all().expect(0)
    box.assert_nothing_left()
    assert digest(box.images / "a.img") == before

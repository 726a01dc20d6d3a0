"""A format of ours that failed or was killed is tried again, and nothing else ever is."""

import pytest

from tests.harness import images
from tests.harness.fixtures import unpacked
from tests.harness.images import MIB
from tests.harness.machine import digest, patch, run, wait_until
from vold_py.kernel import syscalls
from vold_py.kernel.flags import MS_REMOUNT

LINE = "/dev/a /a ext4 noatime check,formattable\n"
NOTE = b"vold-py unfinished format"


def kill_in_mid_format(box):
    """mke2fs has written all but its superblock, which is its last write, when the power goes."""
    shim = box.shim(
        "mke2fs",
        '$real "$@"; for word; do [ -b "$word" ] && device=$word; done\n'
        'dd if=/dev/zero of="$device" bs=4k count=1 conv=fsync; kill -9 $PPID',
    )
    box.table(LINE)
    assert "killed" in box.mount_all().expect(255)["/a"]["detail"]
    shim.unlink()
    wait_until(lambda: not box.loops())


def formats(box):
    return box.mount_all().expect(0)["/a"]["detail"].startswith("formatted")


def test_a_format_that_failed_on_a_full_disk_is_tried_again(box):
    syscalls.mount("small", str(box.images), "tmpfs", data="size=2m")
    images.blank(box.images / "a.img", 200)
    box.table(LINE)
    box.shim("mke2fs", 'MKE2FS_SYNC=1 UNIX_IO_NOZEROOUT=1 exec $real "$@"')
    assert "mke2fs exited" in box.mount_all().expect(255)["/a"]["detail"]
    syscalls.mount(None, str(box.images), flags=MS_REMOUNT, data="size=64m")
    assert formats(box)


@pytest.mark.parametrize("fs_type", ["ext4", "vfat", "exfat", "ntfs"])
def test_a_format_that_fails_at_its_very_end_is_tried_again(box, fs_type):
    image = images.blank(box.images / "a.img", 16)
    shim = box.shim({"ext4": "mke2fs"}.get(fs_type, f"mkfs.{fs_type}"), '$real "$@"; exit 1')
    box.table(f"/dev/a /a {fs_type} defaults formattable\n")
    box.mount_all().expect(255)
    shim.unlink()
    assert formats(box)
    box.umount_all().expect(0)
    assert NOTE not in image.read_bytes()


def test_a_format_that_was_killed_is_tried_again(box):
    images.blank(box.images / "a.img", 200)
    kill_in_mid_format(box)
    assert formats(box)


def their_ext4_without_its_superblock(image):
    run("mkfs.ext4", "-qF", "-b", "1024", "-E", "nodiscard", image, "20M")
    patch(image, 0, bytes(4096))


def their_files_without_a_superblock(image):
    run("mkfs.ext4", "-qF", "-b", "4096", "-E", "nodiscard", image)
    images.debugfs(image, "mkdir photos")
    patch(image, 0, bytes(4096))


THEIRS = {
    "an ext4 too small for backups": their_files_without_a_superblock,
    "raw data": lambda image: patch(image, 0, b"someone's data"),
    "a damaged ext4": their_ext4_without_its_superblock,
    "swap": lambda image: run("mkswap", image),
    "a phone's footer": lambda image: patch(image, 64 * MIB - 16384, b"\xc4\xb1\xb5\xd0"),
}


@pytest.mark.parametrize("kind", THEIRS)
def test_what_someone_put_there_after_the_kill_is_left_alone(box, kind):
    image = images.blank(box.images / "a.img", 64)
    kill_in_mid_format(box)
    THEIRS[kind](image)
    assert NOTE in image.read_bytes()
    before = digest(image)
    assert "left alone" in box.mount_all().expect(255)["/a"]["detail"]
    assert digest(image) == before


def test_a_format_that_outlived_us_is_someones_data_once_it_is_mounted(box):
    image = images.blank(box.images / "a.img", 16)
    shim = box.shim("mke2fs", '$real "$@"; kill -9 $PPID')
    box.table(LINE)
    box.mount_all().expect(255)
    shim.unlink()
    wait_until(lambda: not box.loops())
    assert not formats(box)
    box.umount_all().expect(0)
    patch(image, 0, bytes(4096))
    assert "left alone" in box.mount_all().expect(255)["/a"]["detail"]


def test_the_note_of_version_1_is_still_known(box):
    unpacked(box, "a", "unfinished-format-v1")
    box.table(LINE)
    assert formats(box)

"""Under --root, a /system line whose image is the phone's root becomes the root."""

import json
import os
import random
import subprocess

import pytest

from tests.harness import images
from tests.harness.machine import PATIENCE, VOLD_PY, run, wait_until
from vold_py.filesystems import peek

TABLE = """\
    /dev/vendor /vendor ext4 ro wait
    /dev/system /system ext4 ro wait
    /dev/system /system erofs ro wait
    /dev/system /system squashfs ro wait
    /dev/mi_ext /mnt/vendor/mi_ext ext4 ro wait,latemount
    overlay /system/app overlay ro,lowerdir=/mnt/vendor/mi_ext/app/:/system/app latemount
    """


def phone(box, fs_type="ext4", where=None):
    tree = box.path / "tree"
    for name in ("system/app/A", "system/bin", "vendor", "mnt", "dev"):
        (tree / name).mkdir(parents=True)
    (tree / "system/build.prop").write_text("system")
    (tree / "bin").symlink_to("/system/bin")
    image = where or box.images / "system.img"
    commands = {
        "ext4": ["mkfs.ext4", "-q", "-d", tree, image, "4M"],
        "erofs": ["mkfs.erofs", "--quiet", image, tree],
        "squashfs": ["mksquashfs", tree, image, "-quiet"],
    }
    run(*commands[fs_type])
    images.make(box.images / "vendor.img", "ext4", mib=4, files={"build.prop": "vendor"})
    images.make(box.images / "mi_ext.img", "ext4", mib=4, files={"app/B/apk": ""})
    box.table(TABLE)
    return image


def assert_is_a_phone(box):
    for name in ("system", "vendor"):
        assert (box.root / name / "build.prop").read_text() == name
    assert sorted(os.listdir(box.root / "system/app")) == ["A", "B"]


@pytest.mark.parametrize("fs_type", ["ext4", "erofs", "squashfs"])
def test_it_becomes_the_root_for_every_line_and_every_command(box, fs_type):
    phone(box, fs_type)
    done = box.mount_all().expect(0)
    assert (done["/system"]["mounted_on"], len(done.entries)) == ("/", 6)
    assert_is_a_phone(box)
    before = box.mounts()
    assert box.mount_all().expect(0)["/system"]["detail"] == "already mounted"
    assert box.mounts() == before
    assert box.umount_all().expect(0)["/system"]["outcome"] == "unmounted"
    box.assert_nothing_left()


def test_the_late_lines_go_into_the_root_of_the_early_ones(box):
    phone(box)
    box.mount_all("--early").expect(0)
    box.mount_all("--late").expect(0)
    assert_is_a_phone(box)


def test_an_image_that_comes_late_holds_up_nothing_and_still_becomes_the_root(box):
    image = phone(box, where=box.path / "late.img")
    argv = [VOLD_PY, "mount-all", box.path / "fstab", "--root", box.root, "--images", box.images]
    process = box.spawn(*argv, "--json", f"--wait-timeout={PATIENCE}", stdout=subprocess.PIPE)
    wait_until(lambda: box.mount("/vendor"))
    image.rename(box.images / "system.img")
    assert json.loads(process.communicate(timeout=PATIENCE)[0])["result"] == "NOT_ENCRYPTED"
    assert_is_a_phone(box)
    box.umount_all().expect(0)
    box.assert_nothing_left()


def test_a_new_image_is_not_stacked_on_the_old_root(box):
    phone(box)
    box.mount_all().expect(0)
    new = images.make(box.path / "new.img", "ext4", files={"system/build.prop": "new"})
    new.rename(box.images / "system.img")
    assert "already has another mount" in box.mount_all().expect(255)["/system"]["detail"]
    box.umount_all().expect(0)
    box.assert_nothing_left()


def test_mount_points_that_the_root_lacks_are_supplied(box):
    phone(box)
    images.make(box.images / "efs.img", "ext4", mib=4)
    box.table(TABLE + "/dev/efs /efs ext4 rw wait\nnone /storage/a/b tmpfs defaults latemount\n")
    assert "lacks /efs, /storage" in box.mount_all("--early").expect(0)["/system"]["detail"]
    box.mount_all("--late").expect(0)
    assert_is_a_phone(box)
    (box.root / "efs/new").write_text("")
    assert box.mount_all().expect(0)["/system"]["detail"] == "already mounted"
    box.umount_all().expect(0)
    box.assert_nothing_left()


@pytest.mark.parametrize("sparse", [False, True])
def test_a_dry_run_shows_it(box, sparse):
    if sparse:
        run("img2simg", phone(box, where=box.path / "raw.img"), box.images / "system.img")
    else:
        phone(box, "erofs")
    before = sorted(os.listdir(box.images))
    done = box.mount_all("--dry-run").expect(0)
    assert done["/vendor"]["detail"].startswith("after /,")
    assert "as the root" in done["/system"]["detail"]
    assert (os.listdir(box.root), sorted(os.listdir(box.images))) == ([], before)


def test_the_daemon_shows_it_and_mounts_cards_in_it(box, slot, card, start):
    phone(box)
    daemon = start(TABLE + slot.line(), "--images", box.images)
    assert_is_a_phone(box)
    paths = {mount["mount_point"]: mount["path"] for mount in daemon.status()["mounts"]}
    assert paths["/system"] == str(box.root)
    slot.insert(card())
    daemon.wait_for("Mounted")


@pytest.mark.parametrize(
    "files", [("build.prop", "mnt/a", "system/app/a"), ("system/lib/a",), ("init", "system/a")]
)
def test_a_root_is_known_by_any_of_its_marks(box, files):
    images.make(box.images / "system.img", "ext4", files=dict.fromkeys(files, ""))
    box.table("/dev/system /system ext4 ro wait\n")
    box.mount_all().expect(0)
    assert (box.root / files[-1]).exists()


@pytest.mark.parametrize("files", [("build.prop", "system/bin/sh"), ("bin/sh", "system/other")])
def test_a_plain_system_image_stays_at_system(box, files):
    images.make(box.images / "system.img", "ext4", files=dict.fromkeys(files, ""))
    box.table("/dev/system /system ext4 ro wait\n")
    box.mount_all().expect(0)
    assert (box.root / "system" / files[0]).exists()


@pytest.mark.parametrize(
    ("fs_type", "options"),
    [
        ("ext2", []),
        ("ext4", ["-b", "4096", "-O", "^64bit"]),
        ("erofs", ["-zlz4"]),
        ("erofs", ["-Eforce-inode-extended"]),
    ],
)
def test_a_directory_is_read_unmounted_and_damage_never_raises(tmp_path, fs_type, options):
    names = {f"a-long-name-to-fill-more-than-one-block-{n}" for n in range(150)}
    files = {f"system/{name}": "" for name in names}
    data = images.make(tmp_path / "a", fs_type, mib=4, files=files, options=options).read_bytes()
    seen = set()

    def listed(data):
        def read(offset, length):
            seen.update(range(offset, offset + min(length, 128)))
            return bytes(data[offset : offset + length])

        return {name.decode("latin-1") for name in peek.listing(read, b"system")}

    assert listed(data) == names | {".", ".."}
    places, chance, damaged = sorted(seen), random.Random(1), bytearray(data)
    for _ in range(200):
        at = chance.choice(places)
        damaged[at] = chance.randrange(256)
        assert len(listed(damaged)) < 10000
        damaged[at] = data[at]

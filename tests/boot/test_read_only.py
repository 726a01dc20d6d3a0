"""A read-only line changes not a byte of its device, which is writable again afterwards."""

import contextlib
import os
import random
import struct

import psutil
import pytest

from tests.harness import images
from tests.harness.machine import VOLD_PY, digest, patch, run, wait_until
from vold_py.errors import FAILURES
from vold_py.filesystems import drivers, gate
from vold_py.filesystems.options import Options
from vold_py.kernel import block, syscalls
from vold_py.kernel.flags import MS_BIND, MS_RDONLY, MS_REMOUNT


def keepers(slot):
    found = psutil.process_iter(["cmdline"])
    return [each for each in found if slot.device.read("dev") in (each.info["cmdline"] or ())]


def bad_inode(path):
    images.debugfs(images.make(path, "ext4", files={"f": "x"}), "sif /f links_count 0")


def error_in_the_journal(path):
    images.make(path, "ext4", options=["-b", "4096", "-O", "^metadata_csum"])
    first = int(run("debugfs", "-R", "bmap <8> 0", path).stdout)
    patch(path, first * 4096 + 32, struct.pack(">i", -5))


def unreplayed(path):
    images.make(path, "ext4", options=["-b", "4096"])
    images.debugfs(path, "jo", "jw -b 3000 /etc/passwd", "jc")


def unreplayed_but_not_marked(path):
    unreplayed(path)
    images.debugfs(path, "feature -needs_recovery")


MEDIA = {
    "bad inode": (bad_inode, "ro"),
    "bad inode, and errors stop it": (bad_inode, "ro,errors=remount-ro"),
    "error in the journal": (error_in_the_journal, "ro"),
    "unreplayed": (unreplayed, "ro,data=ordered,commit=1"),
    "unreplayed but not marked": (unreplayed_but_not_marked, "ro"),
    "xfs": (lambda path: images.make(path, "xfs"), "ro"),
}


def metadata_of(image):
    """The offsets of the sectors that hold something other than our files' text."""
    found = []
    with open(image, "rb") as file, contextlib.suppress(OSError):  # ENXIO, after the last data.
        at = -4096
        while True:
            at = os.lseek(file.fileno(), at + 4096, os.SEEK_DATA)
            page = os.pread(file.fileno(), 4096, at)
            if page != bytes(4096) and b"xxxx" not in page:
                found += [at + n for n in range(0, 4096, 512) if any(page[n : n + 128])]
    return found


@pytest.mark.long
@pytest.mark.guest
@pytest.mark.parametrize("fs_type", ["ext4", "f2fs", "xfs", "btrfs"])
def test_no_damage_makes_a_read_only_mount_write(box, slot, fs_type):
    files = {f"d{n % 3}/f{n}": "x" * 5000 for n in range(30)}
    image = images.make(box.path / "a.img", fs_type, files={} if fs_type == "xfs" else files)
    used = metadata_of(image)
    chance, driver, mounted = random.Random(1), drivers.choose(fs_type, "off"), 0
    slot.insert(image)
    for _ in range(30):
        spots = [at + chance.randrange(128) for at in chance.sample(used, 2)]
        was = [block.read_at(str(image), at, 1) for at in spots]
        for at in spots:
            patch(image, at, chance.randbytes(1))
        writes = slot.device.read("stat").split()[6]
        with contextlib.suppress(*FAILURES):
            gate.mount(gate.admit(slot.node), driver, str(box.root), Options(MS_RDONLY, ()))
            mounted += 1
            run("grep", "-r", "y", box.root, check=False)
            syscalls.umount2(str(box.root))
        gate.release(slot.node)
        assert slot.device.read("stat").split()[6] == writes, spots
        for at, byte in zip(spots, was, strict=True):
            patch(image, at, byte)
    assert mounted > 5


@pytest.fixture
def sound(box, slot):
    slot.insert(images.make(box.path / "a.img", "ext4"))
    box.table(f"{slot.node} /a ext4 ro wait\n")
    return slot


@pytest.mark.parametrize("kind", MEDIA)
def test_not_a_byte_is_written_until_the_unmount(box, slot, kind):
    make, field = MEDIA[kind]
    make(image := box.path / "a.img")
    before = digest(image)
    box.table(f"{slot.insert(image).node} /a auto {field} wait\n")
    box.mount_all(images=False).expect(0)
    assert box.mount("/a").dev == slot.device.dev
    with contextlib.suppress(OSError):
        (box.root / "a/f").read_text()
    box.umount_all(images=False).expect(0)
    block.flush(slot.node)
    assert (digest(image), block.is_read_only(slot.node)) == (before, False)


@pytest.mark.guest
def test_a_card_cut_short_is_held_until_its_unmount_even_with_no_daemon(box, slot, card, start):
    image = card("exfat")
    os.truncate(image, image.stat().st_size - images.MIB)
    before = digest(image)
    daemon = start(slot.insert(image).line(options="errors=panic"))
    assert "truncated" in str(daemon.wait_for("Mounted")["warnings"])
    daemon.kill()
    assert "errors=panic" not in box.mount("/mnt/sd").super_options
    assert block.is_read_only(slot.node)
    syscalls.umount2(f"{box.root}/mnt/sd")
    wait_until(lambda: not block.is_read_only(slot.node))
    assert digest(image) == before


def test_it_is_writable_again_once_its_last_mount_goes_by_hand(box, sound):
    box.mount_all(images=False).expect(0)
    syscalls.bind(f"{box.root}/a", str(box.images))
    syscalls.umount2(f"{box.root}/a")
    assert block.is_read_only(sound.node)
    syscalls.umount2(str(box.images))
    wait_until(lambda: not block.is_read_only(sound.node) and not keepers(sound))


def test_it_is_writable_again_once_its_namespace_has_gone(box, sound):
    script = f'"$@" && blockdev --getro {sound.node}'
    argv = [VOLD_PY, "mount-all", box.path / "fstab", "--root", box.root]
    assert run("unshare", "-m", "sh", "-c", script, "sh", *argv).stdout.endswith("\n1\n")
    wait_until(lambda: not block.is_read_only(sound.node) and not block.is_claimed(sound.node))


@pytest.mark.parametrize("step", ["drivers.mount", "keeper.watch"])
def test_a_kill_on_either_side_of_the_mount_leaves_the_flag_right(box, sound, step):
    imports = (
        "import os\nfrom vold_py.filesystems import drivers\nfrom vold_py.kernel import keeper"
    )
    fault = box.fault(f"{imports}\n{step} = lambda *_: os.kill(os.getpid(), 9)")
    box.mount_all(images=False, env=fault).expect(255)
    if step == "keeper.watch":
        assert block.is_read_only(sound.node)
        syscalls.umount2(f"{box.root}/a")
    wait_until(lambda: not block.is_read_only(sound.node))


def test_the_next_mount_clears_a_flag_whose_keeper_was_killed(box, sound):
    box.mount_all(images=False).expect(0)
    (keeper,) = keepers(sound)
    keeper.kill()
    wait_until(lambda: not keepers(sound))
    syscalls.umount2(f"{box.root}/a")
    box.table(f"{sound.node} /a ext4 rw check\n")
    box.mount_all(images=False).expect(0)
    assert not box.mount("/a").read_only


def test_someone_elses_flag_is_never_cleared(box, sound):
    run("blockdev", "--setro", sound.node)
    box.mount_all(images=False).expect(0)
    box.umount_all(images=False).expect(0)
    assert block.is_read_only(sound.node)


def test_a_remount_line_may_still_make_it_writable(box, sound):
    box.table(f"{sound.node} /a ext4 ro wait\nnone /a none remount,rw defaults\n")
    box.mount_all(images=False).expect(0)
    (box.root / "a/new").write_text("")
    assert "errors=remount-ro" in box.mount("/a").super_options


def test_but_not_over_a_journal_that_was_not_replayed(box, slot):
    unreplayed(image := box.path / "a.img")
    box.table(f"{slot.insert(image).node} /a ext4 ro wait\nnone /a none remount,rw defaults\n")
    assert "would do damage" in box.mount_all(images=False).expect(255).entries[1]["detail"]
    assert block.is_read_only(slot.node)


def test_a_flag_left_on_the_last_card_does_not_bind_the_partitions_of_the_next(box, sound):
    box.mount_all(images=False).expect(0)
    keepers(sound)[0].kill()
    wait_until(lambda: not keepers(sound))
    syscalls.umount2(f"{box.root}/a")
    sound.eject()
    sound.insert(images.disk(box.path / "d", {1: ("83", box.path / "a.img")}))
    run("partx", "-a", sound.node)
    assert block.is_read_only(f"{sound.node}p1")
    box.table(f"{sound.node}p1 /a ext4 rw check\n")
    box.mount_all(images=False).expect(0)
    assert not box.mount("/a").read_only


def test_where_sysfs_is_read_only_it_mounts_and_says_what_may_happen(box, sound):
    syscalls.mount(None, "/sys", flags=MS_REMOUNT | MS_BIND | MS_RDONLY)
    assert "cannot be kept read-only" in box.mount_all(images=False).expect(0)["/a"]["detail"]
    assert not block.is_read_only(sound.node)


@pytest.mark.parametrize("fs_type", ["ext4", "exfat"])
def test_lost_writes_fail_umount_all(box, fs_type):
    syscalls.mount("small", str(box.images), "tmpfs", data="size=8m")
    images.make(box.images / "a.img", fs_type, mib=32)
    box.table(f"/dev/a /a {fs_type} noatime wait\n")
    box.mount_all().expect(0)
    (box.root / "a/file").write_bytes(os.urandom(12 << 20))
    assert "writes were lost" in box.umount_all().expect(1)["/a"]["detail"]
    box.assert_nothing_left()


@pytest.mark.parametrize(
    "fs_type", ["ext4", "ext2", "xfs", pytest.param("f2fs", marks=pytest.mark.guest)]
)
def test_so_do_those_that_another_flush_was_told_of_and_only_once(box, slot, fs_type):
    syscalls.mount("small", str(box.images), "tmpfs", data="size=400m")
    image = box.images / "a.img"
    run(f"mkfs.{fs_type}", images.blank(image, 320 if fs_type == "xfs" else 64))
    box.table(f"{slot.insert(image).node} /a {fs_type} noatime wait\n")
    box.mount_all(images=False).expect(0)
    run("mount", "-o", f"remount,size={image.stat().st_blocks * 512 + (1 << 20)}", box.images)
    (box.root / "a/file").write_bytes(os.urandom(4 << 20))
    assert run("sync", "-f", box.root / "a", check=False).returncode
    run("mount", "-o", "remount,size=400m", box.images)
    assert "writes were lost" in box.umount_all(images=False).expect(1)["/a"]["detail"]
    run(f"mkfs.{fs_type}", "-F" if fs_type.startswith("ext") else "-f", slot.node)
    box.mount_all(images=False).expect(0)
    box.umount_all(images=False).expect(0)


def test_a_type_that_is_always_read_only_loses_no_writes(box):
    images.make(box.images / "a.img", "erofs")
    box.table("/dev/a /a erofs defaults wait\n")
    box.mount_all().expect(0)
    box.umount_all().expect(0)


def test_an_ext4_that_has_stopped_writing_is_read_only_and_fails_umount_all(box, start):
    bad_inode(box.images / "a.img")
    daemon = start("/dev/a /a ext4 errors=remount-ro wait\n", "--images", box.images)
    with pytest.raises(OSError, match="needs cleaning"):
        (box.root / "a/f").read_text()
    assert [mount["read_only"] for mount in daemon.status()["mounts"]] == [True]
    daemon.stop()
    assert "writes were lost" in box.umount_all().expect(1)["/a"]["detail"]

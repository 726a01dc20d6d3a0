"""What the gate refuses for a boot line, and that it is left exactly as it was."""

import fcntl
import struct
from pathlib import Path

import pytest

from tests.harness import images
from tests.harness.images import MIB
from tests.harness.machine import digest, patch, run
from vold_py.devices.span import Span
from vold_py.filesystems import contents, gate, panics, sizes, stopped
from vold_py.kernel import block, loop, syscalls
from vold_py.kernel.flags import MS_RDONLY
from vold_py.kernel.mountinfo import mount_at, read_mounts

FS_IOC_SHUTDOWN = 0x8004587D


def over(box, backing, *, offset=0, size=0, read_only=False):
    """A user's loop device on a node or a file."""
    slot, mode = box.slot(), "rb" if read_only else "r+b"
    box.callback(slot.eject)
    flags = loop.LO_FLAGS_READ_ONLY if read_only else 0
    with open(slot.node, mode) as device, open(backing, mode) as file:
        loop.configure(
            device.fileno(), file.fileno(), "mine", offset=offset, size=size, flags=flags
        )
    return slot


def mount_mine(box, node, flags=0):
    (box.path / "mine").mkdir()
    syscalls.mount(node, f"{box.path}/mine", "ext4", flags)


def two_partitions(box):
    one = images.make(box.path / "one.img", "ext4", mib=4)
    disk = box.slot().insert(images.disk(box.path / "disk.img", {1: ("83", one), 2: ("83", one)}))
    run("partx", "-a", disk.node)
    return disk


def line_for(box, node, rest="ext4 noatime check,formattable"):
    (box.images / "a").symlink_to(node)
    box.table(f"/dev/a /a {rest}\n")


def refusal(box):
    return box.mount_all().expect(255)["/a"]["detail"]


WAYS_ROUND = {
    "on the partition": lambda box, disk: over(box, f"{disk.node}p1").node,
    "on its disk": lambda box, disk: over(box, disk.node, offset=MIB).node,
    "on a loop device": lambda box, disk: over(box, over(box, disk.node).node, offset=MIB).node,
    "on the image": lambda box, disk: over(box, box.path / "disk.img", offset=MIB).node,
}


@pytest.mark.parametrize("way", WAYS_ROUND)
def test_a_partition_mounted_through_a_loop_device_is_in_use(box, way):
    disk = two_partitions(box)
    node = WAYS_ROUND[way](box, disk)
    mount_mine(box, node)
    box.shim("e2fsck", f"touch {box.path}/checked")
    line_for(box, f"{disk.node}p1")
    assert f"in use through {node}" in refusal(box)
    assert not (box.path / "checked").exists()


def test_only_the_mounted_partition_of_a_loop_device_is_in_use(box):
    disk = two_partitions(box)
    upper = over(box, disk.node)
    run("partx", "-a", upper.node)
    mount_mine(box, f"{upper.node}p2")
    box.table(f"{disk.node}p1 /a ext4 rw check\n{disk.node}p2 /b ext4 rw check\n")
    done = box.mount_all(images=False).expect(255)
    assert done["/a"]["outcome"] == "mounted"
    assert f"in use through {upper.node}p2" in done["/b"]["detail"]


def test_a_loop_device_over_a_mounted_partition_is_in_use(box):
    disk = two_partitions(box)
    upper = over(box, disk.node, offset=MIB, size=4 * MIB)
    mount_mine(box, f"{disk.node}p1")
    line_for(box, upper.node)
    assert f"in use through {disk.node}p1" in refusal(box)


@pytest.mark.parametrize("way", ["beside", "above", "another name"])
def test_of_two_lines_for_the_same_bytes_only_one_is_mounted(box, slot, way):
    image = images.make(box.path / "a.img", "ext4")
    slot.insert(image)
    if way == "another name":
        (other := box.path / "link").symlink_to(slot.node)
    else:
        other = over(box, image if way == "beside" else slot.node).node
    box.table(f"{slot.node} /a ext4 rw check\n{other} /b ext4 rw check\n")
    outcomes = {each["outcome"]: each for each in box.mount_all(images=False).expect(255).entries}
    assert "is in use" in outcomes["failed"]["detail"]
    assert len(box.mounts()) == 1


def test_two_readers_may_share_a_device(box, slot):
    slot.insert(images.make(box.path / "a.img", "ext4"))
    mount_mine(box, over(box, slot.node, read_only=True).node, MS_RDONLY)
    line_for(box, slot.node)
    assert "in use through" in refusal(box)
    box.table("/dev/a /a ext4 ro check\n")
    box.mount_all().expect(0)


@pytest.mark.parametrize(("command", "rest"), [("mount-all", "ext4"), ("swapon-all", "swap")])
def test_a_device_that_starts_blank_is_not_formatted_under_a_mount(box, slot, command, rest):
    image = images.blank(box.path / "a.img", 16)
    run("mkfs.ext4", "-q", "-E", f"offset={7 * MIB + 512}", image, "4M")
    mount_mine(box, over(box, slot.insert(image).node, offset=7 * MIB + 512).node)
    line_for(box, slot.node, f"{rest} defaults formattable")
    box.callback(box.umount_all)  # Swap would outlast the sandbox.
    assert "in use through" in box.boot(command)["/a"]["detail"]
    assert block.read_at(slot.node, 0, MIB) == bytes(MIB)


@pytest.mark.guest
def test_a_device_under_a_loop_device_under_a_mapping_is_in_use(box, slot):
    slot.insert(images.make(box.path / "a.img", "ext4", mib=4))
    upper = over(box, slot.node)
    run("dmsetup", "create", "--noudevsync", "theirs", "--table", f"0 8192 linear {upper.node} 0")
    box.callback(run, "dmsetup", "remove", "--noudevsync", "--retry", "theirs")
    line_for(box, slot.node)
    assert f"in use through {upper.node}" in refusal(box)


def md_0_90(image):
    size = image.stat().st_size - 0x10000
    patch(image, size, struct.pack("<3I20xI", 0xA92B4EFC, 0, 90, size // 1024))


def md_1_0(image):
    at = image.stat().st_size - 8192
    patch(image, at, struct.pack("<2I136xQ", 0xA92B4EFC, 1, at // 512))


def zfs(image):
    for n in range(8):
        patch(image, image.stat().st_size - 131072 + 1024 * n, struct.pack("<Q", 0x00BAB10C))


def xfs_log(image):
    patch(image, 0, struct.pack(">4I284xI16s", 0xFEEDBABE, 1, 2, 512, 1, b"u" * 16))


STALE = {
    "xfs log": (xfs_log, "xfs_external_log"),
    "md 0.90": (md_0_90, "linux_raid_member"),
    "md 1.0": (md_1_0, "linux_raid_member"),
    "intel": (lambda i: patch(i, 80 * MIB - 1024, b"Intel Raid ISM Cfg Sig. 1.0.00"), "isw_raid"),
    "zfs": (zfs, "ambiguous"),
}


@pytest.mark.parametrize("kind", STALE)
def test_ext4_with_another_signature_at_its_end_is_left_alone(box, kind):
    mark, said = STALE[kind]
    image = images.make(box.images / "a.img", "ext4", mib=4)
    run("truncate", "-s", "80M", image)
    mark(image)
    before = digest(image)
    box.table("/dev/a /a ext4 rw check,formattable\n")
    assert said in refusal(box)
    assert digest(image) == before


def test_a_partition_on_half_of_a_mirror_is_left_alone(box, slot):
    image = images.disk(box.path / "d.img", {1: ("83", images.make(box.path / "p", "ext4", mib=4))})
    md_1_0(image)
    run("partx", "-a", slot.insert(image).node)
    line_for(box, f"{slot.node}p1")
    assert f"its disk {slot.device.name} holds linux_raid_member" in refusal(box)


def made_by_its_own_tool(path, fs_type):
    if fs_type == "udf":
        run("mkudffs", images.blank(path, 8))
    elif fs_type == "iso9660":
        run("xorriso", "-as", "mkisofs", "-o", path, images.random_bytes(path.with_name("f"), 2))
    elif fs_type == "cramfs":
        (tree := path.with_name("tree")).mkdir()
        images.random_bytes(tree / "f", 2)
        run("mkfs.cramfs", tree, path)
    elif fs_type == "hfsplus":  # xorriso can put one in a partition of an ISO image.
        iso, file = path.with_name("iso"), images.random_bytes(path.with_name("f"), 2)
        run("xorriso", "-as", "mkisofs", "-hfsplus", "-o", iso, file)
        data = iso.read_bytes()
        path.write_bytes(data[data.index(b"H+\0\4") - 1024 :])
    elif fs_type in ("erofs", "squashfs"):
        noise = images.random_bytes(path.with_name("f"), 2).read_bytes()
        images.make(path, fs_type, files={"f": noise})
    else:
        images.make(path, fs_type)
    return path


TYPES = "ext2 ext4 f2fs vfat exfat ntfs xfs btrfs erofs squashfs iso9660 udf hfsplus cramfs"


@pytest.mark.parametrize("fs_type", TYPES.split())
def test_a_filesystem_cut_short_is_refused_at_boot_and_read_only_as_a_card(box, slot, fs_type):
    image = made_by_its_own_tool(box.images / "a.img", fs_type)
    whole, declared = image.stat().st_size, sizes.declared_size(fs_type, Span.of(image).read)
    assert whole - MIB // 2 < declared <= whole
    assert gate.admit(slot.insert(image).node, card=True).read_only_because == ""
    slot.eject()
    run("truncate", "-s", whole - MIB, image)
    both = f"has {declared} bytes, and its device {whole - MIB}"
    box.table("/dev/a /a auto ro defaults\n")
    assert both in refusal(box)
    assert both in gate.admit(slot.insert(image).node, card=True).read_only_because


def options_in_force(box):
    name = Path(box.mount("/a").source).resolve().name
    return Path(f"/proc/fs/ext4/{name}/options").read_text().split()


@pytest.mark.parametrize(
    ("stored", "field"),
    [
        ("mount_opts errors=panic", "ro"),
        ("mount_opts nodelalloc,errors=continue,errors=panic,warn_on_error", "noatime"),
        ("errors 3", "errors=continue,errors=panic,warn_on_error"),
    ],
)
def test_nothing_puts_ext4_s_panic_in_force(box, stored, field):
    images.debugfs(images.make(box.images / "a.img", "ext4"), f"ssv {stored}")
    box.table(f"/dev/a /a ext4 {field} wait\n")
    assert "errors=panic is not applied" in box.mount_all().expect(0)["/a"]["detail"]
    assert {"errors=remount-ro", "errors=panic", "warn_on_error"} & set(options_in_force(box)) == {
        "errors=remount-ro"
    }


def test_a_line_s_own_choice_overrides_the_superblock_s_panic(box):
    images.debugfs(images.make(box.images / "a.img", "ext4"), "ssv mount_opts errors=panic")
    box.table("/dev/a /a ext4 errors=continue wait\n")
    box.mount_all().expect(0)
    assert "errors=continue" in options_in_force(box)


def test_an_rc_file_s_mount_puts_no_panic_in_force(box, start):
    images.debugfs(images.make(box.images / "a.img", "ext4"), "ssv mount_opts errors=panic")
    commands = "mount ext4 /dev/a /a noatime\n  mount ext4 /dev/a /a remount errors=panic"
    start(None, "--rc", box.write("init.rc", f"on init\n  {commands}\n"), "--images", box.images)
    assert "errors=remount-ro" in options_in_force(box)


@pytest.mark.parametrize(
    ("fs_type", "word"), [("btrfs", "fatal_errors=panic"), ("ext4", "errors=panic")]
)
def test_neither_a_line_nor_a_remount_puts_a_panic_in_force(box, fs_type, word):
    images.make(box.images / "a.img", fs_type)
    box.table(f"/dev/a /a auto {word} wait\nnone /a none remount,{word} defaults\n")
    for entry in box.mount_all().expect(0).entries:
        assert f"{word} is not applied" in entry["detail"]
    assert word not in box.mount("/a").super_options


@pytest.mark.guest(kernel="6.12")
def test_the_kernel_survives_errors_on_filesystems_that_ask_for_a_panic(box):
    image = images.make(box.images / "a.img", "ext4", files={"f": "x"})
    images.debugfs(image, "sif /f links_count 0", "ssv mount_opts errors=panic", "ssv errors 3")
    fat = images.make(box.images / "b.img", "vfat", files={"f": "x" * 9000}, options=["-F", "16"])
    table = fat.read_bytes().index(b"\xf8\xff\xff\xff")
    patch(fat, table + 4, bytes(16))
    box.table("/dev/a /a ext4 defaults wait\n/dev/b /b vfat errors=panic wait\n")
    box.mount_all().expect(0)
    for place in ("a", "b"):
        with pytest.raises(OSError):
            (box.root / place / "f").read_text()
        assert stopped.refuses_writes(box.mount(place))


@pytest.mark.parametrize("fs_type", ["ext4", "xfs", pytest.param("f2fs", marks=pytest.mark.guest)])
def test_a_filesystem_that_was_shut_down_is_known_to_refuse_writes(box, slot, fs_type):
    syscalls.mount(slot.insert(images.make(box.path / "a", fs_type)).node, str(box.root), fs_type)
    mount = mount_at(str(box.root), read_mounts())
    assert not stopped.refuses_writes(mount)
    with block.opened(str(box.root)) as top:
        fcntl.ioctl(top, FS_IOC_SHUTDOWN, struct.pack("I", 2))
    assert stopped.refuses_writes(mount)


@pytest.mark.parametrize(
    "word", ["errors=panic", "ERRORS=Panic", 'errors="panic"', "onerror=panic", "assert=panic"]
)
def test_every_spelling_of_a_panic_is_dropped_and_nothing_else(word):
    assert panics.defused("vfat", ["subvol=panic", f"utf8,{word}"])[0] == ("subvol=panic", "utf8")


def test_a_writable_line_on_shared_blocks_names_the_feature(box):
    image = images.make(box.images / "a.img", "ext4")
    images.debugfs(image, "feature shared_blocks", "dirty")
    before = digest(image)
    box.table("/dev/a /a ext4 defaults check\n")
    assert "shared_blocks" in refusal(box)
    box.table("/dev/a /a ext4 ro,barrier=1 wait\n")
    box.mount_all().expect(0)
    assert digest(image) == before


@pytest.mark.parametrize("fs_type", ["ext4", "erofs"])
def test_blocks_larger_than_a_page_are_named(box, fs_type):
    options = {"ext4": ["-b", "65536", "-O", "^has_journal"], "erofs": ["-Enosbcrc"]}[fs_type]
    image = images.make(box.images / "a.img", fs_type, options=options)
    if fs_type == "erofs":
        patch(image, 1036, b"\x10")
        run("truncate", "-s", "1M", image)
    box.table(f"/dev/a /a {fs_type} ro,noatime wait\n")
    assert "block size is 65536 bytes" in refusal(box)


def test_a_feature_that_linux_lacks_is_named(box):
    images.debugfs(images.make(box.images / "a.img", "ext4"), "feature compression")
    box.table("/dev/a /a ext4 ro wait\n")
    assert "the feature compression" in refusal(box)


def test_what_a_device_holds_is_told_apart(box):
    def table(name, script, *options):
        run("fdisk", *options, images.blank(box.path / name, 16), input=script)
        return box.path / name

    adopted = {1: ("193D1EA4-B3CA-11E4-B075-10604B889DCF", 2)}
    late = images.blank(box.path / "late", 16)
    patch(late, 5 * MIB, b"a file of some filesystem whose start was wiped" * 50000)
    only_backup = table("backup", "g\nn\n\n\n\nw\n", "-b", "4096")
    patch(only_backup, 0, bytes(MIB))
    cases = {
        images.blank(box.path / "zeros", 16): "blank",
        images.random_bytes(box.path / "noise", 2): "unknown",
        late: "unknown",
        images.make(box.path / "ext", "ext4"): "signature",
        images.disk(box.path / "adopted", adopted, scheme="gpt"): "adopted",
        table("gpt", "g\nn\n\n\n\nw\n"): "table",
        table("gpt4k", "g\nn\n\n\n\nw\n", "-b", "4096"): "table",
        table("mbr4k", "o\nn\np\n\n\n\nw\n", "-b", "4096"): "table",
        only_backup: "table",
    }
    assert {path: contents.describe(str(path)).kind for path in cases} == cases

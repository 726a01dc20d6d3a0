import uuid

import pytest

from tests.harness import images
from tests.harness.machine import run
from vold_py.kernel import syscalls


def named(path, **more):
    return images.make(path, "ext4", files={"name": path.stem}, **more)


def mounted_name(box, *options, **choices):
    box.mount_all(*options, **choices).expect(0)
    return (box.root / "m/name").read_text()


def test_with_images_the_hosts_devices_are_never_looked_up(box, slot):
    label = uuid.uuid4().hex[:16]
    slot.insert(named(box.path / "host.img", label=label))
    box.table(f"{slot.node} /a ext4 ro wait\nLABEL={label} /b ext4 ro wait\n")
    box.mount_all().expect(255)
    assert box.mounts() == []


def test_the_folder_may_hold_a_block_node(box, slot):
    (box.images / "a").symlink_to(slot.insert(named(box.path / "host.img")).node)
    box.table("/dev/block/by-name/a /m ext4 rw check\n")
    assert (mounted_name(box), box.mount("/m").dev) == ("host", slot.device.dev)


def test_a_block_device_in_use_elsewhere_is_refused(box, slot):
    slot.insert(named(box.path / "host.img"))
    (box.path / "elsewhere").mkdir()
    syscalls.mount(slot.node, f"{box.path}/elsewhere", "ext4")
    box.table(f"{slot.node} /m ext4 rw check\n")
    assert "in use elsewhere" in box.mount_all(images=False).expect(255)["/m"]["detail"]


def test_a_label_is_matched_whole(box):
    named(box.images / "a.img", label="data2")
    named(box.images / "b.img", label="data")
    box.table("LABEL=data /m ext4 ro wait\n")
    assert mounted_name(box) == "b"


def test_a_label_on_two_devices_is_refused(box):
    for name in "ab":
        named(box.images / f"{name}.img", label="data")
    box.table("LABEL=data /m ext4 ro wait\n")
    assert "ambiguous" in box.mount_all().expect(255)["/m"]["detail"]


@pytest.mark.parametrize("in_folder", [True, False])
@pytest.mark.parametrize("tag", ["LABEL", "UUID", "PARTLABEL", "PARTUUID"])
def test_a_partition_is_found_by_its_tags(box, slot, tag, in_folder):
    unique = str(uuid.uuid4())
    inner = named(box.path / "inner.img", label=unique[:13], options=["-U", unique])
    parts = {1: ("L", 1), 2: (f"L, name={unique[:13]}, uuid={unique}", inner)}
    whole = images.disk(box.images / "emmc.img", parts, scheme="gpt")
    if not in_folder:
        run("partx", "-a", slot.insert(whole).node)
    box.table(f"{tag}={unique.upper() if 'UUID' in tag else unique[:13]} /m ext4 rw check\n")
    assert mounted_name(box, images=in_folder) == "inner"
    box.umount_all(images=in_folder).expect(0)
    box.assert_nothing_left()


@pytest.mark.parametrize(("flag", "wanted"), [("slotselect", "s_b"), ("slotselect_other", "s_a")])
def test_the_slot_picks_the_image(box, flag, wanted):
    for name in ("s", "s_a", "s_b"):
        named(box.images / f"{name}.img")
    box.table(f"/dev/s /m ext4 ro {flag}\n")
    assert "ro.boot.slot_suffix" in box.mount_all().expect(255)["/m"]["detail"]
    assert mounted_name(box, "--prop=ro.boot.slot_suffix=_b") == wanted


def test_a_stock_folders_images_need_no_slot_suffix(box):
    named(box.images / "s.img")
    box.table("/dev/s /m ext4 ro slotselect\n")
    assert mounted_name(box, "--prop=ro.boot.slot_suffix=_a") == "s"


@pytest.mark.parametrize(
    ("line", "missing"),
    [
        ("mtd@cache /cache yaffs2", "no yaffs2 driver"),
        ("ubi@system /system ubifs", "no ubifs driver"),
        ("/dev/block/mt_ftl_blk0 /system ext4", "MediaTek's FTL driver"),
    ],
)
def test_raw_flash_names_the_driver_that_is_missing(box, line, missing):
    if "ubifs" in line and syscalls.has_driver("ubifs"):
        missing = "no MTD partition"
    box.table(f"{line} ro wait\n")
    assert missing in box.mount_all(images=False).expect(255).entries[0]["detail"]

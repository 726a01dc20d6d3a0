import pytest

from tests.harness import firmware, images
from tests.harness.firmware import signer
from tests.harness.machine import digest, patch, run

SLOT_A = "--prop=ro.boot.slot_suffix=_a"


def erofs(box, name):
    return images.make(
        box.path / f"{name}.img", "erofs", files={"name": name, "big": bytes(range(256)) * 200}
    )


@pytest.fixture
def super_(box):
    contents = {name: erofs(box, name).read_bytes() for name in ("system_a", "vendor_a")}
    box.table("".join(f"{n} /{n} erofs ro wait,logical,slotselect\n" for n in ("system", "vendor")))
    return firmware.super_image(
        box.images / "super.img", contents | {"system_b": b"", "vendor_b": b""}
    )


def test_single_extents_of_a_sparse_super_mount_without_device_mapper(box, super_):
    run("img2simg", super_.rename(box.path / "raw.img"), super_)
    before = digest(super_)
    for _ in range(2):
        box.mount_all(SLOT_A).expect(0)
    assert [(box.root / n / "name").read_text() for n in ("system", "vendor")] == [
        "system_a",
        "vendor_a",
    ]
    box.umount_all(SLOT_A).expect(0)
    assert (box.mounts(), box.loops(), digest(super_)) == ([], [], before)


def test_the_other_slots_empty_partitions_are_called_so(box, super_):
    done = box.mount_all("--prop=ro.boot.slot_suffix=_b").expect(255)
    assert "system_b is empty in super" in done["/system"]["detail"]


def test_damaged_metadata_is_read_from_its_backup_and_if_both_are_damaged_refused(box, super_):
    patch(super_, 3 * 4096 + 130, b"X")
    assert "read from its backup" in box.mount_all(SLOT_A).expect(0)["/system"]["detail"]
    box.umount_all(SLOT_A).expect(0)
    patch(super_, 5 * 4096 + 130, b"X")
    assert "wrong checksum" in box.mount_all(SLOT_A).expect(255)["/system"]["detail"]
    box.assert_nothing_left()


@pytest.mark.guest
def test_an_android_12_folder_boots_with_one_command_and_leaves_nothing(box):
    parts = {name: erofs(box, name) for name in ("system", "vendor")}
    trees = {name: firmware.add_tree(image, name) for name, image in parts.items()}
    contents = {f"{name}_a": image.read_bytes() for name, image in parts.items()}
    raw = firmware.super_image(box.path / "raw.img", contents, pieces=3)
    run("img2simg", raw, box.images / "super.img")
    top = [firmware.chain("vbmeta_system", signer("system")), trees["vendor"]]
    (box.images / "vbmeta.img").write_bytes(firmware.vbmeta(top, signer()))
    (box.images / "vbmeta_system.img").write_bytes(
        firmware.vbmeta([trees["system"]], signer("system"))
    )
    images.blank(box.images / "userdata.img", 128)
    box.table("""\
        system /system ext4  ro wait,logical,slotselect,first_stage_mount,avb=vbmeta_system
        system /system erofs ro wait,logical,slotselect,first_stage_mount,avb=vbmeta_system
        vendor /vendor erofs ro wait,logical,slotselect,first_stage_mount,avb,readahead_size_kb=64
        /dev/block/by-name/userdata /data f2fs noatime,inlinecrypt latemount,check,formattable,quota,fileencryption=aes-256-xts
        """)  # noqa: E501
    box.mount_all(SLOT_A, "--avb-key", box.write("key.pem", signer().pem.decode())).expect(4)
    assert [(box.root / name / "big").read_bytes() for name in parts] == [
        bytes(range(256)) * 200
    ] * 2
    assert [box.mount(place).fs_type for place in ("/system", "/data")] == ["erofs", "f2fs"]
    assert len(box.mappings()) == 4
    box.umount_all(SLOT_A).expect(0)
    assert (box.mounts(), box.mappings(), box.loops()) == ([], [], [])


@pytest.mark.guest
def test_an_existing_mapper_name_resolves_and_is_not_ours_to_remove(box, slot):
    slot.insert(erofs(box, "theirs"))
    table = f"0 {slot.device.size // 512} linear {slot.node} 0"
    run("dmsetup", "create", "--noudevsync", "--readonly", "odm_a", "--table", table)
    box.table("odm /odm erofs ro logical,slotselect\n")
    box.mount_all(SLOT_A, images=False).expect(0)
    assert (box.root / "odm/name").read_text() == "theirs"
    box.umount_all(SLOT_A, images=False).expect(0)
    assert (box.mounts(), len(box.mappings())) == ([], 1)

"""`--verify`, with and without device-mapper."""

import errno

import pytest

from tests.harness import boot_images, packages
from tests.harness.firmware import add_footer, add_tree, add_verity, chain, signer, vbmeta
from tests.harness.phones import SYSTEM, VENDOR, image, named
from vold_py.firmware import opening
from vold_py.firmware.closing import close
from vold_py.firmware.entries import Choices

GSI_KEYS = "avb_keys=/avb/q-gsi.avbpubkey:/avb/r-gsi.avbpubkey"
AVB_SYSTEM = SYSTEM.replace("wait", f"wait,avb=vbmeta_system,{GSI_KEYS}")
CONTENT = b"verified" * 512


@pytest.fixture
def no_mapper(box):
    return box.fault("from vold_py.devices import mapper\nmapper.is_available = lambda: False\n")


def signed(box, name):
    """An image with a hash tree, and the tree's descriptor."""
    path = box.path / f"{name}.img"
    path.write_bytes(image({"good": "good", "bad": CONTENT}))
    return path, add_tree(path, name)


def tampered(path):
    return path.read_bytes().replace(CONTENT, CONTENT.upper())


def test_without_device_mapper_auto_mounts_and_says_so_and_always_refuses(phone, box, no_mapper):
    path, tree = signed(box, "system")
    phone.put(system=path.read_bytes(), vbmeta=vbmeta([tree], signer()))
    table = ["--fstab", box.table(AVB_SYSTEM)]
    done = phone.open(*table, "--verify=always", "--prop=ro.secure=0", env=no_mapper).expect(1)
    assert "no device-mapper" in done["/system"]["detail"]
    box.assert_nothing_left()
    done = phone.open(*table, env=no_mapper).expect(0)
    assert "not verified: this kernel has no device-mapper" in done["/system"]["detail"]
    assert phone.read("system/good") == "good"


def open_here(box, source, verify="auto"):
    """In this process, since each start of Python costs the guest seconds."""
    choices = Choices(None, {}, False, verify)
    opened = opening.open_tree(str(source), str(box.root), choices, lambda *_: None)
    return {entry.mount_point: entry for entry in opened.entries}


def assert_enforced(phone, place):
    assert phone.read(f"{place}/good") == "good"
    with pytest.raises(OSError) as refusal:
        phone.read(f"{place}/bad")
    assert refusal.value.errno == errno.EIO


@pytest.mark.guest
def test_avb_is_enforced_through_a_payload(phone, box):
    system, tree = signed(box, "system")
    vendor, vendor_tree = signed(box, "vendor")
    add_footer(vendor, vbmeta([vendor_tree], signer("other")))
    table = AVB_SYSTEM + VENDOR.replace("wait", "avb") + "odm /odm ext4 ro logical,avb\n"
    chains = [chain("vbmeta_system", signer()), chain("vendor", signer("other"))]
    partitions = {
        "boot": boot_images.boot_v4(boot_images.ramdisk({"fstab.qcom": table})),
        "vbmeta": vbmeta(chains, signer()).ljust(4096, b"\0"),
        "vbmeta_system": vbmeta([tree], signer()).ljust(4096, b"\0"),
        "system": tampered(system),
        "vendor": tampered(vendor),
        "odm": named("odm"),
    }
    (source := box.path / "payload.bin").write_bytes(packages.payload(partitions))
    assert "no hash tree for odm" in open_here(box, source)["/odm"].detail
    assert_enforced(phone, "system")
    assert_enforced(phone, "vendor")
    close(str(box.root))
    assert "--verify is never" in open_here(box, source, "never")["/system"].warnings[0]
    assert phone.read("system/bad") == CONTENT.upper().decode()
    close(str(box.root))
    box.assert_nothing_left()


@pytest.mark.guest
def test_the_ramdisks_verity_key_is_used_and_an_image_with_no_tree_is_a_warning(phone, box):
    (system := box.path / "system.img").write_bytes(image({"good": "good", "bad": CONTENT}))
    table = "/dev/block/by-name/system /system ext4 ro verify\n" + VENDOR.replace("wait", "avb")
    ramdisk = boot_images.ramdisk({"fstab.qcom": table, "verity_key": signer().verity_key})
    phone.put(boot=boot_images.boot_v4(ramdisk), vendor=named("vendor"))
    phone.put(system=tampered(add_verity(system, signer())))
    assert "has no vbmeta" in open_here(box, box.images)["/vendor"].warnings[0]
    assert_enforced(phone, "system")
    close(str(box.root))
    assert open_here(box, box.images, "always")["/vendor"].outcome == "failed"
    close(str(box.root))
    box.assert_nothing_left()

"""Each kind of download that people bring, through the commands and with no options."""

import json
import os
import random
from pathlib import Path

import pytest

from tests.harness import boot_images, downloads, packages
from tests.harness.machine import VOLD_PY, corpus, patch, run, vold_py
from tests.harness.phones import (
    LINKER,
    SYSTEM,
    VENDOR,
    apex,
    boot_with,
    image,
    image_of,
    listing,
    named,
    root_tree,
)
from vold_py.kernel.paths import Root

NOISE = random.Random(1).randbytes(300_000)
VARIANTS = ("samsung-unzipped", "motorola-flashfile", "super-pieces", "ufs", "renamed")
"""Of a kind that is here in another shape."""


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The source trees of system and vendor, and their images."""
    folder = tmp_path_factory.mktemp("built")
    system = root_tree(folder / "system", {"system/lib/big": NOISE})
    table = {"etc/fstab.qcom": SYSTEM + VENDOR, "big": NOISE[::-1]}
    vendor = boot_images.write_tree(folder / "vendor", table)
    packed = image_of(vendor, "erofs")
    return system, vendor, image_of(system, kib=2048), packed + bytes(-len(packed) % 8192)


@pytest.mark.parametrize(
    "kind",
    [pytest.param(k, marks=pytest.mark.long) if k in VARIANTS else k for k in downloads.KINDS],
)
def test_it_opens_and_its_files_equal_the_source_trees(phone, box, kind, request):
    system, vendor, *partitions = request.getfixturevalue("built")
    source = downloads.make(kind, box.images, *partitions)
    before = listing(box.images)
    assert phone.open(source=source).expect(0).json["table"] == "/vendor/etc/fstab.qcom"
    assert listing(box.root, ("apex", "vendor")) == listing(system, ("apex", "vendor"))
    assert listing(box.root / "vendor") == listing(vendor)
    assert phone.read(str(LINKER)) == "linker"
    assert listing(box.images) == before
    phone.close()


@pytest.mark.parametrize("table", corpus("fstab/qcom-oneplus-sm8550.fstab"))
def test_a_real_table_in_a_vendor_boot_in_an_ota_zip(phone, box, table):
    text = table.read_bytes()
    ramdisk = boot_images.ramdisk({"first_stage_ramdisk/fstab.qcom": text}, "lz4")
    plain = ("system_ext", "product", "vendor_dlkm", "system_dlkm", "odm", "dsp")
    shim = (table.parents[1] / "firmware/shim.v1.apex").read_bytes()
    system = root_tree(box.path / "tree", {"system/apex/a.apex": shim})
    partitions = {
        "vendor_boot": boot_images.vendor_boot_v4(
            [(boot_images.PLATFORM, ramdisk)], bootconfig="androidboot.hardware=qcom\n"
        ),
        "system": image_of(system, kib=2048),
        "vendor": named("vendor", files={"etc/fstab.qcom": text}),
        **{name: named(name) for name in plain},
        **{name: named(name, "vfat") for name in ("modem", "bluetooth")},
    }
    ota = box.images / "ota.zip"
    ota.write_bytes(packages.zip_of({"payload.bin": packages.payload(partitions)}, stored=True))
    done = phone.open(source=ota).expect(0)
    assert done.json["table"].startswith("vendor_boot:/first_stage_ramdisk/fstab.qcom")
    assert Path(Root(box.root).resolve("/system/bin/linker64")).read_text() == "linker"
    assert (box.root / "apex/com.android.apex.cts.shim/apex_manifest.pb").exists()
    assert {path.read_text() for path in box.root.rglob("name")} == {
        *plain,
        *("vendor", "modem", "bluetooth"),
    }
    assert {done[place]["outcome"] for place in ("/data", "/metadata")} == {"absent"}
    phone.close()


def test_without_fuse_it_unpacks(phone, box):
    system = image({"apex/a.apex": apex("com.a", {"is": "a"})})
    (source := box.images / "payload.bin").write_bytes(packages.payload({"system": system}))
    box.empty_dev()
    os.unlink("/dev/fuse")
    assert "unpacked" in phone.open(source=source).expect(0)["/system"]["detail"]
    assert phone.read("apex/com.a/is") == "a"
    phone.close()


def test_a_root_inside_the_folder_is_not_taken_for_a_part_of_it(phone, box):
    phone.put(system=image({"vendor.img": named("inner", "erofs")}))
    for name in ("one", "two"):
        done = run(VOLD_PY, "open", ".", name, "--json", cwd=box.images)
        assert [entry["mount_point"] for entry in json.loads(done.stdout)["entries"]] == ["/system"]
    for name in ("one", "two"):
        run(VOLD_PY, "close", box.images / name)
    assert os.listdir(box.images) == ["system.img"]


def test_an_interrupted_part_is_exit_1_though_the_rest_mounts(phone, box):
    phone.put(system=named("system"))
    (box.images / "CSC.tar.md5").write_bytes(packages.tar_md5({"vendor.img": NOISE})[:100_000])
    done = phone.open().expect(1)
    assert "truncated" in done.stderr and phone.read("system/name") == "system"
    assert vold_py("inspect", box.images).returncode == 1


def test_a_damaged_operation_is_the_cause_that_is_given(phone, box):
    source = box.images / "payload.bin"
    source.write_bytes(packages.payload({"system": image({"big": NOISE})}))
    patch(source, source.stat().st_size - 1000, b"damage")
    done = vold_py("open", source, box.root)
    assert done.returncode == 1 and "damaged" in done.stderr
    box.assert_nothing_left()


def test_a_damaged_boot_image_is_exit_1_since_its_table_is_lost(phone, box):
    partitions = {"system": named("system"), "boot": boot_with(SYSTEM)}
    (source := box.images / "payload.bin").write_bytes(packages.payload(partitions))
    patch(source, source.stat().st_size - 100, b"damage")
    (error,) = phone.open(source=source).expect(1).json["errors"]
    assert error.startswith("no table was read from boot") and "SHA-256" in error


def test_what_is_no_firmware_is_exit_1_with_json_too(phone, box):
    (error,) = phone.open().expect(1).json["errors"]
    assert "no partition image was found" in error
    box.assert_nothing_left()


def test_inspect_and_extract_say_that_a_raw_image_was_cut_short(box):
    (box.images / "system.img").write_bytes(image({"big": NOISE})[:600_000])
    for argv in (["inspect", box.images], ["extract", box.images, box.root]):
        done = vold_py(*argv)
        assert done.returncode == 1
        assert "truncated: it has 600000 bytes of its filesystem's 1048576" in done.stderr
    assert os.listdir(box.root) == []


def test_inspect_and_extract_need_no_privileges(box, request):
    *_, system, vendor = request.getfixturevalue("built")
    source = downloads.make("samsung", box.images, system, vendor)
    box.root.chmod(0o777)
    nobody = [*box.as_nobody(), VOLD_PY]
    rows = json.loads(run(*nobody, "inspect", source, "--json").stdout)["partitions"]
    assert [(row["name"], row["size"], row["fs_type"]) for row in rows] == [
        ("system", len(system), "ext4"),
        ("vendor", len(vendor), "erofs"),
    ]
    assert rows[0]["origin"] == "SM-G973F.zip/AP_G973.tar.md5/system.img.ext4.lz4"
    assert rows[0]["origin"] in run(*nobody, "inspect", source).stdout
    run(*nobody, "extract", source, box.root / "out", "system")
    assert {p.name: p.read_bytes() for p in (box.root / "out").iterdir()} == {"system.img": system}

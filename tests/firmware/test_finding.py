"""Which table, which slot and which images `open` takes."""

import pytest

from tests.harness import boot_images as made
from tests.harness import images, packages
from tests.harness.firmware import super_image
from tests.harness.machine import VOLD_PY, corpus, run, vold_py
from tests.harness.phones import SYSTEM, VENDOR, boot_with, named
from tests.harness.sandbox import BootRun
from vold_py.firmware import tables
from vold_py.firmware.first_stage import File
from vold_py.fstab import parser
from vold_py.kernel import syscalls

DSP = "/dev/block/bootdevice/by-name/dsp /vendor/dsp ext4 ro,nosuid wait\n"
DATA = "/dev/block/by-name/userdata /data ext4 noatime latemount,wait,check,formattable\n"
SWAP = "/dev/block/zram0 none swap defaults zramsize=50%\n"


def files(**contents):
    return {f"/fstab.{name}": File(name, text.encode()) for name, text in contents.items()}


def test_a_guess_passes_over_tables_for_swap_updates_and_variants():
    decoys = {"zram": SWAP, "postinstall": SYSTEM + VENDOR + DSP + DATA, "charger": SYSTEM}
    assert tables.by_guess(files(zram=SWAP)) is None
    assert tables.by_guess(files(**decoys, qcom=SYSTEM + DATA)).name == "qcom"
    guess = tables.by_guess(files(emmc=SYSTEM + DATA, default=SYSTEM + DATA))
    assert (guess.name, guess.others) == ("default", ("emmc",))


def test_the_users_name_comes_first_and_then_androids_order():
    settings = {"hardware.platform": "c", "hardware": "b", "fstab_suffix": "a"}
    assert tables.hardware_names({"ro.hardware": "mine"}, settings) == ["mine", "a", "b", "c"]


def test_each_mount_point_comes_from_the_earliest_stage_that_would_mount_it():
    board = parser.parse(b"/dev/root / ext4 ro wait\n", "board")
    first = parser.parse((SYSTEM + VENDOR + DATA + DSP).encode(), "ramdisk")
    later = parser.parse((VENDOR + DATA + DATA.replace("ext4", "f2fs")).encode(), "vendor")
    merged = [(line.table, line.entry.place) for line in tables.merge(board, first, later)]
    assert merged == [
        ("board", "/"),
        ("ramdisk", "/vendor"),
        *[("vendor", "/data")] * 2,
        ("ramdisk", "/vendor/dsp"),
    ]


def test_the_stages_are_merged_by_the_name_in_bootconfig(phone):
    wrong = SYSTEM.replace("system /", "other /") + DATA
    platform = made.ramdisk({"first_stage_ramdisk/fstab.emmc": wrong}, "lz4")
    dlkm = made.ramdisk({"first_stage_ramdisk/fstab.default": SYSTEM + VENDOR}, "lz4")
    recovery = made.ramdisk({"first_stage_ramdisk/fstab.default": wrong}, "lz4")
    fragments = [(made.PLATFORM, platform), (made.DLKM, dlkm), (made.RECOVERY, recovery)]
    phone.put(
        vendor_boot=made.vendor_boot_v4(fragments, bootconfig="androidboot.fstab_suffix=default\n"),
        init_boot=made.boot_v4(made.ramdisk({"init": "init"}, "lz4")),
        system=named("system"),
        vendor=named("vendor", "erofs", {"etc/fstab.default": DSP + DATA, "etc/fstab.emmc": wrong}),
        dsp=named("dsp"),
        other=named("other"),
    )
    done = phone.open().expect(0)
    first = "vendor_boot:/first_stage_ramdisk/fstab.default"
    assert done.json["table"] == f"{first} + /vendor/etc/fstab.default"
    assert [phone.read(f"{p}/name") for p in ("system", "vendor/dsp")] == ["system", "dsp"]
    assert (done["/data"]["outcome"], done.json["unused"]) == ("absent", ["init_boot", "other"])
    assert "it holds erofs, though the table says ext4" in done["/vendor"]["detail"]
    phone.close()
    phone.open("--prop", "ro.hardware=emmc").expect(0)
    assert phone.read("system/name") == "other"


def test_android_8_has_system_and_vendor_in_the_device_tree_and_the_rest_in_vendor(phone):
    tree = made.device_tree({"system": {}, "vendor": {}, "odm": {"status": "disabled"}})
    ramdisk = made.with_mediatek_header(made.ramdisk({"init": "init"}))
    vendor = named("vendor", files={"etc/fstab.qcom": DSP, "etc/fstab.zram": SWAP})
    phone.put(boot=made.boot(ramdisk, dtb=tree), vendor=vendor)
    done = phone.put(**{name: named(name) for name in ("system", "odm", "dsp")}).open().expect(0)
    assert done.json["table"] == "boot:device tree + /vendor/etc/fstab.qcom"
    assert (phone.read("system/name"), phone.read("vendor/dsp/name")) == ("system", "dsp")
    assert done.json["unused"] == ["odm"]


def test_a_damaged_ramdisk_is_a_warning_and_vendors_table_still_counts(phone):
    vendor = named("vendor", files={"etc/fstab.qcom": DSP})
    phone.put(boot=made.boot(made.ramdisk({"fstab.qcom": SYSTEM})[:-20]), vendor=vendor)
    done = phone.put(system=named("system"), dsp=named("dsp")).open().expect(0)
    assert "no table was read from boot: it is truncated" in done.stderr
    assert done.json["table"] == "/vendor/etc/fstab.qcom + Android's usual places"
    assert (phone.read("system/name"), phone.read("vendor/dsp/name")) == ("system", "dsp")


def test_with_no_table_it_uses_the_usual_places_and_says_so(phone, box):
    phone.put(system=named("system"), product=named("product"), radio=b"radio" * 999)
    said = vold_py("open", box.images, box.root).stdout
    assert "table: Android's usual places\nunused: radio\n" in said
    assert phone.read("product/name") == "product"


def test_a_given_table_overrides_and_finds_numbered_partitions_by_their_place(phone):
    phone.put(boot=boot_with(SYSTEM + VENDOR), system=named("system"), vendor=named("vendor"))
    done = phone.open_table("/dev/block/mmcblk0p16 /system ext4 ro wait\n").expect(0)
    assert (phone.read("system/name"), done.json["unused"]) == ("system", ["boot", "vendor"])


def test_what_no_download_has_is_absent_and_is_not_waited_for(phone, box):
    more = "".join(
        f"/dev/block/by-name/{n} /{n} ext4 rw wait,formattable\n" for n in ("efs", "cache")
    )
    phone.put(system=named("system"), userdata=bytes(8192), cache=b"")
    no_sleep = box.fault("""
import time, types
from vold_py.images import sources
sources.time = types.SimpleNamespace(monotonic=time.monotonic)
""")
    done = phone.open("--fstab", box.table(SYSTEM + DATA + more), env=no_sleep).expect(0)
    assert [(entry["outcome"], entry["detail"]) for entry in done.entries[1:]] == [
        ("absent", "userdata is only a placeholder"),
        ("absent", "it is not in the download"),
        ("absent", "cache is empty"),
    ]


@pytest.mark.parametrize(
    ("content", "options", "outcome"),
    [({}, [], "absent"), ({}, ["-gandroid"], "absent"), ({"photo": "mine"}, [], "failed")],
)
def test_an_f2fs_placeholder_needs_no_driver(phone, box, content, options, outcome):
    phone.put(system=named("system"))
    images.make(box.images / "userdata.img", "f2fs", files=content, options=options)
    if syscalls.has_driver("f2fs"):
        outcome = "mounted"
    done = phone.open_table(SYSTEM + DATA.replace("ext4", "f2fs"))
    assert done.expect(int(outcome == "failed"))["/data"]["outcome"] == outcome


@pytest.mark.parametrize(
    ("layout", "expected"),
    [
        ({"system_a": "a", "system_b": ""}, "a"),
        ({"system_a": "", "system_b": "b"}, "b"),
        ({"system": "a", "system_b": "system_other"}, "a"),
    ],
)
def test_it_takes_the_slot_that_has_data(phone, layout, expected):
    phone.put(**{name: named(text) if text else b"" for name, text in layout.items()})
    done = phone.open_table(SYSTEM).expect(0)
    assert phone.read("system/name") == expected
    assert done.properties["ro.boot.slot_suffix"] == f"_{expected}"


def test_a_damaged_slot_a_is_reported_and_system_other_is_not_taken_for_it(phone, box):
    phone.put(system=packages.sparse(named("a"))[:-9], system_b=named("system_other"))
    assert "truncated" in phone.open_table(SYSTEM).expect(1)["/system"]["detail"]
    box.assert_nothing_left()


def test_a_slot_of_super_in_several_extents_and_an_empty_slot_that_the_user_chose(phone, box):
    super_image(box.images / "super.img", {"system_a": named("a"), "system_b": b""}, pieces=2)
    done = phone.open_table(SYSTEM, "--prop", "ro.boot.slot_suffix=_b").expect(1)
    assert "slot _b of the download has no image" in done.stderr
    box.assert_nothing_left()
    phone.open_table(SYSTEM).expect(0)
    assert phone.read("system/name") == "a"


def test_a_dry_run_needs_no_privileges_and_root_sees_vendors_table_too(phone, box):
    vendor = named("vendor", files={"etc/fstab.qcom": DSP})
    phone.put(boot=boot_with(SYSTEM + VENDOR), system=named("s"), vendor=vendor, dsp=named("dsp"))
    argv = [VOLD_PY, "open", box.images, box.root, "--dry-run", "--json"]
    done = BootRun(run(*box.as_nobody(), *argv))
    assert [entry["outcome"] for entry in done.entries] == ["planned"] * 2
    assert "only root can read" in done.stderr
    assert phone.open("--dry-run").expect(0)["/vendor/dsp"]["outcome"] == "planned"
    box.assert_nothing_left()


@pytest.mark.long
@pytest.mark.parametrize("expected", corpus("fstab/*.expected.json"))
def test_every_real_table_opens_over_images_of_system_and_vendor(phone, expected):
    table = expected.with_name(expected.name.replace(".expected.json", ".fstab"))
    phone.put(boot=boot_with(table.read_bytes()), system=named("system"), vendor=named("vendor"))
    done = phone.open().expect(0)
    assert "system" not in done.json["unused"]
    phone.close()

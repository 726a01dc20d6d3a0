"""Real devices' own files, unmodified."""

import json
import shutil

import pytest

from tests.harness import images
from tests.harness.machine import CORPUS, corpus, vold_py
from vold_py.boot.plan import has_device
from vold_py.fstab import parser
from vold_py.fstab.words import flag_words

OPTIONS = ["--prop=ro.secure=0", "--prop=ro.boot.slot_suffix=_a", "--no-encrypt"]
ON_ANY_KERNEL = [
    *("allwinner-polaris-p1", "amlogic-g12", "broadcom-fly-iq4503", "exynos-9820", "exynos-manta"),
    *("mtk-avus-a84", "mtk-google-sprout", "mtk-teracube-2e", "qcom-google-marlin", "rpi4"),
    *("qcom-lge-hammerhead", "rockchip-rk30-nand", "tegra-grouper", "unisoc-sp8830eb"),
]
WITH_F2FS = ["allwinner-h6-petrel", "tegra-flounder", "qcom-oneplus-sm8550"]


def table_of(name, *marks):
    (found,) = corpus(f"fstab/{name}.fstab")
    return pytest.param(*found.values, id=name, marks=[*found.marks, *marks])


def generate_images(box, path):
    """An image for each mount point's first line, blank if it is formattable."""
    lines = {}
    for entry in parser.load(str(path)).entries:
        wanted = not (entry.has("voldmanaged") or entry.has("recoveryonly"))
        if wanted and has_device(entry) and entry.fs_type not in ("emmc", "mtd", "swap"):
            lines.setdefault(entry.place, entry)
    for place, entry in lines.items():
        suffix = "_a" if entry.has("slotselect") else ""
        image = box.images / f"{entry.source.rpartition('/')[2]}{suffix}.img"
        inner = [other[len(place) + 1 :] for other in lines if other.startswith(f"{place}/")]
        if entry.has("formattable"):
            images.blank(image, 128 if entry.fs_type == "f2fs" else 16)
        else:
            images.make(image, entry.fs_type, files={f"{name}/.keep": "" for name in inner})
    shutil.copy(path, box.path / "fstab")
    return lines


def assert_mounted_as_written(box, lines):
    for place, entry in lines.items():
        mount = box.mount(place)
        assert set(flag_words(entry.flags)) - {"sync"} <= set(mount.options), place
        assert mount.fs_type == entry.fs_type or entry.fs_type == "vfat"


@pytest.mark.parametrize(
    "path", [*map(table_of, ON_ANY_KERNEL), *(table_of(n, pytest.mark.guest) for n in WITH_F2FS)]
)
def test_a_phones_table_boots_from_generated_images(box, path):
    lines = generate_images(box, path)
    assert box.mount_all(*OPTIONS).json["result"] in ("NOT_ENCRYPTED", "DEFAULT_FILE_ENCRYPTED")
    assert_mounted_as_written(box, lines)
    box.umount_all(*OPTIONS).expect(0)
    box.assert_nothing_left()


@pytest.mark.parametrize("path", [table_of("mtk-mt6797")])
def test_the_mt6797_boots_from_its_own_rc_file(box, start, path):
    lines = generate_images(box, path)
    shutil.copy(path, box.root / "fstab.mt6797")
    rc = CORPUS / "rc/init.mt6797.rc"
    daemon = start(None, "--rc", rc, "--images", box.images, "--allow-exec", *OPTIONS)
    status = daemon.status()
    assert len(status["mounts"]) == len(box.mounts()) == 8
    assert_mounted_as_written(box, lines)
    assert sum("formatted" in entry["detail"] for entry in status["entries"]) == 4
    info = (box.root / "mobile_info").stat()
    assert (info.st_uid, info.st_gid, info.st_mode & 0o7777) == (1000, 1000, 0o771)
    assert [volume["label"] for volume in status["volumes"]] == ["sdcard0", "sdcard1", "usbotg"]
    assert images.ext_field(box.images / "userdata.img", "Reserved block count") == "4096"


@pytest.mark.parametrize("path", corpus("*fstab/*.fstab"))
def test_every_real_table_gives_a_dry_run_or_a_diagnostic(tmp_path, path):
    done = vold_py(
        "mount-all", path, "--dry-run", "--json", "--root", tmp_path, "--images", tmp_path
    )
    outcomes = {entry["outcome"] for entry in json.loads(done.stdout)["entries"]}
    assert outcomes <= {"planned", "skipped", "failed"}
    assert (done.returncode, ": error: " in done.stderr) == (
        (255, True) if "failed" in outcomes else (0, False)
    )
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("path", corpus("rc/*.rc"))
def test_every_real_rc_file_gives_a_dry_run(tmp_path, path):
    done = vold_py("daemon", "--rc", path, "--dry-run", "--root", tmp_path, "--images", tmp_path)
    assert "mount_all" in done.stdout
    assert "internal_error" not in done.stderr
    assert not list(tmp_path.iterdir())

"""Raw flash, on the kernel's simulated NAND."""

import pytest

from tests.harness.machine import digest, run
from vold_py.devices import flash

pytestmark = pytest.mark.guest
NAME = "NAND_simulator_partition_0"


@pytest.fixture
def nand(box):
    run("modprobe", "nandsim", "parts=1024")
    run("modprobe", "-a", "ubifs", "mtdblock")
    box.callback(run, "modprobe", "-r", "ubifs", "ubi", "mtdblock", "nandsim", check=False)
    return "/dev/mtd0"


def test_ubi_at_name_is_attached_mounted_and_detached(box, nand):
    box.write("tree/file", "on flash")
    run("mkfs.ubifs", "-m512", "-e15872", "-c800", "-r", box.path / "tree", box.path / "fs.ubifs")
    layout = f"[v]\nmode=ubi\nimage={box.path}/fs.ubifs\nvol_id=0\n"
    layout += "vol_name=system\nvol_flags=autoresize\n"
    run(
        "ubinize",
        "-m512",
        "-p16KiB",
        "-s256",
        "-o",
        box.path / "ubi.img",
        box.write("ubi.ini", layout),
    )
    run("ubiformat", "-y", "-q", nand, "-f", box.path / "ubi.img")
    box.table(f"ubi@{NAME} /system ubifs noatime wait\n")
    for _ in range(2):
        box.mount_all(images=False).expect(0)
    assert ((box.root / "system/file").read_text(), len(box.mounts())) == ("on flash", 1)
    box.umount_all(images=False).expect(0)
    assert (box.mounts(), flash.ubi_number(0)) == ([], None)


def test_flash_that_cannot_be_mounted_is_named_and_left_alone(box, nand):
    run("nandwrite", "-q", "-p", nand, box.write("other", "a yaffs2 image, say"))
    before = digest(nand)
    box.table(f"""\
        ubi@{NAME} /a ubifs  rw wait
        mtd@{NAME} /b yaffs2 rw wait
        mtd@{NAME} /c rawfs  rw wait
        ubi@absent /d ubifs  rw wait
        """)
    details = [entry["detail"] for entry in box.mount_all(images=False).expect(255).entries]
    found = "mtdblock0 was found, but this kernel has no"
    wanted = [
        "holds no UBI image",
        f"{found} yaffs2 driver",
        f"{found} rawfs driver",
        "named 'absent'",
    ]
    assert [words in detail for words, detail in zip(wanted, details, strict=True)] == [True] * 4, (
        details
    )
    assert digest(nand) == before

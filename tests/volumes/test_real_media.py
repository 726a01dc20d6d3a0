"""Discs, installers and whole sticks under the sample table, with the kernel's own drivers."""

import os
import shutil

import pytest

from tests.harness import hotplug, images, media
from tests.harness.hotplug import Stick
from tests.harness.machine import PROJECT, digest, run, wait_until
from vold_py.devices import sysfs

pytestmark = pytest.mark.guest
OWNER = ["setpriv", "--reuid=1000", "--regid=1000", "--clear-groups"]


@pytest.fixture
def shared():
    folder = hotplug.shared_directory()
    return lambda image: folder / os.path.basename(shutil.copy(image, folder))


@pytest.fixture
def daemon(start):
    return start(None, "--fstab", PROJECT / "etc/fstab")


def mounted(daemon, label="usb"):
    daemon.ok("volume", "wait", label, "170")
    return daemon.volume(label)


def test_iso_udf_and_hfsplus_sticks_mount_read_only_and_keep_their_hash(box, shared, daemon):
    run("mkudffs", "-b", "512", "--label=DISC", images.blank(box.path / "udf.img", 4))
    sticks = {
        "iso9660": media.hybrid_iso(box.path / "debian.iso", "debian"),
        "udf": box.path / "udf.img",
        "hfsplus": media.hfsplus(box.path / "mac.img"),
    }
    for fs_type, image in sticks.items():
        image = shared(image)
        before = digest(image)
        with Stick(image):
            volume = mounted(daemon)
            assert (volume["fs_type"], volume["read_only"]) == (fs_type, True)
            if fs_type != "udf":
                assert run(*OWNER, "cat", box.root / "mnt/usb/README").stdout == "read me"
            daemon.ok("volume", "unmount", volume["fs_label"])
            assert box.mounts() == []
        daemon.ok("volume", "wait", "usb", "NoMedia", "170")
        assert digest(image) == before


def test_a_cd_drive_leaves_the_name_to_a_stick_and_both_can_be_ejected(box, card, shared, daemon):
    run("modprobe", "sr_mod")
    hotplug.qmp("device_add", driver="usb-bot", id="modem")
    hotplug.qmp("device_add", driver="scsi-cd", bus="modem.0", id="cd")
    hotplug.qmp("qom-set", path="modem", property="attached", value=True)
    box.callback(wait_until, lambda: not sysfs.disks("sr"))
    box.callback(hotplug.qmp, "device_del", id="modem")
    wait_until(lambda: sysfs.disks("sr"))
    daemon.settle()
    assert {each["state"] for each in daemon.status()["volumes"]} == {"NoMedia"}
    disc = shared(media.iso(box.path / "disc.iso"))
    hotplug.qmp("blockdev-change-medium", id="cd", filename=str(disc), format="raw", force=True)
    assert mounted(daemon, "usb-cd")["mount_point"] == "/mnt/usb-cd"
    assert (box.root / "mnt/usb-cd/README").read_text() == "read me"

    with Stick(shared(card("vfat"))) as stick:
        assert mounted(daemon)["disk"] == stick.disk.name
        assert "powered off" in daemon.ok("volume", "eject", "usb")
        daemon.ok("volume", "wait", "usb", "NoMedia", "170")
        assert not stick.disk.dev
    assert "ejected" in daemon.ok("volume", "eject", "DISC")
    daemon.ok("volume", "wait", "usb-cd", "NoMedia", "170")
    daemon.settle()
    (drive,) = (each for each in hotplug.qmp("query-block") if each.get("qdev") == "cd")
    assert (drive["tray_open"], box.mounts(), daemon.logged("bad_removal")) == (True, [], [])


def test_the_sample_table_leaves_a_stick_as_found_and_lets_its_owner_copy_it(
    box, card, shared, daemon
):
    inner = card("vfat", files={"autorun.inf": "x", "GONE.JPG": "a deleted photo"})
    run("mdel", "-i", inner, "::GONE.JPG")
    image = shared(images.disk(box.path / "stick.img", {1: ("c", inner)}))
    before, copy = digest(image), box.path / "copy"
    copy.mkdir()
    copy.chmod(0o777)
    with Stick(image) as stick:
        assert not mounted(daemon)["read_only"]
        assert "dirsync" not in box.mount("/mnt/usb").super_options
        assert os.listdir(box.root / "mnt/usb") == ["autorun.inf"]
        run("umount", f"/dev/{stick.disk.name}1")
        assert box.mount("/mnt/usb") is None
        daemon.ok("volume", "wait", "usb", "Idle", "170")
        assert digest(image) == before
        daemon.ok("volume", "mount", "usb")
        run(*OWNER, "cp", "-r", box.root / "mnt/usb", copy)
        assert (copy / "usb/autorun.inf").read_text() == "x"

"""SD cards and USB sticks on emulated hardware, with the kernel's own drivers."""

import os
import time
from pathlib import Path

import pytest

from tests.harness import hotplug, images
from tests.harness.daemon import codes
from tests.harness.hotplug import SD_PATTERN, USB_PATTERN, Card, Stick
from tests.harness.machine import PROJECT, digest, run, wait_until
from vold_py.devices import sysfs

pytestmark = pytest.mark.guest
TABLE = f"""\
    {SD_PATTERN}  /storage/sdcard vfat defaults voldmanaged=sd:auto
    {USB_PATTERN} auto auto defaults voldmanaged=usb:auto
    """
NAMES = ["Příliš žluťoučký.txt", "日本語.txt", "😀.txt"]


@pytest.fixture
def medium(box, card):
    """Makes an image that QEMU can plug in."""
    folder = hotplug.shared_directory()

    def make(fs_type="vfat", *, table=True, **more):
        image = card(fs_type, **more)
        if table:
            image = images.disk(
                image.with_suffix(".disk"), {1: ("c", image)}, mib=128 if fs_type == "f2fs" else 32
            )
        run("cp", "--sparse=always", image, folder)
        return folder / image.name

    return make


def test_a_card_present_at_start_and_a_later_stick_mount_as_kernel_vfat(box, medium, start):
    sd = box.enter_context(Card(medium(files={".android_secure/app.asec": "apk"})))
    daemon = start(TABLE)
    daemon.wait_for("Mounted")
    image = medium()
    stick = box.enter_context(Stick(image))
    daemon.wait_for("Mounted", "usb")
    for top, asec in (("/storage/sdcard", "asec"), ("/mnt/usb", "asec.usb")):
        layers = [
            box.mount(place) for place in (top, f"/mnt/secure/{asec}", f"{top}/.android_secure")
        ]
        assert [mount.fs_type for mount in layers] == ["vfat", "vfat", "tmpfs"]
        wanted = "nodev,noexec,nosuid,dirsync,utf8,uid=1000,gid=1015,"
        wanted += "fmask=0702,dmask=0702,shortname=mixed"
        assert set(wanted.split(",")) <= {*layers[0].options, *layers[0].super_options}

    def readable(path):
        user = ["setpriv", "--reuid=2000", "--regid=1015", "--clear-groups"]
        return run(*user, "ls", box.root / path, check=False).returncode == 0

    aliases = [
        f"storage/sdcard/{name}" for name in (".android_secure", ".ANDROID_SECURE", "ANDROI~1")
    ]
    assert readable("storage/sdcard")
    assert not any(readable(f"{path}/app.asec") for path in (*aliases, "mnt/secure/asec"))
    assert (box.root / "mnt/secure/asec/app.asec").read_text() == "apk"

    (box.root / "mnt/usb/file").write_text("flushed")
    os.path.exists(box.root / "mnt/usb/ANDROI~1")
    daemon.ok("volume", "unmount", "usb")
    stick.pull()
    assert run("mtype", "-i", f"{image}@@1M", "::file").stdout == "flushed"
    wire = daemon.monitor()
    sd.pull()
    assert "632" in codes(
        wire.until("sd /storage/sdcard state changed from 1 (Idle-Unmounted) to 0")
    )
    assert box.mounts() == []


def test_every_type_keeps_its_names_and_local_times_across_a_remount(box, medium, start):
    daemon = start(None, "--fstab", PROJECT / "etc/fstab", env={"TZ": "Asia/Tokyo"})
    stamp = time.mktime((2020, 6, 1, 12, 0, 0, 0, 0, 0))
    for fs_type in ("vfat", "exfat", "f2fs", "ntfs"):
        with Stick(medium(fs_type, table=fs_type != "exfat")):
            volume = daemon.wait_for("Mounted", "usb")
            assert (volume["fs_type"], volume["driver"] == "kernel" or fs_type == "ntfs") == (
                fs_type,
                True,
            )
            for name in NAMES:
                (box.root / "mnt/usb" / name).write_text(name)
                os.utime(box.root / "mnt/usb" / name, (stamp, stamp))
            daemon.ok("volume", "unmount", "usb")
            if fs_type == "vfat":
                assert "2020-06-01  21:00" in run("mdir", "-i", volume["device"], "::").stdout
            daemon.ok("volume", "mount", "usb")
            files = {path.name: path for path in (box.root / "mnt/usb").glob("*.txt")}
            assert {name: (p.read_text(), p.stat().st_mtime) for name, p in files.items()} == {
                name: (name, stamp) for name in NAMES
            }
            assert fs_type == "f2fs" or files[NAMES[0]].stat().st_uid == 1000
        daemon.wait_for("NoMedia", "usb")


def test_a_stick_pulled_with_a_file_open_is_repaired_when_it_returns(box, medium, start):
    daemon, image = start(TABLE), medium(files={"file": "kept"})
    with Stick(image) as stick:
        daemon.wait_for("Mounted", "usb")
        held = box.enter_context(open(box.root / "mnt/usb/file"))  # noqa: SIM115
        os.sync()
        stick.pull()
    daemon.wait_for("NoMedia", "usb")
    assert (box.mounts(), held.closed, len(daemon.logged("bad_removal"))) == ([], False, 1)
    with Stick(image):
        assert "it was repaired" in daemon.wait_for("Mounted", "usb")["warnings"]
        assert (box.root / "mnt/usb/file").read_text() == "kept"


def test_write_protected_hardware_keeps_its_hash(box, medium, start):
    image = images.set_dirty(medium(table=False))
    before, daemon = digest(image), start(TABLE)
    with Stick(image, read_only=True):
        assert daemon.wait_for("Mounted", "usb")["read_only"]
    assert digest(image) == before


def test_a_reader_that_is_not_polled_and_sends_only_change_works(box, medium, start):
    hotplug.qmp("device_add", driver="usb-bot", id="reader")
    hotplug.qmp(
        "device_add", driver="scsi-hd", bus="reader.0", id="tray", removable=True, drive="tray"
    )
    hotplug.qmp("qom-set", path="reader", property="attached", value=True)
    box.callback(wait_until, lambda: not sysfs.disks("sd"))
    box.callback(hotplug.qmp, "device_del", id="reader")
    (reader,) = wait_until(lambda: sysfs.disks("sd"))
    wait_until(lambda: reader.read("events_poll_msecs") == "-1")
    assert Path("/sys/module/block/parameters/events_dfl_poll_msecs").read_text() == "0\n"
    daemon = start(TABLE)
    assert int(reader.read("events_poll_msecs")) > 0
    wire = daemon.monitor()
    for name in ("first", "second"):
        image = medium(files={"name": name})
        hotplug.qmp(
            "blockdev-change-medium", id="tray", filename=str(image), format="raw", force=True
        )
        assert codes(wire.until("to 4 (Mounted)")).count("1>3") == 1
        assert (box.root / "mnt/usb/name").read_text() == name
        daemon.ok("volume", "unmount", "usb")
        hotplug.qmp("eject", id="tray", force=True)
        assert "1>3" not in codes(wire.until("to 0 (No-Media)"))

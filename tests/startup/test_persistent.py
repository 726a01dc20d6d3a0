import os
import random

import pytest

from tests.harness import images
from tests.harness.machine import digest
from vold_py.startup import property_files

RC = """on fs
    mount_all
    setprop persist.early lost
on post-fs-data
    load_persist_props
    setprop persist.from.rc yes
on property:persist.mode=b
    setprop seen b
"""
TABLE = "/dev/userdata /data ext4 rw wait\n"
FILE = "data/property/persistent_properties"


@pytest.fixture
def boot(box, start):
    rc = box.write("init.rc", RC)
    return lambda table=TABLE: start(table, "--rc", rc, "--images", box.images)


def test_they_are_saved_from_the_load_on_and_come_back_with_their_triggers(box, boot):
    images.make(box.images / "userdata.img", "ext4", mib=2)
    daemon = boot()
    for name, value in (("persist.mode", "a"), ("other", "x"), ("persist.mode", "b")):
        daemon.ok("setprop", name, value)
    assert (box.root / FILE).read_bytes() == (
        b"\x0a\x16\x0a\x0fpersist.from.rc\x12\x03yes\x0a\x11\x0a\x0cpersist.mode\x12\x01b"
    )
    assert (box.root / FILE).stat().st_mode & 0o777 == 0o600
    daemon.kill()
    box.umount_all().expect(0)
    found = boot().properties
    assert [found.get(name) for name in ("persist.mode", "seen", "other")] == ["b", "b", None]


def test_nothing_is_loaded_or_saved_unless_an_rc_file_says_so(box, start):
    image = images.make(box.images / "userdata.img", "ext4", files={"property/persist.a": "1"})
    images.debugfs(image, "sif property/persist.a mode 0100600")
    daemon = start(TABLE, "--images", box.images)
    daemon.ok("setprop", "persist.b", "2")
    assert "persist.a" not in daemon.properties
    assert os.listdir(box.root / "data/property") == ["persist.a"]


def test_a_file_for_each_is_read_with_androids_checks_and_stays_that_way(box, boot):
    names = ("good", "open", "owned", "linked")
    for name in names:
        box.write(f"root/data/property/persist.{name}", name).chmod(0o600)
    directory = box.root / "data/property"
    (directory / "persist.open").chmod(0o640)
    os.chown(directory / "persist.owned", 1000, 0)
    os.link(directory / "persist.linked", box.root / "data/second")
    os.symlink(box.write("outside", "secret"), directory / "persist.link")
    os.mkfifo(directory / "persist.fifo", 0o600)
    daemon = boot("tmpfs /a tmpfs rw defaults\n")
    loaded = {name for name in daemon.properties if name.startswith("persist.")}
    assert loaded == {"persist.good", "persist.early", "persist.from.rc"}
    assert len(daemon.logged("persistent_property_skipped")) == 5
    daemon.ok("setprop", "persist.link", "new")
    assert [(directory / "persist.link").read_text(), (box.path / "outside").read_text()] == [
        "new",
        "secret",
    ]
    assert not (box.root / FILE).exists()


def test_a_damaged_file_is_kept_and_a_stored_ro_property_is_not_set(box, boot):
    box.write(f"root/{FILE}", "\x0a\x7fshort")
    daemon = boot("tmpfs /a tmpfs rw defaults\n")
    assert "is damaged" in daemon.logged("persistent_property_skipped")[0]["reason"]
    assert (box.root / f"{FILE}.1").read_text() == "\x0a\x7fshort"
    daemon.stop()
    (box.root / FILE).write_bytes(property_files.with_property(b"", "ro.secure", "0"))
    assert "ro.secure" not in boot("tmpfs /a tmpfs rw defaults\n").properties


def test_a_property_that_cannot_be_saved_says_so(box, boot):
    before = digest(images.make(box.images / "userdata.img", "ext4", mib=2))
    daemon = boot(TABLE.replace("rw", "ro"))
    assert "Read-only" in daemon.ask("setprop", "persist.a", "1")[1]
    box.umount_all().expect(0)
    assert "not saved" in daemon.ask("setprop", "persist.a", "2")[1]
    assert (os.listdir(box.root / "data"), digest(box.images / "userdata.img")) == ([], before)


def test_under_file_encryption_they_are_encrypted(box, boot):
    image = images.blank(box.images / "userdata.img", 16)
    boot("/dev/userdata /data ext4 rw formattable,fileencryption\n").stop()
    assert b"persist.from.rc" in (box.root / FILE).read_bytes()
    box.umount_all().expect(0)
    assert b"persist.from.rc" not in image.read_bytes()


def test_a_record_with_a_field_of_a_later_android_survives_a_save():
    foreign = b"\x0a\x10\x0a\x09persist.a\x12\x011\x18\x01"
    changed = property_files.with_property(foreign, "persist.long", "é" * 200)
    assert changed.startswith(foreign)
    assert property_files.decode(changed) == {"persist.a": "1", "persist.long": "é" * 200}


def test_damage_is_a_value_error_or_nothing():
    rng, whole = random.Random(0), property_files.with_property(b"", "persist.a", "v" * 130)
    refused = 0
    for _ in range(500):
        damaged = bytearray(whole[: rng.randrange(1, len(whole) + 1)])
        damaged[rng.randrange(min(len(damaged), 20))] = rng.randrange(256)
        try:
            property_files.decode(bytes(damaged))
        except ValueError:
            refused += 1
    assert refused > 250

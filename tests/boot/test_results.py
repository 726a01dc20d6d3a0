"""Each result code is reached for its real reason, and for no other."""

import pytest

from tests.harness import images
from tests.harness.images import MIB
from tests.harness.machine import digest, patch


def test_ciphertext_on_an_encryptable_line_gets_the_placeholder(box):
    before = digest(images.random_bytes(box.images / "userdata.img", 4))
    images.make(box.images / "inner.img", "ext4")
    box.table("""\
        /dev/userdata /data ext4 rw check,formattable,encryptable=footer
        /dev/inner /data/inner ext4 rw wait
        """)
    for _ in range(2):
        done = box.mount_all().expect(1)
    assert [entry["outcome"] for entry in done.entries] == ["locked", "locked"]
    wanted = {"ro.crypto.state": "encrypted", "ro.crypto.type": "block"}
    assert (
        wanted | {"vold.decrypt": "trigger_default_encryption"}
    ).items() <= done.properties.items()
    (placeholder,) = box.mounts()
    assert (placeholder.fs_type, (box.root / "data").stat().st_mode & 0o777) == ("tmpfs", 0o771)
    box.umount_all().expect(0)
    box.assert_nothing_left()
    assert digest(box.images / "userdata.img") == before


def test_a_phones_own_encryption_is_recognised_and_left_alone(box, start):
    image = images.random_bytes(box.images / "userdata.img", 4)
    patch(image, 4 * MIB - 16384, b"\xc4\xb1\xb5\xd0")
    before = digest(image)
    daemon = start("/dev/userdata /data ext4 rw forceencrypt=footer\n", "--images", box.images)
    assert "phone's hardware" in daemon.status()["entries"][0]["detail"]
    for words in (["checkpw", "1234"], ["enablecrypto", "wipe", "default"]):
        code, text = daemon.ask("cryptfs", *words)
        assert (code, "phone's hardware" in text) == (403, True)
    assert digest(image) == before


def test_forceencrypt_in_the_clear_needs_encryption_unless_overridden(box):
    images.make(box.images / "userdata.img", "ext4", files={"photo": "plain"})
    key = digest(images.blank(box.images / "metadata.img", 2))
    box.table("/dev/userdata /data ext4 rw forceencrypt=/dev/metadata\n")
    assert box.mount_all().expect(2).properties["vold.decrypt"] == "trigger_encryption"
    box.assert_nothing_left()
    assert "in the clear" in box.mount_all("--no-encrypt").expect(0)["/data"]["detail"]
    assert ((box.root / "data/photo").read_text(), digest(box.images / "metadata.img")) == (
        "plain",
        key,
    )


def test_a_property_forces_encryption_of_an_encryptable_line(box):
    images.make(box.images / "userdata.img", "ext4")
    box.table("/dev/userdata /data ext4 rw encryptable=footer\n")
    box.mount_all("--prop=ro.vold.forceencryption=1").expect(2)
    box.mount_all().expect(0)


def test_a_blank_encryptable_partition_asks_for_recovery_and_nothing_is_wiped(box):
    before = digest(images.blank(box.images / "userdata.img", 4))
    images.make(box.images / "cache.img", "ext4")
    box.table("/dev/userdata /data ext4 rw encryptable=footer\n/dev/cache /cache ext4 rw wait\n")
    assert box.mount_all().expect(3).json["triggers"] == ["recovery"]
    box.umount_all().expect(0)
    command = images.read_ext(box.images / "cache.img", "recovery/command")
    assert command == "--wipe_data\n--reason=wipe_data_via_recovery\n"
    assert digest(box.images / "userdata.img") == before


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("/dev/userdata /data ext4 nodelaloc", "nodelaloc"),
        ("/dev/userdata /data nosuchfs rw", "no nosuchfs driver"),
        ("/dev/absent /data ext4 rw", "absent.img"),
        ("/dev/headless /data ext4 rw", "backup superblock"),
    ],
)
def test_a_mistake_is_not_taken_for_encryption(box, line, reason):
    images.make(box.images / "userdata.img", "ext4")
    patch(images.make(box.images / "headless.img", "ext4"), 0, b"junk" * 1024)
    box.table(f"{line} encryptable=footer\n")
    assert reason in box.mount_all().expect(255)["/data"]["detail"]
    box.assert_nothing_left()


@pytest.mark.parametrize("flag", ["verify", "avb", "avb_keys=/avb"])
def test_what_cannot_be_verified_fails_closed_even_through_an_alternative(box, flag):
    images.make(box.images / "system.img", "ext4")
    box.table(f"/dev/system /system ext4 ro {flag}\n/dev/system /system ext4 ro wait\n")
    assert "cannot be verified" in box.mount_all().expect(255)["/system"]["detail"]
    box.assert_nothing_left()
    assert "ro.secure is 0" in box.mount_all("--prop=ro.secure=0").expect(0)["/system"]["detail"]
    box.mount_all().expect(255)


def test_the_table_sets_volds_properties(box):
    box.table("""\
        /dev/a /a f2fs reserve_root=8 recoveryonly,fscompress
        /devices/x auto auto defaults voldmanaged=sd:auto,encryptable=userdata
        """)
    properties = box.mount_all().expect(0).properties
    facts = [
        properties[f"vold.has_{each}"] for each in ("adoptable", "quota", "reserved", "compress")
    ]
    assert facts == ["1", "0", "1", "1"]

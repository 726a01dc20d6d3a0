import os

from tests.harness import images
from tests.harness.machine import digest

SECRET = "a secret that is stored in the clear"
TABLE = "/dev/userdata /data ext4 noatime check,formattable,fileencryption=aes-256-xts\n"


def test_a_partition_that_we_format_gets_a_key_and_encrypts_its_files(box):
    image = images.blank(box.images / "userdata.img", 16)
    box.table(TABLE)
    done = box.mount_all().expect(4)
    assert (done.properties["ro.crypto.type"], done.json["triggers"]) == ("file", ["nonencrypted"])
    (box.root / "data/media/telling-name").write_text(SECRET)
    box.umount_all().expect(0)
    assert not any(text in image.read_bytes() for text in (SECRET.encode(), b"telling-name"))
    for _ in range(2):
        box.mount_all().expect(4)
    assert (box.root / "data/media/telling-name").read_text() == SECRET


def test_an_rc_files_new_directories_are_encrypted_unless_it_says_not(box, start):
    image = images.blank(box.images / "userdata.img", 16)
    rc = "on fs\nmount_all\nmkdir /data/vendor 0771\n"
    rc += "mkdir /data/open 0771 root root encryption=None\n"
    rc += "write /data/vendor/f hidden-words\nwrite /data/open/f visible-words\n"
    start(TABLE, "--rc", box.write("init.rc", rc), "--images", box.images).stop()
    box.umount_all().expect(0)
    assert [word in image.read_bytes() for word in (b"hidden-words", b"visible-words")] == [
        False,
        True,
    ]


def test_with_a_password_it_waits_behind_the_placeholder(box, start):
    images.blank(box.images / "userdata.img", 16)
    daemon = start(TABLE, "--images", box.images)
    (box.root / "data/media/file").write_text(SECRET)
    daemon.ok("cryptfs", "changepw", "password", "hunter2")
    daemon.stop()
    box.umount_all().expect(0)
    assert box.mount_all().expect(5).properties["vold.decrypt"] == "trigger_restart_min_framework"

    daemon = start(TABLE, "--images", box.images)
    assert (box.mount("/data").fs_type, box.mount("/data/tmp_mnt").fs_type) == ("tmpfs", "ext4")
    assert "file" not in os.listdir(box.root / "data/tmp_mnt/media")
    assert [daemon.ok("cryptfs", "checkpw", "wrong") for _ in range(2)] == ["1", "2"]
    assert (
        daemon.ask("cryptfs", "restart")[0]
        == daemon.ask("cryptfs", "changepw", "default")[0]
        == 400
    )
    assert daemon.vdc("cryptfs", "checkpw", input="hunter2\n").stdout == "200 0 0\n"
    daemon.ok("cryptfs", "restart")
    assert ((box.root / "data/media/file").read_text(), len(box.mounts())) == (SECRET, 1)
    daemon.ok("cryptfs", "changepw", "default")
    assert "hunter2" not in daemon.log_text
    daemon.stop()
    box.umount_all().expect(0)
    box.mount_all().expect(4)
    assert (box.root / "data/media/file").read_text() == SECRET


def test_a_partition_that_waits_for_its_password_cannot_panic_the_host(box, start):
    images.make(box.images / "userdata.img", "ext4", options=["-e", "panic"])
    daemon = start(TABLE, "--images", box.images)
    daemon.ok("cryptfs", "enablefilecrypto")
    daemon.ok("cryptfs", "changepw", "password", "hunter2")
    daemon.stop()
    box.umount_all().expect(0)
    box.mount_all().expect(5)
    assert "errors=remount-ro" in box.mount("/data/tmp_mnt").super_options


def test_an_existing_image_is_not_converted_until_the_user_asks(box, start):
    image = images.make(box.images / "userdata.img", "ext4", files={"media/old": "plain"})
    daemon = start(TABLE, "--images", box.images)
    assert "not converted" in daemon.status()["entries"][0]["detail"]
    assert sorted(os.listdir(box.root / "data")) == ["lost+found", "media"]
    assert "encrypt" not in images.ext_field(image, "Filesystem features")
    daemon.ok("cryptfs", "enablefilecrypto")
    (box.root / "data/user/new").write_text(SECRET)
    daemon.stop()
    box.umount_all().expect(0)
    assert (images.read_ext(image, "media/old"), SECRET.encode() in image.read_bytes()) == (
        "plain",
        False,
    )
    box.mount_all().expect(4)


def test_a_phones_own_file_keys_are_recognised_and_left_alone(box, start):
    files = {"unencrypted/key/keymaster_key_blob": "bound"}
    images.make(box.images / "userdata.img", "ext4", files=files, options=["-O", "encrypt"])
    daemon = start(TABLE, "--images", box.images)
    assert "phone's hardware" in daemon.status()["entries"][0]["detail"]
    assert daemon.ask("cryptfs", "enablefilecrypto")[0] == 403
    assert os.listdir(box.root / "data/unencrypted") == ["key"]


def test_a_damaged_key_file_is_never_replaced(box):
    files = {"unencrypted/vold-py.key": '{"version": 1'}
    image = images.make(box.images / "userdata.img", "ext4", files=files, options=["-O", "encrypt"])
    box.table(TABLE)
    assert "is damaged" in box.mount_all().expect(255)["/data"]["detail"]
    box.assert_nothing_left()
    assert images.read_ext(image, "unencrypted/vold-py.key") == '{"version": 1'


def test_without_device_mapper_block_encryption_says_so_and_writes_nothing(box, start):
    image = images.make(box.images / "userdata.img", "ext4")
    images.blank(box.images / "metadata.img", 2)
    env = box.fault("from vold_py.devices import mapper\nmapper.is_available = lambda: False")
    daemon = start(
        "/dev/userdata /data ext4 rw forceencrypt=/dev/metadata\n", "--images", box.images, env=env
    )
    before = digest(image)
    code, text = daemon.ask("cryptfs", "enablecrypto", "wipe", "default")
    assert (code, "no device-mapper" in text, digest(image)) == (400, True, before)

import os
import random
import time

import psutil
import pytest

from tests.harness import images
from tests.harness.cryptsetup import cheapen, killed_with_a_new_mapping
from tests.harness.images import MIB
from tests.harness.machine import digest, run, wait_until

KEYS = "metadata/vold/metadata_encryption"
TABLE = f"""/dev/userdata /data ext4 noatime check,keydirectory=/{KEYS}
/dev/metadata /metadata ext4 rw wait
"""
ENCRYPT = ("cryptfs", "encryptFstab", "/dev/userdata", "/data")
MOUNT = ("cryptfs", "mountFstab", "/dev/userdata", "/data")
SECRET = "a secret that is stored in the clear"


@pytest.fixture
def image(box):
    images.make(box.images / "metadata.img", "ext4", mib=6)
    return images.make(box.images / "userdata.img", "ext4", mib=3, files={"telling-name": SECRET})


def test_each_refusal_comes_before_any_write(box, start, image):
    with_mapper = box.path / "with-mapper"
    env = box.fault(
        "import os\nfrom vold_py.devices import mapper\n"
        f"mapper.is_available = lambda: os.path.exists('{with_mapper}')"
    )
    images.make(box.images / "other.img", "ext4", mib=2)
    table = TABLE + "/dev/other /other ext4 rw keydirectory=/other/keys\n"
    daemon = start(table, "--images", box.images, env=env)
    assert daemon.properties["vold.mount_all.result"] == "NOT_ENCRYPTED"
    assert "no device-mapper" in daemon.ask(*ENCRYPT)[1]
    with_mapper.touch()
    for words, code, reason in (
        (MOUNT, 406, "has no key"),
        ((*ENCRYPT[:2], "/dev/other", "/data"), 400, "not /dev/other"),
        ((*ENCRYPT[:2], "/dev/metadata", "/metadata"), 406, "has keydirectory="),
        ((*ENCRYPT[:2], "/dev/other", "/other"), 400, "locked in"),
        ((*ENCRYPT, "true", "xfs"), 400, "has the type xfs"),
        ((*ENCRYPT, "true"), 500, "Usage"),
        ((*ENCRYPT, "maybe", "ext4"), 500, "Usage"),
    ):
        answer = daemon.ask(*words)
        assert (answer[0], reason in answer[1]) == (code, True), answer
    assert os.listdir(box.root / "metadata") == ["lost+found"]
    run("umount", box.root / "metadata")
    assert "which is not mounted" in daemon.ask(*ENCRYPT)[1]
    assert (box.root / "data/telling-name").read_text() == SECRET


def test_a_phones_own_is_never_formatted(box, start):
    files = {"vold/metadata_encryption/key/keymaster_key_blob": "bound"}
    images.make(box.images / "metadata.img", "ext4", mib=4, files=files)
    before = digest(images.random_bytes(box.images / "userdata.img", 2))
    env = box.fault("from vold_py.devices import mapper\nmapper.is_available = lambda: True")
    daemon = start(TABLE, "--images", box.images, env=env)
    for words in (MOUNT, ENCRYPT, (*ENCRYPT, "true", "ext4")):
        code, text = daemon.ask(*words)
        assert (code, "phone's hardware" in text) == (403, True)
    assert digest(box.images / "userdata.img") == before


@pytest.mark.guest
def test_it_is_encrypted_in_place_and_then_opened_by_each_mount_all(box, start, image):
    daemon = start(TABLE, "--images", box.images)
    assert daemon.ok(*ENCRYPT, "false", "null") == daemon.ok(*MOUNT) == "0"
    assert daemon.properties["ro.crypto.state"] == "encrypted"
    assert "encrypted already" in daemon.ask(*ENCRYPT, "true", "ext4")[1]
    key = box.root / KEYS / "vold-py.luks"
    assert key.stat().st_mode & 0o777 == 0o600
    key.rename(f"{key}.away")
    box.umount_all().expect(0)
    box.assert_nothing_left()
    assert not any(text in image.read_bytes() for text in (SECRET.encode(), b"telling-name"))

    before = digest(image)
    daemon.ok("storage", "mountall")
    assert (box.mount("/data").fs_type, digest(image)) == ("tmpfs", before)
    os.rename(f"{key}.away", key)
    daemon.ok(*MOUNT)
    assert (box.root / "data/telling-name").read_text() == SECRET


@pytest.mark.guest
@pytest.mark.long
@pytest.mark.parametrize("cipher", ["aes-256-xts:wrappedkey_v0", "adiantum"])
def test_a_format_puts_file_encryption_on_top_and_keeps_an_earlier_key(box, start, image, cipher):
    images.blank(image, 8)
    table = TABLE.replace("check,", f"check,fileencryption,metadata_encryption={cipher},")
    daemon = start(table, "--images", box.images)
    earlier = box.write(f"root/{KEYS}/vold-py.luks", "for data that was moved away")
    daemon.ok(*ENCRYPT, "true", "ext4")
    assert (earlier.parent / "vold-py.luks.1").read_text() == "for data that was moved away"
    assert ("adiantum" in run("cryptsetup", "luksDump", earlier).stdout) == (cipher == "adiantum")
    (box.root / "data/media/file").write_text(SECRET)
    daemon.ok("cryptfs", "changepw", "pin", "1234")
    box.umount_all().expect(0)
    box.mount_all().expect(5)
    daemon.ok("cryptfs", "checkpw", "1234")
    daemon.ok("cryptfs", "restart")
    assert (box.root / "data/media/file").read_text() == SECRET
    box.mount_all().expect(4)


@pytest.mark.guest
@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_a_kill_in_the_middle_is_finished_by_the_next_mount_all(box, start, image, seed):
    rng = random.Random(seed)
    content = rng.randbytes(5 * MIB)
    images.make(image, "ext4", mib=8, files={"big": content})
    cheapen(box)
    daemon, at = start(TABLE, "--images", box.images), rng.randrange(4 * MIB) // 512 * 512
    daemon.wire().send(" ".join(ENCRYPT).encode() + b"\0")
    wait_until((box.root / KEYS).exists)
    with open(image, "rb", buffering=0) as file:
        plain = os.pread(file.fileno(), 512, at)
        while os.pread(file.fileno(), 512, at) == plain:
            assert "cryptfs_failed" not in daemon.log_text
            time.sleep(0.01)
    for process in [*psutil.Process(daemon.process.pid).children(), daemon.process]:
        process.kill()
    wait_until(lambda: len(box.loops()) == 1, "all but /metadata's loop device to go")
    assert "is now finished" in box.mount_all().expect(4)["/data"]["detail"]
    assert (box.root / "data/big").read_bytes() == content


@pytest.mark.guest
@pytest.mark.long
def test_a_kill_as_it_is_opened_does_not_keep_the_partition_busy(box, start, image):
    daemon = start(TABLE, "--images", box.images, env=killed_with_a_new_mapping(box))
    box.write("fuse", "")
    with pytest.raises(ConnectionError):
        daemon.ask(*ENCRYPT)
    assert (box.mount("/data"), len(box.mappings())) == (None, 1)
    box.mount_all().expect(4)
    assert ((box.root / "data/telling-name").read_text(), len(box.mappings())) == (SECRET, 1)

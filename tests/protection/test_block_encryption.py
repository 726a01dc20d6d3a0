import os
import random
import re
import shutil
import time

import psutil
import pytest

from tests.harness import images
from tests.harness.cryptsetup import cheapen
from tests.harness.images import MIB
from tests.harness.machine import PROJECT, corpus, digest, patch, run, wait_until
from vold_py.kernel import syscalls

SECRET = "a secret that is stored in the clear"
PASSWORD = 'correct "horse" \\'
WITH_PARTITION = "/dev/userdata /data ext4 rw check,forceencrypt=/dev/metadata\n"
WITH_FOOTER = "/dev/userdata /data ext4 rw check,formattable,encryptable=footer\n"
pytestmark = pytest.mark.guest


def userdata(box, **more):
    images.blank(box.images / "metadata.img", 2)
    return images.make(
        box.images / "userdata.img", "ext4", **{"mib": 3, "files": {"file": SECRET}} | more
    )


def shut_down(box, daemon):
    daemon.stop()
    box.umount_all().expect(0)
    assert (box.mounts(), box.mappings(), box.loops()) == ([], [], [])


def hashes(box):
    return {image.name: digest(image) for image in box.images.iterdir()}


@pytest.mark.parametrize(
    "table",
    [*corpus("fstab/mtk-mt6797.fstab"), PROJECT / "etc/fstab.phone"],
    ids=lambda path: path and path.name,
)
def test_the_sample_rc_encrypts_on_the_first_boot_and_unlocks_on_the_next(box, start, table):
    for name in re.findall(r"by-name/(\w+) +\S+ +ext4", table.read_text()):
        images.make(box.images / f"{name}.img", "ext4", mib=2)
    image = userdata(box)
    shutil.copy(table, box.path / "fstab")
    shutil.copy(table, box.root / "fstab.phone")
    options = ["--rc", PROJECT / "etc/init.phone.rc", "--images", box.images, "--prop=ro.secure=0"]
    for result in ("NEEDS_ENCRYPTION", "MIGHT_BE_ENCRYPTED"):
        daemon = start(None, *options)
        wanted = {
            "vold.mount_all.result": result,
            "ro.crypto.state": "encrypted",
            "ro.crypto.type": "block",
        }
        assert (wanted | {"sys.boot_stage": "completed"}).items() <= daemon.properties.items()
        assert ((box.root / "data/file").read_text(), (box.root / "data/misc").is_dir()) == (
            SECRET,
            True,
        )
        assert daemon.ask("cryptfs", "getpwtype") == (213, "default")
        shut_down(box, daemon)
        assert SECRET.encode() not in image.read_bytes()
    header = f"--header={box.images}/metadata.img"
    env = os.environ | {"DM_DISABLE_UDEV": "1"}
    run("cryptsetup", "open", header, image, "plain", input="default_password\n", env=env)
    assert images.read_ext("/dev/mapper/plain", "file") == SECRET
    run("cryptsetup", "close", "plain", env=env)


def test_a_password_guards_a_footer_volume_and_reaches_no_log_or_argv(box, start):
    image = images.blank(box.images / "userdata.img", 4)
    cheapen(box)
    daemon = start(WITH_FOOTER, "--images", box.images, "--prop=vold.debug=1")
    (box.root / "data/file").write_text(SECRET)
    assert daemon.ok("cryptfs", "enablecrypto", "inplace", "default") == "0"
    assert daemon.ok("cryptfs", "changepw", "pin", PASSWORD) == "0"
    assert daemon.ask("cryptfs", "enablecrypto", "wipe", "default")[0] == 400
    shut_down(box, daemon)
    before, first = hashes(box), daemon

    daemon = start(WITH_FOOTER, "--images", box.images, "--prop=vold.debug=1")
    assert (box.mount("/data").fs_type, daemon.ok("cryptfs", "getpwtype")) == ("tmpfs", "pin")
    daemon.ok("cryptfs", "mountdefaultencrypted")
    assert daemon.properties["vold.decrypt"] == "trigger_restart_min_framework"
    assert daemon.ok("cryptfs", "checkpw", "default_password") == "1"
    assert (daemon.ask("cryptfs", "restart")[0], hashes(box), box.mappings()) == (400, before, [])
    assert daemon.vdc("cryptfs", "checkpw", "-", input=f"{PASSWORD}\n").stdout == "200 0 0\n"
    assert daemon.ok("cryptfs", "restart") == daemon.ok("cryptfs", "cryptocomplete") == "0"
    assert (box.root / "data/file").read_text() == SECRET
    assert daemon.ok("cryptfs", "verifypw", PASSWORD) == "0"
    shut_down(box, daemon)
    assert "horse" not in first.log_text + daemon.log_text + (box.path / "argv").read_text()
    assert "--pbkdf=argon2id --pbkdf-memory=131072" in (box.path / "argv").read_text()
    assert SECRET.encode() not in image.read_bytes()


def test_sigkill_in_the_middle_of_encryption_loses_nothing(box, start):
    content = random.Random(0).randbytes(5 * MIB)
    image = userdata(box, mib=8, files={"big": content})
    cheapen(box)
    marks = [(at, image.read_bytes()[at : at + 512]) for at in (1024, 3 * MIB)]
    for at, plain in marks:
        daemon = start(WITH_PARTITION, "--images", box.images)
        assert daemon.properties["vold.mount_all.result"] == "NEEDS_ENCRYPTION"
        daemon.wire().send(b"cryptfs enablecrypto inplace default\0")
        with open(image, "rb", buffering=0) as file:
            while os.pread(file.fileno(), 512, at) == plain:
                assert "cryptfs_failed" not in daemon.log_text
                time.sleep(0.01)  # A step takes longer, and the guest's one core is needed for it.
        for process in [*psutil.Process(daemon.process.pid).children(), daemon.process]:
            process.kill()
        wait_until(lambda: not box.loops(), "the loop devices to go")
    daemon = start(WITH_PARTITION, "--images", box.images)
    assert (daemon.ok("cryptfs", "cryptocomplete"), box.mounts()) == ("-2", [])
    assert daemon.ask("cryptfs", "enablecrypto", "inplace", "password", "other")[0] == 400
    daemon.ok("cryptfs", "enablecrypto", "inplace", "default")
    assert (box.root / "data/big").read_bytes() == content
    run("e2fsck", "-fn", box.mount("/data").source)
    shut_down(box, daemon)


def test_what_cannot_be_encrypted_safely_is_refused_before_any_write(box, start):
    image, key = userdata(box), box.images / "metadata.img"
    daemon = start(WITH_PARTITION, "--images", box.images)

    def refusal(mode):
        before = hashes(box)
        code, text = daemon.ask("cryptfs", "enablecrypto", mode, "default")
        assert (code // 100, hashes(box)) == (4, before)
        return text

    patch(key, MIB + 7, b"x")
    assert "is not blank" in refusal("inplace")
    images.make(key, "ext4", mib=2)
    assert "holds ext4" in refusal("wipe")
    images.blank(key, 0.5)
    assert "needs 1 MiB" in refusal("inplace")
    for table, reason in (
        (WITH_FOOTER, "no room"),
        (WITH_PARTITION.replace("/dev/m", "/m"), "would be lost"),
    ):
        key.unlink(missing_ok=True)
        box.table(table)
        daemon.process.send_signal(1)
        wait_until(lambda table=table: len(daemon.logged("reloaded")) == 1 + (table != WITH_FOOTER))
        assert reason in refusal("inplace")
    assert images.read_ext(image, "file") == SECRET


def test_wipe_makes_an_empty_volume_with_its_key_in_a_file(box, start):
    image = userdata(box)
    images.make(box.images / "keys.img", "ext4", mib=4)
    table = "/dev/userdata /data ext4 rw encryptable=/keys/key_file\n/dev/keys /keys ext4 rw wait\n"
    daemon = start(table, "--images", box.images)
    daemon.ok("cryptfs", "enablecrypto", "wipe", "default")
    assert os.listdir(box.root / "data") == ["lost+found"]
    syscalls.syncfs(f"{box.root}/data")
    assert SECRET.encode() not in image.read_bytes()
    shut_down(box, daemon)
    box.mount_all().expect(1)

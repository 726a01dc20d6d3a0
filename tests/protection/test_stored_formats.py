"""What earlier releases stored must still open. Fixtures are added, and never changed."""

import os

import pytest

from tests.harness import images
from tests.harness.fixtures import unpacked
from tests.harness.machine import PROJECT, digest, run
from vold_py.devices.span import Span
from vold_py.kernel.paths import Root
from vold_py.protection import fields, luks
from vold_py.protection.checkpoint_store import Store

CONTENT = "kept since version 1\n"


def unpack(box, **fixtures):
    for name, fixture in fixtures.items():
        unpacked(box, name, fixture)


@pytest.mark.guest
def test_block_encryption_1_with_a_key_partition(box, start):
    unpack(box, userdata="block-v1-userdata", metadata="block-v1-metadata")
    daemon = start(
        "/dev/userdata /data ext4 rw encryptable=/dev/metadata\n", "--images", box.images
    )
    daemon.ok("cryptfs", "mountdefaultencrypted")
    assert (box.root / "data/file").read_text() == CONTENT


@pytest.mark.guest
def test_block_encryption_1_with_a_footer(box, start):
    unpack(box, userdata="block-v1-footer")
    daemon = start("/dev/userdata /data ext4 rw encryptable=footer\n", "--images", box.images)
    assert [daemon.ok("cryptfs", "getpwtype"), daemon.ok("cryptfs", "checkpw", "1234")] == [
        "pin",
        "0",
    ]
    daemon.ok("cryptfs", "restart")
    assert (box.root / "data/file").read_text() == CONTENT


def test_a_header_left_from_replaced_data_does_not_lock_the_new_data(box):
    unpack(box, userdata="block-v1-userdata", metadata="block-v1-metadata")
    box.table("/dev/userdata /data ext4 rw check,formattable,encryptable=/dev/metadata\n")
    box.mount_all().expect(1)
    box.umount_all().expect(0)
    images.make(box.images / "userdata.img", "ext4")
    assert "data that is gone" in box.mount_all().expect(0)["/data"]["detail"]


@pytest.mark.parametrize(
    ("kind", "password"), [("default", "default_password"), ("password", "1234")]
)
def test_file_encryption_1(box, start, kind, password):
    unpack(box, userdata=f"file-v1-{kind}")
    daemon = start("/dev/userdata /data ext4 rw fileencryption\n", "--images", box.images)
    assert [daemon.ok("cryptfs", "getpwtype"), daemon.ok("cryptfs", "checkpw", password)] == [
        kind,
        "0",
    ]
    daemon.ok("cryptfs", "restart")
    assert (box.root / "data/media/file").read_text() == CONTENT


@pytest.mark.guest
def test_metadata_encryption_1(box):
    files = [unpacked(box, name, f"metadata-v1-{name}") for name in ("userdata", "metadata")]
    before = list(map(digest, files))
    box.table(
        "/dev/userdata /data ext4 ro keydirectory=/metadata/keys\n"
        "/dev/metadata /metadata ext4 ro wait\n"
    )
    box.mount_all().expect(4)
    assert ((box.root / "data/file").read_text(), list(map(digest, files))) == (CONTENT, before)


def test_fields_1(box):
    wanted = {"SystemLocale": "de-AT", "OwnerInfo": "Zoë"}
    header = luks.read_header(Span.of(str(unpacked(box, "metadata", "fields-v1-metadata"))))
    assert fields.decode(header.token(fields.KIND)[1]) == wanted
    assert fields.decode((PROJECT / "tests/fixtures/fields-v1.json").read_bytes()) == wanted


def test_checkpoint_1(box):
    unpack(box, metadata="checkpoint-v1-metadata")
    box.table("/dev/metadata /metadata ext4 ro wait\n")
    box.mount_all().expect(0)
    store = Store(Root(str(box.root)))
    assert (store.load().committing, os.path.isfile(store.cow("/data"))) == (("/data",), True)


def test_unpacked_copy_1(box):
    original = box.images / "data.img"
    run("img2simg", images.make(box.path / "raw.img", "ext4"), original)
    os.utime(original, ns=(0, 1700000000123456789))
    (box.images / ".vold-py").mkdir()
    name = f"data.img.{original.stat().st_size}-1700000000123.raw"
    images.make(box.images / ".vold-py" / name, "ext4", files={"file": CONTENT})
    box.table("/dev/data /data ext4 rw check\n")
    box.mount_all().expect(0)
    assert (box.root / "data/file").read_text() == CONTENT

"""An `ro` line changes no byte of an encrypted partition or its key, though a journal is open."""

import os

import pytest

from tests.harness import images
from tests.harness.machine import digest, patch
from vold_py.kernel import syscalls

CONTENT = "kept as it was\n"


def cut_the_power(box, daemon, image):
    """Leave the image as it is while mounted, with a change that only its journal holds."""
    (box.root / "data/new").write_text("new")
    syscalls.syncfs(f"{box.root}/data")
    crashed = image.read_bytes()
    daemon.stop()
    box.umount_all().expect(0)
    assert image.read_bytes() != crashed
    image.write_bytes(crashed)


def as_devices(box):
    """Put each image on a writable block device, which is then what its name means."""
    files = []
    for image in sorted(box.images.glob("*.img")):
        files.append(image.rename(box.path / image.name))
        os.symlink(box.slot().insert(files[-1]).node, box.images / image.stem)
    return files


def assert_unchanged_by(box, daemon, files, before, *command):
    """Neither by the mount, nor by a command that would write, nor by the unmount."""
    assert list(map(digest, files)) == before
    code, text = daemon.ask("cryptfs", *command)
    box.umount_all().expect(0)
    assert list(map(digest, files)) == before
    assert (code, "is read-only" in text) == (400, True)


@pytest.mark.guest
@pytest.mark.long
@pytest.mark.parametrize("devices", [False, True])
def test_block_encryption(box, start, devices):
    data = images.make(box.images / "userdata.img", "ext4", mib=3, files={"file": CONTENT})
    assert "has_journal" in images.ext_field(data, "Filesystem features")
    files = [data, images.blank(box.images / "metadata.img", 1)]
    table = "/dev/userdata /data ext4 {} check,encryptable=/dev/metadata\n"
    daemon = start(table.format("rw"), "--images", box.images)
    daemon.ok("cryptfs", "enablecrypto", "inplace", "default")
    cut_the_power(box, daemon, files[0])
    patch(files[1], 16384 + 4200, b"cryptsetup would mend this second copy")
    files = as_devices(box) if devices else files
    before = list(map(digest, files))

    daemon = start(table.format("ro"), "--images", box.images)
    daemon.ok("cryptfs", "mountdefaultencrypted")
    assert ((box.root / "data/file").read_text(), box.mount("/data").read_only) == (CONTENT, True)
    assert daemon.ok("cryptfs", "verifypw", "default_password") == "0"
    assert_unchanged_by(box, daemon, files, before, "changepw", "pin", "1234")


@pytest.mark.parametrize("devices", [False, True])
def test_file_encryption(box, start, devices):
    files = [images.blank(box.images / "userdata.img", 16)]
    table = "/dev/userdata /data ext4 {} check,formattable,fileencryption\n"
    daemon = start(table.format("rw"), "--images", box.images)
    (box.root / "data/media/file").write_text(CONTENT)
    daemon.ok("cryptfs", "changepw", "pin", "1234")
    daemon.stop()
    box.umount_all().expect(0)
    daemon = start(table.format("rw"), "--images", box.images)
    daemon.ok("cryptfs", "checkpw", "1234")
    daemon.ok("cryptfs", "restart")
    cut_the_power(box, daemon, files[0])
    files = as_devices(box) if devices else files
    before = list(map(digest, files))

    daemon = start(table.format("ro"), "--images", box.images)
    assert daemon.ok("cryptfs", "checkpw", "1234") == "0"
    daemon.ok("cryptfs", "restart")
    assert (box.root / "data/media/file").read_text() == CONTENT
    assert_unchanged_by(box, daemon, files, before, "changepw", "default")

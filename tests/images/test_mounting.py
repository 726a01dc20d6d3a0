"""`--images` takes any download, and umount-all leaves nothing of it."""

import os

import pytest

from tests.harness import downloads
from tests.images.conftest import FILES

TABLE = """\
    /dev/block/by-name/system /system ext4 ro wait
    vendor /vendor erofs ro wait,logical
    """


def mount(box, source, *options, **choices):
    return box.mount_all("--images", source, *options, images=False, **choices)


def unmount(box, var, source):
    servers = [int(path.read_text()) for path in var.glob("served/*/server.lock")]
    box.umount_all("--images", source, images=False).expect(0)
    assert (box.mounts(), list(var.glob("served/*"))) == ([], [])
    assert not any(os.path.exists(f"/proc/{pid}/fd/3") for pid in servers)
    box.assert_nothing_left()


def assert_files(box):
    assert (box.root / "system/bin/big").read_bytes() == FILES["bin/big"]
    assert (box.root / "vendor/name").read_text() == "vendor"


@pytest.mark.parametrize("kind", downloads.KINDS)
def test_each_kind_mounts(box, var, pair, kind):
    downloads.make(kind, box.images, *pair)
    box.table(TABLE)
    mount(box, box.images).expect(0)
    assert_files(box)
    unmount(box, var, box.images)

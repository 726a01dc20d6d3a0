import random
from pathlib import Path

import pytest

from tests.harness import images
from vold_py.kernel import syscalls
from vold_py.kernel.flags import MNT_DETACH

FILES = {"name": "system", "bin/big": random.Random(1).randbytes(500_000)}


@pytest.fixture(scope="session")
def pair(tmp_path_factory):
    """An ext4 system image that holds FILES, and an erofs vendor image."""
    folder = tmp_path_factory.mktemp("pair")
    plain = ["-b", "4096", "-O", "^has_journal"]
    system = images.make(folder / "s", "ext4", mib=2, files=FILES, label="sys", options=plain)
    files = {"name": "vendor", "big": random.Random(2).randbytes(200_000)}
    vendor = images.make(folder / "v", "erofs", files=files).read_bytes()
    return system.read_bytes(), vendor + bytes(-len(vendor) % 8192)


@pytest.fixture
def var(box):
    """An empty /var/lib, and what vold-py keeps there."""
    syscalls.mount("spare", "/var/lib", "tmpfs")
    box.callback(syscalls.umount2, "/var/lib", MNT_DETACH)
    return Path("/var/lib/vold-py")

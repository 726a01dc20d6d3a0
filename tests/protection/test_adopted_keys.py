"""Proving an adopted card's key and sector size, with the ciphers done in Python."""

import itertools
import random

import pytest

from tests.harness import images
from tests.harness.encrypted_cards import crypt
from vold_py.errors import UsageError
from vold_py.protection import adopted

SIZES = (512, 1024, 2048, 4096)
LOOKED_AT = 1 << 17


@pytest.mark.parametrize("key_size", [16, 64])
@pytest.mark.parametrize(
    ("fs_type", "options"), [("ext4", ["-b4096"]), ("ext4", ["-b1024"]), ("f2fs", [])]
)
def test_only_the_very_table_that_wrote_a_card_passes(tmp_path, fs_type, options, key_size):
    plain = images.make(tmp_path / "fs.img", fs_type, options=options).read_bytes()[:LOOKED_AT]
    key = random.Random(key_size).randbytes(key_size)
    fooled = 0
    for sector, large_numbers in itertools.product(SIZES, (True, False)):
        step = 1 if large_numbers else sector // 512
        card = crypt(plain, key, sector=sector, step=step)
        for tried in SIZES:
            seen = crypt(card, key, sector=tried, decrypt=True)
            assert adopted.is_plaintext(seen) == (seen == plain), (sector, step, tried)
            fooled += seen != plain and seen[1040:1088] == plain[1040:1088]
    assert fooled, "some wrong tables show the superblock, which is why the magic is not enough"
    assert not adopted.is_plaintext(crypt(crypt(plain, key), key[::-1], decrypt=True))


def test_a_key_file_is_named_as_on_android_and_never_replaced(tmp_path):
    guid, keys = "0F3A5C7E-1B2D-4E6F-8091-A2B3C4D5E6F7", tmp_path / "misc/vold"
    adopted.store_key(str(keys), guid, b"first")
    with pytest.raises(FileExistsError):
        adopted.store_key(str(keys), guid, b"second")
    file = keys / "expand_0f3a5c7e1b2d4e6f8091a2b3c4d5e6f7.key"
    assert file.read_bytes() == b"first"
    assert (file.stat().st_mode & 0o777, keys.stat().st_mode & 0o777) == (0o600, 0o700)
    with pytest.raises(UsageError):
        adopted.forget_key(str(keys), f"../vold/{guid}")

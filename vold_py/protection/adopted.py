"""Android's adopted storage: key files, and finding the dm-crypt table. See docs/adopted-cards.md.

Nothing on a card checks the key or records the sector size, so both are proved on a read-only
mapping before anything may write.
"""

import contextlib
import errno
import os
import re
import time
from collections.abc import Iterator

from vold_py.devices import mapper
from vold_py.errors import UsageError, VoldError
from vold_py.filesystems.superblocks import EXT_MAGIC, F2FS_MAGIC
from vold_py.kernel import block

NAME = "adopted"
CIPHERS = {16: "aes-cbc-essiv:sha256", 32: "xchacha12,aes-adiantum-plain64", 64: "aes-xts-plain64"}
"""By the key's length in bytes, which is all that tells them apart."""
NEW_KEY_SIZE = 16
"""With 512-byte sectors, as Android 6 to 10 make it: the one form that every kernel maps."""
_SECTOR_SIZES = (512, 4096, 1024, 2048)
_RELEASE_SECONDS = 5.0
_EVIDENCE = 1 << 20
_CIPHER_BLOCK = 16
_ZEROS = 6
"""Of 16 random bytes, so many are zero once in 3e10 tries."""


def key_name(guid: str) -> str:
    digits = guid.replace("-", "").lower()
    if not re.fullmatch(r"[0-9a-f]{32}", digits):
        raise UsageError("a partition's GUID is 32 hex digits, with or without dashes")
    return f"expand_{digits}.key"


def store_key(directory: str, guid: str, key: bytes) -> None:
    """Returns once the file, its name and its directory's name are on the medium."""
    os.makedirs(directory, 0o700, exist_ok=True)
    path = os.path.join(directory, key_name(guid))
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        try:
            file.write(key)
            file.flush()
            os.fsync(file.fileno())
        except OSError:
            os.unlink(path)
            raise
    place = os.path.realpath(directory)
    while not os.path.ismount(place):
        block.flush(place)
        place = os.path.dirname(place)
    block.flush(place)


def forget_key(directory: str, guid: str) -> None:
    os.unlink(os.path.join(directory, key_name(guid)))
    block.flush(directory)


def mapped(
    node: str, key: bytes, *, read_only: bool, sector_size: int = 0
) -> contextlib.AbstractContextManager[str]:
    """Without `sector_size`, the one that phones use with such a key."""
    cipher = CIPHERS[len(key)]
    sector_size = sector_size or (512 if len(key) == NEW_KEY_SIZE else 4096)
    return mapper.crypt(NAME, node, cipher, key, read_only=read_only, sector_size=sector_size)


def try_cipher(node: str, key: bytes) -> None:
    """Raises unless this kernel can map the device with such a key. Nothing is written."""
    with mapped(node, key, read_only=True):
        pass
    deadline = time.monotonic() + _RELEASE_SECONDS  # A mapping goes a moment after its last user.
    while block.is_claimed(node) and time.monotonic() < deadline:
        time.sleep(0.005)


def is_plaintext(start: bytes) -> bool:
    """Whether the first MiB of a mapping is ext4 or f2fs, decrypted with the right sector size.

    The magic number proves only the key. With a wrong size, CBC garbles just the first 16 bytes
    of some sectors, and every cipher but Adiantum gets the first sector right. What it garbles is
    every sector start of one alignment, so each alignment has to show a start that is not noise.
    """
    if start[1080:1082] != EXT_MAGIC and start[1024:1028] != F2FS_MAGIC:
        return False
    alignments = ((512, 1024), (1024, 2048), (2048, 4096), (4096, 4096))
    return all(
        any(
            start.count(0, at, at + _CIPHER_BLOCK) >= _ZEROS for at in range(first, _EVIDENCE, step)
        )
        for first, step in alignments
    )


@contextlib.contextmanager
def opened(node: str, key: bytes, key_file: str, *, read_only: bool) -> Iterator[str]:
    """The node of the decrypted partition. `key_file` is for messages."""
    if len(key) not in CIPHERS:
        raise VoldError(
            f"{key_file} has {len(key)} bytes, and the key of an adopted card has 16, 32 or 64",
            hint="copy the phone's file as it is; one that hardware wraps opens only there",
            errno=errno.EKEYREJECTED,
        )
    mapper.require("an adopted card")
    for sector_size in _SECTOR_SIZES:
        with mapped(node, key, read_only=True, sector_size=sector_size) as trial:
            if is_plaintext(block.read_at(trial, 0, _EVIDENCE)):
                break
    else:
        raise VoldError(
            f"the key in {key_file} is wrong: with {CIPHERS[len(key)]} it shows no ext4 or f2fs, "
            "at any sector size",
            hint="nothing was written; is it this card's key?",
            errno=errno.EKEYREJECTED,
        )
    with mapped(node, key, read_only=read_only, sector_size=sector_size) as plain:
        yield plain

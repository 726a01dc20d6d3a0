"""Encrypted media, made without the product: by cryptsetup, by dmsetup, or in Python."""

import contextlib
import hashlib
import os
import struct
import uuid

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESCCM

from tests.harness import images
from tests.harness.machine import run, wait_until
from vold_py.devices import mapper

BASIC_DATA = "EBD0A0A2-B9E5-4433-87C0-68B6B72699C7"
ANDROID_META = "19A710A2-B3CA-11E4-B026-10604B889DCF"
ANDROID_EXPAND = "193D1EA4-B3CA-11E4-B075-10604B889DCF"
PASSWORD = "open sesame"
_STRETCHED = bytes.fromhex("4fe272f63c3a87284c2f45302f65bccef6939ba8364440b0cf6f00429b341c64")
"""BitLocker's 2**20 rounds of SHA-256 over PASSWORD, with a salt of zeros."""
_FVE_SIZE = 65536
_MOVED = 8192


def crypt(data, key, *, sector=512, step=1, first=0, decrypt=False):
    """dm-crypt's aes-cbc-essiv:sha256 for a 16-byte key, else its aes-xts-plain64.

    A sector's number is `step` more than the last one's.
    """
    essiv = Cipher(algorithms.AES(hashlib.sha256(key).digest()), modes.ECB()).encryptor()
    pieces = []
    for index, start in enumerate(range(0, len(data), sector)):
        number = (first + index * step).to_bytes(16, "little")
        mode = modes.CBC(essiv.update(number)) if len(key) == 16 else modes.XTS(number)
        cipher = Cipher(algorithms.AES(key), mode)
        worker = cipher.decryptor() if decrypt else cipher.encryptor()
        pieces.append(worker.update(data[start : start + sector]))
    return b"".join(pieces)


@contextlib.contextmanager
def by_hand(node, table, size):
    """The node of a mapping that dmsetup made. `table` has DEV for the device."""
    name = f"by-hand-{os.urandom(4).hex()}"
    line = f"0 {size // 512} crypt {table.replace('DEV', str(node))}"
    environment = os.environ | {"DM_DISABLE_UDEV": "1"}
    run("dmsetup", "create", name, input=line, env=environment)
    try:
        yield f"/dev/{mapper.find(name).name}"
    finally:
        run("dmsetup", "remove", "--deferred", name, env=environment)
        wait_until(lambda: not mapper.find(name), "the mapping to go")


def adopted(path, private, *, shared=None, meta=1):
    """Android's GPT around `private`, an image or MiB. Returns the name of its key file."""
    parts = [(ANDROID_META, meta), (ANDROID_EXPAND, private)]
    if shared:
        parts.insert(0, (BASIC_DATA, shared))
    images.disk(path, dict(enumerate(parts, 1)), scheme="gpt")
    guid = run("sfdisk", "--part-uuid", path, len(parts)).stdout.strip()
    return f"expand_{guid.replace('-', '').lower()}.key"


def luks(path, version, *, mib=8):
    """An empty LUKS image that PASSWORD opens at once. Returns its UUID."""
    options = ["--pbkdf=pbkdf2", "--pbkdf-force-iterations=1000", "--key-size=256", "--offset=4096"]
    options += [f"--type=luks{version}", "--key-file=-", "-q"]
    run("cryptsetup", "luksFormat", *options, images.blank(path, mib), input=PASSWORD)
    return run("cryptsetup", "luksUUID", path).stdout.strip()


def _entry(kind, value_kind, body):
    return struct.pack("<4H", 8 + len(body), kind, value_kind, 1) + body


def _wrapped(kind, key, method, under):
    nonce = os.urandom(12)
    sealed = AESCCM(under).encrypt(nonce, _entry(0, 1, struct.pack("<I", method) + key), None)
    return _entry(kind, 5, nonce + sealed[-16:] + sealed[:-16])


def bitlocker(path, filesystem):
    """An image under BitLocker's AES-128-XTS, with PASSWORD as its one key. Returns its GUID."""
    plain, guid = filesystem.read_bytes(), uuid.uuid4()
    master, data_key, xts_128, by_password = os.urandom(32), os.urandom(32), 0x8004, 0x2000
    copies = [len(plain) + index * _FVE_SIZE for index in range(3)]
    moved_to = copies[-1] + _FVE_SIZE
    size = moved_to + _FVE_SIZE
    stretch = _entry(0, 3, struct.pack("<I", 0x1001) + bytes(16))
    protector = os.urandom(16) + struct.pack("<QHH", 0, 0, by_password)
    entries = (
        _entry(2, 8, protector + stretch + _wrapped(0, master, 0x2003, _STRETCHED))
        + _wrapped(3, data_key, xts_128, master)
        + _entry(15, 15, struct.pack("<2Q", moved_to, _MOVED))
    )
    length = 48 + len(entries)
    metadata = (
        struct.pack("<8s4HQ2I4Q", b"-FVE-FS-", 0, 2, 4, 4, size, 0, 16, *copies, moved_to)
        + struct.pack("<4I16sI2HQ", length, 1, 48, length, guid.bytes_le, 0, xts_128, 0, 1 << 57)
        + entries
    ).ljust(_FVE_SIZE, b"\0")
    boot = b"\xeb\x58\x90-FVE-FS-\x00\x02".ljust(160, b"\0")
    boot += uuid.UUID("4967d63b-2e29-4ad8-8399-f6a339e3d001").bytes_le + struct.pack("<3Q", *copies)
    path.write_bytes(
        boot.ljust(_MOVED, b"\0")
        + crypt(plain[_MOVED:], data_key, first=_MOVED // 512)
        + metadata * 3
        + crypt(plain[:_MOVED], data_key, first=moved_to // 512).ljust(_FVE_SIZE, b"\0")
    )
    return str(guid)

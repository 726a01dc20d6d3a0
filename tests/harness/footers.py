"""Partitions as Android's full-disk encryption left them, built from the format's description."""

import hashlib
import random
import struct

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

SALT = bytes(range(16))
COSTS = (4, 3, 1)


def _cbc(key, iv, data):
    return Cipher(algorithms.AES(key), modes.CBC(iv)).encryptor().update(data)


def master_key(size=16):
    return random.Random(size).randbytes(size)


def encrypted(plain, key):
    essiv = hashlib.sha256(key).digest()
    return b"".join(
        _cbc(key, _cbc(essiv, bytes(16), struct.pack("<Q8x", at // 512)), plain[at : at + 512])
        for at in range(0, len(plain), 512)
    )


def _scrypt(password, size):
    n, r, p = (1 << bits for bits in COSTS)
    return hashlib.scrypt(password, salt=SALT, n=n, r=r, p=p, dklen=size)


def footer(size, password, *, minor, kdf=1, kind=0, flags=0, key_size=16, wrap=16, fields=None):
    if kdf == 1:
        derived = hashlib.pbkdf2_hmac("sha1", password, SALT, 2000, wrap + 16)
    else:
        derived = _scrypt(password, wrap + 16)
    wrapped = _cbc(derived[:wrap], derived[wrap:], master_key(key_size))
    own_size = (104, 188, 192, 2320)[minor]
    head = (0xD0B5B1C4, 1, minor, own_size, flags, key_size, kind, size // 512, 0)
    raw = struct.pack("<I2H4IQI64s4x", *head, b"aes-cbc-essiv:sha256")
    raw += (wrapped.ljust(48, b"\0") if minor else wrapped + bytes(32)) + SALT
    if minor >= 2:
        raw += bytes(20) + bytes([kdf, *COSTS])
    if minor == 3:
        raw = raw.ljust(2284, b"\0") + _scrypt(derived[:16], 32)
    if fields:
        raw = raw.ljust(0x2000, b"\0") + struct.pack("<2I120x", 0xE950CD44, len(fields))
        raw += b"".join(struct.pack("32s92s", *pair) for pair in fields.items())
    return raw.ljust(16384, b"\0")

"""RSA public keys in Android's two binary formats and in PEM, and signature checks."""

import struct
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from vold_py.errors import UsageError

_MAX_KEY_FILE = 1 << 16


class Key(NamedTuple):
    modulus: int
    exponent: int

    def signed(self, data: bytes, signature: bytes, algorithm: str) -> bool:
        """PKCS#1 v1.5, with `sha256` or `sha512`."""
        digest = hashes.SHA512() if algorithm == "sha512" else hashes.SHA256()
        try:
            key = rsa.RSAPublicNumbers(self.exponent, self.modulus).public_key()
            key.verify(signature, data, padding.PKCS1v15(), digest)
        except (InvalidSignature, UnsupportedAlgorithm, ValueError):
            return False
        return True


def parse_avb_key(data: bytes) -> Key | None:
    """Big-endian: bits, n0inv, the modulus, R squared."""
    size = int.from_bytes(data[:4]) // 8
    if size not in (256, 512, 1024) or len(data) != 8 + 2 * size:
        return None
    return Key(int.from_bytes(data[8 : 8 + size]), 65537)


def _parse_verity_key(data: bytes) -> Key | None:
    """Little-endian: 64 words, n0inv, the modulus, R squared, the exponent."""
    if len(data) != 524 or data[:4] != struct.pack("<I", 64):
        return None
    return Key(int.from_bytes(data[8:264], "little"), int.from_bytes(data[520:], "little"))


def _parse_pem(data: bytes) -> Key | None:
    key: object
    try:
        if b"CERTIFICATE-----" in data:
            key = x509.load_pem_x509_certificate(data).public_key()
        elif b"PRIVATE KEY-----" in data:
            key = serialization.load_pem_private_key(data, None).public_key()
        else:
            key = serialization.load_pem_public_key(data)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        return None
    if not isinstance(key, rsa.RSAPublicKey):
        return None
    return Key(key.public_numbers().n, key.public_numbers().e)


def load_key(path: str) -> Key:
    with open(path, "rb") as file:
        data = file.read(_MAX_KEY_FILE)
    key = parse_avb_key(data) or _parse_verity_key(data) or _parse_pem(data)
    if key is None:
        hint = "use Android's verity_key, an .avbpubkey, or unencrypted PEM"
        raise UsageError(f"{path} is not an RSA key", hint=hint)
    return key

"""Verified and logical images, laid out as the formats say. veritysetup makes the hash trees."""

import functools
import hashlib
import re
import struct

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from tests.harness.machine import patch, run

BLOCK = 4096
SALT = "5a" * 32


class Signer:
    def __init__(self):
        self.key = rsa.generate_private_key(65537, 2048)
        self.modulus = self.key.public_key().public_numbers().n

    def sign(self, data):
        return self.key.sign(data, padding.PKCS1v15(), hashes.SHA256())

    def _montgomery(self, order):
        numbers = (self.modulus, pow(2, 4096, self.modulus))
        inverse = -pow(self.modulus, -1, 1 << 32) % (1 << 32)
        return inverse.to_bytes(4, order) + b"".join(each.to_bytes(256, order) for each in numbers)

    @property
    def avb(self):
        return struct.pack(">I", 2048) + self._montgomery("big")

    @property
    def verity_key(self):
        return struct.pack("<I", 64) + self._montgomery("little") + struct.pack("<I", 65537)

    @property
    def pem(self):
        encoding = serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
        return self.key.public_key().public_bytes(*encoding)


@functools.cache
def signer(_name="vendor"):
    return Signer()


def _padded(data, unit):
    return data + bytes(-len(data) % unit)


def _append_tree(image, gap):
    """Returns the number of data blocks and the root digest."""
    size = len(_padded(image.read_bytes(), BLOCK))
    patch(image, size, bytes(gap or 1))
    layout = [f"--data-blocks={size // BLOCK}", f"--hash-offset={size + gap}", f"--salt={SALT}"]
    said = run("veritysetup", "format", "--no-superblock", *layout, image, image).stdout
    return size // BLOCK, re.search(r"Root hash:\s*(\w+)", said)[1]


def add_verity(image, by, *, last=False, magic=0xB001B001):
    """Android 6's metadata: straight after the filesystem, or with `last` after the tree."""
    blocks, root = _append_tree(image, 0 if last else 8 * BLOCK)
    start = blocks if last else blocks + 8
    table = f"1 /dev/system /dev/system 4096 4096 {blocks} {start} sha256 {root} {SALT}".encode()
    block = struct.pack("<II256sI", magic, 0, by.sign(table), len(table)) + table
    patch(image, image.stat().st_size if last else blocks * BLOCK, _padded(block, 8 * BLOCK))
    return image


def _descriptor(tag, body):
    return struct.pack(">QQ", tag, len(_padded(body, 8))) + _padded(body, 8)


def add_tree(image, name):
    """Append a hash tree, and return its AVB descriptor."""
    blocks, root = _append_tree(image, 0)
    size = blocks * BLOCK
    places = struct.pack(
        ">I3Q3I2Q", 1, size, size, image.stat().st_size - size, BLOCK, BLOCK, 0, 0, 0
    )
    names = struct.pack(">32s4I60x", b"sha256", len(name), 32, 32, 0)
    return _descriptor(1, places + names + name.encode() + bytes.fromhex(SALT + root))


def chain(name, by):
    return _descriptor(
        4, struct.pack(">4I60x", 1, len(name), len(by.avb), 0) + name.encode() + by.avb
    )


def vbmeta(descriptors, by, flags=0):
    """Unsigned if `by` is None."""
    listing, key = b"".join(descriptors), by.avb if by else b""
    aux = _padded(listing + key, 64)
    places = (0, 32, 32, 256) if by else (0, 0, 0, 0)
    places += (len(listing), len(key), 0, 0, 0, len(listing))
    header = struct.pack(">4sII2QI", b"AVB0", 1, 0, 320 if by else 0, len(aux), bool(by))
    header += struct.pack(">11QI132x", *places, 0, flags)
    auth = _padded(hashlib.sha256(header + aux).digest() + by.sign(header + aux), 64) if by else b""
    return header + auth + aux


def add_footer(image, blob):
    at = image.stat().st_size
    footer = struct.pack(">4sII3Q28x", b"AVBf", 1, 0, 0, at, len(blob))
    patch(image, at, _padded(blob, BLOCK) + footer.rjust(BLOCK, b"\0"))
    return image


def _summed(head, tail):
    return head + hashlib.sha256(head + bytes(32) + tail).digest() + tail


def super_image(path, contents, *, pieces=1):
    """`contents` maps names to bytes. Each is cut into `pieces` extents, stored in reverse."""
    first_sector, partitions, extents, body = 256, b"", [], b""
    for name, content in contents.items():
        content = _padded(content, BLOCK * pieces)
        step, own = len(content) // pieces, []
        for index in reversed(range(pieces if content else 0)):
            own.insert(0, struct.pack("<QIQI", step // 512, 0, first_sector + len(body) // 512, 0))
            body += content[index * step :][:step]
        partitions += struct.pack("<36s4I", name.encode(), 1, len(extents), len(own), 0)
        extents += own
    size = first_sector * 512 + len(body)
    tables = [
        (partitions, 52),
        (b"".join(extents), 24),
        (struct.pack("<36sIQ", b"default", 0, 0), 48),
        (struct.pack("<QIIQ36sI", first_sector, BLOCK, 0, size, b"super", 0), 64),
    ]
    joined, places = b"", b""
    for table, row in tables:
        places += struct.pack("<3I", len(joined), len(table) // row, row)
        joined += table
    summary = struct.pack("<I", len(joined)) + hashlib.sha256(joined).digest() + places
    metadata = _summed(struct.pack("<IHHI", 0x414C5030, 10, 0, 128), summary) + joined
    geometry = _summed(struct.pack("<II", 0x616C4467, 52), struct.pack("<3I", BLOCK, 2, BLOCK))
    start = bytes(BLOCK) + _padded(geometry, BLOCK) * 2 + _padded(metadata, BLOCK) * 4
    path.write_bytes(start.ljust(first_sector * 512, b"\0") + body)
    return path

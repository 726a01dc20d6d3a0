"""Android Verified Boot 2.0: footers, vbmeta structures and their descriptors."""

import hashlib
import struct
from collections.abc import Iterator
from typing import NamedTuple

from vold_py.devices.span import Span
from vold_py.errors import MediaError
from vold_py.protection.signatures import Key, parse_avb_key
from vold_py.protection.verity import HashTree

_FOOTER = struct.Struct(">4sII3Q28x")
_HEADER = struct.Struct(">4sII2QI11QI132x")
_DESCRIPTOR = struct.Struct(">2Q")
_HASHTREE = struct.Struct(">I3Q3I2Q32s4I60x")
_CHAIN = struct.Struct(">4I60x")
_HASHTREE_TAG, _CHAIN_TAG = 1, 4
_MAX_SIZE = 1 << 16
_HASHES = {1: "sha256", 2: "sha256", 3: "sha256", 4: "sha512", 5: "sha512", 6: "sha512"}


class Vbmeta(NamedTuple):
    key: Key | None
    """The key that signed it, None if it is unsigned. Whether to trust it is another matter."""
    disabled: bool
    """Its flags turn hash trees, or all verification, off."""
    trees: dict[str, HashTree]
    chains: dict[str, Key]
    """The partitions that carry their own vbmeta, and the key that must have signed each."""


def has_vbmeta(partition: Span) -> bool:
    return partition.read(0, 4) == b"AVB0" or partition.read(partition.size - 64, 4) == b"AVBf"


def read_vbmeta(partition: Span) -> Vbmeta:
    """From a vbmeta partition, or through a footer. A signature that is there must be right."""
    try:
        footer = partition.read(partition.size - _FOOTER.size, _FOOTER.size)
        if len(footer) == _FOOTER.size and footer.startswith(b"AVBf"):
            _, major, _, _, offset, size = _FOOTER.unpack(footer)
            if major != 1:
                raise MediaError(f"its footer has version {major}")
            return _parse(partition.read(offset, min(size, _MAX_SIZE)))
        return _parse(partition.read(0, _MAX_SIZE))
    except MediaError as error:
        raise MediaError(f"the vbmeta of {partition.name} is unusable: {error}") from None


def _part(data: bytes, offset: int, size: int) -> bytes:
    if offset + size > len(data):
        raise MediaError("it is truncated, or a size in it is wrong")
    return data[offset : offset + size]


def _parse(data: bytes) -> Vbmeta:
    if not data.startswith(b"AVB0"):
        raise MediaError("there is no AVB header or footer")
    header = _part(data, 0, _HEADER.size)
    _, major, _, auth_size, aux_size, algorithm, *places, _, flags = _HEADER.unpack(header)
    if major != 1 or (algorithm and algorithm not in _HASHES):
        raise MediaError(f"version {major} with algorithm {algorithm} is unknown")
    auth = _part(data, _HEADER.size, auth_size)
    aux = _part(data, _HEADER.size + auth_size, aux_size)
    key = None
    if algorithm:
        name = _HASHES[algorithm]
        key = parse_avb_key(_part(aux, *places[4:6]))
        intact = hashlib.new(name, header + aux).digest() == _part(auth, *places[0:2])
        if not (intact and key and key.signed(header + aux, _part(auth, *places[2:4]), name)):
            raise MediaError("its signature is wrong")
    descriptors = list(_descriptors(_part(aux, *places[8:10])))
    return Vbmeta(
        key=key,
        disabled=bool(flags & 3),
        trees=dict(_tree(body) for tag, body in descriptors if tag == _HASHTREE_TAG),
        chains=dict(_chain(body) for tag, body in descriptors if tag == _CHAIN_TAG),
    )


def _descriptors(data: bytes) -> Iterator[tuple[int, bytes]]:
    position = 0
    while position < len(data):
        tag, size = _DESCRIPTOR.unpack(_part(data, position, _DESCRIPTOR.size))
        yield tag, _part(data, position + _DESCRIPTOR.size, size)
        position += _DESCRIPTOR.size + size


def _tree(body: bytes) -> tuple[str, HashTree]:
    fields = _HASHTREE.unpack(_part(body, 0, _HASHTREE.size))
    version, image_size, tree_offset, _, data_block, hash_block = fields[:6]
    algorithm, name_size, salt_size, digest_size, _ = fields[9:]
    rest = _part(body, _HASHTREE.size, name_size + salt_size + digest_size)
    tree = HashTree(
        version=version,
        data_block_size=data_block,
        hash_block_size=hash_block,
        data_blocks=image_size // max(data_block, 1),
        hash_start=tree_offset // max(hash_block, 1),
        algorithm=algorithm.rstrip(b"\0").decode("ascii", "replace"),
        root_digest=rest[name_size + salt_size :].hex(),
        salt=rest[name_size : name_size + salt_size].hex() or "-",
    )
    return rest[:name_size].decode("utf-8", "replace"), tree


def _chain(body: bytes) -> tuple[str, Key]:
    _, name_size, key_size, _ = _CHAIN.unpack(_part(body, 0, _CHAIN.size))
    rest = _part(body, _CHAIN.size, name_size + key_size)
    key = parse_avb_key(rest[name_size:])
    if key is None:
        raise MediaError("a chained partition's key is malformed")
    return rest[:name_size].decode("utf-8", "replace"), key

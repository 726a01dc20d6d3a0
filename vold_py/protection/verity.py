"""dm-verity, and the signed metadata that Android 4.4 to 12 keep for it after a filesystem.

Corruption always gives EIO. Android's other modes restart the machine or let bad data through.
"""

import contextlib
import os
import re
import struct
from typing import NamedTuple

from vold_py.devices import mapper, sysfs
from vold_py.devices.span import Span
from vold_py.errors import MediaError
from vold_py.kernel.mapper import Target
from vold_py.protection.signatures import Key

_BLOCK_SIZE = 32768
_HEADER = struct.Struct("<4sI256sI")
_ENABLED, _DISABLED = b"\x01\xb0\x01\xb0", b"VOFF"
_FEC_MAGIC = b"\xfe\xec\xcf\xfe"
_TABLE = re.compile(
    rb"([01]) \S+ \S+ (\d{1,6}) (\d{1,6}) (\d{1,15}) (\d{1,15}) (\S+) (\S+) (\S+)[\s\0]*"
)


class HashTree(NamedTuple):
    version: int
    data_block_size: int
    hash_block_size: int
    data_blocks: int
    hash_start: int
    """In hash blocks from the start of the partition."""
    algorithm: str
    root_digest: str
    salt: str

    def check(self, partition: Span) -> "HashTree":
        """Refuse a tree that the kernel would misread, or refuse without a reason."""
        sizes = {self.data_block_size, self.hash_block_size}
        words = f"{self.algorithm} {self.root_digest} {self.salt}"
        well_formed = re.fullmatch(r"[a-z0-9-]+ [0-9a-fA-F]{32,128} (-|[0-9a-fA-F]{2,512})", words)
        if not (well_formed and self.data_blocks and sizes <= {1 << n for n in range(9, 17)}):
            raise MediaError(f"the hash tree of {partition.name} is described wrongly")
        end = max(self.data_blocks * self.data_block_size, self.hash_start * self.hash_block_size)
        if end > partition.size:
            raise MediaError(f"{partition.name} is truncated: its hash tree lies past its end")
        return self


class Metadata(NamedTuple):
    disabled: bool
    signature: bytes
    table: bytes


def read_metadata(partition: Span, filesystem_size: int | None) -> Metadata:
    """Android 6 puts it straight after the filesystem; later ones last, or before the FEC data."""
    places = [filesystem_size or 0, partition.size - _BLOCK_SIZE]
    fec = partition.read(partition.size - 4096, 28)
    if fec.startswith(_FEC_MAGIC):
        places.append(int.from_bytes(fec[20:], "little") - _BLOCK_SIZE)
    for place in places:
        data = partition.read(place, _BLOCK_SIZE) if place > 0 else b""
        if data[:4] in (_ENABLED, _DISABLED):
            magic, version, signature, length = _HEADER.unpack_from(data.ljust(_HEADER.size))
            if magic == _ENABLED and (version or not 0 < length <= len(data) - _HEADER.size):
                raise MediaError(f"the verity metadata of {partition.name} is damaged or truncated")
            return Metadata(magic == _DISABLED, signature, data[_HEADER.size :][:length])
    hint = "--prop ro.secure=0 mounts it unverified"
    raise MediaError(f"{partition.name} has no verity metadata", hint=hint)


def signed_tree(partition: Span, metadata: Metadata, key: Key) -> HashTree:
    # Android 4.4 and 5 signed with SHA-1, which can no longer vouch for anything.
    if not key.signed(metadata.table, metadata.signature, "sha256"):
        raise MediaError(
            f"the verity signature of {partition.name} does not match the key",
            hint="--verity-key names the key that it was built with",
        )
    match = _TABLE.fullmatch(metadata.table)
    if not match:
        raise MediaError(f"the verity table of {partition.name} is malformed")
    version, data_size, hash_size, blocks, start = map(int, match.groups()[:5])
    algorithm, digest, salt = (word.decode("ascii", "replace") for word in match.groups()[5:])
    tree = HashTree(version, data_size, hash_size, blocks, start, algorithm, digest, salt)
    return tree.check(partition)


def mapped(name: str, device: str, tree: HashTree) -> contextlib.AbstractContextManager[str]:
    mapper.require("dm-verity")
    dev = sysfs.format_dev(os.stat(device).st_rdev)
    # As on Android: a block that a sparse image left out is hashed as zeros, whatever is there.
    table = " ".join(map(str, (tree.version, dev, dev, *tree[1:], 1, "ignore_zero_blocks")))
    target = Target(tree.data_blocks * tree.data_block_size, "verity", table)
    return mapper.mapped(mapper.new_name(name, "verity"), [target], read_only=True)

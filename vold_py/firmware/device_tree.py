"""The table and the boot settings that a flattened device tree holds under /firmware/android."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from vold_py.errors import MediaError
from vold_py.firmware.boot_image import cmdline_settings

MAX_TREES = 512
MAX_DEPTH = 64

_MAGIC = b"\xd0\x0d\xfe\xed"
_HEADER = struct.Struct(">4x6I12x")
_BEGIN_NODE, _END_NODE, _PROPERTY, _NOP, _END = 1, 2, 3, 4, 9
_FIELDS = ("dev", "mnt_point", "type", "mnt_flags", "fsmgr_flags")

_Nodes = dict[str, dict[str, bytes]]
"""Each node's properties, by its path."""


class Board(NamedTuple):
    table: str
    """As the text of an fstab. Empty if it has none."""
    settings: dict[str, str]


def first_board(data: bytes) -> Board | None:
    """Of the trees anywhere in `data`, the first with a table, or else the first with settings.

    Vendors put the trees of many boards in one image, in wrappers of their own.
    """
    best = None
    for tree in _trees(data):
        # Reading a phone's tree takes milliseconds, so those that can add nothing are passed over.
        if b"android,fstab" in tree or (best is None and _may_have_settings(tree)):
            best = _board(_nodes(tree))
            if best.table:
                break
    return best


def _may_have_settings(tree: bytes) -> bool:
    return b"androidboot.hardware" in tree or b"android,firmware" in tree


def _trees(data: bytes) -> Iterator[bytes]:
    position = 0
    for _ in range(MAX_TREES):
        position = data.find(_MAGIC, position)
        if position < 0 or position + _HEADER.size > len(data):
            return
        size, structure, strings, _, version, oldest = _HEADER.unpack_from(data, position)
        if not (oldest <= version <= 17 and version >= 16 and max(structure, strings) <= size):
            position += len(_MAGIC)  # A kernel has these four bytes in its code too.
            continue
        if position + size > len(data):
            raise MediaError("a device tree is truncated")
        yield data[position : position + size]
        position += max(size, len(_MAGIC))


def _nodes(tree: bytes) -> _Nodes:
    nodes: _Nodes = {}
    paths: list[str] = []
    try:
        _, position, strings, *_ = _HEADER.unpack_from(tree)
        while len(paths) <= MAX_DEPTH:
            (token,) = struct.unpack_from(">I", tree, position)
            position += 4
            if token == _BEGIN_NODE:
                end = tree.index(b"\0", position, position + 256)
                name = tree[position:end].decode(errors="replace")
                paths.append(f"{paths[-1]}/{name}" if paths else "")
                nodes.setdefault(paths[-1], {})
                position = end + 4 & ~3
            elif token == _PROPERTY:
                size, at = struct.unpack_from(">II", tree, position)
                key = tree[strings + at : tree.index(b"\0", strings + at, strings + at + 256)]
                position += 8
                nodes[paths[-1]][key.decode(errors="replace")] = tree[position : position + size]
                position += size + -size % 4
            elif token == _END_NODE:
                paths.pop()
            elif token == _END and not paths:
                return nodes
            elif token != _NOP:
                break
    except (struct.error, ValueError, IndexError):
        pass
    raise MediaError("a device tree is damaged")


def _text(node: dict[str, bytes], name: str, default: str = "") -> str:
    return node[name].partition(b"\0")[0].decode(errors="replace") if name in node else default


def _is_enabled(node: dict[str, bytes]) -> bool:
    return _text(node, "status", "ok") in ("ok", "okay")


def _board(nodes: _Nodes) -> Board:
    android = nodes.get("/firmware/android", {})
    settings = cmdline_settings(_text(nodes.get("/chosen", {}), "bootargs"))
    settings |= {name: _text(android, name) for name in android if name != "compatible"}
    # Known by `compatible` alone, since an overlay has it under a fragment.
    tables = [
        path
        for path, node in nodes.items()
        if _text(node, "compatible") == "android,fstab" and _is_enabled(node)
    ]
    rows = []
    for path, node in nodes.items():
        parent, _, name = path.rpartition("/")
        if parent in tables[:1] and _is_enabled(node):
            row = [_text(node, key, f"/{name}" if key == "mnt_point" else "") for key in _FIELDS]
            if not all(row):
                raise MediaError(f"the device tree's line {name} has no {_FIELDS[row.index('')]}")
            rows.append(["".join(word.split()) for word in row])
    rows.sort(key=lambda row: row[1])
    return Board("".join(f"{' '.join(row)}\n" for row in rows), settings)

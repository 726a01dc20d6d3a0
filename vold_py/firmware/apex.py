"""APEX modules: archives or plain folders in the partitions, which belong at /apex/NAME."""

import json
import os
import re
from collections.abc import Callable
from typing import NamedTuple

from vold_py.errors import MediaError
from vold_py.firmware.tree import Tree
from vold_py.images import protobuf
from vold_py.images.data import Data
from vold_py.images.download import Download
from vold_py.images.spool import Spool

FOLDERS = tuple(f"/{each}/apex" for each in ("system", "system_ext", "product", "vendor", "odm"))
MAX_MODULES = 500

_MANIFESTS = ("apex_manifest.pb", "apex_manifest.json")
_MAX_MANIFEST = 1 << 20
_CHECKED_SIZE = 4 << 20
"""The zip's CRC over a larger payload would mean unpacking all of it from the download."""
_NAME = re.compile(r"\w[\w.+-]{0,199}", re.ASCII)


class Manifest(NamedTuple):
    name: str
    version: int


class Module(NamedTuple):
    path: str
    """In the phone's tree."""
    manifest: Manifest
    payload: Data | None = None
    """None for a plain folder."""
    fs_type: str = "none"


def parse_manifest(file: str, content: bytes) -> Manifest:
    name: object
    version: object
    if file.endswith(".pb"):
        fields = dict(protobuf.fields(content))
        name, version = fields.get(1), fields.get(2, 0)
        name = name.decode(errors="replace") if isinstance(name, bytes) else None
    else:
        try:
            described = json.loads(content)
            name, version = described["name"], int(described.get("version", 0))
        except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError):
            raise MediaError(f"its {file} is damaged") from None
    if not (isinstance(name, str) and _NAME.fullmatch(name) and isinstance(version, int)):
        raise MediaError(f"its {file} gives no name that a module can have")
    return Manifest(name, version)


def paths_in(tree: Tree, folder: str) -> list[str]:
    """What may be modules, by paths that have no symlink but in their last part."""
    folder = tree.resolve(folder)
    paths = (f"{folder}/{name}" for name in tree.names_in(folder))
    return [path for path in paths if _is_module(tree, path)]


def _is_module(tree: Tree, path: str) -> bool:
    if os.path.isdir(tree.locate(path)):
        return any(name in _MANIFESTS for name in tree.names_in(path))
    return path.endswith((".apex", ".capex"))


def _manifest(read: Callable[[str], bytes | None]) -> Manifest:
    for file in _MANIFESTS:
        if (content := read(file)) is not None:
            return parse_manifest(file, content)
    raise MediaError(f"it has no {_MANIFESTS[0]}")


def read_module(tree: Tree, path: str, spool: Spool) -> Module:
    file = tree.locate(path)
    if os.path.isdir(file):
        return Module(path, _manifest(lambda name: tree.read(f"{path}/{name}")))
    if not os.path.isfile(file):
        raise MediaError("it is not a file")
    with Download(file, spool) as archive:
        members = {os.path.basename(origin): data for origin, data in archive.files.items()}

        def read(name: str) -> bytes | None:
            return members[name].settled().read(0, _MAX_MANIFEST) if name in members else None

        payload = archive.partitions.get("apex_payload")
        if payload is None:
            raise MediaError("; ".join(["it has no apex_payload.img", *archive.problems]))
        fs_type = payload.identify().get("TYPE", "")
        if fs_type not in ("ext2", "ext3", "ext4", "erofs", "f2fs"):
            raise MediaError("its apex_payload.img holds no ext4, erofs or f2fs")
        data = payload.data.settled() if payload.size <= _CHECKED_SIZE else payload.data.flat(False)
        return Module(path, _manifest(read), data, fs_type)

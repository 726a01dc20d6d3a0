"""The `obb` and `asec` families."""

import re
from collections.abc import Callable, Sequence
from functools import partial

from vold_py.appstorage import asec, obb
from vold_py.appstorage.mounts import Host, parse_key
from vold_py.control.protocol import Reply
from vold_py.errors import UsageError
from vold_py.threads import in_thread

_USAGE = {
    "obb": {
        "mount": "<filename> <key> <ownerGid>",
        "unmount": "<source file> [force]",
        "path": "<source file>",
    },
    "asec": {
        "create": "<container-id> <size_mb> <fstype> <key> <ownerUid> <isExternal>",
        "resize": "<container-id> <size_mb> <key>",
        "finalize": "<container-id>",
        "fixperms": "<container-id> <gid> <filename>",
        "destroy": "<container-id> [force]",
        "mount": "<namespace-id> <key> <ownerUid> <ro|rw>",
        "unmount": "<container-id> [force]",
        "rename": "<old_id> <new_id>",
        "path": "<container-id>",
        "fspath": "<container-id>",
    },
}
_FS_TYPES = {"fat": "vfat", "vfat": "vfat", "ext4": "ext4", "none": ""}

Work = Callable[[], list[str] | str | None]
"""Gives rows, a path, or nothing."""


async def handle(host: Host, family: str, words: Sequence[str]) -> list[Reply]:
    work = (_obb if family == "obb" else _asec)(host, list(words))
    if work is None:
        usage = _USAGE[family].get(words[0])
        text = f"Usage: {family} {words[0]} {usage}" if usage else f"Unknown {family} cmd"
        return [Reply(500, text)]
    answer = await in_thread(work)
    if isinstance(answer, str):
        return [Reply(211, answer)]
    return [*(Reply(111, row) for row in answer or ()), Reply(200, f"{family} operation succeeded")]


def _number(word: str, name: str) -> int:
    """The word is not repeated: it may be a key in the wrong place."""
    if not re.fullmatch(r"[0-9]{1,10}", word) or int(word) >= (1 << 32) - 1:
        raise UsageError(f"{name} must be a whole number below 4294967295")
    return int(word)


def _obb(host: Host, words: list[str]) -> Work | None:
    match words:
        case ["list", *_]:
            return partial(obb.names, host)
        case ["mount", file, key, gid]:
            return partial(obb.mount, host, file, parse_key(key), _number(gid, "GID"))
        case ["unmount", file, *how] if how in ([], ["force"]):
            return partial(obb.unmount, host, file, force=bool(how))
        case ["path", file]:
            return partial(obb.path, host, file)
    return None


def _asec(host: Host, words: list[str]) -> Work | None:
    """Older releases lack the last word of `create` and `mount`."""
    match words:
        case ["list", *_]:
            return partial(asec.names, host)
        case ["create", name, mib, kind, key, uid, *where] if where in ([], ["0"], ["1"]):
            if kind not in _FS_TYPES:
                raise UsageError("the type must be fat, ext4 or none")
            details = (_number(mib, "MIB"), _FS_TYPES[kind], parse_key(key), _number(uid, "UID"))
            return partial(asec.create, host, name, *details, external=where != ["0"])
        case ["mount", name, key, uid, *mode] if mode in ([], ["ro"], ["rw"]):
            owner = _number(uid, "UID")
            return partial(asec.mount, host, name, parse_key(key), owner, read_only=mode != ["rw"])
        case ["unmount", name, *how] if how in ([], ["force"]):
            return partial(asec.unmount, host, name, force=bool(how))
        case ["destroy", name, *how] if how in ([], ["force"]):
            return partial(asec.destroy, host, name, force=bool(how))
        case ["resize", name, mib, key]:
            return partial(asec.resize, host, name, _number(mib, "MIB"), parse_key(key))
        case ["finalize", name]:
            return partial(asec.finalize, host, name)
        case ["fixperms", name, gid, file]:
            return partial(asec.fix_permissions, host, name, _number(gid, "GID"), file)
        case ["rename", old, new]:
            return partial(asec.rename, host, old, new)
        case ["path", name]:
            return partial(asec.path, host, name)
        case ["fspath", name]:
            return partial(asec.fspath, host, name)
    return None

"""The `obb` and `asec` families."""

import re
from collections.abc import Callable, Sequence
from functools import partial

from vold_py.appstorage import obb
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
}

Work = Callable[[], list[str] | str | None]
"""Gives rows, a path, or nothing."""


async def handle(host: Host, family: str, words: Sequence[str]) -> list[Reply]:
    work = _obb(host, list(words))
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

"""The few texts that a lock screen needs before the password is known. See docs/formats.md."""

import json
from collections.abc import Mapping

from vold_py.errors import MediaError

KIND = "vold-py-fields"
FILE = "unencrypted/vold-py.fields"
VERSION = 1
MAX_NAME = 31
MAX_SIZE = 8192
"""Of the JSON. A LUKS2 header of ours has 12 KiB for that and all else."""


def encode(fields: Mapping[str, str]) -> bytes:
    """It has the form of a LUKS2 token. Values are in hex, since they may be any bytes."""
    values = {_hex(name): _hex(value) for name, value in fields.items()}
    return json.dumps({"type": KIND, "keyslots": [], "version": VERSION, "fields": values}).encode()


def decode(stored: bytes) -> dict[str, str]:
    try:
        token = json.loads(stored)
        if token["version"] != VERSION:
            hint = "use the release of vold-py that wrote them"
            raise MediaError(f"the cryptfs fields have version {token['version']!r}", hint=hint)
        return {_text(name): _text(value) for name, value in token["fields"].items()}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise MediaError(f"the cryptfs fields are damaged ({error})") from None


def _hex(text: str) -> str:
    return text.encode(errors="surrogateescape").hex()


def _text(digits: str) -> str:
    return bytes.fromhex(digits).decode(errors="surrogateescape")

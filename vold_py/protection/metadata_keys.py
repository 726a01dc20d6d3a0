"""Metadata encryption's key: a LUKS2 header in the line's `keydirectory`. See docs/encryption.md.

It has no password. Whoever can read the file can read the partition.
"""

import os

from vold_py.defaults import DEFAULT_PASSWORD
from vold_py.devices.span import Span
from vold_py.errors import MediaError
from vold_py.fstab.model import Entry
from vold_py.images.sources import Sources
from vold_py.kernel.paths import Root
from vold_py.protection import key_locations, luks
from vold_py.protection.key_locations import Vault

FILE = "vold-py.luks"
LABEL = "metadata"
SECRET = luks.Secret(DEFAULT_PASSWORD, public=True)


def location(entry: Entry) -> str:
    """In the tree."""
    return os.path.join("/", entry.text("keydirectory"), FILE)


def inspect(entry: Entry, span: Span, sources: Sources, root: Root) -> Vault | None:
    """None if there is no key file."""
    path = root.resolve(location(entry))
    if not entry.text("keydirectory") or not os.path.isfile(path):
        return None
    safe = key_locations.inspect(location(entry), span, sources, root)
    if safe.header and safe.header.password_type != LABEL:
        hint = "use the release of vold-py that wrote it"
        raise MediaError(f"{path} is no metadata key of version 1", hint=hint)
    return safe


def has_phone_key(entry: Entry, root: Root) -> bool:
    return os.path.lexists(root.resolve(f"{entry.text('keydirectory')}/key/keymaster_key_blob"))


def cipher_for(entry: Entry) -> luks.Cipher:
    wanted = entry.text("metadata_encryption").partition(":")[0]
    return luks.ADIANTUM if wanted == "adiantum" else luks.XTS

"""`fileencryption`: the child finds out which key there is, and the parent installs it."""

import enum
import os

from vold_py.defaults import DEFAULT_PASSWORD
from vold_py.errors import MediaError
from vold_py.filesystems import superblocks
from vold_py.fstab.model import Entry
from vold_py.kernel import fscrypt
from vold_py.protection import file_keys

_MODES = {"", "software", "aes-256-xts", "aes-256-cts", "v2"}


class KeyState(enum.Enum):
    ABSENT = enum.auto()
    AT_HAND = enum.auto()
    NEEDS_PASSWORD = enum.auto()


def create_key(mount_point: str) -> None:
    file_keys.store(mount_point, os.urandom(fscrypt.KEY_SIZE), DEFAULT_PASSWORD, "default")


def has_phone_keys(mount_point: str) -> bool:
    return os.path.lexists(f"{mount_point}/{file_keys.DIRECTORY}/key")


def assess(entry: Entry, target: str, device: str | None, warnings: list[str]) -> KeyState:
    """The key of a mounted `fileencryption` line. `device` is given if it was just mounted.

    An empty filesystem with the encrypt feature gets a key: we formatted it, or the user asks.
    """
    key = file_keys.load(target)
    fresh = device and not entry.read_only and set(os.listdir(target)) <= {"lost+found"}
    if key is None and device and fresh and superblocks.supports_encryption(device):
        create_key(target)
        key = file_keys.load(target)
    if key is None:
        warnings.append(
            "its files are encrypted with keys bound to the phone's hardware, and stay locked"
            if has_phone_keys(target)
            else "fileencryption has no effect: an existing filesystem is not converted; "
            "`vdc cryptfs enablefilecrypto` turns it on for new directories"
        )
        return KeyState.ABSENT
    if not set(entry.text("fileencryption").split(":")) <= _MODES:
        warnings.append("fileencryption's value has no effect: aes-256-xts:aes-256-cts:v2 is used")
    if key.password_type == "default" or fscrypt.has_key(target, key.identifier):
        return KeyState.AT_HAND
    return KeyState.NEEDS_PASSWORD


def install_key(mount_point: str, password: bytes = DEFAULT_PASSWORD) -> None:
    stored = file_keys.load(mount_point)
    if stored is None:
        raise MediaError(f"{file_keys.KEY_FILE} is missing from {mount_point}")
    if not fscrypt.has_key(mount_point, stored.identifier):
        key = stored.unwrap(password)
        if key is None:
            hint = "restore it from a backup: the files cannot be read without it"
            raise MediaError(f"{file_keys.KEY_FILE} does not open", hint=hint)
        fscrypt.add_key(mount_point, key)
    file_keys.make_standard_directories(mount_point, stored.identifier)

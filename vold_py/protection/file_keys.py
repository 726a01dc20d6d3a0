"""File encryption's master key, kept wrapped on the filesystem it unlocks. See docs/formats.md."""

import contextlib
import json
import os
from typing import NamedTuple

from vold_py.errors import MediaError
from vold_py.kernel import fscrypt, syscalls

DIRECTORY = "unencrypted"
KEY_FILE = f"{DIRECTORY}/vold-py.key"
VERSION = 1
STANDARD_DIRECTORIES = ("app", "data", "media", "misc", "system", "user")
NEVER_ENCRYPTED = (DIRECTORY, "lost+found")
_STRONG_COST, _PUBLIC_COST, _MAX_COST = 1 << 15, 2, 1 << 20
_MAX_SIZE = 4096


class KeyFile(NamedTuple):
    password_type: str
    identifier: bytes
    cost: int
    salt: bytes
    nonce: bytes
    wrapped: bytes

    def unwrap(self, password: bytes) -> bytes | None:
        """None if the password is wrong."""
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        with contextlib.suppress(InvalidTag):
            cipher = AESGCM(_derive(password, self.salt, self.cost))
            return cipher.decrypt(self.nonce, self.wrapped, self.identifier)
        return None


def _derive(password: bytes, salt: bytes, cost: int) -> bytes:
    from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

    return Scrypt(salt=salt, length=32, n=cost, r=8, p=1).derive(password)


def parse(data: bytes) -> KeyFile:
    try:
        fields = json.loads(data)
        if fields["version"] != VERSION:
            hint = "use the release of vold-py that wrote it"
            raise MediaError(f"{KEY_FILE} has version {fields['version']!r}", hint=hint)
        identifier, salt, nonce, wrapped = (
            bytes.fromhex(fields[name]) for name in ("identifier", "salt", "nonce", "wrapped")
        )
        cost = int(fields["cost"])
        if (len(identifier), len(nonce), len(wrapped)) != (16, 12, fscrypt.KEY_SIZE + 16):
            raise ValueError("a field has the wrong length")
        if not 2 <= cost <= _MAX_COST or cost & (cost - 1):
            raise ValueError("the cost is out of range")
        return KeyFile(str(fields["password_type"]), identifier, cost, salt, nonce, wrapped)
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        hint = "restore it from a backup: the files cannot be read without it"
        raise MediaError(f"{KEY_FILE} is damaged ({error})", hint=hint) from None


def _key_directory(mount_point: str) -> int:
    return os.open(f"{mount_point}/{DIRECTORY}", os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)


def load(mount_point: str) -> KeyFile | None:
    path = f"{mount_point}/{KEY_FILE}"
    if os.path.realpath(path) != path or not os.path.isfile(path):
        return None
    with open(path, "rb") as file:
        return parse(file.read(_MAX_SIZE))


def store(mount_point: str, key: bytes, password: bytes, password_type: str) -> None:
    """Replace the key file atomically. The key is installed too, which yields its identifier."""
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

    identifier = fscrypt.add_key(mount_point, key)
    cost = _PUBLIC_COST if password_type == "default" else _STRONG_COST
    salt, nonce = os.urandom(16), os.urandom(12)
    wrapped = AESGCM(_derive(password, salt, cost)).encrypt(nonce, key, identifier)
    binary = {"identifier": identifier, "salt": salt, "nonce": nonce, "wrapped": wrapped}
    fields = {"version": VERSION, "password_type": password_type, "cost": cost}
    content = json.dumps(fields | {name: value.hex() for name, value in binary.items()}, indent=1)
    with contextlib.suppress(FileExistsError):
        os.mkdir(f"{mount_point}/{DIRECTORY}", 0o700)
    name = os.path.basename(KEY_FILE)
    with contextlib.ExitStack() as stack:
        directory = _key_directory(mount_point)
        stack.callback(os.close, directory)
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW
        with open(os.open(f"{name}.new", flags, 0o600, dir_fd=directory), "w") as file:
            file.write(content + "\n")
            file.flush()
            os.fsync(file.fileno())
        os.rename(f"{name}.new", name, src_dir_fd=directory, dst_dir_fd=directory)
        syscalls.syncfs(mount_point)


def make_encrypted_directory(path: str, identifier: bytes, mode: int = 0o771) -> None:
    """The directory appears already encrypted, or not at all."""
    unready = os.path.join(os.path.dirname(path), ".vold-py.new")
    with contextlib.suppress(FileNotFoundError):
        os.rmdir(unready)
    os.mkdir(unready, mode)
    fscrypt.set_policy(unready, identifier)
    os.rename(unready, path)


def make_standard_directories(mount_point: str, identifier: bytes) -> None:
    """The kernel cannot encrypt a filesystem's top directory, only those below it."""
    if not os.statvfs(mount_point).f_flag & os.ST_RDONLY:
        for name in STANDARD_DIRECTORIES:
            if not os.path.lexists(f"{mount_point}/{name}"):
                make_encrypted_directory(f"{mount_point}/{name}", identifier)

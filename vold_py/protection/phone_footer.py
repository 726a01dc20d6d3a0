"""The crypto footer of Android's full-disk encryption, versions 1.0 to 1.3. It is only ever read.

A key that is wrapped under PBKDF2 or scrypt alone opens anywhere. Nothing in the footer need say
whether a password is right, so the filesystem's superblock is decrypted to see.
"""

import hashlib
import re
from collections.abc import Iterator
from typing import NamedTuple

from vold_py.devices.span import Span
from vold_py.errors import MediaError
from vold_py.filesystems.superblocks import EXT_MAGIC, F2FS_MAGIC, field

CIPHER = "aes-cbc-essiv:sha256"
_MAGIC = b"\xc4\xb1\xb5\xd0"
_PASSWORD_TYPES = ("password", "default", "pattern", "pin")
_KEY_NOT_WRAPPED, _UNFINISHED, _INCONSISTENT, _CORRUPT = 1, 2, 4, 8
_PBKDF2, _SCRYPT = 1, 2
_MOST_MEMORY_BITS, _MOST_WORK_BITS = 21, 24
"""Of N·r and of N·r·p: 256 MiB, and 32 times the work of Android's own choice."""
_FIELDS_MAGIC = b"\x44\xcd\x50\xe9"
_FIELDS_PLACES = (0x1000, 0x2000)
_NAME_SIZE, _VALUE_SIZE = 32, 92


class Footer(NamedTuple):
    password_type: str
    size: int
    """Of the data, in bytes."""
    flags: int
    wrapped: bytes
    salt: bytes
    scrypt: tuple[int, ...] | None
    """log2 of N, r and p; None for PBKDF2."""
    verifier: bytes
    fields: dict[str, str]

    @property
    def completeness(self) -> int:
        """What Android's `cryptocomplete` answers."""
        codes = ((_UNFINISHED, -2), (_INCONSISTENT, -3), (_CORRUPT, -4))
        return next((code for flag, code in codes if self.flags & flag), 0)

    def require_openable(self, data: Span) -> None:
        if self.flags & (_UNFINISHED | _INCONSISTENT):
            message = "the phone did not finish encrypting it, so part of it is in the clear"
            raise MediaError(message, hint="it was left alone")
        if not 4096 <= self.size <= data.size:
            raise MediaError(
                f"its crypto footer is for {self.size} bytes of data, and it has {data.size}",
                hint="copy the whole partition again",
            )
        n, r, p = self.scrypt or (1, 0, 0)
        if not 0 < n < 16 << r or n + r > _MOST_MEMORY_BITS or n + r + p > _MOST_WORK_BITS:
            raise MediaError(f"its crypto footer is damaged: scrypt's costs are {n}, {r} and {p}")

    def key_for(self, password: bytes, data: Span) -> bytes | None:
        """The master key; None if the password is wrong."""
        self.require_openable(data)
        sector = data.read(1024, 512)
        for spelling in _spellings(password, self.password_type):
            derived = self._derive(spelling)
            for key in self._unwrapped(derived):
                if _is_superblock(decrypt_sector(key, 2, sector)):
                    return key
            checkable = self.scrypt and any(self.verifier)
            if checkable and self._derive(derived[:16])[:32] == self.verifier:
                hint = "is it this footer's partition? It was left alone"
                message = f"the password is right, but {data.name} then shows no ext4 or f2fs"
                raise MediaError(message, hint=hint)
        return None

    def _derive(self, password: bytes) -> bytes:
        """Either function's shorter output is the start of its longer."""
        if self.scrypt is None:
            return hashlib.pbkdf2_hmac("sha1", password, self.salt, 2000, 48)
        from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

        n, r, p = (1 << bits for bits in self.scrypt)
        return Scrypt(salt=self.salt, length=48, n=n, r=r, p=p).derive(password)

    def _unwrapped(self, derived: bytes) -> Iterator[bytes]:
        if self.flags & _KEY_NOT_WRAPPED:
            yield self.wrapped
        yield _decrypt(derived[:16], derived[16:32], self.wrapped)
        if len(self.wrapped) == 32:  # HTC's way with a long key.
            yield _decrypt(derived[:32], derived[32:], self.wrapped)


def parse(raw: bytes) -> Footer | None:
    """None unless it is a footer whose key could be had without its phone."""
    major, minor, key_size = field(raw, 4, 2), field(raw, 6, 2), field(raw, 16)
    cipher = raw[36:100].partition(b"\0")[0]
    kdf = field(raw, 188, 1) if minor >= 2 else _PBKDF2
    known = raw.startswith(_MAGIC) and major == 1 and minor <= 3 and key_size in (16, 32)
    if not known or cipher != CIPHER.encode() or kdf not in (_PBKDF2, _SCRYPT):
        return None
    # Version 1.0 puts its key after a header of any size, and its salt 32 bytes after the key.
    key_at = 104 if minor else max(field(raw, 8), 100)
    salt_at = 152 if minor else key_at + key_size + 32
    if len(raw) < max(salt_at + 16, 192 if minor >= 2 else 0):
        return None
    kind = field(raw, 20) if minor == 3 else 0
    return Footer(
        password_type=_PASSWORD_TYPES[kind if kind < len(_PASSWORD_TYPES) else 0],
        size=field(raw, 24, 8) * 512,
        flags=field(raw, 12),
        wrapped=raw[key_at : key_at + key_size],
        salt=raw[salt_at : salt_at + 16],
        scrypt=tuple(raw[189:192]) if kdf == _SCRYPT else None,
        verifier=raw[2284:2316] if minor == 3 else b"",
        fields=_fields(raw) if minor else {},
    )


def _fields(raw: bytes) -> dict[str, str]:
    """`getfield`'s table. A long value goes on in NAME_1, NAME_2 and so on."""
    tables = (raw[at : at + 0x1000] for at in _FIELDS_PLACES)
    table = next((each for each in tables if each.startswith(_FIELDS_MAGIC)), b"")
    step = _NAME_SIZE + _VALUE_SIZE
    pieces = {
        table[at:][:_NAME_SIZE].partition(b"\0")[0]: table[at + _NAME_SIZE : at + step]
        for at in range(128, len(table) - step + 1, step)[: field(table, 4)]
    }
    fields = {}
    for name in pieces:
        names = [name]
        while (following := b"%s_%d" % (name, len(names))) in pieces:
            names.append(following)
        value = b"".join(pieces[each].partition(b"\0")[0] for each in names)
        fields[name.decode(errors="surrogateescape")] = value.decode(errors="surrogateescape")
    return fields


def _spellings(password: bytes, kind: str) -> list[bytes]:
    """Android 5 sends a password in hex, and once stored a pattern's dots as the bytes 0 to 8."""
    found = [password]
    if re.fullmatch(b"([0-9a-fA-F]{2})+", password):
        found.append(bytes.fromhex(password.decode()))
    for each in list(found) if kind == "pattern" else ():
        if re.fullmatch(b"[1-9]+", each):
            found.append(bytes(dot - ord("1") for dot in each))
        elif re.fullmatch(b"[\0-\10]+", each):
            found.append(bytes(dot + ord("1") for dot in each))
    return found


def _decrypt(key: bytes, iv: bytes, data: bytes) -> bytes:
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    return Cipher(algorithms.AES(key), modes.CBC(iv)).decryptor().update(data)


def decrypt_sector(key: bytes, number: int, data: bytes) -> bytes:
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    essiv = Cipher(algorithms.AES(hashlib.sha256(key).digest()), modes.ECB()).encryptor()
    return _decrypt(key, essiv.update(number.to_bytes(16, "little")), data)


def _is_superblock(raw: bytes) -> bool:
    """More than ext's two bytes of magic, which one wrong password in 65,536 would show."""
    if raw.startswith(F2FS_MAGIC):
        return 9 <= field(raw, 8) <= 12
    return raw[56:58] == EXT_MAGIC and field(raw, 24) <= 6 and field(raw, 76) <= 1

"""File encryption's ioctls, from <linux/fscrypt.h>. Only version 2 policies are used."""

import fcntl
import os
import struct

KEY_SIZE = 64
_FS_IOC_SET_ENCRYPTION_POLICY = 0x800C6613
_FS_IOC_ADD_ENCRYPTION_KEY = 0xC0506617
_FS_IOC_GET_ENCRYPTION_KEY_STATUS = 0xC080661A
_SPECIFIER = struct.Struct("=I4x32s")
_BY_IDENTIFIER = 2
_PRESENT = 2
_AES_256_XTS, _AES_256_CTS, _PAD_16 = 1, 4, 2


def _ioctl(directory: str, request: int, argument: bytes) -> bytearray:
    buffer = bytearray(argument)
    descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        fcntl.ioctl(descriptor, request, buffer)
    except OSError as error:
        raise OSError(error.errno, f"file encryption: {error.strerror}", directory) from None
    finally:
        os.close(descriptor)
    return buffer


def add_key(mount_point: str, key: bytes) -> bytes:
    """Unlock what this key encrypts, until the unmount. Returns the key's identifier."""
    argument = _SPECIFIER.pack(_BY_IDENTIFIER, b"") + struct.pack("=I36x", len(key)) + key
    return bytes(_ioctl(mount_point, _FS_IOC_ADD_ENCRYPTION_KEY, argument)[8:24])


def has_key(mount_point: str, identifier: bytes) -> bool:
    argument = _SPECIFIER.pack(_BY_IDENTIFIER, identifier) + bytes(88)
    answer = _ioctl(mount_point, _FS_IOC_GET_ENCRYPTION_KEY_STATUS, argument)
    return bool(struct.unpack_from("=I", answer, 64)[0] == _PRESENT)


def set_policy(directory: str, identifier: bytes) -> None:
    """Encrypt all that is ever put in this empty directory."""
    policy = struct.pack("=4B4x16s", 2, _AES_256_XTS, _AES_256_CTS, _PAD_16, identifier)
    _ioctl(directory, _FS_IOC_SET_ENCRYPTION_POLICY, policy)

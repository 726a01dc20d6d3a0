"""The words of a `cryptfs` command, in the forms of Android 4.4 and of later releases."""

import os
from collections.abc import Sequence

from vold_py.defaults import DEFAULT_PASSWORD
from vold_py.errors import UsageError
from vold_py.protection.luks import Secret

PASSWORD_TYPES = ("default", "password", "pin", "pattern")
DEFAULT = Secret(DEFAULT_PASSWORD, public=True)
_TYPES = "|".join(PASSWORD_TYPES)
USAGE = {
    "checkpw": "<passwd>",
    "restart": "",
    "cryptocomplete": "",
    "enablecrypto": f"<wipe|inplace> {_TYPES} [passwd]",
    "enablefilecrypto": "",
    "changepw": f"{_TYPES} [[oldpasswd] newpasswd]",
    "verifypw": "<passwd>",
    "getpwtype": "",
    "mountdefaultencrypted": "",
    "getfield": "<fieldname>",
    "setfield": "<fieldname> <value>",
    "getpw": "",
    "clearpw": "",
    "encryptFstab": "<device> <mountpoint> [true|false <fstype>]",
    "mountFstab": "<device> <mountpoint>",
}


class CommandSyntaxError(UsageError):
    pass


def parse(words: Sequence[str]) -> tuple[str, Sequence[object]]:
    """The command's name, and the arguments for the method that carries it out."""
    name, *rest = words
    if name not in USAGE:
        raise CommandSyntaxError("Unknown cryptfs cmd")
    arguments = _arguments(name, rest)
    if arguments is None:
        raise CommandSyntaxError(f"Usage: cryptfs {name} {USAGE[name]}".strip())
    return name, arguments


def _arguments(name: str, words: list[str]) -> Sequence[object] | None:
    match name, words:
        case "enablecrypto", ["wipe" | "inplace" as mode, *rest]:
            new = _new_password(rest[:-1] if rest[2:] == ["noui"] else rest)
            return new and (mode == "wipe", *new)
        case "changepw", [kind, old, password]:
            new = _new_password([kind, password])
            return new and (_secret(old), *new)
        case "changepw", ["password" | "pin" | "pattern" as password]:
            return None, "password", _secret(password)
        case "changepw", _:
            new = _new_password(words)
            return new and (None, *new)
        case "encryptFstab", [device, place] | [
            device,
            place,
            "0" | "n" | "no" | "off" | "false",
            _,
        ]:
            return device, place, None
        case "encryptFstab", [device, place, "1" | "y" | "yes" | "on" | "true", fs_type] if fs_type:
            return device, place, fs_type
        case "enablecrypto" | "encryptFstab", _:
            return None
        case "checkpw" | "verifypw", [password]:
            return [_secret(password)]
    return words if len(words) == len(USAGE[name].split()) else None


def _secret(word: str) -> Secret:
    password = os.fsencode(word)
    return Secret(password, public=password == DEFAULT_PASSWORD)


def _new_password(words: Sequence[str]) -> tuple[str, Secret] | None:
    """`TYPE [PASSWORD]`, or Android 4.4's bare password."""
    match words:
        case ["default", *_]:
            return "default", DEFAULT
        case [password] if password not in ("", *PASSWORD_TYPES):
            return "password", _secret(password)
        case [kind, password] if kind in PASSWORD_TYPES and password:
            return kind, _secret(password)
    return None

"""The words of an fstab's fourth and fifth fields, and how each value is read."""

import re
from collections.abc import Callable, Iterable, Sequence

from vold_py.fstab.model import FlagValue
from vold_py.kernel import flags as ms

MOUNT_FLAGS = {
    "defaults": 0,
    "rw": 0,
    "ro": ms.MS_RDONLY,
    "nosuid": ms.MS_NOSUID,
    "nodev": ms.MS_NODEV,
    "noexec": ms.MS_NOEXEC,
    "sync": ms.MS_SYNCHRONOUS,
    "remount": ms.MS_REMOUNT,
    "nosymfollow": ms.MS_NOSYMFOLLOW,
    "noatime": ms.MS_NOATIME,
    "nodiratime": ms.MS_NODIRATIME,
    "bind": ms.MS_BIND,
    "rec": ms.MS_REC,
    "unbindable": ms.MS_UNBINDABLE,
    "private": ms.MS_PRIVATE,
    "slave": ms.MS_SLAVE,
    "shared": ms.MS_SHARED,
    "lazytime": ms.MS_LAZYTIME,
}


def flag_words(flags: int) -> list[str]:
    return [word for word, bit in MOUNT_FLAGS.items() if bit & flags]


def label_pattern(label: str) -> str:
    """The value of `fs_label=` for a label, which may hold what a table's field cannot."""
    return "".join(char if char.isprintable() and char not in " ,*?[" else "?" for char in label)


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A suggestion to append to a message, or nothing."""
    import difflib

    close = difflib.get_close_matches(word[:64].lower(), list(known), n=1, cutoff=0.72)
    return f"; did you mean {close[0]!r}?" if close else ""


def c_integer(text: str) -> int:
    """Decimal, octal or hexadecimal, as C's strtoll reads it with base 0."""
    if not re.fullmatch(r"[+-]?(0[xX][0-9a-fA-F]{1,16}|0[0-7]{0,22}|[1-9][0-9]{0,18})", text):
        raise ValueError("a whole number")
    digits = text.lstrip("+-").lower()
    return int(text, 16 if digits.startswith("0x") else 8 if digits.startswith("0") else 10)


def _between(low: int, high: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not low <= (value := c_integer(text)) <= high:
            raise ValueError(f"a number from {low} to {high}")
        return value

    return read


def _size(text: str) -> int:
    match = re.fullmatch(r"([0-9]{1,19})([kmgt]?)", text.lower())
    if not match:
        raise ValueError("a size such as 4096, 512k or 128M")
    return int(match[1]) << 10 * " kmgt".index(match[2] or " ")


def _zram_size(text: str) -> FlagValue:
    if re.fullmatch(r"[0-9]{1,3}%", text) and int(text[:-1]) <= 200:
        return text
    try:
        return _between(0, 1 << 50)(text)
    except ValueError:
        raise ValueError("bytes without a unit, or 0% to 200% of memory") from None


def _block_size(text: str) -> int:
    if (value := c_integer(text)) < 4096 or value & (value - 1):
        raise ValueError("a power of two from 4096 up")
    return value


def _checkpoint(text: str) -> str:
    if text not in ("fs", "block"):
        raise ValueError("fs or block")
    return text


BARE_FLAGS = {
    *("wait", "check", "nonremovable", "noemulatedsd", "recoveryonly", "formattable", "notrim"),
    *("verifyatboot", "slotselect", "slotselect_other", "logical", "first_stage_mount", "resize"),
    *("latemount", "nofail", "quota", "fsverity", "metadata_csum", "fscompress"),
    "overlayfs_remove_missing_lowerdir",
    "asfound",
    # These may also take a value.
    *("fileencryption", "verify", "avb", "zoned_device"),
}

VALUE_FLAGS: dict[str, Callable[[str], FlagValue]] = {
    **dict.fromkeys(("voldmanaged", "encryptable", "forceencrypt", "forcefdeorfbe"), str),
    **dict.fromkeys(("fileencryption", "keydirectory", "metadata_encryption"), str),
    **dict.fromkeys(("verify", "avb", "avb_keys", "avb_hashtree_digest"), str),
    **dict.fromkeys(("zram_loopback_path", "zram_backing_dev_path", "sysfs_path"), str),
    **dict.fromkeys(("zoned_device", "device"), str),
    **dict.fromkeys(("fs_label", "fs_uuid"), str),
    **dict.fromkeys(("reservedsize", "zram_loopback_size", "zram_backingdev_size"), _size),
    **dict.fromkeys(("eraseblk", "logicalblk"), _block_size),
    "length": c_integer,
    "swapprio": _between(-1, 32767),
    "zramsize": _zram_size,
    "max_comp_streams": _between(0, 4096),
    "readahead_size_kb": _between(0, 16384),
    "checkpoint": _checkpoint,
}

FS_MGR_FLAGS = BARE_FLAGS | set(VALUE_FLAGS)
_PROTECTIVE = {
    *("voldmanaged", "encryptable", "forceencrypt", "forcefdeorfbe", "avb_keys"),
    *("fs_label", "fs_uuid"),
}
"""Kept even without their value, since dropping one would mount or format what it shields."""


def read_mount_options(words: Sequence[str]) -> tuple[int, str]:
    """The flags for mount(2), and the options that are left for the filesystem."""
    flags = sum({MOUNT_FLAGS.get(word, 0) for word in words})
    return flags, ",".join(word for word in words if word and word not in MOUNT_FLAGS)


def read_fs_mgr_flag(item: str) -> tuple[str, FlagValue | None, str]:
    """The flag's name, its value (None to leave it out), and a complaint if there is one."""
    name, equals, text = item.partition("=")
    if name not in FS_MGR_FLAGS:
        advice = did_you_mean(name, sorted(FS_MGR_FLAGS))
        if name in MOUNT_FLAGS:
            advice = "; it is a mount flag, and belongs in the fourth field"
        return name, None, f"unknown fs_mgr flag {item!r} is ignored{advice}"
    if name not in VALUE_FLAGS and equals:
        return name, None, f"{item!r} is ignored: {name} takes no value"
    if not text and name in BARE_FLAGS:
        return name, True, ""
    if not text:
        return name, name in _PROTECTIVE or None, f"{name} needs a value: {name}=..."
    try:
        return name, VALUE_FLAGS[name](text), ""
    except ValueError as expected:
        return name, None, f"{item!r} is ignored: the value must be {expected}"

"""Raw flash: MTD partitions by name, and UBI on top of them."""

import contextlib
import errno
import os
import stat
from collections.abc import Iterator

from vold_py.devices import nodes
from vold_py.errors import MediaError, UnsupportedError, UsageError
from vold_py.kernel import ubi

_BLOCKS_EXAMINED = 16


def _read(path: str) -> str:
    with open(path, "rb") as file:
        return os.fsdecode(file.read()).strip()


def _numbers(kind: str) -> list[int]:
    found = os.listdir(f"/sys/class/{kind}") if os.path.isdir(f"/sys/class/{kind}") else []
    names = (name.removeprefix(kind) for name in found)
    return sorted(int(name) for name in names if name.isdigit())


@contextlib.contextmanager
def _opened(kind: str, name: str) -> Iterator[int]:
    major, minor = _read(f"/sys/class/{kind}/{name}/dev").split(":")
    dev = os.makedev(int(major), int(minor))
    with nodes.node(name, dev, stat.S_IFCHR) as path, open(path, "rb", buffering=0) as file:
        yield file.fileno()


def mtd_number(name: str) -> int:
    if not os.path.isdir("/sys/class/mtd"):
        raise UnsupportedError("this kernel has no MTD support, which raw flash needs")
    # No fstab can hold a space, so `_` stands for one.
    names = {n: _read(f"/sys/class/mtd/mtd{n}/name").replace(" ", "_") for n in _numbers("mtd")}
    known = {f"mtd{number}": number for number in names} | {text: n for n, text in names.items()}
    if name not in known:
        hint = f"the names are {', '.join(names.values()) or 'none'}"
        raise FileNotFoundError(errno.ENOENT, f"no MTD partition is named {name!r}; {hint}")
    return known[name]


def ubi_number(mtd: int) -> int | None:
    """The UBI device that is attached to this partition."""
    attached = (n for n in _numbers("ubi") if int(_read(f"/sys/class/ubi/ubi{n}/mtd_num")) == mtd)
    return next(attached, None)


def attach_ubi(mtd: int) -> int:
    """UBI erases the blocks that it does not recognise, so it gets only what is already UBI."""
    if not os.path.exists("/sys/class/misc/ubi_ctrl"):
        raise UnsupportedError("this kernel has no UBI", hint="run `modprobe ubi`")
    erase_size = int(_read(f"/sys/class/mtd/mtd{mtd}/erasesize"))
    with _opened("mtd", f"mtd{mtd}ro") as flash:
        starts = [os.pread(flash, 4, n * erase_size) for n in range(_BLOCKS_EXAMINED)]
    if b"UBI#" not in starts:
        raise MediaError(f"mtd{mtd} holds no UBI image", hint="write one with ubiformat")
    with _opened("misc", "ubi_ctrl") as control:
        try:
            return ubi.attach(control, mtd)
        except OSError as error:
            message = f"UBI refused mtd{mtd} ({error.strerror})"
            raise MediaError(message, hint="`dmesg` tells why") from None


def detach_ubi(number: int) -> None:
    with _opened("misc", "ubi_ctrl") as control:
        ubi.detach(control, number)


def first_volume(number: int) -> str:
    """What MediaTek mounts: volume 0, in the spelling that UBIFS takes without a node."""
    if not os.path.exists(f"/sys/class/ubi/ubi{number}_0"):
        raise UsageError(f"ubi{number} has no volume 0", hint="make one with ubimkvol")
    return f"ubi{number}_0"

"""Compressed RAM disks."""

import os

from vold_py.devices import sysfs
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import UnsupportedError
from vold_py.kernel import programs

_CONTROL = "/sys/class/zram-control"


def size_in_bytes(value: str | int) -> int:
    """`zramsize=` is bytes, or a percentage of memory rounded down to whole pages."""
    if isinstance(value, int):
        return value
    return os.sysconf("SC_PHYS_PAGES") * int(value[:-1]) // 100 * os.sysconf("SC_PAGE_SIZE")


def add() -> BlockDevice:
    if not os.path.isdir(_CONTROL) and programs.find("modprobe"):
        programs.run(["modprobe", "zram"], ok=programs.ANY_STATUS, timeout=60)
    try:
        with open(f"{_CONTROL}/hot_add") as file:
            device = sysfs.by_name(f"zram{int(file.read())}")
    except FileNotFoundError:
        device = None
    except PermissionError:
        hint = "name a free one; with --images, by a link such as DIR/zram0"
        raise UnsupportedError("this host lets no zram device be added", hint=hint) from None
    if device is None:
        raise UnsupportedError("this kernel has no zram", hint="run `modprobe zram`")
    return device


def remove(device: BlockDevice) -> None:
    with open(f"{_CONTROL}/hot_remove", "w") as file:
        file.write(device.name.removeprefix("zram"))

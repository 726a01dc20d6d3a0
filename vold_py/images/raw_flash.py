"""Sources that name a partition of raw flash."""

import contextlib

from vold_py.devices import flash, sysfs
from vold_py.errors import FAILURES, UnsupportedError
from vold_py.fstab.model import Entry
from vold_py.images.places import MissingError

_FTL_PARTITIONS = (("system", "system"), ("data", "userdata"), ("cache", "cache"))


def mtdblock(name: str) -> sysfs.BlockDevice:
    try:
        number = flash.mtd_number(name)
    except FileNotFoundError as error:
        raise MissingError(str(error.strerror)) from None
    device = sysfs.by_name(f"mtdblock{number}")
    if device is None:
        raise UnsupportedError(f"mtd{number} has no block device", hint="run `modprobe mtdblock`")
    return device


def explain_ftl(entry: Entry) -> None:
    """MediaTek picks the flash partition under its translation layer by the mount point."""
    for word, name in _FTL_PARTITIONS:
        if word in entry.mount_point:
            with contextlib.suppress(*FAILURES):
                name = f"{name} (mtd{flash.mtd_number(name)})"
            raise UnsupportedError(
                f"{entry.source} needs MediaTek's FTL driver (mt_ftl) on the partition {name}",
                hint="it is in no mainline kernel, so this needs the vendor's",
            )

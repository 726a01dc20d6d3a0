"""UBI's ioctls, from <mtd/ubi-user.h>. `control` is an open /dev/ubi_ctrl."""

import fcntl
import struct

_UBI_IOCATT = 0x40186F40
_UBI_IOCDET = 0x40046F41
_ANY_NUMBER = -1


def attach(control: int, mtd: int) -> int:
    """Return the new UBI device's number."""
    request = bytearray(struct.pack("=iii12x", _ANY_NUMBER, mtd, 0))
    fcntl.ioctl(control, _UBI_IOCATT, request)
    return int(struct.unpack_from("=i", request)[0])


def detach(control: int, number: int) -> None:
    fcntl.ioctl(control, _UBI_IOCDET, struct.pack("=i", number))

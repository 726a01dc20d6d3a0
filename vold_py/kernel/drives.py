"""Trays and motors: the ioctls of <linux/cdrom.h> and <scsi/scsi_ioctl.h>."""

import fcntl
import os

_SCSI_IOCTL_STOP_UNIT = 6
_CDROMEJECT = 0x5309
_CDROM_DRIVE_STATUS = 0x5326
_CDSL_CURRENT = 0x7FFFFFFF
_CDS_NO_DISC, _CDS_TRAY_OPEN = 1, 2


def _ask(path: str, request: int, argument: int = 0) -> int:
    # Without O_NONBLOCK, opening a drive pulls its tray in, and fails if that is empty.
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        return fcntl.ioctl(descriptor, request, argument)
    finally:
        os.close(descriptor)


def is_empty(path: str) -> bool:
    return _ask(path, _CDROM_DRIVE_STATUS, _CDSL_CURRENT) in (_CDS_NO_DISC, _CDS_TRAY_OPEN)


def open_tray(path: str) -> None:
    _ask(path, _CDROMEJECT)


def stop(path: str) -> None:
    _ask(path, _SCSI_IOCTL_STOP_UNIT)

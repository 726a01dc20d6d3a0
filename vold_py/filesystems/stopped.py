"""Whether a mounted filesystem has stopped writing after an error.

Not every driver marks its mount read-only then: XFS never does, f2fs no longer does, and ext4
shows nothing at all in some versions of Linux 6, such as 6.12.
"""

import errno
import os

from vold_py.devices import sysfs
from vold_py.kernel.mountinfo import Mount

_F2FS_CHECKPOINT_ERROR = 0x8


def refuses_writes(mount: Mount) -> bool:
    """For any reason. It writes nothing, but may wait for the device, so it belongs in a thread."""
    if mount.read_only:
        return True
    try:
        if mount.fs_type in ("ext2", "ext3", "ext4", "xfs"):
            os.getxattr(mount.mount_point, "user.vold-py")
        elif mount.fs_type == "f2fs" and (device := sysfs.by_dev(mount.dev)):
            with open(f"/sys/fs/f2fs/{device.name}/stat/cp_status") as status:
                return bool(int(status.read(), 16) & _F2FS_CHECKPOINT_ERROR)
    except OSError as error:
        return error.errno == errno.EIO
    return False

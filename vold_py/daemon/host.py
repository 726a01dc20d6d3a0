"""What the host withholds from a daemon. `doctor` asks the same questions."""

import os
from collections.abc import Iterable

from vold_py.devices import nodes, sysfs
from vold_py.kernel.mountinfo import mount_holding, read_mounts

_CAPABILITIES = {"CAP_SYS_ADMIN": 21, "CAP_MKNOD": 27}
_ALL_USERS = ["0", "0", "4294967295"]
_FIRST_STICK = os.makedev(8, 0)


def in_container() -> bool:
    """podman, LXC and systemd-nspawn set this, and so does our image."""
    return "container" in os.environ


def _in_user_namespace() -> bool:
    try:
        with open("/proc/self/uid_map") as file:
            return file.read().split() != _ALL_USERS
    except FileNotFoundError:
        return False


def _may_write(dev: int) -> bool:
    """access(2) asks the device cgroup, and opens nothing."""
    try:
        with nodes.private_node("probe", dev) as node:
            return os.access(node, os.R_OK | os.W_OK)
    except OSError as error:
        return not isinstance(error, PermissionError)


def lacking_privileges() -> str:
    """Why this process cannot mount a card; empty if it can."""
    with open("/proc/self/status") as file:
        effective = next(int(line.split()[1], 16) for line in file if line.startswith("CapEff:"))
    lacking = [name for name, bit in _CAPABILITIES.items() if not effective >> bit & 1]
    if os.geteuid():
        what = "not root"
    elif lacking:
        what = f"no {' or '.join(lacking)}"
    elif _in_user_namespace():
        what = "root only in a user namespace"
    elif in_container() and not any(map(_may_write, (_FIRST_STICK, *_disk_numbers()))):
        what = "no access to block devices"
    else:
        return ""
    return f"{what}, so no card can be mounted; use sudo, or a --privileged container run by root"


def _disk_numbers() -> list[int]:
    return [disk.dev for disk in sysfs.disks()]


def unshared(folders: Iterable[str]) -> str:
    """Which of these folders keeps its mounts from other namespaces, and the fix; else empty."""
    mounts = read_mounts()
    for folder in folders:
        holder = mount_holding(folder, mounts)
        if not (holder and holder.shared):
            fix = f"run `mount --make-rshared {holder.mount_point if holder else folder}`"
            if in_container():
                fix = f"start the container with `-v DIR:{folder}:rshared`"
            return f"{folder} is not shared, so its cards show only in this namespace; {fix}"
    return ""

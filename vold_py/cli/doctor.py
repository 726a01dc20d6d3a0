"""`vold-py doctor`. It opens no disk: all that it says of them comes from sysfs and mountinfo."""

import argparse
import contextlib
import os
import re
import select
import time
from collections.abc import Iterator
from typing import Literal, NamedTuple

from vold_py.cli import output, status
from vold_py.control.client import cannot_connect, default_socket
from vold_py.devices import mapper, nodes, sysfs
from vold_py.devices.loop import spare_slot
from vold_py.devices.sysfs import BlockDevice
from vold_py.devices.uevents import Monitor
from vold_py.errors import FAILURES, UnsupportedError, describe, printable
from vold_py.filesystems import drivers
from vold_py.kernel import blkid, programs
from vold_py.kernel.mountinfo import mount_holding, read_mounts, read_swaps
from vold_py.kernel.paths import Root

_CAPABILITIES = {"CAP_SYS_ADMIN": 21, "CAP_MKNOD": 27}
_TYPES = ("vfat", "exfat", "ntfs", "ext4", "f2fs", "erofs", "squashfs")
_UEVENT_SECONDS = 2.0


class Finding(NamedTuple):
    subject: str
    verdict: Literal["ok", "limited", "missing"]
    """`missing` keeps vold-py from working at all; `limited` costs a feature."""
    detail: str


def _privileges() -> Finding:
    with open("/proc/self/status") as file:
        effective = next(int(line.split()[1], 16) for line in file if line.startswith("CapEff:"))
    lacking = [name for name, bit in _CAPABILITIES.items() if not effective >> bit & 1]
    if os.geteuid() or lacking:
        what = "not root" if os.geteuid() else f"no {' or '.join(lacking)}"
        return Finding("privileges", "missing", f"{what}; use sudo, or a --privileged container")
    return Finding("privileges", "ok", "root, and may mount")


def _drivers() -> Iterator[Finding]:
    for name in _TYPES:
        try:
            driver = drivers.choose(name, "ro")
        except UnsupportedError as error:
            yield Finding(name, "limited", str(error))
        else:
            how = f"FUSE helper {driver.name}" if driver.helper else "kernel driver"
            why = driver.read_only_because
            yield Finding(name, "limited" if why else "ok", f"read-only: {why}" if why else how)
    if not os.geteuid():
        try:
            mapper.require("verity or block encryption")
            yield Finding("device-mapper", "ok", "verity, encryption and logical partitions")
        except FAILURES as error:
            yield Finding("device-mapper", "limited", describe(error))
    for subject, path, fix in (
        ("loop devices", "/dev/loop-control", "--images needs them; run `modprobe loop`"),
        ("zram", "/sys/class/zram-control", "zram swap needs it; run `modprobe zram`"),
    ):
        there = os.path.exists(path)
        yield Finding(subject, "ok" if there else "limited", "available" if there else fix)


def _programs() -> Iterator[Finding]:
    try:
        blkid.library()
    except UnsupportedError as error:
        yield Finding("libblkid", "missing", str(error))
    lacking = {
        n: package for n, package in programs.DEBIAN_PACKAGES.items() if not programs.find(n)
    }
    if lacking:
        fix = f"apt-get install {' '.join(sorted(set(lacking.values())))}"
        yield Finding("programs", "limited", f"no {', '.join(lacking)}; {fix}")
    else:
        yield Finding("programs", "ok", "every checker, formatter and helper")


def _uevents() -> Finding:
    """Tried with a loop device that is made for the purpose."""
    fix = "cards will need `vdc volume rescan`"
    try:
        monitor = Monitor()
        with spare_slot() as slot:
            deadline = time.monotonic() + _UEVENT_SECONDS
            while select.select([monitor], [], [], max(deadline - time.monotonic(), 0))[0]:
                if slot.devpath in monitor.read().disks:
                    return Finding("uevents", "ok", "they arrive")
    except FAILURES as error:
        return Finding("uevents", "limited", f"not tested: {describe(error)}")
    return Finding("uevents", "limited", f"none arrive (a user namespace?); {fix}")


def _propagation(root: Root) -> Finding:
    path = root.resolve("/mnt")
    holder = mount_holding(path, read_mounts())
    if holder and holder.shared:
        return Finding("propagation", "ok", f"{path} is shared, so other namespaces see cards")
    place = holder.mount_point if holder else path
    fix = f"run `mount --make-rshared {place}`, or bind it into the container as rshared"
    return Finding("propagation", "limited", f"cards in {path} show only in this namespace; {fix}")


def _socket(path: str) -> Finding:
    try:
        count = len(status.fetch(path)["volumes"])
    except OSError as error:
        return Finding("socket", "limited", cannot_connect(path, error))
    return Finding("socket", "ok", f"a daemon with {count} volumes answers on {path}")


def table_line(disk: BlockDevice) -> str:
    """A line for the disk's port or slot, so that it serves whatever is plugged in there."""
    kinds = (("usb", r"/usb\d+/(?:[\d.-]+/)+"), ("sdcard", r"/mmc_host/"))
    for label, marker in kinds:
        if match := re.search(marker, disk.devpath):
            port = disk.devpath[: match.end() - 1]
            number = re.sub(r"\W", "_", os.path.basename(port)) if label == "usb" else disk.name[6:]
            return f"{port} auto auto defaults voldmanaged={label}{number}:auto"
    label = re.sub(r"\W", "_", disk.name)
    return f"{disk.devpath} auto auto defaults voldmanaged={label}:auto"


def _print_disks() -> None:
    uses = {}
    for mount in reversed(read_mounts()):
        uses[nodes.device_of(mount)] = f"mounted on {mount.mount_point}"
    uses |= {nodes.device_named(path): "swap" for path in read_swaps()}
    print("\nDisks, each with a line for the table:")
    for disk in sysfs.disks():
        virtual = disk.name.startswith(("ram", "zram", "dm-"))
        if virtual or not (disk.size or disk.read("removable") == "1"):
            continue
        parts = (disk, *disk.partitions())
        use = next((uses[each] for each in parts if each in uses), "")
        use = use or ("mapped" if any(each.holders() for each in parts) else "")
        model = (
            disk.read("device/model") or disk.read("device/name") or disk.read("loop/backing_file")
        )
        facts = (disk.name, output.size(disk.size) if disk.size else "no card", model)
        print(
            "\n" + printable(f"# {', '.join(filter(None, facts))}" + f": in use, {use}" * bool(use))
        )
        print(printable("# " * bool(use) + table_line(disk)))


def run(args: argparse.Namespace) -> int:
    findings = [_privileges(), *_drivers(), *_programs(), _uevents(), _propagation(Root(args.root))]
    findings.append(_socket(args.socket or default_socket()))
    output.print_table((), findings)
    with contextlib.suppress(FileNotFoundError):
        _print_disks()
    return int(any(finding.verdict == "missing" for finding in findings))

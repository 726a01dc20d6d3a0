"""`vold-py doctor`."""

import argparse
import contextlib
import os
import select
import time
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Literal, NamedTuple

from vold_py.cli import output, status
from vold_py.cli.doctor_disks import print_disks
from vold_py.cli.doctor_disks import table_line as table_line
from vold_py.control.client import cannot_connect, default_socket
from vold_py.daemon import host
from vold_py.devices import gadget, mapper
from vold_py.devices.loop import spare_slot
from vold_py.devices.uevents import Monitor
from vold_py.errors import FAILURES, UnsupportedError, describe
from vold_py.filesystems import drivers
from vold_py.filesystems.catalog import FILESYSTEMS
from vold_py.kernel import blkid, programs
from vold_py.kernel.paths import Root

_TYPES = (*(name for name in FILESYSTEMS if name not in ("ext2", "ext3")), "erofs", "squashfs")
_MODULES = {
    "brotli": ".br downloads",
    "cryptography": "verity",
    "lz4": ".lz4 downloads",
    "mfusepy": "FAT without the kernel's driver",
    "pyfatfs": "FAT without the kernel's driver",
    "zstandard": "zstd downloads",
}
"""Those that are imported only when needed, and what needs each."""
_UEVENT_SECONDS = 2.0


class Finding(NamedTuple):
    subject: str
    verdict: Literal["ok", "limited", "missing"]
    """`missing` keeps vold-py from working at all; `limited` costs a feature."""
    detail: str


def _privileges() -> Finding:
    lacking = host.lacking_privileges()
    return Finding("privileges", "missing" if lacking else "ok", lacking or "root, and may mount")


def _drivers() -> Iterator[Finding]:
    for name in _TYPES:
        try:
            driver = drivers.choose(name, "ro")
        except UnsupportedError as error:
            has_helper = name in FILESYSTEMS and FILESYSTEMS[name].helper
            fix = f"no driver; run `modprobe {name}`, or use a kernel that has one"
            yield Finding(name, "limited", str(error) if has_helper else fix)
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
        ("FUSE", "/dev/fuse", "helpers and packed images need it; run `modprobe fuse`"),
        ("zram", "/sys/class/zram-control", "zram swap needs it; run `modprobe zram`"),
    ):
        there = os.path.exists(path)
        yield Finding(subject, "ok" if there else "limited", "available" if there else fix)
    if gadget.controllers():
        yield Finding("USB sharing", "ok", "there is a USB device controller")
    else:
        yield Finding("USB sharing", "limited", "`volume share` needs a USB device controller")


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
    if absent := [name for name in _MODULES if not find_spec(name)]:
        uses = ", ".join(dict.fromkeys(_MODULES[name] for name in absent))
        yield Finding("modules", "limited", f"for {uses}, pip install {' '.join(absent)}")
    else:
        yield Finding("modules", "ok", "every Python library")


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
    if trouble := host.unshared([path]):
        return Finding("propagation", "limited", trouble)
    return Finding("propagation", "ok", f"{path} is shared, so other namespaces see cards")


def _daemon(path: str) -> tuple[list[Finding], set[str]]:
    """Also the names of the disks that it serves."""
    try:
        found = status.fetch(path)
    except OSError as error:
        return [Finding("socket", "limited", cannot_connect(path, error))], set()
    volumes = found["volumes"]
    findings = [Finding("socket", "ok", f"a daemon with {len(volumes)} volumes answers on {path}")]
    findings += [
        Finding("daemon", "limited", each["message"]) for each in found.get("problems", ())
    ]
    return findings, {each["disk"] for each in volumes}


def run(args: argparse.Namespace) -> int:
    findings = [_privileges(), *_drivers(), *_programs(), _uevents(), _propagation(Root(args.root))]
    of_the_daemon, served = _daemon(args.socket or default_socket())
    output.print_table((), findings + of_the_daemon)
    with contextlib.suppress(FileNotFoundError):
        print_disks(served)
    return int(any(finding.verdict == "missing" for finding in findings))

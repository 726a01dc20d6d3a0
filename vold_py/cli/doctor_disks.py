"""The end of `vold-py doctor`: the disks, with lines to paste into a table.

A card or a stick is opened, read-only, for its labels. No other disk is.
"""

import contextlib
import os
import re
from collections.abc import Collection, Iterator

from vold_py.cli import output
from vold_py.devices import nodes, probe, sysfs
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import FAILURES, printable
from vold_py.filesystems.catalog import FILESYSTEMS
from vold_py.fstab.words import label_pattern
from vold_py.kernel.mountinfo import read_mounts, read_swaps

_BUSES = (
    ("usb", r"/usb\d+/(?:[\d.-]+/)+", "/devices/*/usb*"),
    ("sdcard", r"/mmc_host/", "/devices/*/mmc_host/*"),
)
"""A name, what ends the path of a port, and a pattern for every port."""
_OPTIONS = "uid=1000,gid=1000,fmask=133,dmask=022,nodirsync"


def table_line(disk: BlockDevice) -> str:
    """A line for the disk's port or slot, so that it serves whatever is plugged in there."""
    for label, marker, _ in _BUSES:
        if match := re.search(marker, disk.devpath):
            port = disk.devpath[: match.end() - 1]
            number = re.sub(r"\W", "_", os.path.basename(port)) if label == "usb" else disk.name[6:]
            return f"{port} auto auto defaults voldmanaged={label}{number}:auto"
    label = re.sub(r"\W", "_", disk.name)
    return f"{disk.devpath} auto auto defaults voldmanaged={label}:auto"


def _any_port(disk: BlockDevice) -> str:
    patterns = (pattern for _, marker, pattern in _BUSES if re.search(marker, disk.devpath))
    return next(patterns, disk.devpath)


def _is_card(disk: BlockDevice) -> bool:
    on_a_bus = _any_port(disk) != disk.devpath
    return on_a_bus or disk.read("removable") == "1" or disk.name.startswith("loop")


def _filesystems(disk: BlockDevice) -> Iterator[tuple[BlockDevice, probe.Identity]]:
    for device in disk.partitions() or [disk]:
        with contextlib.suppress(*FAILURES), nodes.node_of(device) as node:
            if (found := probe.identify(node)) and found.fs_type in FILESYSTEMS:
                yield device, found


def _new_name(text: str, taken: set[str]) -> str:
    base = "_".join(re.findall(r"[a-z0-9]+", text.lower()))[:24] or "stick"
    name, count = base, 1
    while name in taken:
        count += 1
        name = f"{base}_{count}"
    taken.add(name)
    return name


def named_lines(disk: BlockDevice, found: probe.Identity, taken: set[str]) -> Iterator[str]:
    """Lines that give a filesystem the same path in any port."""
    flags = {f"fs_label={label_pattern(found.label)}": found.label} if found.label else {}
    if re.fullmatch(r"[\w-]+", found.uuid):
        flags[f"fs_uuid={found.uuid}"] = found.uuid[:9]
    for flag, text in flags.items():
        name = _new_name(text, taken)
        yield f"{_any_port(disk)} auto auto {_OPTIONS} voldmanaged={name}:auto,asfound,{flag}"


def print_disks(served: Collection[str]) -> None:
    """The lines of a disk that is in use are comments, unless the daemon is its user."""
    uses = {}
    for mount in reversed(read_mounts()):
        uses[nodes.device_of(mount)] = f"mounted on {mount.mount_point}"
    uses |= {nodes.device_named(path): "swap" for path in read_swaps()}
    taken = {"usb", "sdcard", "secure", "asec", "obb"}
    print("\nA line goes before any broader one. Disks, each with lines for the table:")
    for disk in sysfs.disks():
        virtual = disk.name.startswith(("ram", "zram", "dm-"))
        if virtual or not (disk.size or disk.read("removable") == "1"):
            continue
        parts = (disk, *disk.partitions())
        use = next((uses[each] for each in parts if each in uses), "")
        use = use or ("mapped" if any(each.holders() for each in parts) else "")
        mark = "# " if use and disk.name not in served else ""
        model = (
            disk.read("device/model") or disk.read("device/name") or disk.read("loop/backing_file")
        )
        facts = (disk.name, output.size(disk.size) if disk.size else "no card", model)
        lines = [f"# {', '.join(filter(None, facts))}" + (f": in use, {use}" if use else "")]
        if disk.size and (disk.name in served or _is_card(disk)):
            for device, found in _filesystems(disk):
                if named := [mark + line for line in named_lines(disk, found, taken)]:
                    lines += [
                        f"# The {found.fs_type} on {device.name}, by label or by UUID:",
                        *named,
                    ]
        lines += ["# Whatever is in this slot:", mark + table_line(disk)]
        print("", *map(printable, lines), sep="\n")

"""swapon_all and its undoing. mkswap runs only on what is blank; a zram in use is left alone."""

import contextlib
import os
import re
import stat
import zlib

from vold_py.boot.context import Run
from vold_py.boot.plan import idle_flags
from vold_py.boot.results import Outcome
from vold_py.devices import nodes, probe, sysfs, zram
from vold_py.devices.span import Span, exposed
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import FAILURES, BusyError, MediaError, UsageError, describe
from vold_py.filesystems import blank, gate
from vold_py.fstab.model import Entry, Table
from vold_py.images.sources import MissingError
from vold_py.kernel import block, programs, syscalls
from vold_py.kernel.mountinfo import read_swaps

_ALREADY = "already in use as swap"


def swap_lines(table: Table) -> list[Entry]:
    swaps = (entry for entry in table.entries if entry.fs_type == "swap")
    return [entry for entry in swaps if not (entry.has("recoveryonly") or entry.has("voldmanaged"))]


def swapon_all(run: Run, table: Table) -> list[Outcome]:
    outcomes = []
    for entry in swap_lines(table):
        warnings = idle_flags(entry)
        try:
            enable = _enable_zram if _zram_name(entry) else _enable_partition
            outcomes.append(Outcome.of(entry, "mounted", enable(run, entry, warnings), warnings))
        except FAILURES as error:
            outcomes.append(Outcome.failure(entry, describe(error), warnings))
    return outcomes


def swapoff(run: Run, entry: Entry) -> bool:
    """False if the line's swap was not on."""
    if not _zram_name(entry):
        with contextlib.suppress(MissingError):
            if device := _active_on(run.sources.find(entry)):
                _swapoff(device)
                return True
        return False
    device = _our_zram(run, entry)
    if device is None:
        return False
    _swapoff(device)
    if device == _named_zram(run, entry):
        device.write("reset", "1")
    else:
        zram.remove(device)
    return True


def _swapoff(device: BlockDevice) -> None:
    with nodes.node_of(device) as node:
        syscalls.swapoff(node)


def _active() -> list[BlockDevice]:
    """/proc/swaps shows each path as it was at swapon, which may be a node that is gone."""
    return [device for path in read_swaps() if (device := nodes.device_named(path))]


def _active_on(span: Span) -> BlockDevice | None:
    return next(filter(span.is_under, _active()), None)


def _swapon(entry: Entry, node: str) -> str:
    priority = entry.number("swapprio")
    syscalls.swapon(node, priority if priority is not None and priority >= 0 else None)
    return f"swap on {node}"


def _mkswap(node: str, *options: str) -> None:
    programs.run(["mkswap", *options, node], timeout=600)


def _enable_partition(run: Run, entry: Entry, warnings: list[str]) -> str:
    warnings += [
        f"{f} has no effect here" for f in ("zramsize", "max_comp_streams") if entry.has(f)
    ]
    span = run.sources.wait_for(entry, run.patience, warnings)
    if _active_on(span):
        return _ALREADY
    with exposed(span, run.loops, read_only=False) as node:
        identity = gate.admit(node, run.loops).identity
        if not (identity and identity.fs_type == "swap"):
            if content := blank.why_not_blank(node):
                raise MediaError(f"it is not swap, and {content}", hint="it was left alone")
            _mkswap(node)
        return _swapon(entry, node)


def _zram_name(entry: Entry) -> str:
    name = os.path.basename(entry.source)
    return name if re.fullmatch(r"zram\d+", name) else ""


def _label(run: Run, entry: Entry) -> str:
    """Marks a zram device as this line's under this root, so that no file need remember it."""
    return f"vold-{zlib.crc32(os.fsencode(f'{run.root.directory}:{_zram_name(entry)}')):08x}"


def _is_ours(run: Run, entry: Entry, device: BlockDevice) -> bool:
    with nodes.node_of(device) as node:
        identity = probe.identify(node) if device.size else None
    return identity is not None and identity.label == _label(run, entry)


def _our_zram(run: Run, entry: Entry) -> BlockDevice | None:
    in_use = (device for device in _active() if device.name.startswith("zram"))
    return next((device for device in in_use if _is_ours(run, entry, device)), None)


def _named_zram(run: Run, entry: Entry) -> BlockDevice | None:
    """With --images, the host's zram0 is not the phone's, unless the folder says that it is."""
    try:
        status = os.stat(run.sources.path_of(entry.source))
    except MissingError:
        return sysfs.by_name(_zram_name(entry)) if run.settings.images is None else None
    device = sysfs.by_dev(status.st_rdev) if stat.S_ISBLK(status.st_mode) else None
    if device is None or not device.name.startswith("zram"):
        raise UsageError(f"{entry.source} is named like a zram device, but is none")
    return device


def _enable_zram(run: Run, entry: Entry, warnings: list[str]) -> str:
    if _our_zram(run, entry):
        return _ALREADY
    size = zram.size_in_bytes(entry.text("zramsize") or entry.number("zramsize") or 0)
    with contextlib.ExitStack() as undo:
        device = _named_zram(run, entry)
        if device is None:
            device = zram.add()
            undo.callback(zram.remove, device)
        in_use = BusyError(f"{device.name} is in use", hint="name a free one; it was left alone")
        if size and _is_ours(run, entry, device):
            device.write("reset", "1")  # Someone ran swapoff. The kernel refuses if it is open.
        if size and device.size:
            raise in_use
        if size:
            if streams := entry.number("max_comp_streams"):
                # Linux has chosen the number by itself since 4.7.
                warnings.append(f"max_comp_streams={streams} has no effect on this kernel")
            device.write("disksize", str(size))
            undo.callback(device.write, "reset", "1")
        elif not device.size:
            raise UsageError(f"{device.name} has no size", hint="give the line a zramsize=")
        with nodes.node_of(device) as node:
            if not size and (block.is_claimed(node) or blank.why_not_blank(node)):
                raise in_use
            gate.require_free(node, run.loops)
            _mkswap(node, "-L", _label(run, entry))
            detail = _swapon(entry, node)
        undo.pop_all()
    return detail

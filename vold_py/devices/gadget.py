"""USB mass storage gadgets, through which this machine shows a disk to another.

The kernel neither claims a device that it exports nor minds that it is mounted, so the units'
`file` attributes are the only record of what is shared, and they outlast any daemon.
"""

import contextlib
import errno
import os
import re
import threading
import time
from typing import NamedTuple

from vold_py.devices import sysfs
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import BusyError, UnsupportedError
from vold_py.kernel import programs, syscalls

CONTROLLERS = "/sys/class/udc"
_CONFIGFS = "/sys/kernel/config"
_GADGETS = f"{_CONFIGFS}/usb_gadget"
_PREFIX = "vold-py."
_FUNCTION = "mass_storage.0"
_ENGLISH = "strings/0x409"
_MOST_UNITS = 8
_RELEASE_SECONDS = 2.0
_lock = threading.Lock()


def _read(path: str) -> str:
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return os.fsdecode(file.read()).rstrip("\n")
    return ""


def _write(path: str, text: str) -> None:
    try:
        with open(path, "wb", buffering=0) as file:
            file.write(os.fsencode(f"{text}\n"))
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None


def _entries(directory: str, prefix: str = "") -> list[str]:
    with contextlib.suppress(OSError):
        names = sorted(name for name in os.listdir(directory) if name.startswith(prefix))
        return [f"{directory}/{name}" for name in names]
    return []


class Unit(NamedTuple):
    """One drive of a gadget: a SCSI logical unit."""

    path: str
    gadget: str
    """Its directory in configfs. Empty for the module g_mass_storage."""

    @property
    def file(self) -> str:
        return _read(f"{self.path}/file").removesuffix(" (deleted)")

    @property
    def our_number(self) -> int:
        """Our nodes are named by number, which holds even if the node or its namespace is gone."""
        ours = re.search(r"(?:^|/vold)/(\d+):(\d+)$", self.file)
        return os.makedev(int(ours[1]), int(ours[2])) if ours else 0

    @property
    def device(self) -> BlockDevice | None:
        with contextlib.suppress(OSError):
            return sysfs.by_dev(self.our_number or os.stat(self.file).st_rdev)
        return None

    @property
    def is_stale(self) -> bool:
        """It holds a card of ours that has been pulled."""
        return bool(self.our_number) and not (self.device and self.device.size)

    @property
    def is_usable(self) -> bool:
        live = not self.gadget or _read(f"{self.gadget}/UDC")
        return bool(live) and not self.file and _read(f"{self.path}/cdrom") != "1"


def controllers() -> list[str]:
    """The directory of each USB device controller."""
    return _entries(CONTROLLERS)


def is_bound(controller: str) -> bool:
    return bool(_read(f"{controller}/function"))


def has_host(controller: str) -> bool:
    """Known only while a gadget is bound: without one, a controller does not answer the cable."""
    return is_bound(controller) and _read(f"{controller}/state") not in ("", "not attached")


def _show_configfs() -> None:
    if os.path.isdir(_CONFIGFS) and not os.path.ismount(_CONFIGFS):
        syscalls.mount("configfs", _CONFIGFS, "configfs")


def units() -> list[Unit]:
    """Those of every gadget, whoever made it."""
    bound = list(filter(is_bound, present := controllers()))
    if not present:
        return []
    if bound:
        _show_configfs()  # A gadget may have been made from another mount namespace.
    found = [
        Unit(path, gadget)
        for gadget in _entries(_GADGETS)
        for function in _entries(f"{gadget}/functions", "mass_storage.")
        for path in _entries(function, "lun.")
    ]
    legacy = (each for controller in bound for each in _entries(f"{controller}/device", "gadget"))
    return found + [Unit(path, "") for each in legacy for path in _entries(each, "lun")]


def exported() -> list[BlockDevice]:
    return [device for unit in units() if (device := unit.device)]


def _overlap(device: BlockDevice, other: BlockDevice) -> bool:
    return device in (other, other.disk) or other == device.disk


def is_exported_by_us(device: BlockDevice) -> bool:
    ours = filter(None, (unit.device for unit in units() if unit.our_number))
    return any(_overlap(device, other) for other in ours)


def refuse_if_exported(device: BlockDevice) -> None:
    for other in exported():
        if _overlap(device, other):
            hint = "`vdc volume unshare VOLUME ums` takes it back"
            raise BusyError(f"{other.name} is shared over USB", hint=hint)


def is_available() -> bool:
    """Whether a host is connected to a drive, or might be once there is one."""
    present = controllers()
    return not all(map(is_bound, present)) or (any(map(has_host, present)) and bool(units()))


def require() -> None:
    if not controllers():
        raise UnsupportedError(
            f"there is no USB gadget: this machine has no USB device controller in {CONTROLLERS}",
            hint="sharing needs a port that can act as a device, and its driver, such as dwc2",
        )


def export(node: str, *, read_only: bool, drives: int) -> None:
    """Put a device into a free drive. If there is none, make a gadget with so many `drives`."""
    require()
    with _lock:
        _show_configfs()
        _sweep()
        unit = next((each for each in units() if each.is_usable), None)
        if unit:
            _load(unit, node, read_only)
            return
        controller = next((each for each in controllers() if not is_bound(each)), None)
        if controller is None:
            users = ", ".join(_read(f"{each}/function") for each in controllers())
            hint = "unshare another card, or give that gadget a further mass_storage unit"
            raise BusyError(f"the USB gadget {users} has no free drive", hint=hint)
        name = os.path.basename(controller)
        gadget = f"{_GADGETS}/{_PREFIX}{name}"
        with contextlib.ExitStack() as undo:
            undo.callback(_dismantle, gadget)
            _load(_build(gadget, drives), node, read_only)
            _write(f"{gadget}/UDC", name)
            undo.pop_all()


def withdraw(devices: list[BlockDevice], *, force: bool) -> None:
    """Empty the drives that hold any of these. The host may have ejected them already."""
    with _lock:
        for unit in units():
            if unit.device in devices:
                _eject(unit, force=force)
        _sweep()


def _load(unit: Unit, node: str, read_only: bool) -> None:
    if read_only or _read(f"{unit.path}/ro") == "1":
        _write(f"{unit.path}/ro", str(int(read_only)))
    _write(f"{unit.path}/file", node)


def _eject(unit: Unit, *, force: bool) -> None:
    if force and os.path.exists(f"{unit.path}/forced_eject"):  # From Linux 6.0.
        _write(f"{unit.path}/forced_eject", "1")
        return
    deadline = time.monotonic() + _RELEASE_SECONDS
    while True:
        try:
            _write(f"{unit.path}/file", "")
            return
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
        if time.monotonic() > deadline:
            hint = "eject it there" if force else "eject it there, or add `force`"
            raise BusyError("the USB host is still using it", hint=hint)
        time.sleep(0.05)


def _sweep() -> None:
    """Let go of pulled cards, and take down each gadget of ours that shows nothing."""
    for unit in units():
        if unit.is_stale:
            _eject(unit, force=True)
    for gadget in _entries(_GADGETS, _PREFIX):
        loaded = any(unit.file for unit in units() if unit.gadget == gadget)
        if not (loaded and _read(f"{gadget}/UDC")):
            _dismantle(gadget)


def _build(gadget: str, drives: int) -> Unit:
    if not os.path.isdir(_GADGETS) and programs.find("modprobe"):
        programs.run(["modprobe", "libcomposite"], timeout=60.0, ok=programs.ANY_STATUS)
    _show_configfs()
    function, configuration = f"{gadget}/functions/{_FUNCTION}", f"{gadget}/configs/c.1"
    try:
        for directory in (gadget, f"{gadget}/{_ENGLISH}", configuration, function):
            os.mkdir(directory)
    except FileNotFoundError:
        raise UnsupportedError(
            "this kernel has no USB gadget for mass storage",
            hint="it needs the modules libcomposite and usb_f_mass_storage",
        ) from None
    for number in range(1, min(drives, _MOST_UNITS)):
        os.mkdir(f"{function}/lun.{number}")
    # The numbers that Linux's own mass storage gadget has, so that hosts know its ways.
    _write(f"{gadget}/idVendor", "0x0525")
    _write(f"{gadget}/idProduct", "0xa4a5")
    _write(f"{gadget}/{_ENGLISH}/manufacturer", "vold-py")
    _write(f"{gadget}/{_ENGLISH}/product", "Shared card")
    os.symlink(function, f"{configuration}/{_FUNCTION}")
    return Unit(f"{function}/lun.0", gadget)


def _dismantle(gadget: str) -> None:
    """Each step is tried, since a killed daemon may have left it at any stage."""
    function, configuration = f"{gadget}/functions/{_FUNCTION}", f"{gadget}/configs/c.1"
    with contextlib.suppress(OSError):
        _write(f"{gadget}/UDC", "")
    with contextlib.suppress(OSError):
        os.unlink(f"{configuration}/{_FUNCTION}")
    further = _entries(function, "lun.")[1:]
    for directory in (*further, function, configuration, f"{gadget}/{_ENGLISH}", gadget):
        with contextlib.suppress(OSError):
            os.rmdir(directory)

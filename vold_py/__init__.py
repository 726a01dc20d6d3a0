"""Android's mount_all and vold for plain Linux.

The names in `__all__` are the public ones; docs/python.md describes them. Each is imported when
it is first used, so that the commands start no slower for it.
"""

__version__ = "0.1.0"
__all__ = [
    "Client",
    "CommandError",
    "Diagnostic",
    "Entry",
    "Event",
    "Firmware",
    "MountEntry",
    "Table",
    "VoldError",
    "Volume",
    "open_firmware",
    "read_fstab",
]

_HOMES = {
    "vold_py.control.api": ("Client", "CommandError", "Event", "Volume"),
    "vold_py.errors": ("VoldError",),
    "vold_py.firmware.api": ("Firmware", "open_firmware"),
    "vold_py.firmware.entries": ("MountEntry",),
    "vold_py.firmware.fstab_api": ("read_fstab",),
    "vold_py.fstab.model": ("Diagnostic", "Entry", "Table"),
}

TYPE_CHECKING = False  # Type checkers take this for typing's own, which takes long to import.
if TYPE_CHECKING:
    from vold_py.control.api import Client, CommandError, Event, Volume
    from vold_py.errors import VoldError
    from vold_py.firmware.api import Firmware, open_firmware
    from vold_py.firmware.entries import MountEntry
    from vold_py.firmware.fstab_api import read_fstab
    from vold_py.fstab.model import Diagnostic, Entry, Table
else:

    def __getattr__(name: str) -> object:
        import importlib

        for module, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(module), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]

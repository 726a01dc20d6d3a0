"""Which tables a phone would read, and the one table that they add up to. No I/O.

Android looks for `fstab.NAME`, NAME being a setting of the bootloader's, in the ramdisk and again
once vendor is mounted. Many bootloaders keep that setting to themselves, and then it is guessed.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from vold_py.boot.plan import has_device
from vold_py.firmware.entries import Line
from vold_py.firmware.first_stage import File
from vold_py.fstab import parser
from vold_py.fstab.model import RAW_TYPES, Entry, Table

FOLDERS = (
    *("/odm/etc", "/vendor/etc", "/system/etc", "/first_stage_ramdisk/system/etc"),
    *("", "/first_stage_ramdisk"),
)
USUAL = "Android's usual places"
BUILT = (
    "system",
    "system_ext",
    "product",
    "vendor",
    "odm",
    "oem",
    "system_dlkm",
    "vendor_dlkm",
    "odm_dlkm",
)
"""The partitions that Android builds, each of which is mounted under its own name."""
OPTIONAL = {
    "userdata": "/data",
    "cache": "/cache",
    "metadata": "/metadata",
    "persist": "/mnt/vendor/persist",
    "prism": "/prism",
    "optics": "/optics",
}

_SETTINGS = ("fstab_suffix", "hardware", "hardware.platform")
_PROPERTIES = (
    "ro.boot.fstab_suffix",
    "ro.boot.hardware",
    "ro.hardware",
    "ro.boot.hardware.platform",
)


class Choice(NamedTuple):
    table: Table
    name: str
    guessed: bool
    others: tuple[str, ...] = ()
    """The names that a guess passed over."""


def hardware_names(properties: Mapping[str, str], settings: Mapping[str, str]) -> list[str]:
    names = [*map(properties.get, _PROPERTIES), *map(settings.get, _SETTINGS)]
    return list(dict.fromkeys(filter(None, names)))


def is_partition(entry: Entry) -> bool:
    """Whether the line mounts a filesystem from the phone's own flash when it boots."""
    other = entry.has("voldmanaged") or entry.has("recoveryonly")
    return has_device(entry) and not other and entry.fs_type not in ("swap", *RAW_TYPES)


def is_system(entry: Entry) -> bool:
    return is_partition(entry) and entry.place in ("/", "/system")


def by_name(files: Mapping[str, File], names: Iterable[str]) -> Choice | None:
    for name in names:
        for folder in FOLDERS:
            if file := files.get(f"{folder}/fstab.{name}"):
                return Choice(parser.parse(file.content, file.origin), name, guessed=False)
    return None


def by_guess(files: Mapping[str, File]) -> Choice | None:
    """Beside a phone's table lie ones for swap, for updates, and for variants of the phone."""
    found: dict[str, Table] = {}
    for folder in FOLDERS:
        for path, file in files.items():
            parent, _, base = path.rpartition("/")
            name = base.removeprefix("fstab").removeprefix(".")
            if parent == folder and base.startswith("fstab") and name != "postinstall":
                table = parser.parse(file.content, file.origin)
                if any(map(is_partition, table.entries)):
                    found.setdefault(name, table)

    def likelihood(name: str) -> tuple[bool, bool, bool, int, int]:
        entries = found[name].entries
        places = {entry.place for entry in entries if is_partition(entry)}
        system = any(map(is_system, entries))
        return system, "/data" in places, name == "default", len(places), -len(name)

    if not found:
        return None
    best = max(sorted(found), key=likelihood)
    return Choice(found[best], best, True, tuple(sorted(set(found) - {best})))


def both_stages(
    first: Choice | None, files: Mapping[str, File], names: Sequence[str]
) -> tuple[Choice | None, Choice | None]:
    """The ramdisk's table and the mounted tree's, now that the tree's `files` are known too."""
    if first and not first.guessed:
        return first, by_name(files, names)
    if named := by_name(files, names):
        return None if any(map(is_system, named.table.entries)) else first, named
    return first, (by_name(files, [first.name]) if first else None) or by_guess(files)


def lines_of(table: Table | None) -> list[Line]:
    return [Line(table.file, entry) for entry in table.entries] if table else []


def merge(device_tree: Table | None, ramdisk: Table | None, later: Table | None) -> list[Line]:
    """Each mount point is taken from the earliest stage that would mount it."""
    in_ramdisk = lines_of(ramdisk)
    early = {_key(line.entry) for line in in_ramdisk if line.entry.has("first_stage_mount")}
    early_lines = [line for line in in_ramdisk if _key(line.entry) in early]
    merged: list[Line] = []
    for stage in (lines_of(device_tree), early_lines, lines_of(later), in_ramdisk):
        taken = {_key(line.entry) for line in merged}
        merged += [line for line in stage if _key(line.entry) not in taken]
    return merged


def _key(entry: Entry) -> tuple[str, ...]:
    if is_partition(entry):
        return ("/system" if is_system(entry) else entry.place,)
    return (entry.source, entry.mount_point, entry.fs_type, entry.fs_options)


def usual_line(name: str, place: str = "") -> Line:
    return Line(USUAL, Entry(0, name, place or f"/{name}", "auto", 0, "", {}))


def completed(lines: Sequence[Line], *, needs_vendor: bool) -> list[Line]:
    """With the lines that a kernel's command line or an unread device tree would have had."""
    places = {line.entry.place for line in lines if is_partition(line.entry)}
    added = []
    if not places & {"/", "/system"}:
        added.append(usual_line("system"))
    inside_vendor = any(place.startswith("/vendor/") for place in places)
    if "/vendor" not in places and (needs_vendor or inside_vendor):
        added.append(usual_line("vendor"))
    return [*added, *lines]

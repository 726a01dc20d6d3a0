"""Deciding what mount_all will do. Pure, so a dry run shows the plan that a real run follows."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from vold_py.boot.results import Outcome, Result
from vold_py.boot.settings import BootSettings
from vold_py.fstab.model import RAW_TYPES, Entry, FlagValue, Table, normal_path
from vold_py.kernel.flags import MS_BIND, MS_RDONLY
from vold_py.kernel.mountinfo import is_within

Phase = Literal["all", "early", "late"]

VERITY_FLAGS = ("verify", "verifyatboot", "avb", "avb_keys", "avb_hashtree_digest")
BLOCK_ENCRYPTION_FLAGS = ("forceencrypt", "forcefdeorfbe", "encryptable")

_ALWAYS = {"wait", "nofail", "latemount", "first_stage_mount", "notrim", "recoveryonly"}
_WITH_A_DEVICE = {
    *("check", "slotselect", "slotselect_other", "logical", "readahead_size_kb"),
    *("keydirectory", "metadata_encryption"),
    *VERITY_FLAGS,
    *BLOCK_ENCRYPTION_FLAGS,
}
_WHEN_WRITABLE = {"formattable", "length", "resize", "quota", "reservedsize"}
_BY_TYPE = {
    "ext2": _WHEN_WRITABLE,
    "ext3": _WHEN_WRITABLE,
    "ext4": _WHEN_WRITABLE | {"metadata_csum"},
    "f2fs": _WHEN_WRITABLE | {"fscompress"},
    "auto": _WHEN_WRITABLE - {"formattable"},
}
_FOR_SWAP = {"wait", "nofail", "notrim", "swapprio", "zramsize", "max_comp_streams"}
_FOR_VOLUMES = {
    *("voldmanaged", "noemulatedsd", "nonremovable", "notrim"),
    *("asfound", "fs_label", "fs_uuid", "encryptable"),
}
_DEVICELESS_TYPES = {
    *("tmpfs", "ramfs", "overlay", "virtiofs", "9p", "proc", "sysfs", "debugfs", "tracefs"),
    *("configfs", "devpts", "cgroup", "cgroup2", "bpf", "pstore", "functionfs", "binder", "ubifs"),
    *("devtmpfs", "selinuxfs", "securityfs", "fusectl", "binfmt_misc", "mqueue", "efivarfs"),
}


class Step(NamedTuple):
    """One mount point, and the lines that are alternatives for it."""

    lines: tuple[Entry, ...]
    parents: tuple[int, ...]
    """The earlier steps that it is mounted inside."""
    after: tuple[int, ...]
    """The earlier steps that must have ended first, parents included."""

    @property
    def place(self) -> str:
        return self.lines[0].place


class Plan(NamedTuple):
    steps: list[Step]
    """In an order in which they could run one by one."""
    decided: list[Outcome]
    """The lines that nothing is done for."""


def has_device(entry: Entry) -> bool:
    return not (entry.flags & MS_BIND or entry.alters_a_mount or entry.fs_type in _DEVICELESS_TYPES)


def is_verified(entry: Entry) -> bool:
    return not entry.fs_mgr_flags.keys().isdisjoint(VERITY_FLAGS)


def must_verify(entry: Entry, properties: Mapping[str, str]) -> bool:
    return is_verified(entry) and properties.get("ro.secure") != "0"


def key_location(entry: Entry) -> str | None:
    """None unless the line allows block encryption."""
    for flag in BLOCK_ENCRYPTION_FLAGS:
        if flag in entry.fs_mgr_flags:
            return entry.text(flag)
    return None


def idle_flags(entry: Entry) -> list[str]:
    """A warning for each flag that does nothing on this line."""
    if entry.has("voldmanaged"):
        used = _FOR_VOLUMES
    elif entry.fs_type == "swap":
        used = _FOR_SWAP
    elif has_device(entry):
        used = _ALWAYS | _WITH_A_DEVICE
        used |= {"fileencryption"} if entry.fs_type in ("ext4", "f2fs") else set()
        used |= set() if entry.read_only else _BY_TYPE.get(entry.fs_type, {"formattable", "length"})
        if not entry.read_only and (entry.text("checkpoint") == "block" or entry.fs_type == "f2fs"):
            used |= {"checkpoint"}
    else:
        used = _ALWAYS | {*VERITY_FLAGS, "overlayfs_remove_missing_lowerdir"}
    idle = [flag for flag in entry.fs_mgr_flags if flag not in used]
    read_only = _WHEN_WRITABLE if entry.read_only else set()
    return [f"{flag} has no effect {'with ro' if flag in read_only else 'here'}" for flag in idle]


_latest: tuple[object, Plan] | None = None


def make_plan(
    table: Table, settings: BootSettings, properties: Mapping[str, str], phase: Phase = "all"
) -> Plan:
    """The latest is kept, which spares a daemon's later children the work. Do not change it."""
    global _latest
    basis, latest = (table, settings, dict(properties), phase), _latest
    if latest is None or latest[0] != basis:
        latest = _latest = basis, _plan(*basis)
    return latest[1]


def _plan(
    table: Table, settings: BootSettings, properties: Mapping[str, str], phase: Phase
) -> Plan:
    decided = [
        Outcome(error.line, "", "", "", "failed", error.message, (), Result.FAIL)
        for error in table.errors
    ]
    groups: dict[tuple[str, int], list[Entry]] = {}
    for entry in table.entries:
        if reason := _reason_to_skip(entry, settings):
            decided.append(Outcome.of(entry, "skipped", reason))
        else:
            stacks = entry.alters_a_mount or entry.flags & MS_BIND
            groups.setdefault((entry.place, entry.line if stacks else 0), []).append(entry)
    wanted = []
    for group in groups.values():
        late = group[0].has("latemount")
        if phase in ("all", "late" if late else "early"):
            wanted.append(_protected_alike(group, properties))
        else:
            reason = "latemount, so it waits for --late" if late else "not latemount"
            decided += [Outcome.of(entry, "skipped", reason) for entry in group]
    return Plan(_in_order(wanted), decided)


def _reason_to_skip(entry: Entry, settings: BootSettings) -> str:
    if entry.has("voldmanaged"):
        return "voldmanaged: the daemon mounts it when a card appears"
    if entry.has("recoveryonly"):
        return "recoveryonly"
    if entry.fs_type == "swap":
        return "swap: swapon_all enables it"
    if entry.fs_type in RAW_TYPES:
        return f"a raw {entry.fs_type} partition"
    if entry.place == "/" and settings.root.is_host:
        return "an entry for / is mounted only on --root"
    return ""


def _protected_alike(group: list[Entry], properties: Mapping[str, str]) -> tuple[Entry, ...]:
    """No alternative gets round the verification or the encryption that another asks for."""

    def shared(names: tuple[str, ...]) -> dict[str, FlagValue]:
        giver = next((entry for entry in group if any(map(entry.has, names))), group[0])
        return {name: giver.fs_mgr_flags[name] for name in names if giver.has(name)}

    lines = []
    for entry in group:
        line = entry
        for names in (VERITY_FLAGS, BLOCK_ENCRYPTION_FLAGS) if group[1:] else ():
            if not any(map(entry.has, names)):
                line = line._replace(fs_mgr_flags={**line.fs_mgr_flags, **shared(names)})
        if must_verify(line, properties):
            line = line._replace(flags=line.flags | MS_RDONLY)
        lines.append(line)
    return tuple(lines)


def _paths_read(entry: Entry) -> Iterator[str]:
    """Paths in the tree that mounting this line reads, and that another line may provide."""
    yield from (entry.source, key_location(entry) or "", entry.text("avb_hashtree_digest"))
    yield from (entry.text("keydirectory"), "/metadata/vold" if entry.has("checkpoint") else "")
    yield from entry.text("avb_keys").split(":")
    for option in entry.options:
        name, _, value = option.partition("=")
        if name in ("lowerdir", "upperdir", "workdir"):
            yield from value.split(":")


def _in_order(groups: list[tuple[Entry, ...]]) -> list[Step]:
    """File order, except that a step comes after those that it lies in or reads from."""
    at: dict[str, list[int]] = {}
    on: dict[str, list[int]] = {}
    for index, lines in enumerate(groups):
        at.setdefault(lines[0].place, []).append(index)
        for source in {line.source for line in lines if has_device(line)}:
            on.setdefault(source, []).append(index)

    def providers(path: str) -> list[int]:
        found: list[int] = []
        place = normal_path(path).rstrip("/")
        while place:
            found += at.get(place, ())
            place = place.rpartition("/")[0]
        return found + at.get("/", [])

    def is_parent(other: int, index: int) -> bool:
        first, place = groups[other][0], groups[index][0].place
        return not first.alters_a_mount and (first.place != place or other < index)

    parents, needs = [], []
    for index, lines in enumerate(groups):
        above = providers(lines[0].place)
        parents.append([other for other in above if is_parent(other, index)])
        paths = {path for line in lines for path in _paths_read(line) if path.startswith("/")}
        read = [other for path in sorted(paths) for other in providers(path)]
        peers = [other for line in lines for other in on.get(line.source, ())] + above
        # Something mounted inside this step cannot come before it, whatever it would provide.
        read = [other for other in read if not is_within(groups[other][0].place, lines[0].place)]
        needs.append({*parents[-1], *read, *(other for other in peers if other < index)})

    position: dict[int, int] = {}
    waiting = list(range(len(groups)))
    while waiting:
        ready = (index for index in waiting if needs[index] <= position.keys())
        # Only lines that read from each other leave none ready.
        housed = (index for index in waiting if set(parents[index]) <= position.keys())
        index = next(itertools.chain(ready, housed))
        waiting.remove(index)
        position[index] = len(position)

    def earlier(index: int, others: list[int] | set[int]) -> tuple[int, ...]:
        return tuple(sorted(position[o] for o in others if position[o] < position[index]))

    return [Step(groups[i], earlier(i, parents[i]), earlier(i, needs[i])) for i in position]

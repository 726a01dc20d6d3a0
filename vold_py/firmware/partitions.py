"""From a stranger's lines to the lines that mount_all is given.

Nothing of a line is passed on but the partition that it means, whether to verify it, and the owners
and modes of a FAT. So no table can wait, check, format, encrypt, or name a device of the host.
"""

import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from vold_py.boot.plan import is_verified
from vold_py.devices import mapper
from vold_py.errors import FAILURES, MediaError, describe
from vold_py.filesystems import options
from vold_py.filesystems.catalog import same_family
from vold_py.filesystems.superblocks import field
from vold_py.firmware import tables
from vold_py.firmware.anchor import HARMLESS
from vold_py.firmware.entries import Line, MountEntry, Verify
from vold_py.fstab.model import Entry, FlagValue
from vold_py.images.download import Download, Partition
from vold_py.kernel import syscalls
from vold_py.kernel.flags import MS_RDONLY

_FAT = ("vfat", "exfat")
_TYPES = ("ext2", "ext3", "ext4", "erofs", "f2fs", "squashfs", *_FAT)
_FAT_OPTIONS = ("uid", "gid", "umask", "dmask", "fmask", "shortname", "utf8", "codepage")
_PLACEHOLDER_SAMPLE = 1 << 16


class Job(NamedTuple):
    line: Line
    partition: Partition
    entry: Entry
    """For mount_all, but with no line number or mount point yet."""
    warnings: list[str]


class Policy(NamedTuple):
    download: Download
    slot: str
    properties: Mapping[str, str]
    verify: Verify
    writable: bool
    has_verity_key: bool = False


class Decided(NamedTuple):
    jobs: list[Job]
    ended: list[MountEntry]
    taken: set[str]
    """The partitions that some line means."""


class _Found(NamedTuple):
    partition: Partition
    name: str
    slot_flag: str = ""


def harmless_entry(source: str, fs_type: str, head: bytes) -> Entry:
    """`head` is the image's first 2 KiB."""
    # An ext journal that is in no inode is on whatever device the superblock or its options name.
    has_journal, journal_inode = field(head, 1024 + 92) & 0x4, field(head, 1024 + 224)
    words = "noload" if fs_type.startswith("ext") and has_journal and not journal_inode else ""
    return Entry(0, source, "", fs_type, MS_RDONLY | HARMLESS, words, {})


def decide(lines: Sequence[Line], policy: Policy) -> Decided:
    """`lines` are those of partitions. Of the alternatives for a mount point, one is chosen."""
    groups: dict[str, list[tuple[Line, _Found | None]]] = {}
    for line in lines:
        found, place = _by_source(line.entry, policy), line.entry.place
        if place == "/" and (found is None or found.name.lower() == "system"):
            place = "/system"  # It is one line or the other, whichever stage each is from.
        groups.setdefault(place, []).append((line, found))
    taken = {found.partition.name for group in groups.values() for _, found in group if found}
    decided = Decided([], [], taken)
    for place, group in groups.items():
        present = [(line, found) for line, found in group if found]
        if not present and (found := _by_place(place, group[0][0].entry, policy, taken)):
            present = [(line, found) for line, _ in group]
            taken.add(found.partition.name)
        if not present:
            decided.ended.extend(_absent(line, policy) for line, _ in group)
            continue
        fitting = (
            pair
            for pair in present
            if _fits(pair[0].entry, _tags(pair[1].partition).get("TYPE", ""))
        )
        chosen, found = present[0] if len(present) == 1 else next(fitting, present[0])
        try:
            job = _job(chosen, found, [line.entry for line, _ in group], policy)
        except FAILURES as error:
            decided.ended.append(chosen.ended("failed", describe(error)))
        else:
            if job is None:
                detail = f"{found.partition.name} is only a placeholder"
                decided.ended.extend(line.ended("absent", detail) for line, _ in group)
                continue
            decided.jobs.append(job)
        detail = f"its alternative on line {chosen.entry.line} was used"
        others = (line for line, _ in group if line is not chosen)
        decided.ended.extend(line.ended("skipped", detail) for line in others)
    return decided


def _name_in(source: str) -> str:
    """MediaTek writes emmc@NAME."""
    return os.path.basename(source.removeprefix("PARTLABEL=").strip('"')).rpartition("@")[2]


def _by_name(name: str, entry: Entry, policy: Policy) -> _Found | None:
    download, slot = policy.download, policy.slot
    if entry.has("slotselect_other"):
        partition = download.find(name, "_b" if slot == "_a" else "_a", slot)
        return _Found(partition, name, "slotselect_other") if partition else None
    partition = download.find(name, slot)
    return _Found(partition, name, "slotselect") if partition else None


def _by_source(entry: Entry, policy: Policy) -> _Found | None:
    tag, _, value = entry.source.partition("=")
    if tag not in ("LABEL", "UUID"):
        return _by_name(_name_in(entry.source), entry, policy)
    for partition in policy.download.partitions.values():
        if _tags(partition).get(tag, "").lower() == value.strip('"').lower():
            return _Found(partition, partition.name)
    return None


def _by_place(place: str, entry: Entry, policy: Policy, taken: set[str]) -> _Found | None:
    """Old tables name a partition by its number, or in a vendor's own word: APP, emmc@android."""
    name = "userdata" if place == "/data" else place.removeprefix("/")
    found = _by_name(name, entry, policy) if name in (*tables.BUILT, "userdata", "cache") else None
    return found if found and found.partition.name not in taken else None


def _absent(line: Line, policy: Policy) -> MountEntry:
    name = _name_in(line.entry.source)
    empty = sorted(policy.download.empty & {name, name + policy.slot})
    return line.ended("absent", f"{empty[0]} is empty" if empty else "it is not in the download")


def _tags(partition: Partition) -> Mapping[str, str]:
    try:
        return partition.identify()
    except FAILURES:
        return {}


def _fits(entry: Entry, held: str) -> bool:
    return bool(held) and (entry.fs_type == "auto" or same_family(entry.fs_type, held))


def _job(line: Line, found: _Found, alternatives: list[Entry], policy: Policy) -> Job | None:
    """None for a placeholder."""
    wanted, partition = line.entry, found.partition
    held = partition.identify().get("TYPE", "")
    if not held and _is_placeholder(wanted, partition):
        return None
    if held == "f2fs" and _is_new_f2fs(wanted, partition) and not syscalls.has_driver(held):
        return None
    if held not in _TYPES:
        raise MediaError(_why_not(partition, wanted, held))
    warnings = []
    if not _fits(wanted, held):
        warnings.append(f"it holds {held}, though the table says {wanted.fs_type}")
    elif wanted.fs_type != "auto":
        held = wanted.fs_type
    entry = harmless_entry(f"/dev/block/by-name/{found.name}", held, partition.data.head(2048))
    flags = _verity_flags(line, partition, alternatives, policy, warnings)
    if held in _FAT:
        kept = [word for word in wanted.options if options.name_of(word) in _FAT_OPTIONS]
        entry = entry._replace(fs_options=",".join(kept) if held == wanted.fs_type else "")
        # overlayfs cannot lie on the kernel's FAT drivers, so their writes go to a throw-away copy.
        if policy.writable and not flags and syscalls.has_driver(held):
            entry = entry._replace(flags=HARMLESS)
    if found.slot_flag:
        flags[found.slot_flag] = True
    return Job(line, partition, entry._replace(fs_mgr_flags=flags), warnings)


def _is_placeholder(entry: Entry, partition: Partition) -> bool:
    """What a flashing tool writes to wipe a partition that the phone will format."""
    return not _is_built(entry) and set(partition.data.head(_PLACEHOLDER_SAMPLE)) in ({0}, {0xFF})


def _is_built(entry: Entry) -> bool:
    return entry.place == "/" or entry.place[1:] in tables.BUILT


def _is_new_f2fs(entry: Entry, partition: Partition) -> bool:
    """Whether both checkpoints count only the inodes of mkfs: the root, and the quota files."""
    raw = partition.data.head(4096)[1024:]
    own = 1 + sum(bool(field(raw, at)) for at in (2745, 2749, 2753))
    packs = ((field(raw, 76) + blocks) << min(field(raw, 16), 16) for blocks in (0, 512))
    return not _is_built(entry) and all(
        field(partition.read(at + 148, 4), 0) <= own for at in packs
    )


def _why_not(partition: Partition, entry: Entry, held: str) -> str:
    what = f"{partition.name} ({partition.origin})"
    if held:
        return f"{what} holds {held}, which `open` does not mount; `extract` writes it out"
    if not any(partition.data.head(_PLACEHOLDER_SAMPLE)):
        return f"{what} holds no filesystem: it starts with zeros"
    if entry.place == "/data":
        return f"{what} holds no filesystem that can be read; it is probably encrypted"
    return f"{what} holds no filesystem that is known here; it may be damaged or encrypted"


def _verity_flags(
    line: Line, partition: Partition, alternatives: list[Entry], policy: Policy, warnings: list[str]
) -> dict[str, FlagValue]:
    asking = next(filter(is_verified, [line.entry, *alternatives]), None)
    if asking is None and not (line.table == tables.USUAL and line.entry.place[1:] in tables.BUILT):
        return {}
    flags: dict[str, FlagValue] = {"avb": (asking and asking.text("avb")) or True}
    if asking and (asking.has("verify") or asking.has("verifyatboot")):
        flags = {"verify": True}
    reason = _why_unverified(flags, partition, policy)
    if reason and asking:
        warnings.append(f"not verified: {reason}")
    if not (reason or asking or policy.verify == "always" or _has_footer(partition)):
        return {}  # With no line to ask for it, only an image's own footer does.
    return {} if reason else flags


def _why_unverified(flags: Mapping[str, FlagValue], partition: Partition, policy: Policy) -> str:
    if policy.verify != "auto":
        return "--verify is never" if policy.verify == "never" else ""
    if policy.properties.get("ro.secure") == "0":
        return "ro.secure is 0"
    if os.geteuid():  # A dry run, which cannot ask the kernel.
        return ""
    if not mapper.is_available():
        return "this kernel has no device-mapper"
    if "verify" in flags:
        return "" if policy.has_verity_key else "the download has no verity_key"
    lists = (policy.download.find(str(name), policy.slot) for name in ("vbmeta", flags["avb"]))
    if any(each and each.data.head(4) == b"AVB0" for each in lists):
        return ""
    return (
        "" if _has_footer(partition) else "the download has no vbmeta, and the image no AVB footer"
    )


def _has_footer(partition: Partition) -> bool:
    return partition.read(max(partition.size - 64, 0), 4) == b"AVBf"

"""Mistakes that parse: other formats, shifted columns, templates, and lines that clash."""

import re
from collections.abc import Iterator

from vold_py.errors import UsageError
from vold_py.fstab.model import PLACEHOLDER, RAW_TYPES, Entry
from vold_py.fstab.words import FS_MGR_FLAGS, MOUNT_FLAGS, did_you_mean

LAYOUT = "SOURCE MOUNT_POINT TYPE MOUNT_FLAGS FS_MGR_FLAGS"
TEMPLATE = re.compile(r"\$\{[^}]*\}?|\$\([^)]*\)?|@[A-Za-z_]\w*@|\{\{[^}]*\}*")

_TYPES = {
    *("auto", "swap", "none", "ext2", "ext3", "ext4", "f2fs", "erofs", "squashfs", "vfat", "exfat"),
    *("ntfs", "ntfs3", "ubifs", "yaffs2", "rawfs", "jffs2", "tmpfs", "ramfs", "overlay", "btrfs"),
    *(
        "xfs",
        "virtiofs",
        "iso9660",
        "udf",
        "hfsplus",
        "sdfat",
        "texfat",
        "debugfs",
        "sysfs",
        "proc",
        *RAW_TYPES,
    ),
}
_NEAR_MOUNT_FLAGS = {"relatime", "strictatime", "dirsync", "async", "exec", "suid", "dev", "atime"}
_NEAR_MOUNT_FLAGS |= {"nolazytime", "diratime", "norelatime"}


_ANDROID_SOURCE = re.compile(r"/dev/block/(?!\d+:\d+$)|/devices/|/?(emmc|mtd|ubi)@")
_LINUX_SOURCE = r"[A-Z]+=|/dev/(disk/|mapper/|[shv]d[a-z]|xvd|nvme|md\d|mmcblk|root$)"


def has_android_source(words: list[str]) -> bool:
    return bool(_ANDROID_SOURCE.match(words[0])) or "".join(words[2:3]) in RAW_TYPES


def _ends_in_numbers(words: list[str]) -> bool:
    return len(words) in (5, 6) and all(word.isdigit() for word in words[4:])


def require_android_layout(words: list[str], *, android_table: bool) -> None:
    """Raise UsageError, naming the format if the line is of another one.

    `android_table` is whether any line has a source that only Android would have.
    """
    hint = f"an Android fstab line is {LAYOUT}"
    if len(words) >= 3 and words[0].startswith("/") and words[1] in _TYPES - {"none", "swap"}:
        twrp = any(word.startswith("flags=") for word in words)
        if twrp or len(words) < 5 or words[2].startswith("/"):
            kind = "TWRP" if twrp else "recovery-v1"
            raise UsageError(f"this is a {kind} fstab line (mount point, type, device)", hint=hint)
    if _ends_in_numbers(words) and (not android_table or re.match(_LINUX_SOURCE, words[0])):
        raise UsageError("this is a Linux /etc/fstab line (dump and pass numbers)", hint=hint)
    if len(words) == 4:
        raise UsageError(
            "expected 5 fields, found 4, as in a Linux /etc/fstab",
            hint=f"{hint}; write `defaults` for no flags",
        )
    if len(words) < 5:
        raise UsageError(f"expected 5 fields, found {len(words)}", hint=hint)


def fields(words: list[str]) -> Iterator[str]:
    for template in dict.fromkeys(TEMPLATE.findall(" ".join(words))):
        yield f"unexpanded template {template}; use the file that the build generates from this one"
    if _ends_in_numbers(words):
        yield "Linux's dump and pass numbers are ignored, as Android ignores them; write `defaults`"
    if extra := [word for word in words[5:] if not word.isdigit()]:
        yield (
            f"shifted columns? {' '.join(extra)!r} after the fifth field is ignored; "
            "flags are joined by commas, without spaces"
        )
    if words[2] not in _TYPES and (advice := did_you_mean(words[2], sorted(_TYPES))):
        yield f"unknown filesystem type {words[2]!r}{advice}"


def entry(line: Entry) -> Iterator[str]:
    """Raises UsageError if the line has nowhere to be mounted."""
    for option in line.options:
        name = option.partition("=")[0]
        if name in FS_MGR_FLAGS - {"quota", "check", "checkpoint", "device", "resize"} or (
            option == "check"
        ):
            yield f"shifted columns? {option!r} is an fs_mgr flag, and belongs in the fifth field"
        elif option not in _NEAR_MOUNT_FLAGS and (advice := _misspelt_mount_flag(option)):
            yield f"{option!r} is not a mount flag, so it goes to the filesystem{advice}"
    if line.label and not line.source.startswith(("/devices", "*", "/*")):
        yield f"{line.source!r} matches no disk: a volume's source is a path under /devices"
    if line.label:
        yield from _volume(line)
    unplaced = line.fs_type in ("swap", *RAW_TYPES) or TEMPLATE.match(line.mount_point)
    automatic = line.has("voldmanaged") and line.mount_point in ("auto", "none")
    if not (line.mount_point.startswith("/") or unplaced or automatic):
        hint = "are the columns shifted?"
        if line.mount_point == "auto":
            hint = "`auto` needs a voldmanaged=LABEL:auto flag"
        raise UsageError(f"mount point {line.mount_point!r} is not an absolute path", hint=hint)
    if line.label and line.place == "/":
        raise UsageError("a removable volume cannot be mounted on /", hint="write `auto`")


def _volume(line: Entry) -> Iterator[str]:
    for word in re.findall(r"(?<![${])\{\w*\}", PLACEHOLDER.sub("", line.mount_point)):
        yield f"{word} in the mount point stays as it is; only {{label}} and {{uuid}} are filled"
    for flag in ("fs_label", "fs_uuid"):
        if line.text(flag).startswith(('"', "'")):
            yield f"the quotes are taken as part of {flag}; write ? for a space or a comma"


def _misspelt_mount_flag(option: str) -> str:
    """Filesystems have options of their own, so only a near miss is worth a word."""
    similar = [
        flag
        for flag in MOUNT_FLAGS
        if len(flag) > 4 and abs(len(flag) - len(option)) <= 1 and len(set(flag) ^ set(option)) < 3
    ]
    return did_you_mean(option, similar) if similar else ""


def _shadowing(earlier: list[Entry], line: Entry) -> Entry | None:
    greedy = (each for each in earlier if each.label and (each.partnum or 0) <= 0)
    return next((each for each in greedy if not each.is_choosy and each.matches(line.source)), None)


def table(entries: list[Entry]) -> Iterator[tuple[int, str]]:
    last_at: dict[str, int] = {}
    volume_at: dict[str, Entry] = {}
    for index, line in enumerate(entries):
        if line.label and line.is_choosy and (first := _shadowing(entries[:index], line)):
            yield line.line, f"line {first.line} takes all of these disks first; move this above it"
        if line.label and line.mount_point.startswith("/") and not line.is_template:
            other = volume_at.setdefault(line.place, line)
            if other.label != line.label:
                yield line.line, f"the volume of line {other.line} has the same mount point"
        if line.has("voldmanaged") or line.has("recoveryonly") or line.alters_a_mount:
            continue
        if line.fs_type not in ("swap", *RAW_TYPES):
            before = last_at.get(line.place, index)
            last_at[line.place] = index
            if any(each.place != line.place for each in entries[before:index]):
                yield (
                    line.line,
                    f"split alternatives: line {entries[before].line} also mounts {line.place}, "
                    "and Android would mount both; make them consecutive",
                )

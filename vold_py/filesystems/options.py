"""Mount options: the ones that are Android's alone, and the ones that a card gets."""

import time
from typing import NamedTuple

from vold_py.filesystems import panics
from vold_py.filesystems.catalog import FILESYSTEMS, Filesystem
from vold_py.fstab.model import Entry
from vold_py.kernel import flags as ms

ANDROID_ONLY = frozenset(
    {
        *("context", "fscontext", "defcontext", "rootcontext", "seclabel"),
        *("inlinecrypt", "nomblk_io_submit", "mblk_io_submit", "journal_async_commit"),
        *("atgc", "gc_merge", "checkpoint_merge", "age_extent_cache", "compress_cache"),
        *("compress_extension", "compress_mode", "memory", "lookup_mode", "override_creds"),
    }
)
"""Options that need Android's kernel, SELinux or a newer driver, and are safe to do without."""

_TO_SET = {"dirsync": ms.MS_DIRSYNC, "relatime": ms.MS_RELATIME}
_TO_CLEAR = {"exec": ms.MS_NOEXEC, "async": ms.MS_SYNCHRONOUS, "nodirsync": ms.MS_DIRSYNC}
_TYPE_SPECIFIC = frozenset(name for each in FILESYSTEMS.values() for name in each.option_names)


class Options(NamedTuple):
    flags: int
    words: tuple[str, ...]
    warnings: tuple[str, ...] = ()


def name_of(option: str) -> str:
    return option.partition("=")[0]


def for_line(entry: Entry, flags: int = 0) -> Options:
    """A line's fourth field, with the words that Linux has as flags and Android lacks."""
    flags |= entry.flags
    words = []
    for option in entry.options:
        if option in _TO_SET or option in _TO_CLEAR:
            flags = (flags | _TO_SET.get(option, 0)) & ~_TO_CLEAR.get(option, 0)
        else:
            words.append(option)
    # The gate would see to this too, but a dry run does not get that far.
    return Options(flags, *panics.defused(entry.fs_type, words))


def for_card(filesystem: Filesystem, entry: Entry) -> Options:
    """Android's options for removable media, overridden by those of the line that fit the type."""
    flags = ms.MS_NODEV | ms.MS_NOSUID | ms.MS_NOEXEC | ms.MS_DIRSYNC
    line = for_line(entry._replace(fs_type=filesystem.name), flags)
    warnings = list(line.warnings)
    chosen = {name_of(option): option for option in filesystem.card_options}
    if "time_offset" in filesystem.option_names:
        chosen["time_offset"] = f"time_offset={time.localtime().tm_gmtoff // 60}"
    for option in sorted(line.words, key=lambda word: name_of(word) != "umask"):
        name, _, value = option.partition("=")
        if name in ("dev", "suid"):
            warnings.append(f"{name} is not applied: cards are always nodev and nosuid")
        elif name == "umask" and not filesystem.has_owners:
            chosen |= {"fmask": f"fmask={value}", "dmask": f"dmask={value}"}
        elif name in filesystem.option_names or name not in _TYPE_SPECIFIC:
            chosen[name] = option
    if "tz" in chosen:
        chosen.pop("time_offset", None)
    not_for_cards = ms.MS_BIND | ms.MS_REMOUNT | ms.MS_REC | ms.MS_PROPAGATION
    return Options(line.flags & ~not_for_cards, tuple(chosen.values()), tuple(warnings))

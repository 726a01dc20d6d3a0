"""Mount options that let a damaged filesystem halt the host. None is ever in force."""

from collections.abc import Sequence

from vold_py.filesystems.superblocks import field
from vold_py.kernel import block

MILD = "errors=remount-ro"
_ON_ERROR = ("errors", "fatal_errors", "onerror", "assert")
"""What most drivers call it, then btrfs, UFS and UBIFS."""
_WARN = "warn_on_error"
"""ext4's. A host with panic_on_warn halts at a warning too."""


def _halts(word: str) -> bool:
    name, _, value = word.lower().partition("=")
    return word == _WARN or (name.strip(" \t\"'") in _ON_ERROR and "panic" in value)


def defused(fs_type: str, words: Sequence[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The options without those that halt, and a warning for each of them."""
    kept, warnings = [], []
    for word in (each for given in words for each in given.split(",")):
        if not _halts(word):
            kept.append(word)
            continue
        warnings.append(f"{word} is not applied, since it would halt this host")
        # f2fs lacks errors= before Linux 6.5, and the others default to something milder.
        if fs_type.startswith("ext") and word != _WARN:
            kept.append(MILD)
    return tuple(kept), tuple(warnings)


def overrides(device: str, words: Sequence[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The options to add, and warnings, for an ext superblock that has its own.

    It has a field for the behaviour on errors, and a text of options. Ours are read after both.
    """
    raw = block.read_at(device, 1024, 1024)
    text = raw[512:576].lower()
    given = {word.partition("=")[0] for word in words}
    added, warnings = [], []
    if "errors" not in given:
        if field(raw, 60, 2) == 3 or b"panic" in text:
            warnings.append(
                "its superblock's errors=panic is not applied, since it would halt this host"
            )
        if warnings or "sb" in given:  # That names another superblock, which may say anything.
            added.append(MILD)
    if _WARN.encode() in text:
        added.append(f"no{_WARN}")
    return tuple(added), tuple(warnings)

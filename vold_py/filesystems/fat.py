"""What fsck.vfat gets wrong, and the dirty flags that it would take a full pass to report.

dosfstools 4.2 calls a non-ASCII label invalid and erases it, even on a clean card, and gives
status 1 for that, for real damage and for giving up alike.
"""

import re

from vold_py.filesystems.superblocks import field
from vold_py.kernel.block import read_at

_LABEL = r"'.{0,44}?'"
_HARMLESS = "(?ms)" + "|".join(
    [
        r"^fsck\.fat [^\n]*",
        rf"^(?:Volume label|Label in boot sector is|There is no label[^'\n]*) {_LABEL}"
        rf"(?: stored in root directory and label {_LABEL})?[^\n]*\n  Auto-[^\n]*",
        r"^There are differences between boot sector.*?Not automatically fixing this\.",
        r"^\S[^\n]*\n(?:  [^\n]*\n)*?  Not auto-correcting this\.",
        r"^Free cluster summary uninitialized[^\n]*",
        r"^Dirty bit is set[^\n]*\n Automatically[^\n]*",  # That is for `is_clean` to tell.
        r"^Leaving filesystem unchanged\.",
    ]
)
_PROPOSAL = r" +(Auto|Renamed to|Truncating|Creating|Using first|Moving entry)"
"""What it would do, which it says as if it were doing it."""


def complaints(output: str) -> str:
    """What a failed `fsck.vfat -n` said, less the remarks that call for no repair."""
    rest, finished = re.subn(r"[^\n]*: \d+ files, \d+/\d+ clusters\s*\Z", "", output)
    lines = [line for line in re.sub(_HARMLESS, "", rest).splitlines() if line.strip()]
    findings = [line for line in lines if not re.match(_PROPOSAL, line)] or lines
    return "\n".join(findings[:4]) or ("" if finished else "the check did not finish")


class Layout:
    """Where things are, in bytes, by the boot sector."""

    def __init__(self, boot: bytes) -> None:
        self.sector = field(boot, 11, 2)
        self.cluster = field(boot, 13, 1) * self.sector
        self.reserved = field(boot, 14, 2) * self.sector
        self.table_size = (field(boot, 22, 2) or field(boot, 36)) * self.sector
        self.tables = [self.reserved + n * self.table_size for n in range(field(boot, 16, 1))]
        self.fixed_root = self.reserved + len(self.tables) * self.table_size
        self.heap = self.fixed_root + field(boot, 17, 2) * 32
        self.size = (field(boot, 19, 2) or field(boot, 32)) * self.sector
        self.clusters = (self.size - self.heap) // max(self.cluster, 1)
        self.bits = 32 if not field(boot, 22, 2) else 12 if self.clusters < 4085 else 16
        self.dirty_mark = 65 if self.bits == 32 else 37


def is_clean(device: str) -> bool:
    """Linux marks a mounted volume in the boot sector, Windows in the second table entry."""
    boot = read_at(device, 0, 512)
    layout = Layout(boot)
    if field(boot, layout.dirty_mark, 1) & 1:
        return False
    entries = read_at(device, layout.reserved, 8)
    if layout.bits == 32:
        return bool(field(entries, 4) & 0x08000000)
    return layout.bits == 12 or bool(field(entries, 2, 2) & 0x8000)

"""What fsck.vfat gets wrong, and the dirty flags that it would take a full pass to report.

dosfstools 4.2 calls a non-ASCII label invalid and erases it, even on a clean card, and gives
status 1 for that, for real damage and for giving up alike.
"""

import contextlib
import re
from collections.abc import Iterator

from vold_py.filesystems.superblocks import field
from vold_py.kernel.block import read_at, write_at

_LABEL = r"'.{0,44}?'"
_HARMLESS = "(?ms)" + "|".join(
    [
        r"^fsck\.fat [^\n]*",
        rf"^(?:Volume label|Label in boot sector is|There is no label[^'\n]*) {_LABEL}"
        rf"(?: stored in root directory and label {_LABEL})?[^\n]*\n  Auto-[^\n]*",
        r"^There are differences between boot sector.*?Not automatically fixing this\.",
        r"^Free cluster summary uninitialized[^\n]*",
        r"^Leaving filesystem unchanged\.",
    ]
)
_MOST_ROOT_CLUSTERS = 4096


def complaints(output: str) -> str:
    """What a failed `fsck.vfat -n` said, less the remarks that call for no repair."""
    rest, finished = re.subn(r"[^\n]*: \d+ files, \d+/\d+ clusters\s*\Z", "", output)
    return re.sub(_HARMLESS, "", rest).strip() or ("" if finished else "the check did not finish")


class _Layout:
    def __init__(self, device: str) -> None:
        self.device = device
        self.boot = boot = read_at(device, 0, 512)
        self.sector = field(boot, 11, 2)
        self.is_32 = not field(boot, 22, 2)
        self.table = field(boot, 14, 2) * self.sector
        tables = field(boot, 16, 1) * (field(boot, 22, 2) or field(boot, 36)) * self.sector
        self.after_tables = self.table + tables
        self.cluster = field(boot, 13, 1) * self.sector
        self.fixed_root = field(boot, 17, 2) * 32
        data = (field(boot, 19, 2) or field(boot, 32)) * self.sector - self.after_tables
        self.is_12 = not self.is_32 and (data - self.fixed_root) // max(self.cluster, 1) < 4085

    def root_directory(self) -> Iterator[tuple[int, int]]:
        if not self.is_32:
            yield self.after_tables, self.fixed_root
            return
        number = field(self.boot, 44)
        for _ in range(_MOST_ROOT_CLUSTERS):
            if not 2 <= number < 0x0FFFFFF7:
                return
            yield self.after_tables + (number - 2) * self.cluster, self.cluster
            number = field(read_at(self.device, self.table + 4 * number, 4), 0) & 0x0FFFFFFF

    def root_label(self) -> int | None:
        for start, length in self.root_directory():
            entries = read_at(self.device, start, length)
            for at in range(0, len(entries) - 31, 32):
                if entries[at] == 0:
                    return None
                if entries[at] != 0xE5 and entries[at + 11] & 0x0F == 0x08:
                    return start + at
        return None

    def boot_labels(self) -> list[int]:
        at = 71 if self.is_32 else 43
        if field(self.boot, at - 5, 1) != 0x29:
            return []
        backup = field(self.boot, 50, 2) * self.sector if self.is_32 else 0
        return [at, backup + at] if 0 < backup < self.table else [at]


def is_clean(device: str) -> bool:
    """Linux marks a mounted volume in the boot sector, Windows in the second table entry."""
    layout = _Layout(device)
    if field(layout.boot, 65 if layout.is_32 else 37, 1) & 1:
        return False
    entries = read_at(device, layout.table, 8)
    if layout.is_32:
        return bool(field(entries, 4) & 0x08000000)
    return layout.is_12 or bool(field(entries, 2, 2) & 0x8000)


@contextlib.contextmanager
def label_shielded(device: str) -> Iterator[None]:
    """Show a repair a label that it accepts, and put the real one back afterwards."""
    layout = _Layout(device)
    root = layout.root_label()
    places = layout.boot_labels() + ([] if root is None else [root])
    real = read_at(device, places[0] if root is None else root, 11) if places else b""
    plain = re.sub(rb"^ |[^A-Z0-9 _-]", b"_", real)
    if root is not None and plain != real:
        write_at(device, root, plain)
    try:
        yield
    finally:
        if root is not None and read_at(device, root, 11) != plain:
            places.remove(root)  # The repair found the entry itself broken.
        for place in places:
            if read_at(device, place, 11) != real:
                write_at(device, place, real)

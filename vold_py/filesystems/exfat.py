"""Where things are on an exFAT volume, and the one fault that `fsck.exfat -n` does not report."""

import functools
from collections.abc import Callable

from vold_py.filesystems.superblocks import field
from vold_py.kernel.block import read_at

BITMAP, UPCASE = 0x81, 0x82
_MOST_CLUSTERS = 4096


class Layout:
    """Offsets and sizes in bytes."""

    def __init__(self, boot: bytes) -> None:
        self.sector = 1 << min(field(boot, 108, 1), 12)
        self.cluster = self.sector << min(field(boot, 109, 1), 16)
        self.table = field(boot, 80) * self.sector
        self.heap = field(boot, 88) * self.sector
        self.clusters = field(boot, 92)
        self.root = field(boot, 96)

    def offset(self, cluster: int) -> int:
        return self.heap + (cluster - 2) * self.cluster


def overlooked(device: str) -> str:
    """Whether the bitmap offers the root folder, the bitmap or the upcase table for new files."""
    read: Callable[[int, int], bytes] = functools.partial(read_at, device)
    layout = Layout(read(0, 512))
    needed: set[int] = set()
    cluster = layout.root
    while 2 <= cluster < layout.clusters + 2 and cluster not in needed:
        if len(needed) == _MOST_CLUSTERS:
            break
        needed.add(cluster)
        cluster = field(read(layout.table + 4 * cluster, 4), 0)
    entries = read(layout.offset(layout.root), min(layout.cluster, 4096)) if needed else b""
    bitmap = 0
    for at in range(0, len(entries), 32):
        if not entries[at]:
            break
        if entries[at] in (BITMAP, UPCASE) and (first := field(entries, at + 20)) >= 2:
            count = min(-(-field(entries, at + 24, 8) // layout.cluster), _MOST_CLUSTERS)
            needed.update(range(first, first + count))
            if entries[at] == BITMAP and not bitmap:
                bitmap = layout.offset(first)
    for index in {(cluster - 2) // 8 for cluster in needed} if bitmap else ():
        marks = field(read(bitmap + index, 1), 0, 1)
        if any(not marks >> bit & 1 and 8 * index + bit + 2 in needed for bit in range(8)):
            return "the clusters of its root folder or its tables are marked free"
    return ""

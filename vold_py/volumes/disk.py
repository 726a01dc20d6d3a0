"""One card in one slot: whether it is still there, its partitions, and who else is using it."""

import contextlib
import errno
import os
import threading
from collections.abc import Collection
from typing import NamedTuple

from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import BusyError, MediaError, VoldError
from vold_py.fstab.model import AUTO
from vold_py.kernel import blkid, block
from vold_py.kernel.blkid import TableEntry
from vold_py.volumes.site import Site

_NOT_DATA = {
    *("0xef", "c12a7328-f81f-11d2-ba4b-00a0c93ec93b"),  # EFI system
    *("0x27", "de94bba4-06d1-4d40-a16a-bfd50179d6ac"),  # Windows recovery
    *("0x82", "0657fd6d-a4ab-43c4-84e5-0933c84b4f4f"),  # Linux swap
    "e3c9e316-0b5c-4db8-817d-f92df00215ae",  # Microsoft reserved
    "21686148-6449-6e6f-744e-656564454649",  # BIOS boot
}
_JUMPS = (b"\xeb", b"\xe9")
"""The first byte of a FAT, exFAT or NTFS boot sector."""


class Layout(NamedTuple):
    partitions: dict[int, BlockDevice]
    """By number. Empty for a card without a table."""
    data: list[int]
    """The partitions that may hold a user's files."""


class Disk:
    """Methods that open the device block, and belong in a thread."""

    def __init__(self, device: BlockDevice, site: Site) -> None:
        self.device = device
        self.dev = device.dev
        self.diskseq = device.read("diskseq")
        self.inherited = os.path.lexists(site.node_path(self.dev))
        """An earlier daemon had it, and may have left programs at work on it."""
        self._site = site
        self._taken: dict[str, Collection[BlockDevice]] = {}
        self._lock = threading.Lock()

    def is_present(self) -> bool:
        """Whether the slot holds this very card. The kernel counts every change in diskseq."""
        device = self.device
        return bool(device.size) and (device.dev, device.read("diskseq")) == (
            self.dev,
            self.diskseq,
        )

    def require_present(self) -> None:
        if not self.is_present():
            raise VoldError("the card was removed", errno=errno.ENODEV)

    def node(self, device: BlockDevice) -> str:
        dev = device.dev
        self.require_present()
        if not dev:
            raise VoldError(f"{device.name} has gone", errno=errno.ENXIO)
        return self._site.node(dev, self, self.diskseq)

    def survey(self) -> Layout:
        """Read the partition table, and bring the kernel's idea of it up to date."""
        node = self.node(self.device)
        with self._lock, block.opened(node):
            rows, whole = self._read_table(node)
            if rows or whole:
                self._tell_kernel(node, rows)
            found = {each.partition_number: each for each in self.device.partitions()}
        if whole:
            return Layout({}, [])
        if rows:
            found = {n: each for n, each in found.items() if n in rows and _agree(each, rows[n])}
        for partition in found.values():
            self.node(partition)
        data = [
            number for number in found if number not in rows or rows[number].type not in _NOT_DATA
        ]
        # A stick with nothing but an EFI partition is a stick with files on it.
        return Layout(found, data or list(found))

    def _read_table(self, node: str) -> tuple[dict[int, TableEntry], bool]:
        """The table's rows, or else whether a filesystem takes the whole disk.

        A boot sector can pass for a table, as exFAT's does, and a table can be written into an
        old boot sector. Where both are seen, the table counts only if it leads to a filesystem.
        """
        size = self.device.size
        rows = {
            row.number: row
            for row in blkid.partition_table(node)
            if 0 < row.start < size and row.size and not row.extended
        }
        if rows and block.read_at(node, 0, 1) not in _JUMPS:
            return rows, False
        whole = blkid.identify(node) != {}

        def holds_something(row: TableEntry) -> bool:
            return blkid.identify(node, row.start, min(row.size, size - row.start)) != {}

        if whole and not any(map(holds_something, rows.values())):
            return {}, True
        return rows, False

    def _tell_kernel(self, node: str, rows: dict[int, TableEntry]) -> None:
        """Some kernels parse no tables, and keep the last card's partitions on a loop device."""

        def is_stale(partition: BlockDevice) -> bool:
            row = rows.get(partition.partition_number)
            is_extended = partition.size <= 4096
            spans_disk = not rows and partition.read("start") == "0"
            return not (is_extended or spans_disk or (row and _agree(partition, row)))

        stale = list(filter(is_stale, self.device.partitions()))
        # The layout of a disk that is in use may come from elsewhere, such as the command line.
        for partition in stale if stale and not block.is_claimed(node) else ():
            with contextlib.suppress(OSError):
                block.forget_partition(node, partition.partition_number)
        known = {each.partition_number for each in self.device.partitions()}
        for row in rows.values():
            if row.number not in known:
                size = min(row.size, self.device.size - row.start)
                try:
                    block.add_partition(node, row.number, row.start, size)
                except OSError as error:
                    if error.errno not in (
                        errno.EBUSY,
                        errno.EINVAL,
                    ):  # Just added, or overlapping.
                        raise
        if rows and not self.device.partitions():
            raise MediaError(f"the kernel takes none of the partitions of {self.device.name}")

    def candidates(self, layout: Layout, partition: int) -> list[BlockDevice]:
        if partition == AUTO:
            return [layout.partitions[number] for number in layout.data] or [self.device]
        if partition == 0:
            return [self.device]
        if partition not in layout.partitions:
            raise MediaError(
                f"{self.device.name} has no partition {partition}", errno=errno.ENODATA
            )
        return [layout.partitions[partition]]

    def take(
        self,
        label: str,
        wanted: Collection[BlockDevice],
        guarded: Collection[BlockDevice],
        named_at_boot: Collection[int],
    ) -> None:
        """Reserve `wanted` for a volume, if nobody but our other volumes has any of `guarded`."""
        with self._lock:
            others = [devices for owner, devices in self._taken.copy().items() if owner != label]
            for device in dict.fromkeys((*guarded, *wanted)):
                if device not in wanted and any(device in devices for devices in others):
                    continue
                hint = "it was not touched; narrow the line's pattern, or name a free partition"
                if {device.dev, self.dev} & set(named_at_boot):
                    raise BusyError(f"{device.name} belongs to a line of the boot table", hint=hint)
                if block.is_claimed(self.node(device)):
                    raise BusyError(f"{device.name} is in use elsewhere", hint=hint)
            self._taken[label] = wanted

    def note_adopted(self, label: str, device: BlockDevice) -> None:
        self._taken[label] = [device]

    def give_back(self, label: str) -> None:
        self._taken.pop(label, None)

    def is_claimed(self, node: str) -> bool:
        with self._lock:
            return block.is_claimed(node)


def _agree(partition: BlockDevice, row: TableEntry) -> bool:
    start, size = int(partition.read("start") or 0) * 512, partition.size
    return start == row.start and size == min(row.size, partition.disk.size - start)

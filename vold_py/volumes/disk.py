"""One card in one slot: whether it is still there, its partitions, and who else is using it."""

import contextlib
import errno
import os
import threading
from collections.abc import Collection

from vold_py.devices import probe
from vold_py.devices.probe import Identity
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import FAILURES, BusyError, MediaError, VoldError
from vold_py.filesystems import gate
from vold_py.fstab.model import AUTO
from vold_py.kernel import block
from vold_py.kernel.blkid import TableEntry
from vold_py.volumes import readers, sharing
from vold_py.volumes.layout import Layout, arrange, read_table
from vold_py.volumes.site import Site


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
        readers.require_disc(self.device, node)
        with self._lock, block.opened(node):
            table = read_table(node, self.device.size)
            rows = table.rows
            if rows or table.whole:
                self._tell_kernel(node, rows)
            found = {each.partition_number: each for each in self.device.partitions()}
            if rows and not (found or table.iso_size):
                raise MediaError(f"the kernel takes none of the partitions of {self.device.name}")
            if rows:
                found = {
                    n: each for n, each in found.items() if n in rows and _agree(each, rows[n])
                }
            layout = arrange(node, table, found)
        for partition in layout.partitions.values():
            self.node(partition)
        return layout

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
                    # These say that it has just been added, or overlaps another.
                    if error.errno not in (errno.EBUSY, errno.EINVAL):
                        raise

    def identity(self, device: BlockDevice) -> Identity | None:
        """None also if it cannot be told: a mount looks again, and reports the reason."""
        with contextlib.suppress(*FAILURES):
            node = self.node(device)
            readers.require_disc(self.device, node)
            return probe.identify(node)
        return None

    def part(self, layout: Layout, number: int) -> BlockDevice:
        if number == 0:
            return self.device
        if number not in layout.partitions:
            raise MediaError(f"{self.device.name} has no partition {number}", errno=errno.ENODATA)
        return layout.partitions[number]

    def candidates(
        self, layout: Layout, partition: int, excluded: Collection[int] = ()
    ) -> list[BlockDevice]:
        numbers = (
            [n for n in layout.data if n not in excluded] if partition == AUTO else [partition]
        )
        if not numbers:
            raise VoldError(
                f"no partition of {self.device.name} is meant to be mounted automatically",
                hint="a line with voldmanaged=LABEL:NUMBER mounts one even so",
                errno=errno.EPERM,
            )
        return [self.part(layout, number) for number in numbers]

    def require_unused(
        self, devices: Collection[BlockDevice], named_at_boot: Collection[int]
    ) -> None:
        with self._lock:
            for device in devices:
                self._require_unused(device, named_at_boot)

    def _require_unused(self, device: BlockDevice, named_at_boot: Collection[int]) -> None:
        hint = "it was not touched; narrow the line's pattern, or name a free partition"
        if {device.dev, self.dev} & set(named_at_boot):
            raise BusyError(f"{device.name} belongs to a line of the boot table", hint=hint)
        try:
            gate.require_free(self.node(device))
        except BusyError:
            raise BusyError(f"{device.name} is in use elsewhere", hint=hint) from None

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
                if device in wanted or not any(device in devices for devices in others):
                    sharing.refuse_if_shared(device)
                    self._require_unused(device, named_at_boot)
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

"""Block devices as sysfs shows them now. Nothing is cached: a device may go at any moment."""

import os
from typing import NamedTuple

from vold_py.kernel.attributes import list_at_once, read_at_once

_IN_MEMORY = {"dev", "diskseq", "loop/backing_file", "partition", "ro", "size", "start"}
"""Reading these takes no lock that I/O may hold, so it cannot wait for a hung device."""


def format_dev(dev: int) -> str:
    return f"{os.major(dev)}:{os.minor(dev)}"


class BlockDevice(NamedTuple):
    """A disk or a partition, named by the kernel's DEVPATH."""

    devpath: str

    @property
    def name(self) -> str:
        return os.path.basename(self.devpath)

    def read(self, attribute: str) -> str:
        """Empty if the attribute, or the device, is not there."""
        path = f"/sys{self.devpath}/{attribute}"
        if attribute in _IN_MEMORY:
            return os.fsdecode(read_at_once(path)).strip()
        try:
            descriptor = os.open(path, os.O_RDONLY)
            try:
                return os.fsdecode(os.read(descriptor, 4096)).strip()
            finally:
                os.close(descriptor)
        except OSError:
            return ""

    def write(self, attribute: str, value: str) -> None:
        path = f"/sys{self.devpath}/{attribute}"
        descriptor = os.open(path, os.O_WRONLY)
        try:
            os.write(descriptor, os.fsencode(value))
        except OSError as error:
            raise OSError(error.errno, error.strerror, path) from None
        finally:
            os.close(descriptor)

    def list_directory(self, directory: str, prefix: str = "") -> list[str]:
        try:
            return list_at_once(f"/sys{self.devpath}/{directory}", prefix)
        except OSError:
            return []

    @property
    def dev(self) -> int:
        """0 once the device has gone."""
        major, _, minor = self.read("dev").partition(":")
        return os.makedev(int(major), int(minor)) if minor else 0

    @property
    def size(self) -> int:
        """In bytes; 0 for a reader without a card."""
        return int(self.read("size") or 0) * 512

    @property
    def partition_number(self) -> int:
        """0 for a whole disk."""
        return int(self.read("partition") or 0)

    @property
    def disk(self) -> "BlockDevice":
        above = self.devpath.rpartition("/")[0]
        if above.endswith("/block"):  # Only disks lie there, so sysfs need not be asked.
            return self
        return BlockDevice(above) if self.partition_number else self

    def partitions(self) -> list["BlockDevice"]:
        names = self.list_directory(".", self.name)
        found = (BlockDevice(f"{self.devpath}/{name}") for name in names)
        return [each for number, each in sorted((p.partition_number, p) for p in found) if number]

    def slaves(self) -> list["BlockDevice"]:
        """The devices that this one is mapped onto."""
        return [device for name in self.list_directory("slaves") if (device := by_name(name))]

    def holders(self) -> list["BlockDevice"]:
        """The devices that are mapped onto this one."""
        return [device for name in self.list_directory("holders") if (device := by_name(name))]


def _follow(link: str) -> BlockDevice | None:
    try:
        target = os.readlink(link)
    except OSError:
        return None
    return BlockDevice(os.path.normpath(f"{link}/../{target}")[len("/sys") :])


def by_name(name: str) -> BlockDevice | None:
    return _follow(f"/sys/class/block/{name}")


def by_dev(dev: int) -> BlockDevice | None:
    return _follow(f"/sys/dev/block/{format_dev(dev)}")


def by_node(path: str) -> BlockDevice | None:
    return by_dev(os.stat(path).st_rdev)


def disks(prefix: str = "") -> list[BlockDevice]:
    """Whole disks, those without media too, whose kernel name starts with `prefix`."""
    names = list_at_once("/sys/block", prefix)
    return [disk for name in names if (disk := _follow(f"/sys/block/{name}"))]

"""Cards as other systems leave them, made by editing images that the real tools filled."""

import contextlib
import hashlib
import mmap
import os
import struct
import tempfile
from pathlib import Path

from tests.harness import images
from tests.harness.machine import run
from tests.harness.sandbox import Slot
from vold_py.filesystems import drivers, repair
from vold_py.filesystems.catalog import FILESYSTEMS
from vold_py.filesystems.check import Checker
from vold_py.kernel import syscalls


def admit(fs_type, image, policy="safe"):
    checker = Checker(FILESYSTEMS[fs_type], str(image))
    return repair.admit(checker, policy=policy, check="always", may_write=True)


def in_full(fs_type, image):
    return repair.in_full(Checker(FILESYSTEMS[fs_type], str(image)))


@contextlib.contextmanager
def edited(image):
    with open(image, "r+b") as file, mmap.mmap(file.fileno(), 0) as data:
        yield data


@contextlib.contextmanager
def mounted(image, fs_type, options="", flags=0):
    """Mounted without the product. Only exFAT does without a kernel driver. Use it in a sandbox."""
    slot = Slot()
    with contextlib.ExitStack() as stack:
        stack.callback(slot.remove)
        place = stack.enter_context(tempfile.TemporaryDirectory(dir=Path(image).parent))
        node = slot.insert(image).node
        if fs_type == "exfat" and not syscalls.has_driver(fs_type):
            run("mount.exfat-fuse", node, place)
            stack.callback(drivers.await_helper_exit, node)
        else:
            syscalls.mount(node, place, fs_type, flags, options)
        stack.callback(syscalls.umount2, place, 0)
        yield Path(place)


def fill(place, files):
    for name, content in files.items():
        (place / name).parent.mkdir(parents=True, exist_ok=True)
        (place / name).write_bytes(content)


def exfat_card(path, files, *, mib=4, cluster="4K"):
    images.make(path, "exfat", mib=mib, options=["-c", cluster, "-b", "64K"])
    with mounted(path, "exfat") as place:
        fill(place, files)
    return Path(path)


def fat_card(path, files, *, bits=16, label=None):
    mib = {12: 1, 16: 3, 32: 34}[bits]
    options = ["-F", bits, "-s", 1]
    return images.make(path, "vfat", mib=mib, files=files, label=label, options=options)


def fat_file(image, name):
    """A file's bytes as mtools reads them."""
    out = f"{image}.out"
    run("mcopy", "-no", "-i", image, f"::{name}", out, env=os.environ | {"MTOOLS_SKIP_CHECK": "1"})
    return Path(out).read_bytes()


def fat_outside_tables(image):
    """A digest that stays the same when fusefat sets spare bits in the tables, as it does."""
    data = Path(image).read_bytes()
    first, second = Fat(data).tables
    return hashlib.sha1(data[:first] + data[2 * second - first :]).hexdigest()


class Fat:
    """Edits to the bytes of a FAT image."""

    def __init__(self, data):
        self.data = data
        sector, _, reserved, _, _, _, _, short = struct.unpack_from("<HBHBHHBH", data, 11)
        size = (short or struct.unpack_from("<I", data, 36)[0]) * sector
        self.tables = [reserved * sector, reserved * sector + size]
        self.width = 2 if short else 4

    def entry(self, short):
        at = self.data.find(short)
        assert at > 0, short
        return at

    def first_cluster(self, short):
        return struct.unpack_from("<H", self.data, self.entry(short) + 26)[0]

    def link(self, cluster, value, tables=(0, 1)):
        """Not for FAT12."""
        for table in tables:
            at = self.tables[table] + cluster * self.width
            self.data[at : at + self.width] = value.to_bytes(4, "little")[: self.width]

    def resize(self, short, size):
        struct.pack_into("<I", self.data, self.entry(short) + 28, size)

    def rename(self, short, raw):
        """Give a file another short name, and keep its long name."""
        at, checksum = self.entry(short), 0
        self.data[at : at + 11] = raw
        for byte in raw:
            checksum = ((checksum >> 1) + (checksum & 1) * 128 + byte) % 256
        while self.data[(at := at - 32) + 11] == 0x0F:
            self.data[at + 13] = checksum

    def mark_dirty(self):
        self.data[37 if self.width == 2 else 65] |= 1


def short_name(base, extension, code_page):
    """As Windows stores it under that OEM code page."""
    raw = base.encode(code_page).ljust(8) + extension.encode(code_page).ljust(3)
    assert len(raw) == 11
    return b"\x05" + raw[1:] if raw[0] == 0xE5 else raw


def seal_exfat_entry(data, at):
    total = 0
    for index, byte in enumerate(data[at : at + 32 * (data[at + 1] + 1)]):
        if index not in (2, 3):
            total = ((total >> 1) + (total & 1) * 0x8000 + byte) % 0x10000
    struct.pack_into("<H", data, at + 2, total)


class Exfat:
    """Edits to the bytes of an exFAT image. A file is found by a name of at most 15 characters."""

    def __init__(self, data):
        self.data = data
        self.table, _, self.heap = (n * 512 for n in struct.unpack_from("<3I", data, 80))

    def entry(self, name):
        at = self.data.find(b"\xc1\0" + name.encode("utf-16le"))
        assert at > 0, name
        return at - 64

    def first_cluster(self, name):
        return struct.unpack_from("<I", self.data, self.entry(name) + 52)[0]

    def seal(self, name):
        seal_exfat_entry(self.data, self.entry(name))

    def resize(self, name, size):
        for field in (40, 56):
            struct.pack_into("<Q", self.data, self.entry(name) + field, size)
        self.seal(name)

    def chain(self, name, clusters):
        """Have the file follow the table, through these clusters."""
        self.data[self.entry(name) + 33] &= ~2
        self.seal(name)
        for cluster, after in zip(clusters, [*clusters[1:], 0xFFFFFFFF], strict=True):
            struct.pack_into("<I", self.data, self.table + 4 * cluster, after)

    def add_vendor_entry(self, name):
        """To the last file of its folder."""
        at = self.entry(name)
        self.data[at + 1] += 1
        self.data[at + 96 : at + 128] = b"\xe0\0" + bytes(range(1, 31))
        self.seal(name)

    def allocate(self, cluster, *, used=True):
        at, bit = self.heap + (cluster - 2) // 8, 1 << (cluster - 2) % 8
        self.data[at] = self.data[at] | bit if used else self.data[at] & ~bit

    def mark_dirty(self):
        self.data[106] |= 2


def break_f2fs_inode(image, name):
    """Spoil the number in an inode's footer. The inode holds a copy of its file's name."""
    with edited(image) as data:
        at = -1
        while (at := data.find(name.encode(), at + 1)) >= 0:
            if at % 4096 == 92:
                data[at - 92 + 4072 : at - 92 + 4076] = b"\xee\xee\0\0"

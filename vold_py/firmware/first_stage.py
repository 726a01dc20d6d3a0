"""What a phone knows before it has mounted anything: its slot, its ramdisk and its device tree."""

import contextlib
import functools
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from vold_py.errors import FAILURES, UsageError, describe
from vold_py.firmware import boot_image, device_tree, ramdisk
from vold_py.images.data import Data
from vold_py.images.download import Download, Partition

SLOT_PROPERTY = "ro.boot.slot_suffix"

# A bootloader unpacks the ramdisks in this order, so a later one's file wins.
_BOOT_IMAGES = ("vendor_boot", "vendor_kernel_boot", "boot", "init_boot")
_TREE_IMAGES = ("dtb", "dt", "dtbo")
_WANTED = re.compile(r".*/(fstab(\.[^/]+)?|verity_key)")


class File(NamedTuple):
    origin: str
    """As it is shown: `vendor_boot:/first_stage_ramdisk/fstab.qcom`."""
    content: bytes


class FirstStage:
    def __init__(self) -> None:
        self.files: dict[str, File] = {}
        """The ramdisk's tables and its verity key, by path."""
        self.tree_table: File | None = None
        self.settings: dict[str, str] = {}
        self.warnings: list[str] = []
        self.errors: list[str] = []
        """About the boot images whose bytes the download cannot give."""


def may_mount(partition: Partition | None) -> bool:
    """One that is damaged counts, so that its cause is told and no other is taken in its stead."""
    try:
        return partition is not None and "TYPE" in partition.identify()
    except FAILURES:
        return True


def choose_slot(download: Download, properties: Mapping[str, str]) -> str:
    """`_a`, unless the user says otherwise or only `_b` has data."""
    if (given := properties.get(SLOT_PROPERTY)) is not None:
        if given not in ("_a", "_b"):
            raise UsageError(f"{SLOT_PROPERTY} is {given!r}", hint="a slot is _a or _b")
        return given
    slots = {name[-2:] for name in download.partitions}
    if "_b" not in slots:
        return "_a"
    for name in ("system", "vendor"):
        for slot in ("_a", "_b"):
            if may_mount(download.find(name, slot)):
                return slot
    return "_a" if "_a" in slots or download.find("system", "_a") else "_b"


def read(download: Download, slot: str) -> FirstStage:
    """What cannot be read is passed over, since another stage may have the table."""
    stage = FirstStage()
    for name in _BOOT_IMAGES:
        if partition := download.find(name, slot):
            with _reading(stage, partition.name, partition.data) as read:
                _read_boot_image(stage, partition.name, read)
    loose = {origin: data for origin, data in download.files.items() if origin.endswith(".dtb")}
    for name, data in loose.items():
        _read_tree_image(stage, name, data)
    for name in _TREE_IMAGES:
        if partition := download.find(name, slot):
            _read_tree_image(stage, partition.name, partition.data)
    return stage


@contextlib.contextmanager
def _reading(stage: FirstStage, name: str, data: Data) -> Iterator[boot_image.Read]:
    """A damaged download is an error. An image that makes no sense is only a warning."""
    complaints = stage.warnings
    settled = functools.cache(data.settled)

    def read(offset: int, size: int) -> bytes:
        nonlocal complaints
        complaints = stage.errors
        content = settled().read(offset, size)
        complaints = stage.warnings
        return content

    try:
        yield read
    except FAILURES as error:
        complaints.append(f"no table was read from {name}: {describe(error)}")


def _read_boot_image(stage: FirstStage, name: str, read: boot_image.Read) -> None:
    image = boot_image.parse(read)
    if image is None:
        return
    stage.settings = image.settings | stage.settings
    for section in image.device_trees:
        try:
            _read_trees(stage, name, section)
        except FAILURES as error:
            stage.warnings.append(f"in {name}, {describe(error)}")
    for path, content in ramdisk.files(image.ramdisks, _WANTED.fullmatch).items():
        stage.files[path] = File(f"{name}:{path}", content)


def _read_tree_image(stage: FirstStage, name: str, data: Data) -> None:
    # A ramdisk with a table of the first stage is of an Android that has none in its device tree.
    modern = any(b"first_stage_mount" in file.content for file in stage.files.values())
    if stage.tree_table or modern:
        return
    with _reading(stage, name, data) as read:
        _read_trees(stage, name, read(0, boot_image.MAX_SECTION))


def _read_trees(stage: FirstStage, name: str, data: bytes) -> None:
    if stage.tree_table is None and (board := device_tree.first_board(data)):
        stage.settings = board.settings | stage.settings
        if board.table:
            stage.tree_table = File(f"{name}:device tree", board.table.encode())

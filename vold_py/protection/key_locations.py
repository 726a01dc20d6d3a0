"""Where an encryptable partition keeps its key, and what state that puts it in. Only reads."""

import contextlib
import os
from typing import TYPE_CHECKING, NamedTuple

from vold_py.devices import mapper, sysfs
from vold_py.devices.loop import LoopPool
from vold_py.devices.span import Span
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import UsageError
from vold_py.filesystems.blank import CRYPTO_FOOTER_MAGICS, CRYPTO_FOOTER_SIZE, is_erased
from vold_py.filesystems.superblocks import size_declared_in
from vold_py.images.sources import MissingError, Sources
from vold_py.kernel.mountinfo import mount_holding, read_mounts
from vold_py.kernel.paths import Root

if TYPE_CHECKING:
    from vold_py.protection.luks import Header
    from vold_py.protection.phone_footer import Footer

FOOTER_SIZE = 1 << 20
"""Android's footer is 16 KiB, which no LUKS2 header fits in."""
PHONE_ENCRYPTED = (
    "it is encrypted by the phone itself, with a key bound to that phone's hardware, "
    "so it cannot be opened here; it was left alone"
)


class Vault(NamedTuple):
    data: Span
    """The partition, less its footer."""
    key: Span | None
    """None if the key's partition or file does not exist."""
    key_file: str | None
    """Where the key is, or would be made, if that is a file in the tree."""
    header: "Header | None"
    """None also where a header is left over from data that has since been replaced."""
    stale_header: bool
    phone_encrypted: bool
    footer: "Footer | None" = None
    """The phone's, if its key is not bound to hardware and the data is not in the clear."""

    def mapping(self, loops: LoopPool) -> BlockDevice | None:
        """The decrypted device, if it has been unlocked."""

        def above(device: BlockDevice) -> list[BlockDevice]:
            return [each for holder in device.holders() for each in (holder, *above(holder))]

        stacked = (each for device in self.data.devices(loops) for each in above(device))
        return next((each for each in stacked if mapper.kind_of(each) == "crypt"), None)


def footer_start(size: int) -> int:
    return max(size - FOOTER_SIZE, 0) // 4096 * 4096


def is_in_the_clear(beginning: bytes) -> bool:
    """By a partition's first 4 KiB."""
    return is_erased(beginning) or size_declared_in(beginning) is not None


def is_volatile(path: str) -> bool:
    holder = mount_holding(os.path.realpath(path), read_mounts())
    return holder is None or holder.fs_type in ("tmpfs", "ramfs", "devtmpfs", "rootfs")


def require_lasting(directory: str, partition: Span) -> None:
    """Raises if a reboot would take the directory, and leave the partition that depends on it."""
    backing = partition.extents[0].path
    if backing and not os.path.isfile(backing) and (device := sysfs.by_node(backing)):
        backing = device.disk.read("loop/backing_file")
    if is_volatile(directory) and not (backing and is_volatile(backing)):
        message = f"{directory} is in memory, and {partition.name} would be lost without it"
        raise UsageError(message, hint="give the table a line that mounts a partition there")


def _find_key(location: str, sources: Sources, root: Root) -> tuple[Span | None, str | None]:
    """A file in the tree, or else whatever the location would mean as a line's source."""
    if not location.startswith("/"):
        return None, None
    file = None if location.startswith("/dev/") else root.resolve(location)
    if file and os.path.exists(file):
        return Span.of(file), file
    with contextlib.suppress(MissingError):
        return sources.named(location), None
    return None, file


def inspect(location: str, span: Span, sources: Sources, root: Root) -> Vault:
    """`location` is the value of the line's `encryptable=` or its like."""
    from vold_py.protection import luks

    data, file = span, None
    if location == "footer":
        start = footer_start(span.size)
        data = span.cut(0, start)
        key: Span | None = span.cut(start, FOOTER_SIZE)._replace(name=f"the footer of {span.name}")
        android = span.read(span.size - CRYPTO_FOOTER_SIZE, CRYPTO_FOOTER_SIZE)
    else:
        key, file = _find_key(location, sources, root)
        android = key.read(0, CRYPTO_FOOTER_SIZE) if key else b""
    header = luks.read_header(key) if key else None
    in_the_clear = is_in_the_clear(span.read(0, 4096))
    stale = bool(header and header.started and in_the_clear)
    by_phone, footer = android.startswith(CRYPTO_FOOTER_MAGICS), None
    if by_phone and header is None and not in_the_clear:
        from vold_py.protection import phone_footer

        footer = phone_footer.parse(android)
    if footer:
        room = span.size - CRYPTO_FOOTER_SIZE if location == "footer" else span.size
        data = span.cut(0, room)
    return Vault(data, key, file, None if stale else header, stale, by_phone, footer)

"""A partition's bytes, wherever they lie: a device, an image, or pieces of a super image."""

import contextlib
import os
import stat
import time
from collections.abc import Iterator
from typing import NamedTuple

from vold_py.devices import mapper, nodes, sysfs
from vold_py.devices.loop import LoopPool, attachment_of
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import BusyError, MediaError, UsageError
from vold_py.kernel import block
from vold_py.kernel.mapper import Target

_RELEASE_SECONDS = 5.0


class Extent(NamedTuple):
    path: str
    """A file or a block node. Empty for a run of zeros."""
    offset: int
    size: int


class Span(NamedTuple):
    name: str
    extents: tuple[Extent, ...]

    @staticmethod
    def of(path: str, name: str = "") -> "Span":
        mode = os.stat(path).st_mode
        if not (stat.S_ISREG(mode) or stat.S_ISBLK(mode)):
            raise UsageError(f"{path} is neither an image file nor a block device")
        return Span(name or os.path.basename(path), (Extent(path, 0, block.size_of(path)),))

    @property
    def size(self) -> int:
        return sum(extent.size for extent in self.extents)

    def cut(self, offset: int, size: int) -> "Span":
        """The part of that range that exists."""
        pieces = []
        for extent in self.extents:
            start, end = max(offset, 0), min(offset + size, extent.size)
            if start < end:
                pieces.append(Extent(extent.path, extent.offset + start, end - start))
            offset -= extent.size
        return Span(self.name, tuple(pieces))

    def read(self, offset: int, size: int) -> bytes:
        return b"".join(
            block.read_at(path, start, length) if path else bytes(length)
            for path, start, length in self.cut(offset, size).extents
        )

    def is_under(self, device: BlockDevice) -> bool:
        """Whether `device` is these bytes, or is stacked on them."""
        path, offset, _ = next((each for each in self.extents if each.path), Extent("", 0, 0))
        if not path:
            return False
        file = os.stat(path)
        for layer in layers(device):
            if stat.S_ISBLK(file.st_mode) and (layer.dev, offset) == (file.st_rdev, 0):
                return True
            attachment = attachment_of(layer)
            if attachment and attachment.backed_by(file) and attachment.status.offset == offset:
                return True
        return False

    def devices(self, pool: LoopPool) -> list[BlockDevice]:
        """The block devices that are these bytes now, with no mapping between."""
        found = []
        for path, offset, size in filter(lambda extent: extent.path, self.extents):
            found += [each.device for each in pool.attachments(path) if each.overlaps(offset, size)]
            if _is_block(path) and (device := sysfs.by_node(path)):
                found.append(device)
        return list(dict.fromkeys(found))


def layers(device: BlockDevice) -> list[BlockDevice]:
    """The device, and all that it is mapped onto, from the top down."""
    return [device, *(layer for slave in device.slaves() for layer in layers(slave))]


def _is_block(path: str) -> bool:
    return stat.S_ISBLK(os.stat(path).st_mode)


@contextlib.contextmanager
def exposed(span: Span, pool: LoopPool, *, read_only: bool) -> Iterator[str]:
    """A block node for the span. Raises BusyError if its bytes are in use elsewhere."""
    if span.size < 512:
        raise MediaError(f"{span.name} is empty", hint="give it its size with `truncate -s SIZE`")
    with contextlib.ExitStack() as stack:
        if len(span.extents) == 1 and span.extents[0].path:
            yield _expose(stack, span.extents[0], pool, read_only)
            return
        mapper.require(f"{span.name}, with its {len(span.extents)} extents,")
        targets = []
        for extent in span.extents:
            if extent.path:
                dev = os.stat(_expose(stack, extent, pool, read_only)).st_rdev
                targets.append(Target(extent.size, "linear", f"{sysfs.format_dev(dev)} 0"))
            else:
                targets.append(Target(extent.size, "zero", ""))
        name = mapper.new_name(span.name, "linear")
        yield stack.enter_context(mapper.mapped(name, targets, read_only=read_only))


def _expose(stack: contextlib.ExitStack, extent: Extent, pool: LoopPool, read_only: bool) -> str:
    path, offset, size = extent
    whole = (offset, size) == (0, block.size_of(path))
    if _is_block(path):
        if block.is_claimed(path):
            hint = "`findmnt` and `lsblk` show where; it was not touched"
            raise BusyError(f"{path} is in use elsewhere", hint=hint)
        if whole:
            return path
    attachment = pool.attached(path, read_only=read_only, offset=offset, size=0 if whole else size)
    return stack.enter_context(attachment)


def release(span: Span) -> list[str]:
    """Remove our mappings over the span, await our loop devices' end, and name any that stay."""

    def unmap(device: BlockDevice) -> None:
        for holder in filter(mapper.kind_of, device.holders()):
            unmap(holder)
            mapper.release(holder.read("dm/name"))

    devices = span.devices(LoopPool())
    for device in devices:
        unmap(device)
    deadline = time.monotonic() + _RELEASE_SECONDS
    while True:
        devices = [d for d in devices if (a := attachment_of(d)) and a.is_ours and span.is_under(d)]
        # One that is claimed belongs to a mount under another root, and is rightly there.
        devices = [d for d in devices if not nodes.is_claimed(d)]
        if not devices or time.monotonic() > deadline:
            return [f"/dev/{device.name}" for device in devices]
        time.sleep(0.005)


def await_release(loops: list[BlockDevice]) -> bool:
    """Whether all these loop devices let go of their files. None does while it is mounted."""
    deadline = time.monotonic() + _RELEASE_SECONDS
    files = {device: device.read("loop/backing_file") for device in loops}
    loops = [device for device in loops if files[device]]
    while loops := [
        device for device in loops if device.read("loop/backing_file") == files[device]
    ]:
        if any(map(nodes.is_claimed, loops)) or time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True

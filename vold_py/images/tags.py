"""What LABEL=, UUID=, PARTLABEL= and PARTUUID= may mean: each candidate's tags, and its bytes."""

import contextlib
import functools
from collections.abc import Callable, Iterator

from vold_py.devices import nodes, sysfs
from vold_py.devices.span import Span
from vold_py.errors import FAILURES, MediaError
from vold_py.images.containers import SNIFF, disk
from vold_py.images.data import File
from vold_py.kernel import blkid

Candidate = tuple[dict[str, str], Callable[[], Span]]


def in_image(span: Span) -> Iterator[Candidate]:
    """The image, or each of its partitions if it is a whole disk."""
    path, offset, size = span.extents[0]
    rows = [
        disk.Row(row.number, row.start, row.size, row.name, row.uuid)
        for row in blkid.partition_table(path)
        if row.start and not row.extended
    ]
    # In a file, libblkid looks only for a table of 512-byte sectors.
    file = File(path)
    if file.head(SNIFF).startswith(b"EFI PART", 4096):
        with contextlib.suppress(MediaError):
            rows = disk.rows(file, path)
    if not rows:
        yield blkid.identify(path, offset, size) or {}, functools.partial(span.cut, 0, size)
    for row in rows:
        if row.start >= size:
            continue
        tags = blkid.identify(path, row.start, row.size) or {}
        part = span._replace(name=f"{span.name}p{row.number}")
        tags |= {"PARTLABEL": row.name, "PARTUUID": row.uuid}
        yield tags, functools.partial(part.cut, row.start, row.size)


def on_host(tag: str, node_of: Callable[[sysfs.BlockDevice], str]) -> Iterator[Candidate]:
    def span_of(device: sysfs.BlockDevice) -> Span:
        return Span.of(node_of(device), device.name)

    for whole in sysfs.disks():
        for device in whole.partitions() or ([] if tag.startswith("PART") else [whole]):
            with contextlib.suppress(*FAILURES):
                if device.size:
                    yield _tags_of(device, tag), functools.partial(span_of, device)


def _tags_of(device: sysfs.BlockDevice, tag: str) -> dict[str, str]:
    if not tag.startswith("PART"):
        with nodes.node_of(device) as node:
            return blkid.identify(node) or {}
    with nodes.node_of(device.disk) as node:
        rows = [row for row in blkid.partition_table(node) if row.number == device.partition_number]
    return {"PARTLABEL": rows[0].name, "PARTUUID": rows[0].uuid} if rows else {}


def matching(candidates: Iterator[Candidate], tag: str, value: str) -> list[Callable[[], Span]]:
    def fits(seen: str) -> bool:
        return seen == value or ("UUID" in tag and seen.lower() == value.lower())

    return [span for tags, span in candidates if value and fits(tags.get(tag, ""))]

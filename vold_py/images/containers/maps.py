"""Flashing tools' maps from files to partitions: Qualcomm's, Motorola's and MediaTek's.

A partition none of whose files is there is left out, as downloads often omit some. One with only
some of its files is an error.
"""

import contextlib
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from vold_py.errors import FAILURES, MediaError
from vold_py.filesystems.superblocks import size_declared_in
from vold_py.images import ranges, sparse
from vold_py.images import super as super_image
from vold_py.images.checked import Checked, digest
from vold_py.images.containers import (
    SNIFF,
    Files,
    Image,
    Member,
    is_image_name,
    partition_name,
    text_of,
)
from vold_py.images.containers.compressed import SUFFIX
from vold_py.images.data import MAX_SIZE, Data, Joined, Run, broken, damaged, truncated

_TABLES = ("PrimaryGPT", "BackupGPT")


class _Row(NamedTuple):
    label: str
    file: str
    start: int | None = None
    """On the disk. None if the map does not say, or gives a formula."""
    size: int = 0
    skip: int = 0
    """At the start of the file."""
    md5: str = ""


def _elements(member: Member, tag: str) -> list[dict[str, str]]:
    from xml.etree import ElementTree

    text = text_of(member)
    if "<!ENTITY" in text:
        raise damaged(member.origin, "it defines XML entities, which no map does")
    try:
        return [element.attrib for element in ElementTree.fromstring(text.strip()).iter(tag)]
    except (ElementTree.ParseError, ValueError) as error:
        raise damaged(member.origin, f"it is not XML ({error})") from None


def _rawprogram(member: Member) -> Iterator[_Row]:
    def number(row: dict[str, str], key: str, default: str) -> int | None:
        found = re.fullmatch(r"([0-9]{1,15})\.?|0x([0-9a-f]{1,12})", row.get(key, default), re.I)
        return (int(found[1]) if found[1] else int(found[2], 16)) if found else None

    for row in _elements(member, "program"):
        sector = number(row, "SECTOR_SIZE_IN_BYTES", "512") or 512
        start = number(row, "start_sector", "")
        size = number(row, "num_partition_sectors", "0") or 0
        skip = number(row, "file_sector_offset", "0") or 0
        if (label := row.get("label", "")) not in _TABLES:
            place = None if start is None else start * sector
            yield _Row(label, row.get("filename", ""), place, size * sector, skip * sector)


def _flashfile(member: Member) -> Iterator[_Row]:
    for row in _elements(member, "step"):
        if row.get("operation") == "flash":
            yield _Row(row.get("partition", ""), row.get("filename", ""), md5=row.get("MD5", ""))


def _scatter(member: Member) -> Iterator[_Row]:
    label = ""
    for key, value in re.findall(r"\b(partition|file)_name[:>][ \t]*([^\s<]+)", text_of(member)):
        if key == "partition":
            label = value
        elif value != "NONE":
            yield _Row(label, value)


_KINDS: dict[bytes, Callable[[Member], Iterator[_Row]]] = {
    b"<program": _rawprogram,
    b"<flashing": _flashfile,
    b'operation="flash"': _flashfile,
    b"partition_name": _scatter,
}


def images(files: Files) -> Iterator[Image]:
    # Folder and label. The first map that has all of a partition's files decides.
    chosen: dict[tuple[str, str], tuple[Member, list[_Row]]] = {}
    maps = [member for member in files if member.name.lower().endswith((".xml", ".txt"))]
    for listing in sorted(maps, key=lambda each: ("unsparse" not in each.name, each.name)):
        start = listing.data.head(SNIFF).replace(b"\0", b"")
        kind = next((kind for mark, kind in _KINDS.items() if mark in start), None)
        if listing.name.startswith("rawprogram"):
            kind = _rawprogram
        if kind is None or re.search("BLANK_GPT|WIPE", listing.name):
            continue
        labelled: dict[str, list[_Row]] = {}
        for row in dict.fromkeys(kind(listing)):
            if row.label and row.file:
                labelled.setdefault(row.label, []).append(row)
        for label, rows in labelled.items():
            key = listing.path.removesuffix(listing.name), label
            present = [files.take(found) for row in rows if (found := _file(files, listing, row))]
            whole = key in chosen and all(_file(files, listing, row) for row in chosen[key][1])
            if present and not whole and (key not in chosen or len(present) == len(rows)):
                chosen[key] = listing, rows
    # The map has said which file is a partition, though another beside it may be named so too.
    for member in list(files):
        place = member.path.removesuffix(member.name), partition_name(member.name)
        if is_image_name(member.name) and place in chosen:
            files.take(member)
    for (_, label), (listing, rows) in chosen.items():
        try:
            yield _image(files, listing, rows)
        except FAILURES as error:
            yield Image(label, listing.origin, broken(error))


def _file(files: Files, listing: Member, row: _Row) -> Member | None:
    name = SUFFIX.sub("", row.file.strip())
    signed = re.sub(r"(\.\w+)$", r"-sign\1", name)
    return files.beside(listing, name) or files.beside(listing, signed)


def _image(files: Files, listing: Member, rows: list[_Row]) -> Image:
    members = []
    for row in rows:
        if not (member := _file(files, listing, row)):
            message = f"{row.file}, a piece of {row.label}, is missing"
            raise MediaError(message, hint=f"{listing.origin} lists it")
        members.append(_with_md5(member, row.md5))
    first, origin = rows[0], members[0].origin
    origin += f" and {len(rows) - 1} more" if rows[1:] else ""
    all_sparse = all(member.data.head(4) == sparse.MAGIC for member in members)
    if all_sparse and len({row.start for row in rows}) == 1:
        data = sparse.image([(member.origin, member.data) for member in members], origin)
    elif len(rows) == 1 and not (first.skip or re.search(r"_\d+\.img$", first.file)):
        data = members[0].data
    else:
        data = _placed(rows, members, listing.origin)
    return Image(first.label, origin, data)


def _with_md5(member: Member, md5: str) -> Member:
    data = member.shipped or member.data
    if not re.fullmatch("[0-9a-fA-F]{32}", md5):
        return member

    def holds() -> bool:
        return digest("md5", data).hex() == md5.lower()

    return member._replace(data=Checked(member.data, member.origin, "MD5", holds, data.size))


def _placed(rows: list[_Row], members: list[Member], origin: str) -> Data:
    starts = [row.start for row in rows if row.start is not None]
    if len(rows) > 1 and len(starts) < len(rows):
        raise damaged(origin, f"it does not say where each piece of {rows[0].label} starts")
    runs = []
    for row, (_, name, data, _) in zip(rows, members, strict=True):
        data = sparse.image([(name, data)], name) if data.head(4) == sparse.MAGIC else data
        size = data.size - row.skip
        if size < 0 or (len(rows) > 1 and size < row.size):
            raise truncated(name, f"it has {data.size} bytes of {row.skip + row.size}")
        start = (row.start or 0) - min(starts, default=0)
        runs.append(Run(start, min(size, row.size or size), data, row.skip))
    end = max(run.end for run in runs)
    if end > MAX_SIZE or ranges.overlap([(run.start, run.end) for run in runs]):
        raise damaged(origin, f"the pieces of {rows[0].label} overlap, or lie too far apart")
    # Free space at the end has no piece, so only what is inside knows the size.
    image = Joined(runs, end)
    declared = size_declared_in(image.head(2048)) or 0
    if super_image.holds(image.head(SNIFF)):
        with contextlib.suppress(MediaError):
            declared = super_image.read_metadata(super_image.Named("", image), "").size
    return Joined(runs, declared) if end < declared <= MAX_SIZE else image

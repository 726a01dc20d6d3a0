"""Sparse pieces that only their names tie together, such as system.img_sparsechunk.3."""

import posixpath
from collections.abc import Iterator

from vold_py.errors import FAILURES
from vold_py.images import sparse
from vold_py.images.containers import Files, Image, Member, partition_name
from vold_py.images.data import Data, broken


def images(files: Files) -> Iterator[Image]:
    sets: dict[str, list[tuple[int, Member]]] = {}
    for member in files:
        if piece := sparse.PIECE.fullmatch(member.name):
            stem = posixpath.join(posixpath.dirname(member.path), piece["stem"])
            sets.setdefault(stem, []).append((int(piece["number"]), member))
    for stem, numbered in sets.items():
        numbered.sort(key=lambda each: each[0])
        lowest, first = numbered[0]
        if "sparsechunk" not in first.name and not any(_is_sparse(m) for _, m in numbered):
            continue
        name = partition_name(posixpath.basename(stem))
        whole = files.beside(first, f"{name}.img")
        if lowest and whole and sparse.continues(whole.data, first.data):
            numbered.insert(0, (lowest - 1, whole))
        origin = numbered[0][1].origin
        origin += f" and {len(numbered) - 1} more" if numbered[1:] else ""
        try:
            data = _joined([(n, files.take(member)) for n, member in numbered], origin)
        except FAILURES as error:
            data = broken(error)
        yield Image(name, origin, data)


def _is_sparse(member: Member) -> bool:
    try:
        return member.data.head(4) == sparse.MAGIC
    except FAILURES:
        return False


def _joined(numbered: list[tuple[int, Member]], origin: str) -> Data:
    origins = [(number, member.origin) for number, member in numbered]
    sparse.require_all(origins, first=min(numbered[0][0], 1))
    files = [(member.origin, member.data) for _, member in numbered]
    return sparse.image(files, origin, more_expected=len(files) == 1)

"""tar, and Samsung's tar.md5: a tar with md5sum's line appended. Members are read in place."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

from vold_py.images import ranges
from vold_py.images.checked import Checked, digest
from vold_py.images.containers import MAX_MEMBERS, Member, Reader, too_many
from vold_py.images.data import MAX_SIZE, Data, Joined, Run, damaged, truncated
from vold_py.images.spool import Spool

if TYPE_CHECKING:
    from tarfile import TarInfo

_MD5_LINE = re.compile(rb"([0-9a-fA-F]{32})(?: [^\0\n]*)?[\0\s]*\Z")


def holds(start: bytes) -> bool:
    return start[257:262] == b"ustar"


def members(archive: Member, spool: Spool) -> Iterator[Member]:
    data, origin = archive.data.loaded(), archive.origin
    tail = data.read(max(data.size - 1024, 0), 1024)
    if line := _MD5_LINE.search(tail):
        body, expected = data.cut(0, data.size - len(line[0])), bytes.fromhex(line[1].decode())
        data = Checked(body, origin, "MD5", lambda: digest("md5", body) == expected, body.size)
    elif archive.name.endswith(".md5") and len(tail) == 1024 and any(tail[-64:]):
        _listing(data, origin, has_md5=False)  # If it was cut short, this says so.
        raise damaged(origin, "it does not end with its MD5")
    contents: dict[str, Data] = {}
    for row in _listing(data, origin, has_md5=bool(line)):
        if row.isreg():
            contents[row.name] = _content(data, row, f"{origin}/{row.name}")
        elif row.islnk() and row.linkname in contents:
            contents[row.name] = contents[row.linkname]
        else:
            continue
        path = row.name.removeprefix("./")
        yield Member(path, f"{origin}/{path}", contents[row.name])


def _listing(data: Data, origin: str, *, has_md5: bool) -> list["TarInfo"]:
    import tarfile

    rows = []
    try:
        with tarfile.TarFile(fileobj=Reader(data, origin)) as archive:
            for row in archive:
                rows.append(row)
                if len(rows) > MAX_MEMBERS:
                    raise too_many(origin)
            end = archive.offset
    except (tarfile.TarError, ValueError, IndexError, OSError, RecursionError) as error:
        if data.size < 512 or re.search("end of data|truncated|empty", str(error)):
            raise truncated(origin) from None
        raise damaged(origin, f"a header is wrong ({error})") from None
    # tarfile takes a bad header, or none, for the end of the archive.
    mark = data.read(end, 512)
    if len(mark) < 512 and not (has_md5 and end == data.size):
        raise truncated(origin)
    if any(mark):
        raise damaged(origin, f"the header at byte {end} is wrong")
    return rows


def _content(archive: Data, row: "TarInfo", origin: str) -> Data:
    stored = cast(list[tuple[int, int]] | None, row.sparse) or [(0, row.size)]
    runs, offset = [], row.offset_data
    for start, size in stored:
        runs.append(Run(start, size, archive, offset))
        offset += size
    inside = all(0 <= run.start <= run.end <= row.size <= MAX_SIZE for run in runs)
    if not inside or ranges.overlap([(run.start, run.end) for run in runs]):
        raise damaged(origin, "its size, or its map of holes, is wrong")
    if offset > archive.size:
        raise truncated(origin)
    return Joined(runs, row.size)

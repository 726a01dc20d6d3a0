"""A folder and those inside it. Hidden names, links to folders and other mounts are passed over."""

import contextlib
import os
from collections.abc import Iterator

from vold_py.errors import describe
from vold_py.images.containers import MAX_MEMBERS, Member, too_many
from vold_py.images.data import File

MAX_DEPTH = 8


def members(top: str, warnings: list[str]) -> Iterator[Member]:
    device = os.stat(top).st_dev
    pending, seen = [""], 0
    while pending:
        folder = pending.pop(0)
        try:
            with os.scandir(os.path.join(top, folder)) as listing:
                entries = sorted(listing, key=lambda entry: entry.name)
        except OSError as error:
            if not folder:
                raise
            warnings.append(describe(error))
            continue
        if (seen := seen + len(entries)) > MAX_MEMBERS:
            raise too_many(top)
        for entry in entries:
            path = folder + entry.name
            with contextlib.suppress(FileNotFoundError):
                if entry.name.startswith("."):
                    continue
                if entry.is_file():
                    yield Member(path, path, File(entry.path))
                elif entry.is_dir(follow_symlinks=False) and entry.stat().st_dev == device:
                    if path.count("/") < MAX_DEPTH:
                        pending.append(f"{path}/")
                    else:
                        warnings.append(f"{path} is past the limit of {MAX_DEPTH} nested folders")

"""`vold_py.read_fstab`, apart from the rest so that reading a table loads nothing that mounts."""

import os

from vold_py.fstab import parser, text
from vold_py.fstab.model import Table


def read_fstab(path: str | os.PathLike[str]) -> Table:
    """Parse an Android fstab. It needs no privileges.

    Raises OSError if the file cannot be read. A line with an error gives no entry, and is among
    the table's `errors`.
    """
    with open(path, "rb") as file:
        return parser.parse(file.read(text.MAX_BYTES + 1), os.fspath(path))

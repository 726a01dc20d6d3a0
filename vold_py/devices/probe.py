"""What a device holds, by libblkid. Nothing here writes."""

from typing import NamedTuple

from vold_py.errors import MediaError
from vold_py.kernel import blkid


class Identity(NamedTuple):
    """The label and the UUID come from the medium and may hold any character."""

    fs_type: str
    label: str
    uuid: str
    version: str
    usage: str
    """`filesystem`, `crypto`, `raid` or `other` (swap)."""


def identify(path: str) -> Identity | None:
    """None if no filesystem is recognised; MediaError if more than one is."""
    tags = blkid.identify(path)
    if tags is None:
        raise MediaError(
            f"{path} is ambiguous: it has the signatures of {' and '.join(blkid.signatures(path))}",
            hint="`wipefs DEVICE` lists them, and `wipefs -o OFFSET DEVICE` erases the stale one",
        )
    if "TYPE" not in tags:
        return None
    return Identity(*(tags.get(key, "") for key in ("TYPE", "LABEL", "UUID", "VERSION", "USAGE")))

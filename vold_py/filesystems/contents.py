"""What a device holds, in words, for when it holds nothing that can be mounted."""

from typing import Literal, NamedTuple

from vold_py.filesystems import blank
from vold_py.kernel import block

_ADOPTED = bytes.fromhex("a41e3d19cab3e411b07510604b889dcf")
"""The GPT type of the partition that Android encrypts when it adopts a card."""
_GPT_BYTES = 128 * 128


class Contents(NamedTuple):
    kind: Literal["blank", "table", "adopted", "signature", "unknown"]
    text: str
    """A clause, such as `it holds swap`."""


def describe(device: str) -> Contents:
    """Of a disk or a partition. Only `blank` is a reason to suggest formatting."""
    for sector in (512, 4096):
        if block.read_at(device, sector, 8) == b"EFI PART":
            if _ADOPTED in block.read_at(device, 2 * sector, _GPT_BYTES):
                return Contents("adopted", "it is an Android phone's adopted storage")
            return Contents("table", f"it holds a GPT made for {sector}-byte sectors")
    if found := blank.remnants(device):
        tables = all(name.endswith("partition table") for name in found)
        return Contents("table" if tables else "signature", f"it holds {' and '.join(found)}")
    reason = blank.why_not_blank(device)
    return Contents("unknown", reason) if reason else Contents("blank", "it is blank")

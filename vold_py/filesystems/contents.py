"""What a device holds, in words, for when it holds nothing that can be mounted."""

from typing import Literal, NamedTuple

from vold_py.filesystems import blank
from vold_py.filesystems.superblocks import field
from vold_py.kernel import block

_ADOPTED = bytes.fromhex("a41e3d19cab3e411b07510604b889dcf")
"""The GPT type of the partition that Android encrypts when it adopts a card."""
_GPT_BYTES = 128 * 128
_SAMPLES = 64


class Contents(NamedTuple):
    kind: Literal["blank", "table", "adopted", "signature", "unknown"]
    text: str
    """A clause, such as `it holds swap`."""


def describe(device: str) -> Contents:
    """Of a disk or a partition. Only `blank` is a reason to suggest formatting."""
    size = block.size_of(device)
    for sector in (512, 4096):
        for header in (sector, max(size // sector - 1, 0) * sector):  # The second is its backup.
            if block.read_at(device, header, 8) == b"EFI PART":
                return _gpt(device, header, sector)
    if found := blank.remnants(device):
        tables = all(name.endswith("partition table") for name in found)
        return Contents("table" if tables else "signature", f"it holds {' and '.join(found)}")
    if reason := blank.why_not_blank(device):
        return Contents("unknown", reason)
    samples = (block.read_at(device, size * n // _SAMPLES & ~4095, 4096) for n in range(_SAMPLES))
    if all(map(blank.is_erased, samples)):
        return Contents("blank", "it is blank")
    return Contents("unknown", "its start is erased, but further on it holds data of no known type")


def _gpt(device: str, header: int, sector: int) -> Contents:
    rows = field(block.read_at(device, header + 72, 8), 0, 8) * sector
    if _ADOPTED in block.read_at(device, rows, _GPT_BYTES):
        return Contents("adopted", "it is an Android phone's adopted storage")
    return Contents("table", f"it holds a GPT made for {sector}-byte sectors")

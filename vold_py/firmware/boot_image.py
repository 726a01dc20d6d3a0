"""boot, init_boot and vendor_boot images: their ramdisks, device trees and boot settings."""

import re
from collections.abc import Callable
from typing import NamedTuple

from vold_py.errors import MediaError
from vold_py.filesystems.superblocks import field

Read = Callable[[int, int], bytes]
"""Gives the bytes at an offset, and fewer at the end."""

MAX_SECTION = 256 << 20
_HEADER_SIZE = 4096
_LAST_VERSION = 4
_RECOVERY_FRAGMENT = 2
_FRAGMENT_ROW = 108
_MAX_FRAGMENTS = 256


class BootImage(NamedTuple):
    ramdisks: list[bytes]
    """Those of a normal boot, still compressed, in the order in which they are unpacked."""
    device_trees: list[bytes]
    """Sections that may have device trees somewhere in them."""
    settings: dict[str, str]
    """The `androidboot.` settings, without that prefix."""


class _Sections:
    """The sections of an image, which follow one another, each padded to a page."""

    def __init__(self, read: Read, page: int, header_size: int) -> None:
        if page not in (1 << n for n in range(9, 18)):
            raise MediaError(f"its header is damaged: the page size is {page}")
        self._read, self._page, self._position = read, page, 0
        self.skip(header_size)

    def skip(self, size: int) -> None:
        self._position += size + -size % self._page

    def take(self, what: str, size: int) -> bytes:
        if size > MAX_SECTION:
            raise MediaError(f"its {what} of {size} bytes is over the limit of {MAX_SECTION}")
        data = self._read(self._position, size) if size else b""
        if len(data) < size:
            raise MediaError(f"it is truncated: its {what} has {len(data)} of {size} bytes")
        self.skip(size)
        return data


def parse(read: Read) -> BootImage | None:
    """None if it is not a boot image."""
    header = read(0, _HEADER_SIZE)
    if not header.startswith((b"ANDROID!", b"VNDRBOOT")):
        return None
    if len(header) < 2048:
        raise MediaError("it is truncated inside its header")
    if header.startswith(b"VNDRBOOT"):
        return _vendor_boot(read, header)
    return _generic(read, header) if field(header, 40) in (3, 4) else _before_v3(read, header)


def _before_v3(read: Read, header: bytes) -> BootImage:
    version = field(header, 40)
    sections = _Sections(read, field(header, 36), 1)
    trees = []
    if version == 2 and field(header, 1648):
        sections.skip(field(header, 8))
    else:
        trees.append(sections.take("kernel", field(header, 8)))  # Trees may be appended to it.
    ramdisk = sections.take("ramdisk", field(header, 16))
    trees.append(sections.take("second stage", field(header, 24)))
    if version == 2:
        sections.skip(field(header, 1632))
        trees.append(sections.take("device tree", field(header, 1648)))
    elif version > _LAST_VERSION:  # Qualcomm kept a size here before there were versions.
        trees.append(sections.take("device tree", version))
    cmdline = _text(header[64:576]) + _text(header[608:1632])
    return BootImage([ramdisk], trees, cmdline_settings(cmdline))


def _generic(read: Read, header: bytes) -> BootImage:
    sections = _Sections(read, 4096, 1)
    sections.skip(field(header, 8))
    ramdisk = sections.take("ramdisk", field(header, 12))
    return BootImage([ramdisk], [], cmdline_settings(_text(header[44:1580])))


def _vendor_boot(read: Read, header: bytes) -> BootImage:
    version = field(header, 8)
    if version not in (3, _LAST_VERSION):
        raise MediaError(f"vendor_boot version {version} is unknown")
    # Android 11's mkbootimg wrote a header size that is four bytes short, so it is not used.
    sections = _Sections(read, field(header, 12), 2112 if version == 3 else 2128)
    ramdisks = [sections.take("ramdisk", field(header, 24))]
    tree = sections.take("device tree", field(header, 2100))
    settings = cmdline_settings(_text(header[28:2076]))
    if version == _LAST_VERSION:
        table = sections.take("ramdisk table", field(header, 2112))
        if count := field(header, 2116):
            ramdisks = _fragments(ramdisks[0], table, count, field(header, 2120))
        bootconfig = _text(sections.take("bootconfig", field(header, 2124)))
        settings |= _bootconfig_settings(bootconfig)
    return BootImage(ramdisks, [tree], settings)


def _fragments(section: bytes, table: bytes, count: int, row_size: int) -> list[bytes]:
    if count > _MAX_FRAGMENTS or row_size < _FRAGMENT_ROW or count * row_size > len(table):
        raise MediaError("its ramdisk table is damaged")
    fragments = []
    for row in range(0, count * row_size, row_size):
        size, offset, kind = (field(table, row + at) for at in (0, 4, 8))
        if offset + size > len(section):
            raise MediaError("its ramdisk table is damaged: a ramdisk lies outside its section")
        if kind != _RECOVERY_FRAGMENT:
            fragments.append(section[offset : offset + size])
    return fragments


def _text(data: bytes) -> str:
    return data.partition(b"\0")[0].decode(errors="replace")


def cmdline_settings(cmdline: str) -> dict[str, str]:
    return dict(re.findall(r'(?<!\S)"?androidboot\.([\w.]+)="?([^\s"]*)', cmdline))


def _bootconfig_settings(text: str) -> dict[str, str]:
    """Android reads a bare `hardware` too, which is how bootconfig once had to spell it."""
    setting = r"""(?m)^[ \t]*(?:androidboot\.|(?=hardware\b))([\w.]+)[ \t]*:?=[ \t]*["']?"""
    return dict(re.findall(setting + r"""([^\s"';,]*)""", text))

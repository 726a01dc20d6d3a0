"""libblkid's low-level prober, called in process: no cache file, no udev, no child."""

import contextlib
import ctypes
import errno
import functools
import os
from collections.abc import Iterator, Sequence
from ctypes import POINTER, byref, c_char_p, c_int, c_int64, c_size_t, c_uint64, c_void_p
from typing import NamedTuple

from vold_py.errors import UnsupportedError

_SUBLKS_LABEL = 1 << 1
_SUBLKS_UUID = 1 << 3
_SUBLKS_TYPE = 1 << 5
_SUBLKS_USAGE = 1 << 7
_SUBLKS_VERSION = 1 << 8
_SUBLKS_BADCSUM = 1 << 10
_PARTS_FORCE_GPT = 1 << 1
_VALUES = _SUBLKS_LABEL | _SUBLKS_UUID | _SUBLKS_TYPE | _SUBLKS_USAGE | _SUBLKS_VERSION
_FLTR_NOTIN = 1
_NOTHING = 1
_AMBIVALENT = -2

_SIGNATURES: dict[str, tuple[type | None, tuple[type, ...]]] = {
    "get_library_version": (c_int, (POINTER(c_char_p), c_void_p)),
    "new_probe": (c_void_p, ()),
    "free_probe": (None, (c_void_p,)),
    "probe_set_device": (c_int, (c_void_p, c_int, c_int64, c_int64)),
    "probe_enable_superblocks": (c_int, (c_void_p, c_int)),
    "probe_set_superblocks_flags": (c_int, (c_void_p, c_int)),
    "probe_filter_superblocks_type": (c_int, (c_void_p, c_int, POINTER(c_char_p))),
    "probe_enable_partitions": (c_int, (c_void_p, c_int)),
    "probe_set_partitions_flags": (c_int, (c_void_p, c_int)),
    "do_probe": (c_int, (c_void_p,)),
    "do_safeprobe": (c_int, (c_void_p,)),
    "probe_numof_values": (c_int, (c_void_p,)),
    "probe_get_value": (
        c_int,
        (c_void_p, c_int, POINTER(c_char_p), POINTER(c_char_p), POINTER(c_size_t)),
    ),
    "probe_get_partitions": (c_void_p, (c_void_p,)),
    "partlist_numof_partitions": (c_int, (c_void_p,)),
    "partlist_get_partition": (c_void_p, (c_void_p, c_int)),
    "partition_get_partno": (c_int, (c_void_p,)),
    "partition_get_start": (c_int64, (c_void_p,)),
    "partition_get_size": (c_int64, (c_void_p,)),
    "partition_get_type": (c_int, (c_void_p,)),
    "partition_get_type_string": (c_char_p, (c_void_p,)),
    "partition_get_name": (c_char_p, (c_void_p,)),
    "partition_get_uuid": (c_char_p, (c_void_p,)),
    "partition_get_flags": (c_uint64, (c_void_p,)),
    "partition_is_extended": (c_int, (c_void_p,)),
}
_IN_MEMORY = (
    *("new_probe", "free_probe", "probe_numof_values", "probe_get_value"),
    *("probe_set_superblocks_flags", "probe_filter_superblocks_type"),
)
"""These never wait, and take less time than handing the GIL to another thread and back."""


class TableEntry(NamedTuple):
    """One row of a partition table. `start` and `size` are in bytes."""

    number: int
    start: int
    size: int
    type: str
    """A GPT type GUID in lower case, or an MBR type such as `0x0c`."""
    name: str
    uuid: str
    extended: bool
    flags: int = 0
    """A GPT row's attributes, or an MBR row's boot flag."""


@functools.cache
def library() -> ctypes.CDLL:
    try:
        loaded = ctypes.CDLL("libblkid.so.1", use_errno=True)
        holding_the_gil = ctypes.PyDLL("libblkid.so.1")
    except OSError as error:
        hint = "install the package libblkid1"
        raise UnsupportedError("libblkid was not found", hint=hint) from error
    for name, (result, arguments) in _SIGNATURES.items():
        if name in _IN_MEMORY:
            setattr(loaded, f"blkid_{name}", getattr(holding_the_gil, f"blkid_{name}"))
        function = getattr(loaded, f"blkid_{name}")
        function.restype, function.argtypes = result, arguments
    return loaded


@functools.cache
def version() -> tuple[int, int]:
    text = c_char_p()
    library().blkid_get_library_version(byref(text), None)
    major, minor = (text.value or b"").replace(b"-", b".").split(b".")[:2]
    return int(major), int(minor)


def _failure(path: str) -> OSError:
    code = ctypes.get_errno() or errno.EIO
    return OSError(code, f"cannot probe it: {os.strerror(code)}", path)


@contextlib.contextmanager
def _prober(path: str, offset: int = 0, size: int = 0) -> Iterator[int]:
    blkid = library()
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    prober = blkid.blkid_new_probe()
    try:
        if not prober or blkid.blkid_probe_set_device(prober, descriptor, offset, size) < 0:
            raise _failure(path)
        yield prober
    finally:
        blkid.blkid_free_probe(prober)
        os.close(descriptor)


def _values(prober: int) -> dict[str, str]:
    blkid = library()
    values = {}
    name, data = c_char_p(), c_char_p()
    for index in range(blkid.blkid_probe_numof_values(prober)):
        if blkid.blkid_probe_get_value(prober, index, byref(name), byref(data), None) == 0:
            values[(name.value or b"").decode()] = os.fsdecode(data.value or b"")
    return values


def identify(
    path: str, offset: int = 0, size: int = 0, *, but: Sequence[str] = ()
) -> dict[str, str] | None:
    """The filesystem's tags (TYPE, LABEL, UUID...): empty if it has none, None if two conflict.

    `but` names types not to look for.
    """
    blkid = library()
    with _prober(path, offset, size) as prober:
        blkid.blkid_probe_set_superblocks_flags(prober, _VALUES)
        if but:
            names = (c_char_p * (len(but) + 1))(*map(str.encode, but), None)
            blkid.blkid_probe_filter_superblocks_type(prober, _FLTR_NOTIN, names)
        status = blkid.blkid_do_safeprobe(prober)
        if status == _AMBIVALENT:
            return None
        if status < 0:
            raise _failure(path)
        return _values(prober)


def signatures(path: str) -> list[str]:
    """Every filesystem and partition table type with a trace here, bad checksums included."""
    blkid = library()
    found = []
    with _prober(path) as prober:
        blkid.blkid_probe_set_superblocks_flags(prober, _SUBLKS_TYPE | _SUBLKS_BADCSUM)
        blkid.blkid_probe_enable_partitions(prober, 1)
        blkid.blkid_probe_set_partitions_flags(prober, _PARTS_FORCE_GPT)
        while (status := blkid.blkid_do_probe(prober)) != _NOTHING:
            if status < 0:
                raise _failure(path)
            values = _values(prober)
            found += [values["TYPE"]] if "TYPE" in values else []
            found += [f"{values['PTTYPE']} partition table"] if "PTTYPE" in values else []
    return list(dict.fromkeys(found))


def partition_table(path: str) -> list[TableEntry]:
    blkid = library()
    with _prober(path) as prober:
        table = blkid.blkid_probe_get_partitions(prober)
        count = blkid.blkid_partlist_numof_partitions(table) if table else 0
        rows = (blkid.blkid_partlist_get_partition(table, index) for index in range(count))
        return [
            TableEntry(
                number=blkid.blkid_partition_get_partno(row),
                start=blkid.blkid_partition_get_start(row) * 512,
                size=blkid.blkid_partition_get_size(row) * 512,
                type=os.fsdecode(blkid.blkid_partition_get_type_string(row) or b"").lower()
                or f"{blkid.blkid_partition_get_type(row):#04x}",
                name=os.fsdecode(blkid.blkid_partition_get_name(row) or b""),
                uuid=os.fsdecode(blkid.blkid_partition_get_uuid(row) or b""),
                extended=bool(blkid.blkid_partition_is_extended(row)),
                flags=blkid.blkid_partition_get_flags(row),
            )
            for row in rows
        ]

"""FAT images of each geometry, and with what cameras, old systems and damage leave in them."""

import random
import struct

from tests.harness import images

FILES = {
    "notes.txt": b"lower case in a short name",
    "UPPER.txt": b"half and half",
    "Mixed Case.Name.jpeg": b"long",
    "予定表.xlsx": b"another script",
    "Ünï/straße.doc": b"",
    "exactly13.abc": b"no terminator",
    "x" * 200: b"many entries",
    "DCIM/100CANON/IMG_0001.JPG": random.Random(1).randbytes(300_001),
    **{f"many/file number {n}": b"%d" % n for n in range(40)},
}
GEOMETRIES = {
    "fat12": (2, ["-F", "12"]),
    "largest fat12": (4141 / 2048, ["-a", "-F", "12", "-s", "1", "-R", "1"]),
    "fat16": (16, ["-F", "16"]),
    "fat32": (40, ["-F", "32", "-s", "1"]),
    "small fat32": (8, ["-F", "32", "-s", "1"]),
    "large sectors": (32, ["-S", "4096"]),
    "large clusters": (16, ["-s", "128"]),
    "one table": (16, ["-f", "1"]),
}


def _entry(data, short_name):
    return data.index(short_name.ljust(8)[:11])


def _link(data, cluster, value):
    """In the first table of a FAT16."""
    struct.pack_into("<H", data, struct.unpack_from("<H", data, 14)[0] * 512 + 2 * cluster, value)


def _first_cluster(data, short_name):
    return struct.unpack_from("<H", data, _entry(data, short_name) + 26)[0]


def _put(short_name, offset, value):
    def alter(data):
        at = _entry(data, short_name) + offset
        data[at : at + len(value)] = value

    return alter


def _boot(offset, value):
    return lambda data: data.__setitem__(slice(offset, offset + len(value)), value)


def _orphan(data):
    """DOS deleted the file and reused its entry, knowing nothing of the long name before it."""
    _put(b"EXACTL~1", 0, data[_entry(data, b"MIXEDC~1") - 64 :][:32])(data)


def _stale_entries(data):
    at = _entry(data, b"IMG_0001")
    data[at + 64 : at + 96] = b"STALE   BIN" + data[at + 11 : at + 32]


def _circle(data):
    first = _first_cluster(data, b"MANY")
    _link(data, first, first)


ODDITIES = {
    "code page": _put(b"NOTES", 0, b"\x05\x8e\x99"),
    "no date": _put(b"NOTES", 22, bytes(4)),
    "impossible date": _put(b"NOTES", 22, struct.pack("<2H", 0xBFFF, 40 << 9 | 2 << 5 | 31)),
    "read-only and hidden": _put(b"NOTES", 11, b"\x07"),
    "renamed by DOS": _put(b"MIXEDC~1", 0, b"OTHER"),
    "padded with zeros": _put(b"MIXEDC~1", -64 + 20, bytes(6)),
    "half a surrogate": _put(b"MIXEDC~1", -32 + 1, b"\x3d\xd8"),
    "emoji": _put(b"MIXEDC~1", -32 + 1, "😀".encode("utf-16-le")),
    "orphaned long name": _orphan,
    "long name with a cluster": _put(b"MIXEDC~1", -32 + 26, b"\x01"),
    "stale entries": _stale_entries,
    "no jump": _boot(0, b"\xeb\x3c\x00"),
    "no signature": _boot(510, b"\0\0"),
    "dirty": _boot(37, b"\x01"),
    "short chain": lambda data: _link(data, _first_cluster(data, b"IMG_0001") + 70, 0xFFFF),
    "freed chain": lambda data: _link(data, _first_cluster(data, b"IMG_0001") + 70, 0),
    "circular folder": _circle,
}


def each(folder, names):
    """Each name, and an image that is good until the next. The oddities are those of a FAT16."""
    path, sound = folder / "fat.img", None
    for name in sorted(names):
        mib, options = GEOMETRIES.get(name, (3, ["-F", "16", "-s", "1"]))
        if name in GEOMETRIES or sound is None:
            files = {} if name == "small fat32" else FILES  # mtools does not write to one.
            images.make(path, "vfat", mib=mib, files=files, label="A LABEL", options=options)
        if name in ODDITIES:
            sound = sound or path.read_bytes()
            data = bytearray(sound)
            ODDITIES[name](data)
            path.write_bytes(data)
        yield name, path

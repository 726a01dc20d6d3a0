"""How a file starts that only has an image inside.

These are apart from their readers, so that a folder of raw images imports none of those.
"""

import os

SPARSE = b"\x3a\xff\x26\xed"
HEADERS = (b"BFBF", b"SSSS", b"MOTO", b"ASUS")
_CODECS = {
    "gzip": (b"\x1f\x8b\x08",),
    "xz": (b"\xfd7zXZ\0",),
    "bzip2": tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)),
    "zstd": (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"),  # pzstd starts with a frame to skip.
    "lz4": (b"\x04\x22\x4d\x18",),
}


def start_of(path: str) -> bytes:
    """Empty for a device, which is not opened."""
    if not os.path.isfile(path):
        return b""
    with open(path, "rb", buffering=0) as file:
        return file.read(16)


def codec_of(start: bytes) -> str | None:
    codec = next((codec for codec, magics in _CODECS.items() if start.startswith(magics)), None)
    # An encrypted image starts with anything, and three bytes would be too little to go by.
    if codec == "gzip" and len(start) > 8 and (start[3] >= 0x20 or start[8] not in (0, 2, 4)):
        return None
    return codec


def is_wrapped(start: bytes) -> bool:
    return start.startswith(HEADERS) or codec_of(start) is not None

"""A small OTA zip for the demo, laid out as a vendor's: a payload of boot, system and vendor."""

import gzip
import hashlib
import io
import lzma
import stat
import struct
import zipfile
from pathlib import Path

from vold_py.kernel import programs

LINKER = "/system/bin/linker64"
LINKER_TEXT = "The linker, from inside the runtime's APEX.\n"

_MODULE = "com.android.runtime"
_BLOCK = 4096
_TABLE = b"""\
system /system ext4 ro wait,slotselect,logical,first_stage_mount
vendor /vendor ext4 ro wait,slotselect,logical,first_stage_mount
/dev/block/by-name/userdata /data f2fs noatime wait,check,formattable
"""


def _ext4(folder: Path, size: str, files: dict[str, bytes | str | None]) -> bytes:
    """Bytes make a file, text a symlink, and None a directory."""
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if content is None:
            path.mkdir()
        elif isinstance(content, str):
            path.symlink_to(content)
        else:
            path.write_bytes(content)
    image = folder.with_suffix(".img")
    image.write_bytes(b"")
    options = ["-qt", "ext4", f"-b{_BLOCK}", "-O", "^has_journal", "-d", str(folder)]
    programs.run(["mke2fs", *options, str(image), size], timeout=120)
    return image.read_bytes()


def _zip(members: dict[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def _padded(data: bytes, unit: int) -> bytes:
    return data + bytes(-len(data) % unit)


def _boot_image() -> bytes:
    cpio = b""
    for name, content in ((b"first_stage_ramdisk/fstab.demo", _TABLE), (b"TRAILER!!!", b"")):
        numbers = (1, stat.S_IFREG | 0o644, 0, 0, 1, 0, len(content), 0, 0, 0, 0, len(name) + 1, 0)
        header = b"070701" + b"".join(b"%08x" % number for number in numbers)
        cpio += _padded(header + name + b"\0", 4) + _padded(content, 4)
    ramdisk = gzip.compress(cpio)
    header = struct.pack("<8s4I16xI", b"ANDROID!", 0, len(ramdisk), 0, 1580, 3)
    return _padded(header + b"androidboot.hardware=demo", _BLOCK) + _padded(ramdisk, _BLOCK)


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def _message(fields: dict[int, int | bytes]) -> bytes:
    return b"".join(
        _varint(number << 3) + _varint(value)
        if isinstance(value, int)
        else _varint(number << 3 | 2) + _varint(len(value)) + value
        for number, value in fields.items()
    )


def _payload(images: dict[str, bytes]) -> bytes:
    """Each image is one xz operation."""
    manifest, blobs = _message({3: _BLOCK}), b""
    for name, image in images.items():
        blob = lzma.compress(image, preset=0)
        extent = _message({1: 0, 2: len(image) // _BLOCK})
        operation: dict[int, int | bytes] = {
            1: 8,
            2: len(blobs),
            3: len(blob),
            6: extent,
            8: hashlib.sha256(blob).digest(),
        }
        info = _message({1: len(image), 2: hashlib.sha256(image).digest()})
        manifest += _message({13: _message({1: name.encode(), 7: info, 8: _message(operation)})})
        blobs += blob
    return struct.pack(">4sQQI", b"CrAU", 2, len(manifest), 0) + manifest + blobs


def make_ota(path: str) -> None:
    """Its parts are made in a folder beside it."""
    parts = Path(f"{path}.parts")
    module = {
        "apex_manifest.pb": _message({1: _MODULE.encode(), 2: 1}),
        "apex_payload.img": _ext4(parts / "apex", "256K", {"bin/linker64": LINKER_TEXT.encode()}),
    }
    system: dict[str, bytes | str | None] = {
        "apex": None,
        "vendor": None,
        "system/apex/runtime.apex": _zip(module),
        LINKER.removeprefix("/"): f"/apex/{_MODULE}/bin/linker64",
    }
    images = {
        "boot": _boot_image(),
        "system": _ext4(parts / "system", "2M", system),
        "vendor": _ext4(parts / "vendor", "1M", {"build.prop": b"ro.vendor.build.id=demo\n"}),
    }
    Path(path).write_bytes(_zip({"payload.bin": _payload(images)}))

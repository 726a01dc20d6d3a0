"""The firmware benchmark's inputs. They are made once, and cached."""

import hashlib
import lzma
import os
import shutil
import struct
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.harness.images import MIB
from tests.harness.machine import run

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "vold-py", "firmware-bench")
FIRST_FILE = "build.prop"

_FILE_BYTES = 720 * MIB
_OPERATION = 2 * MIB
_XZ, _ZERO = 8, 6


def _cached(name, make):
    path = CACHE / name
    if not path.exists():
        print(f"making {path}", file=sys.stderr)
        CACHE.mkdir(parents=True, exist_ok=True)
        make(partial := path.with_name(f"{name}.partial"))
        partial.rename(path)
    return path


def _make_image(path):
    """This machine's libraries and programs, as a phone's are mostly those."""
    tree, total = CACHE / "tree", 0
    shutil.rmtree(tree, ignore_errors=True)
    folders = (*Path("/usr/lib").glob("*-linux-gnu"), Path("/usr/bin"), Path("/usr/share"))
    for file in (file for folder in folders for file in sorted(folder.rglob("*"))):
        if total < _FILE_BYTES and file.is_file() and not file.is_symlink():
            copy = tree / file.relative_to("/usr")
            copy.parent.mkdir(parents=True, exist_ok=True)
            total += shutil.copyfile(file, copy).stat().st_size
    assert total >= _FILE_BYTES, "this machine has too few files under /usr"
    (tree / FIRST_FILE).write_text("ro.build.id=bench\n")
    size = f"{total * 11 // 10 // _OPERATION * 2}M"
    run("mke2fs", "-qF", "-t", "ext4", "-b4096", "-O", "^has_journal", "-d", tree, path, size)
    shutil.rmtree(tree)


def _varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def _message(*fields):
    return b"".join(
        _varint(number << 3) + _varint(value)
        if isinstance(value, int)
        else _varint(number << 3 | 2) + _varint(len(value)) + value
        for number, value in fields
    )


def _write_payload(path, blobs, repeats):
    """The partition is the image, `repeats` times over. An empty blob stands for zeros."""
    operations, whole, blocks = [], hashlib.sha256(), _OPERATION // 4096
    sums = [hashlib.sha256(blob).digest() for blob in blobs]
    offset = 0
    for _ in range(repeats):
        with open(image(), "rb") as raw:
            for blob, digest in zip(blobs, sums, strict=True):
                whole.update(raw.read(_OPERATION))
                extent = (6, _message((1, len(operations) * blocks), (2, blocks)))
                data = ((1, _XZ), (2, offset), (3, len(blob)), extent, (8, digest))
                operations.append((8, _message(*data) if blob else _message((1, _ZERO), extent)))
                offset += len(blob)
    info = _message((1, len(operations) * _OPERATION), (2, whole.digest()))
    manifest = _message((3, 4096), (12, 0), (13, _message((1, b"system"), (7, info), *operations)))
    with open(path, "wb") as file:
        file.write(struct.pack(">4sQQI", b"CrAU", 2, len(manifest), 0) + manifest)
        file.writelines(blobs * repeats)


def _blobs():
    def packed(offset):
        data = os.pread(raw.fileno(), _OPERATION, offset)
        return lzma.compress(data, check=lzma.CHECK_NONE, preset=1) if data.strip(b"\0") else b""

    with open(image(), "rb") as raw, ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(packed, range(0, image().stat().st_size, _OPERATION)))


def image():
    return _cached("system.img", _make_image)


def sparse():
    """A folder with the image in Android's sparse format."""

    def make(folder):
        folder.mkdir(exist_ok=True)
        run("img2simg", image(), folder / "system.img")

    return _cached("sparse", make) / "system.img"


def payloads():
    """A payload of the image, and one ten times its size."""

    def make(folder):
        folder.mkdir(exist_ok=True)
        blobs = _blobs()
        _write_payload(folder / "payload.bin", blobs, 1)
        _write_payload(folder / "tenfold.bin", blobs, 10)

    folder = _cached("payloads", make)
    return folder / "payload.bin", folder / "tenfold.bin"

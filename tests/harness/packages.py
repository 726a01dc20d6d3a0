"""Firmware packages, as vendors lay them out: bytes in, bytes out, by the real tools if any."""

import bz2
import hashlib
import io
import lzma
import struct
import subprocess
import tarfile
import tempfile
import zipfile
from pathlib import Path

from tests.harness.machine import need, run
from vold_py.kernel import programs

BLOCK = 4096
RAW, BZIP2, ZERO, XZ, ZSTD = 0, 1, 6, 8, 14


def lay_out(folder, files):
    for name, content in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_bytes(content.encode() if isinstance(content, str) else content)
    return Path(folder)


def piped(content, program, *options):
    """`piped(image, "xz")`, or through gzip, lz4, zstd, brotli or bzip2."""
    need(programs.find(program), f"the program {program}")
    with tempfile.NamedTemporaryFile() as file:  # From a pipe, lz4 would not know the size.
        file.write(content)
        file.flush()
        argv = [programs.find(program), "-c", *options, file.name]
        return subprocess.run(argv, capture_output=True, check=True).stdout


def samsung_lz4(content):
    return piped(content, "lz4", "-B6", "--content-size")


def zip_of(files, *, stored=False, method=zipfile.ZIP_DEFLATED, zip64=False):
    """`stored` is true for all members, or lists some."""
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as writer:
        for name, content in files.items():
            info = zipfile.ZipInfo(name, (2009, 1, 1, 0, 0, 0))
            plain = stored is True or name in (stored or ())
            info.compress_type = zipfile.ZIP_STORED if plain else method
            with writer.open(info, "w", force_zip64=zip64) as member:
                member.write(content.encode() if isinstance(content, str) else content)
    return archive.getvalue()


def tar_of(files):
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w", format=tarfile.GNU_FORMAT) as writer:
        for name, content in files.items():
            data = content.encode() if isinstance(content, str) else content
            info = tarfile.TarInfo(name)
            info.size = len(data)
            writer.addfile(info, io.BytesIO(data))
    return archive.getvalue()


def tar_md5(files):
    tar = tar_of(files)
    return tar + f"{hashlib.md5(tar).hexdigest()}  AP.tar\n".encode()


def sparse(raw):
    with tempfile.TemporaryDirectory() as folder:
        run("img2simg", lay_out(folder, {"raw": raw}) / "raw", f"{folder}/sparse")
        return Path(folder, "sparse").read_bytes()


def sparse_pieces(raw, limit):
    """Each of at most `limit` bytes."""
    with tempfile.TemporaryDirectory() as folder:
        run("simg2simg", lay_out(folder, {"in": sparse(raw)}) / "in", f"{folder}/piece", limit)
        pieces = sorted(Path(folder).glob("piece.*"), key=lambda path: int(path.suffix[1:]))
        return [path.read_bytes() for path in pieces]


def used_blocks(raw):
    """The ranges of blocks that are not all zeros."""
    found = []
    for block in range(len(raw) // BLOCK):
        if raw[block * BLOCK : (block + 1) * BLOCK] != bytes(BLOCK):
            if found and found[-1][1] == block:
                found[-1][1] += 1
            else:
                found.append([block, block + 1])
    return found


def transfer_list(name, raw, *, brotli=True):
    """The files of a block OTA. The ranges are stored from the last to the first."""
    used = used_blocks(raw)[::-1]
    blocks = b"".join(raw[start * BLOCK : end * BLOCK] for start, end in used)
    lines = ["4", len(blocks) // BLOCK, 0, 0, f"erase 2,0,{len(raw) // BLOCK}"]
    lines += [f"new 2,{start},{end}" for start, end in used]
    files = {f"{name}.transfer.list": "".join(f"{line}\n" for line in lines).encode()}
    if brotli:
        return files | {f"{name}.new.dat.br": piped(blocks, "brotli", "-q", "2")}
    return files | {f"{name}.new.dat": blocks}


def rawprogram(partitions, whole=(), *, sector=512):
    """The files of a Qualcomm package. `whole` maps more labels to a file's name and content."""
    files, rows, base = {}, [], 1 << 20

    def place(label, name, start, content):
        files[name] = content
        rows.append(
            f'<program SECTOR_SIZE_IN_BYTES="{sector}" file_sector_offset="0" filename="{name}" '
            f'label="{label}" num_partition_sectors="{len(content) // sector}" '
            f'physical_partition_number="0" start_sector="{start // sector}"/>'
        )

    for label, raw in partitions.items():
        for number, (start, end) in enumerate(used_blocks(raw), 1):
            piece = raw[start * BLOCK : end * BLOCK]
            place(label, f"{label}_{number}.img", base + start * BLOCK, piece)
        base += len(raw)
    for label, (name, content) in dict(whole).items():
        place(label, name, base, content)
        base += len(content)
    listing = "\n".join(['<?xml version="1.0" ?>', "<data>", *rows, "</data>"])
    return files | {"rawprogram_unsparse0.xml": listing.encode()}


def gpt_disk(partitions, *, sector=512):
    """By fdisk. The partitions start at 1 MiB, in order."""
    script, start, placed = "g\n", 1 << 20, []
    for number, (name, content) in enumerate(partitions.items(), 1):
        which = f"{number}\n" if number > 1 else ""
        last = (start + len(content)) // sector - 1
        script += f"n\n{number}\n{start // sector}\n{last}\nx\nn\n{which}{name}\nr\n"
        placed.append((start, content))
        start += -(-len(content) >> 20) << 20
    with tempfile.NamedTemporaryFile() as file:
        file.truncate(start + (1 << 20))
        run("fdisk", "-b", sector, file.name, input=f"{script}w\n")
        disk = bytearray(Path(file.name).read_bytes())
    for start, content in placed:
        disk[start : start + len(content)] = content
    return bytes(disk)


def _varint(value):
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + _varint(value >> 7)


def message(*fields):
    """Protocol Buffers, from pairs of a field's number and an int or bytes."""
    return b"".join(
        _varint(number << 3) + _varint(value)
        if isinstance(value, int)
        else _varint(number << 3 | 2) + _varint(len(value)) + value
        for number, value in fields
    )


def extent(start, size):
    return message((1, start // BLOCK), (2, size // BLOCK))


def _blob(kind, content):
    if kind == ZSTD:
        return piped(content, "zstd")
    if kind == XZ:
        return lzma.compress(content, check=lzma.CHECK_NONE, preset=0)
    return bz2.compress(content, 1) if kind == BZIP2 else content


def payload(partitions, *, step=2 << 20, kinds=(XZ,), more=None, written=None):
    """A full payload, whose operations take `kinds` in turn.

    For each name, `more` may give further fields, and `written` the bytes that operations cover.
    """
    blobs, updates = bytearray(), []
    for name, content in partitions.items():
        operations, end = [], (written or {}).get(name, len(content))
        for index, start in enumerate(range(0, end, step)):
            part = content[start : min(start + step, end)]
            target = (6, extent(start, len(part)))
            if part == bytes(len(part)):
                operations.append(message((1, ZERO), target))
                continue
            kind = kinds[index % len(kinds)]
            blob = _blob(kind, part)
            place = (2, len(blobs)), (3, len(blob))
            operations.append(
                message((1, kind), *place, target, (8, hashlib.sha256(blob).digest()))
            )
            blobs += blob
        info = message((1, len(content)), (2, hashlib.sha256(content).digest()))
        fields = [(1, name.encode()), (7, info), *((8, each) for each in operations)]
        updates.append((13, message(*fields, *(more or {}).get(name, ()))))
    manifest = message((3, BLOCK), (12, 0), *updates)
    return struct.pack(">4sQQI", b"CrAU", 2, len(manifest), 0) + manifest + blobs

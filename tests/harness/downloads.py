"""One download of each kind that people bring, all holding the same two partitions."""

import hashlib
import struct
import tempfile
from pathlib import Path

from tests.harness import firmware
from tests.harness import packages as p

PIECE = 150_000


def super_of(partitions, **choices):
    with tempfile.TemporaryDirectory() as folder:
        return firmware.super_image(Path(folder, "super"), partitions, **choices).read_bytes()


def chunks(name, raw):
    return {
        f"{name}.img_sparsechunk.{n}": each for n, each in enumerate(p.sparse_pieces(raw, PIECE))
    }


def moto(raw):
    return b"MOTO".ljust(128 << 10, b"\0") + raw


def ssss(content):
    return b"SSSS".ljust(60, b"\0") + struct.pack("<I", len(content)) + content + b"x" * 236


def flashfile(files, labels):
    steps = [
        f'<step MD5="{hashlib.md5(content).hexdigest()}" filename="{name}" operation="flash" '
        f'partition="{labels[name.partition(".")[0]]}"/>'
        for name, content in files.items()
    ]
    return files | {"flashfile.xml": f"<flashing><steps>{''.join(steps)}</steps></flashing>"}


def scatter(labels):
    return "".join(
        f"- partition_index: SYS{n}\n  partition_name: {label}\n  file_name: {name}\n\n"
        for n, (label, name) in enumerate(labels.items())
    )


def _pixel(system, vendor):
    layout = super_of({"system": b""})[4096:]
    inner = {"system.img": p.sparse(system), "vendor.img": vendor, "super_empty.img": layout}
    files = {"dev/image-dev.zip": p.zip_of(inner), "dev/flash-all.sh": "fastboot"}
    return {"factory.zip": p.zip_of(files)}


def _samsung(system, vendor):
    csc = p.tar_md5({"vendor.img.lz4": p.samsung_lz4(vendor)})
    return {
        "AP_G973.tar.md5": p.tar_md5({"system.img.ext4.lz4": p.samsung_lz4(p.sparse(system))}),
        "CSC_OXM.tar.md5": csc,
        "HOME_CSC_OXM.tar.md5": csc,
    }


def _xiaomi(system, vendor):
    super_ = p.sparse(super_of({"system": system, "vendor": vendor}, pieces=2))
    return {"rom.tgz": p.piped(p.tar_of({"rom/images/super.img": super_}), "gzip", "-1")}


def _mediatek(system, vendor):
    return {
        "MT6797_Android_scatter.txt": scatter(
            {"system": "sys.img", "vendor": "v.img", "x": "NONE"}
        ),
        "sys-sign.img": b"BFBF".ljust(0x4040, b"\0") + p.sparse(system) + b"x" * 236,
        "v-sign.img": ssss(vendor),
    }


def _both(system, vendor):
    return {"system": system, "vendor": vendor}


KINDS = {
    "ota": lambda s, v: {
        "ota.zip": p.zip_of({"payload.bin": p.payload(_both(s, v), step=1 << 17)}, stored=True)
    },
    "pixel": _pixel,
    "xiaomi": _xiaomi,
    "samsung": lambda s, v: {"SM-G973F.zip": p.zip_of(_samsung(s, v))},
    "samsung-unzipped": _samsung,
    "motorola": lambda s, v: chunks("system", moto(s)) | {"vendor.img": p.sparse(v)},
    "motorola-flashfile": lambda s, v: flashfile(
        chunks("a", s) | {"b.bin": v}, {"a": "system", "b": "vendor"}
    ),
    "super-pieces": lambda s, v: {
        f"super.img.{n}": each
        for n, each in enumerate(p.sparse_pieces(super_of(_both(s, v)), PIECE), 1)
    },
    "qualcomm": lambda s, v: p.rawprogram({"system": s}, {"vendor": ("NON-HLOS.bin", v)}),
    "mediatek": _mediatek,
    "block-ota": lambda s, v: {
        "rom.zip": p.zip_of(
            p.transfer_list("system", s) | p.transfer_list("vendor", v, brotli=False)
        )
    },
    "dump": lambda s, v: {"system_image.emmc.win": s, "vendor.bin": v},
    "emmc": lambda s, v: {"mmcblk0.img": p.gpt_disk(_both(s, v))},
    "ufs": lambda s, v: {"lun0.bin.xz": p.piped(p.gpt_disk(_both(s, v), sector=4096), "xz", "-0")},
    "renamed": lambda s, v: {"system.img": p.piped(s, "zstd"), "vendor.img": p.piped(v, "lz4")},
}


def make(kind, folder, system, vendor):
    """The download: its one file, or else the folder."""
    files = KINDS[kind](system, vendor)
    p.lay_out(folder, files)
    return Path(folder, *files) if len(files) == 1 else Path(folder)


def super_on_two_devices(name, content):
    """The images of `system` and `vendor`, as on a phone that got dynamic partitions later."""
    half, start = len(content) // 2, 128 << 10

    def summed(head, tail):
        return head + hashlib.sha256(head + bytes(32) + tail).digest() + tail

    extents = [struct.pack("<QIQI", half // 512, 0, start // 512, device) for device in (0, 1)]
    devices = [
        struct.pack("<QIIQ36sI", start // 512, 4096, 0, start + half, device, 0)
        for device in (b"system", b"vendor")
    ]
    partitions = [struct.pack("<36s4I", name.encode(), 1, 0, 2, 0)]
    tables, places = b"", b""
    for rows in (partitions, extents, [struct.pack("<36sIQ", b"default", 0, 0)], devices):
        places += struct.pack("<3I", len(tables), len(rows), len(rows[0]))
        tables += b"".join(rows)
    summary = struct.pack("<I", len(tables)) + hashlib.sha256(tables).digest() + places
    metadata = summed(b"0PLA" + struct.pack("<HHI", 10, 0, 128), summary) + tables
    geometry = summed(b"gDla" + struct.pack("<I", 52), struct.pack("<3I", 4096, 1, 4096))
    blocks = (b"", geometry, geometry, metadata, metadata)
    head = b"".join(block.ljust(4096, b"\0") for block in blocks)
    return head.ljust(start, b"\0") + content[:half], bytes(start) + content[half:]

"""Ramdisks, device trees and boot images, made by cpio, lz4, dtc and mkbootimg where they can."""

import struct
import subprocess
import tempfile
from pathlib import Path

from tests.harness.machine import need
from vold_py.kernel import programs

PLATFORM, RECOVERY, DLKM = 1, 2, 3
_COMPRESSORS = {
    "gzip": ("gzip", "-n"),
    "lz4": ("lz4", "-l"),
    "lz4-frame": ("lz4",),
    "xz": ("xz", "--check=crc32", "-0"),
    "plain": ("cat",),
}


def _filter(argv, data, **options):
    need(programs.find(argv[0]), f"the program {argv[0]}")
    return subprocess.run(argv, input=data, capture_output=True, check=True, **options).stdout


def write_tree(folder, files):
    """`files` maps names to text, to bytes, to None for a directory, or to a Path for a symlink."""
    for name, content in files.items():
        path = Path(folder, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        if content is None:
            path.mkdir(exist_ok=True)
        elif isinstance(content, Path):
            path.symlink_to(content)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
    return Path(folder)


def cpio_of(folder):
    names = "\n".join(str(path.relative_to(folder)) for path in sorted(Path(folder).rglob("*")))
    return _filter(["cpio", "-o", "-H", "newc", "--reproducible"], names.encode(), cwd=folder)


def compressed(data, compression):
    return _filter(_COMPRESSORS[compression], data)


def ramdisk(files, compression="gzip"):
    with tempfile.TemporaryDirectory() as folder:
        return compressed(cpio_of(write_tree(folder, files)), compression)


def with_mediatek_header(data):
    return (
        struct.pack("<4sI32s", b"\x88\x16\x88\x58", len(data), b"ROOTFS").ljust(512, b"\xff") + data
    )


def device_tree(lines, android="", more=""):
    """`lines` maps each node's name to properties that replace or add to the usual ones."""

    def node(name, given):
        usual = {"dev": f"/dev/block/platform/soc/by-name/{name}", "type": "ext4"}
        properties = usual | {"mnt_flags": "ro,barrier=1", "fsmgr_flags": "wait"} | given
        body = "".join(f'{key} = "{value}";' for key, value in properties.items())
        return f"{name} {{ {body} }};"

    nodes = "".join(node(name, given) for name, given in lines.items())
    fstab = f'fstab {{ compatible = "android,fstab"; {nodes} }};' if lines else ""
    firmware = f'firmware {{ android {{ compatible = "android,firmware"; {android} {fstab} }}; }};'
    return _filter(["dtc", "-q"], f'/dts-v1/; / {{ model = "x"; {firmware} {more} }};'.encode())


def _mkbootimg(output, parts, *options):
    with tempfile.TemporaryDirectory() as folder:
        write_tree(folder, parts)
        named = [word for name in parts for word in (f"--{name}", name)]
        _filter(["mkbootimg", *named, *options, output, "made"], b"", cwd=folder)
        return Path(folder, "made").read_bytes()


def boot(ramdisk, *, version=0, cmdline="", dtb=b"", kernel=b"kernel" * 900):
    """Before version 2, the tree is appended to the kernel."""
    parts = {"kernel": kernel + dtb, "ramdisk": ramdisk}
    if version == 2:
        parts |= {"kernel": kernel, "dtb": dtb or device_tree({})}
    return _mkbootimg("-o", parts, f"--header_version={version}", f"--cmdline={cmdline}")


def vendor_boot_v3(ramdisk, *, cmdline="", dtb=b""):
    parts = {"vendor_ramdisk": ramdisk, "dtb": dtb or device_tree({})}
    return _mkbootimg("--vendor_boot", parts, "--header_version=3", f"--vendor_cmdline={cmdline}")


def _paged(*sections, page=4096):
    return b"".join(section + bytes(-len(section) % page) for section in sections)


def boot_v4(ramdisk):
    """As init_boot is: with no kernel. Debian's mkbootimg stops at version 3."""
    return _paged(struct.pack("<8s4I16xI", b"ANDROID!", 0, len(ramdisk), 0, 1584, 4), ramdisk)


def vendor_boot_v4(fragments, *, cmdline="", bootconfig="", dtb=b"", page=4096):
    """`fragments` are pairs of a type and a ramdisk."""
    section = table = b""
    for kind, data in fragments:
        table += struct.pack("<3I96x", len(data), len(section), kind)
        section += data
    header = struct.pack("<8s2I8xI2048s", b"VNDRBOOT", 4, page, len(section), cmdline.encode())
    header += struct.pack(
        "<20x2I8x4I", 2128, len(dtb), len(table), len(fragments), 108, len(bootconfig)
    )
    return _paged(header, section, dtb, table, bootconfig.encode(), page=page)

"""Filesystem images, made by each filesystem's own tools."""

import random
import re
import tempfile
from pathlib import Path

from tests.harness.machine import patch, run

MIB = 1 << 20


def blank(path, mib):
    with open(path, "wb") as file:
        file.truncate(int(mib * MIB))
    return Path(path)


def make(path, fs_type, *, mib=None, files=None, label=None, options=()):
    """Make an image. `files` maps relative names to text or bytes; `options` go to mkfs."""
    mib = mib or {"f2fs": 64, "btrfs": 128, "xfs": 300}.get(fs_type, 16)
    with tempfile.TemporaryDirectory() as tree:
        Path(tree).chmod(0o755)
        for name, content in (files or {}).items():
            file = Path(tree, name)
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(content.encode() if isinstance(content, str) else content)
        if fs_type == "erofs":
            run("mkfs.erofs", "--quiet", *options, path, tree)
        elif fs_type == "squashfs":
            run("mksquashfs", tree, path, "-quiet", "-noappend", *options)
        else:
            _format(blank(path, mib), fs_type, Path(tree), label, options)
    return Path(path)


def _format(path, fs_type, tree, label, options):
    labelled = [{"vfat": "-n", "f2fs": "-l"}.get(fs_type, "-L"), label] if label else []
    content = sorted(tree.iterdir())
    fixed = ["-qF", "-d", tree] if fs_type.startswith("ext") else []
    fixed = {"ntfs": ["-FQq"], "btrfs": ["-q", "--rootdir", tree]}.get(fs_type, fixed)
    run(f"mkfs.{fs_type}", *fixed, *labelled, *options, path)
    if content and fs_type == "vfat":
        run("mcopy", "-s", "-i", path, *content, "::")
    elif content and fs_type == "f2fs":
        assert run("sload.f2fs", "-f", tree, path, check=False).returncode in (0, 1)
    else:
        assert not content or tree in fixed, f"cannot put files into a new {fs_type} image"


def read_ext(path, name):
    """A file of an ext image, read without the kernel."""
    return run("debugfs", "-R", f"cat {name}", path).stdout


def debugfs(path, *requests):
    """Alter an ext image behind the kernel's back."""
    run("debugfs", "-w", "-f", "-", path, input="\n".join(requests))


def ext_field(path, name):
    listing = run("dumpe2fs", "-h", path).stdout
    return re.search(rf"^{name}:\s*(.*)$", listing, re.MULTILINE)[1]


def ext_size(path):
    return int(ext_field(path, "Block count")) * int(ext_field(path, "Block size"))


def random_bytes(path, mib, seed=0):
    Path(path).write_bytes(random.Random(seed).randbytes(int(mib * MIB)))
    return Path(path)


def disk(path, parts, *, scheme="dos", mib=None):
    """A partitioned image. `parts` maps each number to sfdisk's type, and an image or MiB.

    In a dos table, numbers from 5 up are logical partitions.
    """
    rows, placed, position = [], [], 1
    for number, (kind, content) in parts.items():
        if scheme == "dos" and number == 5:
            rows.append(f"p4: start={position}MiB, type=5")
            position += 1
        size = content if isinstance(content, int) else -(-content.stat().st_size // MIB)
        rows.append(f"p{number}: start={position}MiB, size={size}MiB, type={kind}")
        placed += [] if isinstance(content, int) else [(position, content)]
        position += size + 1
    blank(path, mib or position + 1)
    run("sfdisk", "-q", path, input="\n".join([f"label: {scheme}", *rows]))
    for start, content in placed:
        run("dd", f"if={content}", f"of={path}", "bs=1M", f"seek={start}", "conv=notrunc,sparse")
    return Path(path)


def fat_with_label(path, label, **more):
    """mkfs.vfat refuses the labels that cameras and mischief produce, so they are patched in."""
    make(path, "vfat", label="PLACEHOLDER", **more)
    path.write_bytes(path.read_bytes().replace(b"PLACEHOLDER", label.ljust(11)))
    return path


def set_dirty(path):
    """Leave a FAT12 or FAT16 image as Linux does when the card is pulled."""
    patch(path, 37, b"\x01")
    return path

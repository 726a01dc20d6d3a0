"""Filesystem images, made by each filesystem's own tools."""

import tempfile
from pathlib import Path

from tests.harness.machine import run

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

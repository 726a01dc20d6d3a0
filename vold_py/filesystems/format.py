"""Making filesystems. Whether a device may be formatted is the caller's decision."""

from collections.abc import Collection

from vold_py.errors import UnsupportedError
from vold_py.filesystems.catalog import FILESYSTEMS, FORMATTABLE, Filesystem
from vold_py.kernel import block, programs

TIMEOUT = 3600.0
_FEATURES = {
    "ext4": {"encrypt": "encrypt", "metadata_csum": "metadata_csum,64bit,extent"},
    "f2fs": {
        "encrypt": "encrypt",
        "quota": "quota,project_quota,extra_attr",
        "fscompress": "compression,extra_attr",
    },
}


def formatter(fs_type: str) -> Filesystem:
    """Raises unless this host can make that type. Ask before destroying anything."""
    if fs_type not in FORMATTABLE:
        hint = f"the types are {', '.join(FORMATTABLE)}"
        raise UnsupportedError(f"vold-py cannot format {fs_type!r}", hint=hint)
    programs.require(FILESYSTEMS[fs_type].mkfs[0])
    return FILESYSTEMS[fs_type]


def erase_signatures(device: str, *, discard: bool) -> None:
    """A signature that the new filesystem does not overwrite would make the device ambiguous."""
    if discard:
        block.discard(device)
    programs.run(["wipefs", "--all", "--force", "--quiet", device], timeout=TIMEOUT)


def make_filesystem(
    filesystem: Filesystem,
    device: str,
    *,
    size: int | None = None,
    features: Collection[str] = (),
    owner: tuple[int, int] | None = None,
    label: str = "",
    uuid: str = "",
) -> None:
    """With `size`, the bytes after it are left exactly as they are.

    `owner` is the uid and gid of the root directory, where the type has such a thing. Only ext
    takes the `uuid`.
    """
    known = _FEATURES.get(filesystem.name, {})
    options = [word for name in features if name in known for word in ("-O", known[name])]
    if label:
        options += [{"vfat": "-n", "f2fs": "-l"}.get(filesystem.name, "-L"), label]
    ids = f"{owner[0]}:{owner[1]}" if owner else ""
    extent = []
    if filesystem.driver == "ext4":
        # Android's block size, which fscrypt and dm-verity expect, where a journal still fits.
        options += ["-b", "4096"] if (size or block.size_of(device)) >= 8 << 20 else []
        options += ["-I", "256", "-E", f"nodiscard,root_owner={ids}" if ids else "nodiscard"]
        options += ["-U", uuid] if uuid else []
        extent = [f"{size // 1024}k"] if size else []
    elif filesystem.name == "f2fs":
        options += ["-t", "0", "-R", ids] if ids else ["-t", "0"]
        extent = ["-w", "4096", str(size // 4096)] if size else []
    elif filesystem.name == "vfat":
        extent = [str(size // 1024)] if size else []
    elif size:
        raise UnsupportedError(f"{filesystem.mkfs[0]} cannot leave the end of a device free")
    programs.run([*filesystem.mkfs, *options, device, *extent], timeout=TIMEOUT, outlive=True)
    block.flush(device)

"""Each filesystem that vold-py can check, format or take from a card."""

import os
from collections.abc import Callable
from typing import NamedTuple

from vold_py.filesystems import fat, superblocks

Command = tuple[str, ...]


class Filesystem(NamedTuple):
    name: str
    """As libblkid reports it."""
    driver: str
    """The kernel's name for it."""
    is_clean: Callable[[str], bool]
    inspect: Command
    """A full check that never writes."""
    repair: Command
    """Mends what it will, without questions. Empty if nothing on Linux can be trusted to."""
    mkfs: Command
    """Empty if vold-py does not make this type."""
    option_names: frozenset[str]
    """The options of a `voldmanaged` line that are meant for this type and not for every type."""
    at_boot: Command = ()
    """Android's one step of replay, check and repair, quick if the superblock says clean."""
    repair_in_full: Command = ()
    """Where that is more than `repair`."""
    helper: Command = ()
    """The FUSE program for a kernel without the driver."""
    helper_option_names: frozenset[str] = frozenset()
    card_options: Command = ()
    has_owners: bool = True
    without_replay: str = ""
    """The option that mounts an unclean filesystem from a device that cannot be written."""
    forbids_writing: Callable[[str], str] = lambda device: ""
    """Why a card must stay read-only, whatever a check would find. Empty if it need not."""
    complaints: Callable[[str], str] = lambda output: output.strip() or "the check failed"
    overlooked: Callable[[str], str] = lambda device: ""
    """A fault that `inspect` does not report, and that makes writing dangerous."""
    answers: bytes = b""
    """For the questions that the checker asks even when it is told to ask none."""
    rehearsed: bool = False
    """Whether the repair is run on a copy of the metadata, and never on the device."""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


_OWNER = _names("uid gid umask fmask dmask")
_ANDROID_OWNER = ("uid=1000", "gid=1015", "fmask=702", "dmask=702")


def _ext(name: str) -> Filesystem:
    return Filesystem(
        name=name,
        driver="ext4",
        is_clean=superblocks.ext_is_clean,
        inspect=("e2fsck", "-f", "-n"),
        repair=("e2fsck", "-f", "-p"),
        repair_in_full=("e2fsck", "-f", "-y"),
        at_boot=("e2fsck", "-y"),
        mkfs=("mke2fs", "-q", "-F", "-t", name),
        option_names=_names(
            "errors discard barrier nobarrier data commit noauto_da_alloc nodelalloc user_xattr "
            "acl noload journal_checksum journal_async_commit resuid resgid"
        ),
        # A card's own superblock may ask for errors=panic.
        card_options=("errors=remount-ro",),
        without_replay="noload",
        forbids_writing=superblocks.ext_is_sealed,
    )


def _kernel_is_at_least(major: int, minor: int) -> bool:
    first, _, rest = os.uname().release.partition(".")
    second = rest[: len(rest) - len(rest.lstrip("0123456789"))]
    return (int(first), int(second or 0)) >= (major, minor)


def _always(device: str) -> bool:
    return True


def _f2fs_complaints(output: str) -> str:
    lines = output.splitlines()
    faults = [line.partition("-->")[2] for line in lines if line.startswith("[ASSERT]")]
    return (
        "\n".join(faults[:3] or [line for line in lines if "[Fail]" in line] or lines) or "failed"
    )


def _exfat_complaints(output: str) -> str:
    lines = [line.removeprefix("ERROR: ") for line in output.splitlines()]
    chatter = ("exfatprogs version", ". dir", ": files corrupted ")
    faults = [line for line in lines if not any(words in line for words in chatter)]
    questions_cut = (line.rpartition(". ")[0] if "(y/N)" in line else line for line in faults[:3])
    return "\n".join(questions_cut) or "failed"


def _exfat_overlooked(device: str) -> str:
    from vold_py.filesystems import exfat

    return exfat.overlooked(device)


def _ntfs_forbids_writing(device: str) -> str:
    from vold_py.filesystems import ntfs

    return ntfs.why_not_writable(device)


def _unchecked(name: str, why: str, option_names: str) -> Filesystem:
    """A type that cards only ever get read-only. Its driver takes no fmask or dmask."""
    charset = "nls=utf8" if name == "hfsplus" else "iocharset=utf8"
    return Filesystem(
        name=name,
        driver=name,
        is_clean=_always,
        inspect=(),
        repair=(),
        mkfs=(),
        option_names=_names(f"uid gid {option_names}"),
        card_options=(charset, "uid=1000", "gid=1015"),
        forbids_writing=lambda device: why,
    )


FILESYSTEMS = {
    each.name: each
    for each in (
        *map(_ext, ("ext2", "ext3", "ext4")),
        Filesystem(
            name="f2fs",
            driver="f2fs",
            is_clean=superblocks.f2fs_is_clean,
            inspect=("fsck.f2fs", "--dry-run", "-f"),
            repair=("fsck.f2fs", "-f"),
            at_boot=("fsck.f2fs", "-a"),
            mkfs=("mkfs.f2fs", "-q", "-f"),
            option_names=_names(
                "discard nobarrier user_xattr acl inline_xattr inline_data background_gc "
                "fsync_mode reserve_root resuid resgid"
            ),
            card_options=("errors=remount-ro",) if _kernel_is_at_least(6, 5) else (),
            without_replay="norecovery",
            complaints=_f2fs_complaints,
            # Whether to copy lost files into the current directory. With no answer, it aborts.
            answers=b"n\n",
        ),
        Filesystem(
            name="vfat",
            driver="vfat",
            is_clean=fat.is_clean,
            inspect=("fsck.vfat", "-n"),
            repair=("fsck.vfat", "-a"),
            mkfs=("mkfs.vfat", "-I"),
            option_names=_OWNER
            | _names(
                "utf8 shortname codepage iocharset flush showexec time_offset tz errors discard "
                "allow_utime quiet"
            ),
            helper=("fusefat",),
            helper_option_names=_names("uid gid umask"),
            card_options=("utf8", *_ANDROID_OWNER, "shortname=mixed"),
            has_owners=False,
            complaints=fat.complaints,
            rehearsed=True,
        ),
        Filesystem(
            name="exfat",
            driver="exfat",
            is_clean=superblocks.exfat_is_clean,
            inspect=("fsck.exfat", "-n"),
            repair=("fsck.exfat", "-p"),
            repair_in_full=("fsck.exfat", "-y"),
            mkfs=("mkfs.exfat",),
            option_names=_OWNER | _names("iocharset time_offset errors discard allow_utime"),
            helper=("mount.exfat-fuse",),
            helper_option_names=_OWNER,
            complaints=_exfat_complaints,
            overlooked=_exfat_overlooked,
            rehearsed=True,
            card_options=("iocharset=utf8", *_ANDROID_OWNER),
            has_owners=False,
        ),
        Filesystem(
            name="ntfs",
            driver="ntfs3",
            is_clean=_always,
            inspect=("ntfsfix", "-n"),
            repair=(),
            mkfs=("mkfs.ntfs", "-q", "-F", "-Q"),
            option_names=_OWNER | _names("iocharset windows_names discard"),
            # Without norecover, ntfs-3g discards the journal that Windows left unreplayed.
            helper=("ntfs-3g", "-o", "norecover"),
            helper_option_names=_OWNER | {"windows_names"},
            card_options=("iocharset=utf8", *_ANDROID_OWNER),
            has_owners=False,
            forbids_writing=_ntfs_forbids_writing,
        ),
        Filesystem(
            name="xfs",
            driver="xfs",
            is_clean=_always,
            inspect=("xfs_repair", "-n"),
            repair=(),
            mkfs=(),
            option_names=_names("discard norecovery nouuid logbufs logbsize allocsize inode64"),
            # Otherwise the driver refuses the second of two sticks made from one image.
            card_options=("nouuid",),
            without_replay="norecovery",
        ),
        Filesystem(
            name="btrfs",
            driver="btrfs",
            is_clean=_always,
            inspect=("btrfs", "check", "--readonly"),
            repair=(),
            mkfs=(),
            option_names=_names(
                "discard barrier nobarrier commit acl compress compress-force subvol subvolid "
                "autodefrag ssd space_cache rescue"
            ),
            without_replay="rescue=nologreplay",
        ),
        _unchecked("iso9660", "ISO 9660 cannot be written", "mode dmode norock nojoliet iocharset"),
        _unchecked("udf", "Linux has no checker for UDF", "umask mode dmode iocharset"),
        _unchecked("hfsplus", "Linux does not keep the journal of HFS+", "umask nls"),
    )
}

FORMATTABLE = tuple(name for name, each in FILESYSTEMS.items() if each.mkfs)
FAT_SERVER = "fat_server.py"
"""Our own helper, as its command line shows it."""
HELPERS = frozenset({FAT_SERVER, *(each.helper[0] for each in FILESYSTEMS.values() if each.helper)})
PROGRAMS = HELPERS | frozenset(
    command[0]
    for each in FILESYSTEMS.values()
    for command in (each.inspect, each.repair, each.mkfs)
    if command
)


def same_family(one: str, other: str) -> bool:
    """Whether a line that says `one` can mount a filesystem that probes as `other`."""

    def driver(name: str) -> str:
        return FILESYSTEMS[name].driver if name in FILESYSTEMS else name

    return driver(one) == driver(other)

"""What is done to a partition before it is mounted: formatting, checking, growing and tuning."""

import contextlib
import os

from vold_py.boot.context import Run
from vold_py.boot.plan import key_location
from vold_py.devices import sysfs
from vold_py.devices.span import layers
from vold_py.errors import MediaError, UnsupportedError, describe
from vold_py.filesystems import shortcut, superblocks
from vold_py.filesystems.catalog import FILESYSTEMS
from vold_py.filesystems.check import Checker
from vold_py.fstab.model import Entry
from vold_py.kernel import block

CLEAN = "marked clean"
_FEATURE_OF_FLAG = {
    "fileencryption": "encrypt",
    "metadata_csum": "metadata_csum",
    "fscompress": "fscompress",
    "quota": "quota",
}


def room(entry: Entry, partition_size: int) -> int:
    """The bytes that the filesystem may take. A negative `length` counts from the end."""
    length = entry.number("length") or 0
    size = min(length, partition_size) if length > 0 else partition_size + length
    if key_location(entry) == "footer":
        from vold_py.protection import key_locations

        size = min(size, key_locations.footer_start(partition_size))
    if size <= 0:
        raise MediaError(f"its length or footer leaves no room in its {partition_size} bytes")
    return size


def format_partition(entry: Entry, device: str, partition_size: int, uuid: str = "") -> None:
    from vold_py.filesystems.format import formatter, make_filesystem

    size = room(entry, partition_size)
    make_filesystem(
        formatter(entry.fs_type),
        device,
        size=size if size < block.size_of(device) else None,
        features=[feature for flag, feature in _FEATURE_OF_FLAG.items() if entry.has(flag)],
        uuid=uuid,
    )


def why_not_writable(entry: Entry, device: str) -> str:
    """Why a writable line must be mounted read-only, whether or not it asks for a check."""
    return FILESYSTEMS["ntfs"].forbids_writing(device) if entry.fs_type == "ntfs" else ""


def prepare(run: Run, entry: Entry, device: str, partition_size: int, warnings: list[str]) -> str:
    """`entry.fs_type` is what the device holds. Returns a few words on what was changed."""
    filesystem = FILESYSTEMS.get(entry.fs_type)
    if filesystem is None or not filesystem.inspect:
        if entry.has("check"):
            warnings.append(f"check has no effect on {entry.fs_type}")
        return ""
    checker = Checker(filesystem, device, run.settings.check_timeout)
    done = []
    if entry.has("check"):
        done.append(
            CLEAN if _needs_no_check(run, entry, checker) else _check(run, entry, checker, warnings)
        )
    if entry.read_only or filesystem.driver not in ("ext4", "f2fs"):
        return ", ".join(done)
    if any(map(entry.has, ("resize", "reservedsize", "quota"))):
        done += _tune(run, entry, checker, partition_size, warnings)
    return ", ".join(done)


def _tune(
    run: Run, entry: Entry, checker: Checker, partition_size: int, warnings: list[str]
) -> list[str]:
    from vold_py.filesystems import tuning

    done = []
    if entry.has("resize"):
        with run.activity(f"resizing {entry.mount_point}"):
            size = min(room(entry, partition_size), block.size_of(checker.device))
            if tuning.grow(checker, size):
                done.append("resized")
    if (reserved := entry.number("reservedsize")) is not None:
        tuning.reserve(checker, reserved)
    if entry.has("quota"):
        _enable_quota(run, checker, warnings)
    return done


def check_after_refusal(run: Run, entry: Entry, device: str) -> str:
    """The superblock said clean, and the kernel disagrees."""
    checker = Checker(FILESYSTEMS[entry.fs_type], device, run.settings.check_timeout)
    return _check(run, entry, checker, [])


def _needs_no_check(run: Run, entry: Entry, checker: Checker) -> bool:
    """Whether Android's own command would look no further than the superblock's word."""
    filesystem = checker.filesystem
    if entry.read_only:
        return bool(filesystem.at_boot) and filesystem.is_clean(checker.device)
    is_ext = filesystem.driver == "ext4"
    return is_ext and run.stock_e2fsck and shortcut.would_pass_at_once(checker.device)


def _check(run: Run, entry: Entry, checker: Checker, warnings: list[str]) -> str:
    """A line's `check` asks for a repair, so it gets what the checker will do."""
    filesystem, device = checker.filesystem, checker.device
    with run.activity(f"checking {entry.mount_point}"):
        if filesystem.at_boot and not entry.read_only:
            return "repaired" if checker.at_boot() else "checked"
        ext = superblocks.read_ext(device) if filesystem.driver == "ext4" else None
        if ext and (ext.needs_replay or ext.has_orphans):
            return "not checked"  # Until the replay, a sound filesystem may look inconsistent.
        from vold_py.filesystems import repair

        try:
            verdict = repair.on_boot_line(checker, may_write=not entry.read_only)
        except UnsupportedError as error:
            if filesystem.repair and not (entry.read_only and filesystem.is_clean(device)):
                raise
            warnings.append(f"check has no effect: {error}")
            return ""
    warnings += verdict.changes
    if not verdict.reason:
        return "repaired" if verdict.changes else "checked"
    if not entry.read_only:
        raise checker.damaged(verdict.reason)
    if filesystem.repair and not filesystem.is_clean(device):
        raise checker.damaged(f"{verdict.reason}; it is read-only, so it was not repaired")
    warnings.append(f"{verdict.reason}; it is read-only, so it was not repaired")
    return "found damaged"


def _enable_quota(run: Run, checker: Checker, warnings: list[str]) -> None:
    from vold_py.filesystems import tuning

    if superblocks.has_quota(checker.device):
        return
    if checker.filesystem.name == "f2fs":
        warnings.append("quota has no effect on an f2fs that was formatted without it")
        return
    with contextlib.ExitStack() as stack:
        scratch = os.memfd_create("quota-trial")
        stack.callback(os.close, scratch)
        os.ftruncate(scratch, 1 << 20)
        node = stack.enter_context(run.loops.attached(f"/proc/self/fd/{scratch}", read_only=False))
        supported = tuning.kernel_mounts_quota(node)
    if supported:
        tuning.enable_quota(checker)
    else:
        warnings.append("quota has no effect: this kernel lacks the format (CONFIG_QFMT_V2)")


def extra_options(entry: Entry, device: str, warnings: list[str]) -> tuple[str, ...]:
    """Mount options that follow from the fifth field."""
    given = {option.partition("=")[0] for option in entry.options}
    reserved = entry.number("reservedsize")
    if entry.fs_type == "f2fs" and reserved and "reserve_root" not in given:
        from vold_py.filesystems import tuning

        return (f"reserve_root={reserved // 4096}", f"resgid={tuning.RESERVED_DISK_GID}")
    return ()


def set_readahead(entry: Entry, device: str, warnings: list[str]) -> None:
    kib = entry.number("readahead_size_kb")
    top = None if kib is None else sysfs.by_node(device)
    for layer in layers(top) if top else ():
        try:
            layer.disk.write("queue/read_ahead_kb", str(kib))
        except OSError as error:
            warnings.append(f"readahead_size_kb has no effect: {describe(error)}")

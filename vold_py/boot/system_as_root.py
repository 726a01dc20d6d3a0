"""Since Android 10, the image of the /system line holds the phone's root, with /system in it.

Under --root, such a line is planned as a line for `/`, so that all others are mounted inside it.
Nothing in the table tells; only the image does. An ext4 or erofs image is read beforehand. Any
other, or one that comes late, is known once it is mounted, and then the run starts again.
"""

import contextlib
import os
from collections.abc import Collection, Iterable

from vold_py.boot import skeleton
from vold_py.boot.context import Run
from vold_py.boot.deviceless import ALREADY
from vold_py.boot.plan import Phase, Step, has_device
from vold_py.boot.results import Outcome
from vold_py.boot.settings import BootSettings
from vold_py.devices import nodes
from vold_py.devices.loop import attachment_of
from vold_py.devices.span import layers
from vold_py.errors import FAILURES
from vold_py.fstab.model import RAW_TYPES, Entry, Table
from vold_py.images.sources import Sources
from vold_py.kernel.block import Reader
from vold_py.kernel.mountinfo import Mount, mount_at, read_mounts

SYSTEM = "/system"
_IN_A_ROOT = {"mnt", "dev", "proc", "sys", "data"}
_IN_A_SYSTEM = {"bin", "etc", "app", "priv-app", "framework", "lib", "lib64"}


class SystemAsRoot:
    """With `as_root`, `table` has its /system lines, and remounts of them, moved to `/`."""

    def __init__(self, table: Table, as_root: bool) -> None:
        self._moved = {
            entry.line: entry.mount_point
            for entry in table.entries
            if as_root and entry.place == SYSTEM and (has_device(entry) or entry.alters_a_mount)
        }
        entries = (
            e._replace(mount_point="/") if e.line in self._moved else e for e in table.entries
        )
        self.table = table._replace(entries=tuple(entries)) if self._moved else table

    @property
    def places(self) -> list[str]:
        """The directories that the table needs in the root, in any phase."""
        if not self._moved:
            return []
        lines = (e for e in self.table.entries if e.fs_type not in ("swap", *RAW_TYPES))
        found = [e.place for e in lines if e.mount_point[:1] == "/" and not e.has("recoveryonly")]
        return [*found, "/mnt", "/dev"] if self.table.volumes else found

    def restored(self, outcomes: Iterable[Outcome]) -> list[Outcome]:
        """Each with the mount point that its line has in the file."""

        def restore(outcome: Outcome) -> Outcome:
            detail = outcome.detail
            if outcome.outcome in ("mounted", "planned") and detail not in ("", ALREADY):
                detail += ", as the root (system-as-root)"
            written = self._moved[outcome.line]
            return outcome._replace(mount_point=written, mounted_on="/", detail=detail)

        return [restore(each) if each.line in self._moved else each for each in outcomes]


def _is_root(top: Collection[str], in_system: Collection[str] | None) -> bool:
    if in_system is None:
        return False
    if "init" in top or "init.rc" in top or "build.prop" in in_system:
        return True
    is_plain = "build.prop" in top and _IN_A_ROOT.isdisjoint(top)
    return not (is_plain or _IN_A_SYSTEM.isdisjoint(in_system))


def is_phone_root(directory: str) -> bool:
    """Of a mounted system image. No symlink in it is followed."""
    inner = f"{directory}/system"
    with contextlib.suppress(OSError):
        return _is_root(os.listdir(directory), None if os.path.islink(inner) else os.listdir(inner))
    return False


def _holds_root(read: Reader) -> bool | None:
    """None if it is of a type that cannot be read unmounted."""
    from vold_py.filesystems import peek

    top, inner = (set(map(os.fsdecode, peek.listing(read, n))) for n in (b"", b"system"))
    return _is_root(top, inner or None) if top else None


def _lines(settings: BootSettings, table: Table) -> list[Entry]:
    """Those that could become the root. None can where the table has a root of its own."""
    if settings.root.is_host:
        return []
    used = [e for e in table.entries if not (e.has("recoveryonly") or e.has("voldmanaged"))]
    if any(entry.place == "/" and not entry.alters_a_mount for entry in used):
        return []
    return [entry for entry in used if entry.place == SYSTEM and has_device(entry)]


def is_on_our_loop(mount: Mount) -> bool:
    device = nodes.device_of(mount)
    attachments = map(attachment_of, layers(device)) if device else ()
    return any(each and each.is_ours for each in attachments)


def is_mounted(run: Run, table: Table) -> bool:
    """Whether the root is the /system line's mount. Its image may since have been replaced."""
    lines = _lines(run.settings, table)
    mounts = read_mounts() if lines else []
    found = skeleton.mount_under(run.root.directory, mounts)
    device = nodes.device_of(found) if found else None
    if not (found and device and is_phone_root(run.root.directory)):
        return False
    for line in lines:
        with contextlib.suppress(*FAILURES):
            if run.sources.find(line).is_under(device):
                return True
    return is_on_our_loop(found) and not mount_at(run.root.resolve(SYSTEM), mounts)


def foresee(run: Run, table: Table, phase: Phase) -> bool:
    """Whether to plan /system as the root. It waits for nothing."""
    lines = _lines(run.settings, table)
    if not lines:
        return False
    if is_mounted(run, table):
        return True
    mounted_now = phase in ("all", "late" if lines[0].has("latemount") else "early")
    if not mounted_now or run.existing_mount(run.root.resolve(SYSTEM)):
        return False
    for line in lines:
        with contextlib.suppress(*FAILURES):
            warnings = run.early_warnings.setdefault(line.line, [])
            return bool(_holds_root(run.sources.find(line, warnings).read))
    return False


def undo_if_root(run: Run, table: Table, steps: list[Step], outcomes: list[Outcome]) -> bool:
    """If /system has turned out to be the root after all, take back what this run mounted."""
    made = {e.line for e in outcomes if e.outcome in ("mounted", "locked") and e.detail != ALREADY}
    if made.isdisjoint(line.line for line in _lines(run.settings, table)):
        return False
    if not is_phone_root(run.root.resolve(SYSTEM)):
        return False
    from vold_py.boot.umount_all import unmount_steps

    unmount_steps(run, [step for step in steps if any(e.line in made for e in step.lines)])
    return True


def guess(settings: BootSettings, sources: Sources, table: Table) -> bool | None:
    """For a dry run, which reads image files but opens no device. None if that cannot tell."""
    lines = _lines(settings, table)
    for line in lines:
        with contextlib.suppress(*FAILURES):
            return _holds_root(sources.reader(line))
    return None if lines else False

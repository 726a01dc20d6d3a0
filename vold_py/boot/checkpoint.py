"""What a checkpoint means for one line: mounting under it, committing it and dropping it.

Writes that were not committed are dropped by the next mount. A commit that was begun is carried
on by whoever next mounts, finds or unmounts the partition.
"""

import contextlib
import os
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from vold_py.boot import placeholder
from vold_py.boot.context import Run
from vold_py.boot.plan import has_device, is_verified
from vold_py.devices import mapper, snapshot, sysfs
from vold_py.devices.span import Span, exposed, release
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import FAILURES, MediaError
from vold_py.filesystems import blank, gate, options
from vold_py.fstab.model import RAW_TYPES, Entry
from vold_py.images.sources import MissingError
from vold_py.kernel import durable, loop, syscalls
from vold_py.kernel.flags import MS_PROPAGATION, MS_RDONLY, MS_REMOUNT
from vold_py.kernel.mountinfo import Mount, is_within, mount_at, read_mounts
from vold_py.protection.checkpoint_store import DIRECTORY, Store

_DISABLED = "checkpoint=disable"
_BLANK_SIZE = 128 << 10
_LEAST_ROOM = 256 << 10
_RELEASE_SECONDS = 5.0
PROVISIONAL = "under a checkpoint: its writes last only after `vdc checkpoint commitChanges`"


def kind_of(entry: Entry) -> str:
    """`fs` or `block`; empty if the line cannot take a checkpoint."""
    kind = entry.text("checkpoint")
    holds_the_store = is_within(DIRECTORY, entry.place)
    if entry.read_only or is_verified(entry) or holds_the_store or not has_device(entry):
        return ""
    return kind if kind == "block" or entry.fs_type == "f2fs" else ""


def heeding_store(run: Run, entry: Entry) -> tuple[Entry, list[str]]:
    """The line as it may be mounted, and warnings, given what became of the store's partition.

    Half of a commit may lie there. To check or write the other half would ruin both.
    """
    for holder in filter(_holds_the_store, run.lines if kind_of(entry) else ()):
        found = mount_at(run.root.resolve(holder.place), read_mounts())
        if found is None or placeholder.is_one(found):
            unknown = f"{holder.place} is not mounted, so the state of its checkpoint is unknown"
            if kind_of(entry) != "block" or _is_missing_or_blank(run, holder):
                return entry, [unknown]
            read_only = entry._replace(flags=entry.flags | MS_RDONLY)
            return read_only, [f"mounted read-only: {unknown}"]
    return entry, []


def _holds_the_store(entry: Entry) -> bool:
    is_skipped = entry.has("recoveryonly") or entry.has("voldmanaged") or entry.fs_type in RAW_TYPES
    return entry.place in (DIRECTORY, os.path.dirname(DIRECTORY)) and not is_skipped


def _is_missing_or_blank(run: Run, entry: Entry) -> bool:
    try:
        return blank.is_erased(run.sources.find(entry).read(0, _BLANK_SIZE))
    except FAILURES as error:
        return isinstance(error, MissingError)


def device(
    held: contextlib.ExitStack, run: Run, entry: Entry, span: Span, warnings: list[str]
) -> str | None:
    """The block device to use for the span; None if no checkpoint has a bearing on that."""
    store = Store(run.root)
    now = store.load()
    if now is None or is_verified(entry):
        return None
    cow = store.cow(entry.place)
    wanted = now.is_wanted and kind_of(entry) == "block"
    merging = entry.place in now.committing
    if not wanted and not (os.path.lexists(cow) and (merging or not entry.read_only)):
        return None
    release(span)  # A kill as the last snapshot was made has left it behind.
    origin = held.enter_context(exposed(span, run.loops, read_only=entry.read_only))
    gate.require_free(origin)
    if not merging:
        durable.remove(cow)
        if not wanted:
            return origin
        warnings.append(PROVISIONAL + _make_cow(cow, span.size))
    elif os.path.islink(cow) or not os.path.isfile(cow):
        raise MediaError(f"{cow} should hold the rest of a commit, and is no plain file")
    with run.loops.attached(cow, read_only=entry.read_only) as changes:
        view = snapshot.mapped(span.name, origin, changes, read_only=entry.read_only)
        node = held.enter_context(view)
    if merging and not entry.read_only:
        with run.activity(f"committing {entry.mount_point}"), store.locked():
            mapping = sysfs.by_node(node)
            assert mapping is not None
            snapshot.merge(mapping)
            store.committed(entry.place)
        warnings.append("a commit that was cut short has been finished")
    return node


def _make_cow(path: str, origin_size: int) -> str:
    """Sparse, and leaving a tenth of the free space for the record. Returns a word on its limit."""
    free, whole = _free_space(os.path.dirname(path)), snapshot.size_for(origin_size)
    size = min(whole, free * 9 // 10 // 4096 * 4096)
    if size < min(whole, _LEAST_ROOM):
        hint = f"free some, or write 0 to {DIRECTORY}/checkpoint"
        raise MediaError(f"{DIRECTORY} has no room for the checkpoint's writes", hint=hint)
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.truncate(size)
        os.fsync(file.fileno())
    return "" if size == whole else f", and {DIRECTORY} has room for only {size >> 10} KiB of them"


def _free_space(path: str) -> int:
    space = os.statvfs(path)
    return space.f_bavail * space.f_frsize


def mount_words(run: Run, entry: Entry, warnings: list[str]) -> tuple[str, ...]:
    """The options for a writable mount that is about to be made."""
    store = Store(run.root)
    now = store.load()
    if now and entry.place in now.committing and not os.path.lexists(store.cow(entry.place)):
        with store.locked():
            store.committed(entry.place)
    if not (now and now.is_wanted and kind_of(entry) == "fs"):
        return ()
    warnings.append(PROVISIONAL)
    # With less, f2fs may refuse the mount for want of garbage collection.
    return (f"{_DISABLED}:100%",)


class Live(NamedTuple):
    """A partition's checkpoint, as the kernel has it."""

    entry: Entry
    mount: Mount | None
    mapping: BlockDevice | None
    """Our snapshot, which may be merging or merged."""

    @property
    def f2fs(self) -> Mount | None:
        words = self.mount.super_options if self.mount else ()
        return self.mount if any(word.startswith(_DISABLED) for word in words) else None

    @property
    def is_provisional(self) -> bool:
        return bool(self.f2fs or (self.mapping and snapshot.is_provisional(self.mapping)))

    def room(self, run: Run) -> int:
        """The bytes that can still be written."""
        if self.mapping:
            return min(snapshot.usage(self.mapping).free, _free_space(Store(run.root).directory))
        return _free_space(self.mount.mount_point) if self.mount else 0


def look(run: Run, lines: Sequence[Entry]) -> Live:
    """`lines` are the alternatives for one mount point."""
    target, mounts = run.root.resolve(lines[0].place), read_mounts()
    found = mount_at(target, mounts)
    if placeholder.is_one(found):
        found = mount_at(placeholder.inner(target), mounts)
    entry = next((each for each in lines if found and each.fs_type == found.fs_type), lines[0])
    holders = []
    with contextlib.suppress(*FAILURES):
        holders = [h for each in run.sources.find(entry).devices(run.loops) for h in each.holders()]
    mapping = next((each for each in holders if mapper.kind_of(each) == snapshot.KIND), None)
    return Live(entry, found, mapping)


def commit(run: Run, partitions: Sequence[Live]) -> None:
    """Every refusal comes before the first of them is committed."""
    store = Store(run.root)
    for live in partitions:
        try:
            if live.mount:
                syscalls.syncfs(live.mount.mount_point)
        finally:
            if live.mapping:
                _require_whole(store, live)
    durable.make_directories(store.directory)
    with store.locked():
        store.begin_commit(live.entry.place for live in partitions)
    carry_on(run, partitions)


def _require_whole(store: Store, live: Live) -> None:
    assert live.mapping is not None
    place = live.entry.place
    try:
        snapshot.usage(live.mapping)
        if not os.path.isfile(store.cow(place)):
            raise MediaError(f"{store.cow(place)} is gone")
    except MediaError as error:
        hint = "copy what you need elsewhere; `checkpoint abortChanges` restores the old state"
        raise MediaError(f"{place} cannot be committed: {error}", hint=hint) from None


def carry_on(run: Run, partitions: Sequence[Live]) -> None:
    """Finish the commit of those that the record lists. f2fs goes first: it cannot wait."""
    store = Store(run.root)
    if store.load() is None:
        return
    with store.locked():
        now = store.load()
        writable = [live for live in partitions if not live.entry.read_only]
        listed = [live for live in writable if now and live.entry.place in now.committing]
        for live in listed:
            if live.f2fs:
                _enable(live.entry, live.f2fs)
        for live in listed:
            if live.mapping:
                snapshot.merge(live.mapping)
            if live.mapping or (live.mount and not os.path.lexists(store.cow(live.entry.place))):
                store.committed(live.entry.place)


def _enable(entry: Entry, mount: Mount) -> None:
    """A remount of f2fs forgets every option that is not given again."""
    kept = [word for word in mount.super_options[1:] if not word.startswith(_DISABLED)]
    flags = options.for_line(entry).flags & ~MS_PROPAGATION | MS_REMOUNT
    words = [word for word in kept if word not in ("sync", "dirsync", "lazytime", "seclabel")]
    gate.remount(mount, options.Options(flags, (*words, "checkpoint=enable")))
    syscalls.syncfs(mount.mount_point)


def found_mounted(run: Run, entry: Entry, warnings: list[str]) -> None:
    if Store(run.root).load():
        carry_on(run, [look(run, [entry])])
        if look(run, [entry]).is_provisional:
            warnings.append(PROVISIONAL)


@contextlib.contextmanager
def unmounting(run: Run, lines: Sequence[Entry]) -> Iterator[None]:
    """Around a partition's unmount. A commit that cannot go on now is left to the next mount."""
    with contextlib.suppress(*FAILURES):
        if (now := Store(run.root).load()) and lines[0].place in now.committing:
            carry_on(run, [look(run, lines)])
    yield
    with contextlib.suppress(*FAILURES):
        _await_release(Store(run.root).cow(lines[0].place))


def _await_release(cow: str) -> None:
    """Its loop device lets go a moment after the mapping, and keeps /metadata busy until then."""
    deadline = time.monotonic() + _RELEASE_SECONDS
    with open(os.open(cow, os.O_RDWR | os.O_NOFOLLOW), "r+b", buffering=0) as file:
        while time.monotonic() < deadline:
            with contextlib.suppress(BlockingIOError):
                return loop.lock_range(file.fileno(), offset=0, size=0, exclusive=True)
            time.sleep(0.005)
    return None

"""Mounting one line that names a block device or an image.

The layers under the mount (loop device, logical map, verity) are held only until it is made.
From then on the mount alone keeps them, so a failure or a later unmount removes them all.
"""

import contextlib
import os
import stat
from typing import TYPE_CHECKING

from vold_py.boot import deviceless, encrypted, placeholder, preparation
from vold_py.boot.context import ENTANGLED, Run
from vold_py.boot.plan import idle_flags, is_verified, must_verify
from vold_py.boot.results import Outcome
from vold_py.boot.side_by_side import Job
from vold_py.boot.system_as_root import is_on_our_loop
from vold_py.devices import mapper, nodes
from vold_py.devices.span import Span, exposed, layers
from vold_py.errors import FAILURES, BusyError, MediaError, UnsupportedError, VoldError, describe
from vold_py.filesystems import drivers, gate, options
from vold_py.filesystems.catalog import same_family
from vold_py.filesystems.directories import make_directory
from vold_py.fstab.model import Entry
from vold_py.images import places
from vold_py.kernel import block, syscalls
from vold_py.kernel.flags import MNT_DETACH, MS_RDONLY
from vold_py.kernel.mountinfo import Mount, mount_at, read_mounts

if TYPE_CHECKING:
    from vold_py.protection.verity import HashTree

_UNKNOWN_TO_LIBBLKID = ("yaffs2", "rawfs", "jffs2")


class BlankError(MediaError):
    """The partition holds nothing at all."""


def _expose(held: contextlib.ExitStack, run: Run, span: Span, read_only: bool) -> str:
    """A node for the span, kept open so that what the gate has read stays cached."""
    (device, offset, size), *more = span.extents or [("", 0, 0)]
    if device and not (more or offset):
        descriptor = held.enter_context(block.opened(device))
        # A whole device needs no layer, and the gate is about to ask whether it is in use.
        if (
            stat.S_ISBLK(os.fstat(descriptor).st_mode)
            and os.lseek(descriptor, 0, os.SEEK_END) == size
        ):
            return device
    device = held.enter_context(exposed(span, run.loops, read_only=read_only))
    held.enter_context(block.opened(device))
    return device


class Partition:
    _admitted: gate.Admission
    """The device to mount, once `_open` has passed it through the gate."""

    def __init__(self, run: Run, entry: Entry, *, may_format: bool) -> None:
        self.run = run
        self.entry = entry
        self.warnings = [*idle_flags(entry), *run.early_warnings.get(entry.line, ())]
        if entry.has("checkpoint") and not may_format:
            from vold_py.boot import checkpoint

            self.entry, warnings = checkpoint.heeding_store(run, entry)
            self.warnings += warnings
        self._may_format = may_format
        self._encryption = encrypted.Encryption(run, self.entry, self.warnings)
        self._verify = must_verify(entry, run.properties)
        if is_verified(entry) and not self._verify:
            self.warnings.append("not verified, because ro.secure is 0")

    def mount(self) -> Job[Outcome]:
        """Find, verify or unlock, check, mount."""
        run, entry = self.run, self.entry
        span = self._find()
        target = run.root.resolve(entry.mount_point)
        existing = run.existing_mount(target)
        if existing and (already := self._already(span, existing)):
            return already
        with contextlib.ExitStack() as held:
            opened = self._encryption.open(held, span, existing, self._open)
            if isinstance(opened, Outcome):
                return opened
            device, found = opened
            if found is None:
                self._format(device, span.size)
            detail = yield from self._check_and_mount(span, found or entry.fs_type, target)
            with contextlib.ExitStack() as undo:
                undo.callback(syscalls.umount2, target, MNT_DETACH)
                deviceless.set_propagation(entry, target)
                result = self._encryption.result(target, device)
                undo.pop_all()
            detail = detail if found else f"formatted, {detail}"
            return self._encryption.settle(result, target, detail, self._mount_again)

    def _mount_again(self, target: str) -> None:
        """Somewhere else. The first mount gave the warnings."""
        chosen = self._options(self.entry, [])
        gate.mount(self._admitted, self._driver(self.entry.fs_type), target, chosen)

    def _options(self, entry: Entry, warnings: list[str]) -> options.Options:
        chosen = options.for_line(entry)
        words = chosen.words + preparation.extra_options(entry, self._admitted.device, warnings)
        words += () if entry.read_only else self._encryption.mount_words()
        return chosen._replace(words=words)

    def _driver(self, fs_type: str) -> drivers.Driver:
        known = self.run.drivers
        if fs_type not in known:
            known[fs_type] = drivers.choose(fs_type, self.run.settings.fuse_vfat)
        return known[fs_type]

    def _find(self) -> Span:
        entry = self.entry
        try:
            span = self.run.sources.wait_for(entry, self.run.patience, self.warnings)
        except VoldError as error:
            if entry.fs_type in _UNKNOWN_TO_LIBBLKID and not syscalls.has_driver(entry.fs_type):
                raise VoldError(f"{error}; and this kernel has no {entry.fs_type} driver") from None
            raise
        if entry.fs_type != "auto":
            try:
                self._driver(entry.fs_type)
            except UnsupportedError as error:
                raise UnsupportedError(f"{span.name} was found, but {error}") from None
        path = span.extents[0].path
        if not entry.read_only and places.is_copy(path):
            self.warnings.append(
                f"its image is sparse or packed, so what is written goes to {path}"
            )
        return span

    def _already(self, span: Span, existing: Mount) -> Outcome | None:
        target = existing.mount_point
        waiting = placeholder.is_one(existing)
        found = mount_at(placeholder.inner(target), read_mounts()) if waiting else existing
        device = nodes.device_of(found) if found else None
        if device is None or not span.is_under(device):
            if self.run.system_is_root and self.entry.place == "/" and is_on_our_loop(existing):
                raise deviceless.occupied(self.entry, existing)  # It is an earlier build.
            return None
        if waiting:
            return self._encryption.awaiting_file_password()
        kinds = {mapper.kind_of(layer) for layer in layers(device)}
        if self._verify and "verity" not in kinds and self._hash_tree(span):
            raise BusyError("it is already mounted, but not verified", hint="run umount-all first")
        result = self._encryption.result_of_earlier_mount(target, decrypted="crypt" in kinds)
        return Outcome.of(self.entry, "mounted", deviceless.ALREADY, self.warnings, result)

    def _hash_tree(self, span: Span) -> "HashTree | None":
        from vold_py.protection import hash_trees

        run, settings = self.run, self.run.settings
        trust = hash_trees.Trust(
            settings.verity_key, settings.avb_keys, run.root, run.sources, run.properties
        )
        try:
            return hash_trees.hash_tree(trust, self.entry, span, self.warnings)
        except FAILURES as error:
            also = "" if mapper.is_available() else "; and this kernel has no device-mapper"
            raise MediaError(f"cannot be verified: {describe(error)}{also}") from None

    def _open(
        self, held: contextlib.ExitStack, span: Span, decrypted: str | None
    ) -> encrypted.Opened:
        if decrypted:
            return encrypted.Opened(decrypted, self._admit(decrypted))
        tree = self._hash_tree(span) if self._verify else None
        device = _expose(held, self.run, span, self.entry.read_only)
        held.enter_context(self.run.turn_at(os.stat(device).st_rdev))
        # Admitted below verity, where one bad block of a file cannot make the whole probe fail.
        found = self._admit(device)
        if self._admitted.is_entangled and device == span.extents[0].path:
            held.enter_context(self.run.turn_at(ENTANGLED))
            found = self._admit(device)
        if tree:
            from vold_py.protection import verity

            device = held.enter_context(verity.mapped(span.name, device, tree))
            self._admitted = self._admitted._replace(device=device)
        return encrypted.Opened(device, found)

    def _admit(self, device: str) -> str | None:
        """The filesystem's type, which the line allows; None if there is no plain filesystem."""
        self._admitted = gate.admit(device, self.run.loops, reading=self.entry.read_only)
        wanted, identity = self.entry.fs_type, self._admitted.identity
        if wanted in _UNKNOWN_TO_LIBBLKID:
            return wanted
        if identity is None or identity.usage == "crypto":
            return None
        if wanted == "auto":
            return identity.fs_type
        if not same_family(wanted, identity.fs_type):
            raise MediaError(f"it holds {identity.fs_type}, not {wanted}, and was left alone")
        return wanted

    def _format(self, device: str, size: int) -> None:
        from vold_py.filesystems import blank, unfinished
        from vold_py.filesystems.format import formatter

        entry = self.entry
        content = blank.why_not_blank(device)
        if content and entry.has("formattable"):
            content = "" if unfinished.is_ours(device, self._room(device, size)) else content
        if content:
            hint = "it was left alone: only a blank partition is formatted"
            raise MediaError(
                f"no {entry.fs_type} filesystem was found, and {content}",
                hint=hint if entry.has("formattable") else "it was left alone",
            )
        if not self._may_format:
            raise BlankError("it is blank", hint="format it, or mark a writable line `formattable`")
        formatter(entry.fs_type)
        with (
            self.run.activity(f"formatting {entry.mount_point}"),
            unfinished.noted(device, self._room(device, size)) as uuid,
        ):
            preparation.format_partition(entry, device, size, uuid)
        self._admit(device)

    def _room(self, device: str, size: int) -> int:
        return min(preparation.room(self.entry, size), block.size_of(device))

    def _as_it_can_be(self, fs_type: str) -> Entry:
        """The line with the type that was found, and read-only if it has to be."""
        entry, device = self.entry._replace(fs_type=fs_type), self._admitted.device
        if entry.read_only:
            return entry
        protected = "its device is write-protected" if block.is_read_only(device) else ""
        if self._admitted.read_only_because and not protected:
            raise MediaError(self._admitted.read_only_because, hint="add `ro` to its line")
        if reason := protected or preparation.why_not_writable(entry, device):
            self.warnings.append(f"mounted read-only: {reason}")
            return entry._replace(flags=entry.flags | MS_RDONLY)
        return entry

    def _check_and_mount(self, span: Span, fs_type: str, target: str) -> Job[str]:
        run, admitted, device = self.run, self._admitted, self._admitted.device
        driver = self._driver(fs_type)
        entry = self._as_it_can_be(fs_type)
        if not os.path.isdir(target):
            make_directory(run.root, entry.mount_point)
        if entry.has("formattable") and not entry.read_only:
            from vold_py.filesystems import unfinished

            with contextlib.suppress(MediaError):  # With no room, it was never formatted.
                unfinished.forget(device, self._room(device, span.size))
        changes = preparation.prepare(run, entry, device, span.size, self.warnings)
        chosen = self._options(entry, self.warnings)
        try:
            mount = gate.ready(admitted, driver, target, chosen)
            yield "ready"
            self.warnings += mount()
        except (MediaError, OSError):
            if entry.read_only or preparation.CLEAN not in changes:
                raise
            changes = preparation.check_after_refusal(run, entry, device)
            self.warnings += gate.mount(admitted, driver, target, chosen)
        preparation.set_readahead(entry, device, self.warnings)
        self.warnings += [f"it hides the mount on {path}" for path in run.mounts_hidden_by(target)]
        helper = f" through {driver.name}" if driver.helper else ""
        return ", ".join(filter(None, [changes, f"{span.name} on {device}{helper}"]))

"""What encryption means for one line: which device to mount, and what result to report."""

import contextlib
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from vold_py.boot import deviceless, placeholder, stacking
from vold_py.boot.context import Run
from vold_py.boot.plan import is_verified, key_location
from vold_py.boot.results import Kind, Outcome, Result
from vold_py.devices import mapper, nodes
from vold_py.devices.span import Span
from vold_py.filesystems.directories import make_directory
from vold_py.fstab.model import Entry
from vold_py.kernel import block, syscalls
from vold_py.kernel.flags import MNT_DETACH
from vold_py.kernel.mountinfo import Mount

if TYPE_CHECKING:
    from vold_py.protection.key_locations import Vault

_NEEDS_PASSWORD = "it is encrypted; `vdc cryptfs checkpw` and then `restart` open it"
_PHONE_NEEDS_PASSWORD = (
    "it is encrypted by its phone; `vdc cryptfs checkpw` and then `restart` open it"
)


class Opened(NamedTuple):
    device: str
    fs_type: str | None
    """None if it holds no plain filesystem."""


Opener = Callable[[contextlib.ExitStack, Span, str | None], Opened]
"""Opens the span, or in its place the mapping over it, if it is given one."""


def vault_of(run: Run, entry: Entry, span: Span) -> "Vault | None":
    """None unless the line allows block encryption."""
    location = key_location(entry)
    if location is None:
        return None
    from vold_py.protection import key_locations

    return key_locations.inspect(location, span, run.sources, run.root)


def metadata_vault_of(run: Run, entry: Entry, span: Span) -> "Vault | None":
    """None unless the line's `keydirectory` holds a key file of ours."""
    if not entry.has("keydirectory") or is_verified(entry):
        return None
    from vold_py.protection import metadata_keys

    return metadata_keys.inspect(entry, span, run.sources, run.root)


class Encryption:
    """For a line that has none, each call leaves things as they are."""

    def __init__(self, run: Run, entry: Entry, warnings: list[str]) -> None:
        self._run = run
        self._entry = entry
        self._warnings = warnings
        self._vault: Vault | None = None
        self._by_password = False
        self._by_metadata_key = False

    def open(
        self, held: contextlib.ExitStack, span: Span, existing: Mount | None, opener: Opener
    ) -> Opened | Outcome:
        """The device to mount, or the outcome of a partition that is locked."""
        entry = self._entry
        safe = self._vault = vault_of(self._run, entry, span)
        covered = placeholder.is_one(existing) and (safe or entry.has("keydirectory"))
        if existing and not covered and entry.place != "/":
            raise deviceless.occupied(entry, existing)
        decrypted = None
        mapping = safe.mapping(self._run.loops) if safe and (safe.header or safe.footer) else None
        if mapping and not covered:
            decrypted, self._by_password = held.enter_context(nodes.node_of(mapping)), True
        elif safe and (mapping or safe.header):
            return self._awaiting_password(safe)
        else:
            decrypted = self._open_by_metadata_key(held, span)
        mapped = decrypted or stacking.checkpointed(held, self._run, entry, span, self._warnings)
        opened = opener(held, span, mapped)
        if opened.fs_type is None and (reason := self._why_locked(opened.device)):
            return self._locked(reason, Result.MIGHT_BE_ENCRYPTED)
        if existing and covered:
            raise deviceless.occupied(entry, existing)
        return opened

    def _open_by_metadata_key(self, held: contextlib.ExitStack, span: Span) -> str | None:
        safe = metadata_vault_of(self._run, self._entry, span)
        if safe and safe.stale_header:
            self._warnings.append("it is not encrypted: its metadata key is from data that is gone")
        if not (safe and safe.header):
            return None
        from vold_py.boot import metadata

        self._by_metadata_key = True
        return metadata.opened(held, self._run, self._entry, safe, self._warnings)

    def mount_words(self) -> tuple[str, ...]:
        """More options for a writable mount."""
        if not self._entry.has("checkpoint"):
            return ()
        from vold_py.boot import checkpoint

        return checkpoint.mount_words(self._run, self._entry, self._warnings)

    def result(self, target: str, device: str) -> Result:
        """For the mount that was just made."""
        safe = self._vault
        if self._by_password:
            return Result.MIGHT_BE_ENCRYPTED
        if self._by_metadata_key:
            return self._with_metadata_key(target, device)
        if safe and safe.stale_header:
            self._warnings.append("its key partition holds a header from data that is gone")
        if self._must_encrypt():
            if not self._run.settings.no_encrypt:
                return Result.NEEDS_ENCRYPTION
            self._warnings.append("mounted in the clear, since --no-encrypt overrides forceencrypt")
        if self._entry.has("fileencryption") and self._entry.fs_type in ("ext4", "f2fs"):
            return self._by_file_key(target, device)
        return Result.NOT_ENCRYPTED

    def result_of_earlier_mount(self, target: str, *, decrypted: bool) -> Result:
        if self._entry.has("checkpoint"):
            from vold_py.boot import checkpoint

            checkpoint.found_mounted(self._run, self._entry, self._warnings)
        if decrypted and self._entry.has("keydirectory"):
            safe = metadata_vault_of(self._run, self._entry, self._run.sources.find(self._entry))
            if safe and safe.header:
                return self._with_metadata_key(target, None)
        if decrypted:
            return Result.MIGHT_BE_ENCRYPTED
        if self._entry.has("fileencryption"):
            return self._by_file_key(target, None)
        if self._must_encrypt():
            self._warnings.append(
                "it stays mounted in the clear, though its line forces encryption"
            )
        return Result.NOT_ENCRYPTED

    def settle(
        self, result: Result, target: str, detail: str, mount_on: Callable[[str], object]
    ) -> Outcome:
        """Take the new mount away again, if its encryption says so."""
        if result == Result.NEEDS_ENCRYPTION:
            syscalls.umount2(target)
            reason = "it must be encrypted first: `vdc cryptfs enablecrypto`, or --no-encrypt"
            return self._outcome("locked", reason, result)
        if result != Result.NON_DEFAULT_FILE_ENCRYPTED:
            return self._outcome("mounted", detail, result)
        if self._run.unlocked == self._entry.place:
            return self._outcome("mounted", detail, Result.DEFAULT_FILE_ENCRYPTED)
        syscalls.umount2(target)
        with contextlib.ExitStack() as undo:
            placeholder.mount(target)
            undo.callback(syscalls.umount2, target, MNT_DETACH)
            os.mkdir(placeholder.inner(target), 0o700)
            mount_on(placeholder.inner(target))
            undo.pop_all()
        return self.awaiting_file_password()

    def awaiting_file_password(self) -> Outcome:
        return self._outcome("locked", _NEEDS_PASSWORD, Result.NON_DEFAULT_FILE_ENCRYPTED)

    def _outcome(self, kind: Kind, detail: str, result: Result) -> Outcome:
        return Outcome.of(self._entry, kind, detail, self._warnings, result)

    def _by_file_key(self, target: str, device: str | None) -> Result:
        from vold_py.protection.file_encryption import KeyState, assess

        return {
            KeyState.ABSENT: Result.NOT_ENCRYPTED,
            KeyState.AT_HAND: Result.DEFAULT_FILE_ENCRYPTED,
            KeyState.NEEDS_PASSWORD: Result.NON_DEFAULT_FILE_ENCRYPTED,
        }[assess(self._entry, target, device, self._warnings)]

    def _with_metadata_key(self, target: str, device: str | None) -> Result:
        """Android counts it as file encryption."""
        if self._entry.has("fileencryption") and self._entry.fs_type in ("ext4", "f2fs"):
            return max(self._by_file_key(target, device), Result.DEFAULT_FILE_ENCRYPTED)
        return Result.DEFAULT_FILE_ENCRYPTED

    def _must_encrypt(self) -> bool:
        entry = self._entry
        forced = self._run.properties.get("ro.vold.forceencryption") == "1"
        wanted = entry.has("forceencrypt") or entry.has("forcefdeorfbe")
        return (wanted or (forced and entry.has("encryptable"))) and not entry.read_only

    def _why_locked(self, device: str) -> str:
        """Why a device with no filesystem is taken to be encrypted; empty if it is not."""
        safe = self._vault
        decrypted = self._by_password or self._by_metadata_key
        if decrypted or not (safe or self._entry.has("keydirectory")):
            return ""
        from vold_py.filesystems import blank

        if blank.is_erased(block.read_at(device, 0, 4096)):
            return ""
        if safe and safe.footer:
            return _PHONE_NEEDS_PASSWORD
        from vold_py.protection.key_locations import PHONE_ENCRYPTED

        if safe is None:
            directory = self._entry.text("keydirectory")
            return f"{directory} has no key of vold-py's, so it seems that {PHONE_ENCRYPTED}"
        if safe.phone_encrypted:
            return PHONE_ENCRYPTED
        if any(not name.startswith("crypto_") for name in blank.remnants(device)):
            return ""
        return "it looks encrypted, but no key of vold-py's is where its line says"

    def _awaiting_password(self, safe: "Vault") -> Outcome:
        if not mapper.is_available():
            self._warnings.append("it cannot be unlocked here: this kernel has no device-mapper")
        if safe.header is None or safe.header.complete:
            return self._locked(_NEEDS_PASSWORD, Result.MIGHT_BE_ENCRYPTED)
        reason = "its encryption was interrupted; `vdc cryptfs enablecrypto inplace ...` resumes it"
        if safe.header.password_type == "default":
            return self._outcome("locked", reason, Result.NEEDS_ENCRYPTION)
        return self._locked(reason, Result.MIGHT_BE_ENCRYPTED)

    def _locked(self, reason: str, result: Result) -> Outcome:
        target = make_directory(self._run.root, self._entry.mount_point)
        if not placeholder.is_one(self._run.existing_mount(target)):
            placeholder.mount(target)
        return self._outcome("locked", reason, result)

"""Encrypting a partition. Each function blocks.

Every refusal comes before the first write.
"""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence

from vold_py.boot import encrypted, placeholder, preparation
from vold_py.boot.context import Run
from vold_py.boot.plan import Step, key_location
from vold_py.devices import mapper
from vold_py.devices.span import Span, exposed
from vold_py.errors import BusyError, MediaError, UnsupportedError, UsageError
from vold_py.filesystems import blank, gate, superblocks, tuning
from vold_py.filesystems.catalog import FILESYSTEMS
from vold_py.filesystems.check import Checker
from vold_py.filesystems.format import erase_signatures, formatter
from vold_py.fstab.model import Entry
from vold_py.kernel import block, programs, syscalls
from vold_py.kernel.mountinfo import is_within, mount_at, read_mounts
from vold_py.protection import file_encryption, luks
from vold_py.protection.key_locations import PHONE_ENCRYPTED, Vault, is_volatile
from vold_py.protection.luks import Secret
from vold_py.startup.cryptfs.unlocking import file_key_holder, find_vault

_KEY_PARTITION_SCANNED = 256 << 20


def check_encryptable(run: Run, step: Step, secret: Secret, *, wipe: bool) -> None:
    """Raises unless `encrypt_in_place` or `wipe_and_encrypt` can go ahead."""
    entry = step.lines[0]
    safe = find_vault(run, step)
    if safe is None or entry.read_only:
        raise UsageError(f"{step.place} is read-only, or has no encryptable= or forceencrypt=")
    if safe.footer:
        hint = "`cryptfs checkpw` opens it; it was left alone"
        raise MediaError(f"{step.place} is encrypted already, by its phone", hint=hint)
    if safe.phone_encrypted:
        raise MediaError(f"{step.place}: {PHONE_ENCRYPTED}")
    if _metadata_key(run, entry) or (safe.header and (safe.header.complete or wipe)):
        hint = "to start afresh and lose its data, erase its key partition yourself"
        raise UsageError(f"{step.place} is encrypted already", hint=hint)
    require_committed(run, step)
    mapper.require("block encryption")
    programs.require("cryptsetup")
    if safe.header and safe.key:
        luks.verify(safe.key, secret)
        return
    if wipe:
        formatter(mountable_line(step.lines).fs_type)
    else:
        check_filesystem_fits(safe.data)
    if safe.key_file:
        _check_key_file(run, step, safe.key_file)
    elif safe.key is None:
        raise UsageError(f"the key partition of {step.place} was not found")
    if safe.key and safe.key.size and not (wipe and key_location(entry) == "footer"):
        _check_key_space(safe.key, wipe=wipe)


def _metadata_key(run: Run, entry: Entry) -> Vault | None:
    safe = encrypted.metadata_vault_of(run, entry, run.sources.find(entry))
    return safe if safe and safe.header else None


def require_committed(run: Run, step: Step) -> None:
    """In the middle of a commit, the partition by itself is part old and part new."""
    if any(line.has("checkpoint") for line in step.lines):
        from vold_py.protection.checkpoint_store import Store

        if (now := Store(run.root).load()) and step.place in now.committing:
            hint = "mount it, and the commit ends"
            raise BusyError(f"a commit has yet to reach {step.place}", hint=hint)


def mountable_line(lines: Sequence[Entry]) -> Entry:
    for line in lines:
        if syscalls.has_driver(line.fs_type):
            return line
    raise UnsupportedError(f"this kernel has no {lines[0].fs_type} driver")


def check_filesystem_fits(data: Span) -> None:
    size = superblocks.size_declared_in(data.read(0, 2048))
    if size is None:
        raise MediaError(f"{data.name} holds no ext or f2fs filesystem to encrypt")
    if size > data.size:
        raise MediaError(
            f"the filesystem on {data.name} leaves no room for the key's 1 MiB footer",
            hint=f"back it up, then shrink it to {data.size // 1024}K, as resize2fs can",
        )


def _check_key_file(run: Run, step: Step, file: str) -> None:
    if is_volatile(file) or is_within(file, run.root.resolve(step.place)):
        hint = "keep it on another partition that is mounted"
        raise UsageError(f"a key in {file} would be lost or locked in, and the data too", hint=hint)


def _check_key_space(key: Span, *, wipe: bool) -> None:
    if key.size < luks.MIN_HEADER_SIZE:
        raise MediaError(f"{key.name} has {key.size} bytes, and the key needs 1 MiB")
    if luks.is_unfinished(key):
        return
    # What is only a part of a file cannot be probed by itself, so it has to be erased.
    path, offset, _ = key.extents[0]
    signatures = [] if offset else blank.remnants(path)
    found = [name for name in signatures if not (wipe and name == "crypto_LUKS")]
    chunks = (
        key.read(at, 1 << 20) for at in range(0, min(key.size, _KEY_PARTITION_SCANNED), 1 << 20)
    )
    if found or not ((wipe and not offset) or all(map(blank.is_erased, chunks))):
        raise MediaError(
            f"the key's place, {key.name}, is not blank: it holds {' and '.join(found) or 'data'}",
            hint="it was left alone; erase it yourself if nothing needs it",
        )


@contextlib.contextmanager
def _devices(run: Run, step: Step) -> Iterator[tuple[Vault, str, str]]:
    safe = find_vault(run, step)
    if safe and (file := safe.key_file) and not (safe.key and safe.key.size):
        with open(os.open(file, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as created:
            created.write(bytes(luks.MIN_HEADER_SIZE))
        syscalls.syncfs(os.path.dirname(file))
        safe = find_vault(run, step)
    assert safe is not None and safe.key is not None
    with (
        exposed(safe.data, run.loops, read_only=False) as data,
        exposed(safe.key, run.loops, read_only=False) as header,
    ):
        gate.require_free(data)
        gate.require_free(header)
        yield safe, header, data


def encrypt_in_place(
    run: Run, step: Step, secret: Secret, password_type: str, progress: Callable[[float], None]
) -> None:
    with _devices(run, step) as (safe, header, data):
        if safe.header is None:
            luks.create_header(header, data, secret, password_type, in_place=True)
        luks.encrypt(header, data, secret, progress)


def erase(device: str) -> None:
    erase_signatures(device, discard=True)
    block.write_at(device, 0, bytes(min(block.size_of(device), 1 << 20)))


def wipe_and_encrypt(run: Run, step: Step, secret: Secret, password_type: str) -> None:
    entry = mountable_line(step.lines)
    with _devices(run, step) as (safe, header, data):
        erase(data)
        luks.create_header(header, data, secret, password_type, in_place=False)
        with luks.opened(safe.data.name, Span.of(header), data, secret) as device:
            preparation.format_partition(entry, device, run.sources.find(entry).size)


def check_file_encryptable(run: Run, step: Step) -> None:
    entry, target = step.lines[0], run.root.resolve(step.place)
    if file_key_holder(run, step):
        raise UsageError(f"{step.place} has file encryption already")
    found = mount_at(target, read_mounts())
    if not entry.has("fileencryption") or not found or found.read_only or placeholder.is_one(found):
        raise UsageError(f"{step.place} must be mounted writable, from a `fileencryption` line")
    if file_encryption.has_phone_keys(target):
        raise MediaError(f"{step.place}: {PHONE_ENCRYPTED}")


def enable_file_feature(run: Run, step: Step) -> None:
    entry = step.lines[0]
    with contextlib.ExitStack() as held:
        if safe := _metadata_key(run, entry):
            from vold_py.boot import metadata

            device = metadata.opened(held, run, entry._replace(fs_mgr_flags={}), safe, [])
        else:
            span = run.sources.find(entry)
            device = held.enter_context(exposed(span, run.loops, read_only=False))
        identity = gate.admit(device).identity
        if identity is None or identity.fs_type not in FILESYSTEMS:
            raise UnsupportedError(f"{step.place} is neither ext4 nor f2fs")
        tuning.enable_encryption(Checker(FILESYSTEMS[identity.fs_type], device))

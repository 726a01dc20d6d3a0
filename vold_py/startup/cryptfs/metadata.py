"""`cryptfs encryptFstab` and `mountFstab`: the blocking work. Refusals come before any write."""

import errno
import os
from collections.abc import Callable

from vold_py.boot import metadata, preparation
from vold_py.boot.context import Run
from vold_py.boot.plan import Step, is_verified
from vold_py.devices import mapper
from vold_py.devices.span import Span, exposed
from vold_py.errors import MediaError, UsageError
from vold_py.filesystems import blank, gate
from vold_py.filesystems.format import formatter
from vold_py.fstab.model import Entry, normal_path
from vold_py.kernel import durable, programs
from vold_py.kernel.mountinfo import is_within
from vold_py.protection import key_locations, luks, metadata_keys
from vold_py.protection.key_locations import PHONE_ENCRYPTED, Vault
from vold_py.protection.metadata_keys import LABEL, SECRET
from vold_py.startup.cryptfs import encrypting, unlocking


def line_of(step: Step) -> Entry | None:
    return next((e for e in step.lines if e.text("keydirectory") and not is_verified(e)), None)


def _vault(run: Run, entry: Entry) -> Vault | None:
    return metadata_keys.inspect(entry, run.sources.find(entry), run.sources, run.root)


def _require_its_device(run: Run, entry: Entry, device: str) -> None:
    """A slip in either word must not encrypt another partition than the one that was meant."""

    def identity(span: Span) -> list[tuple[str, int, int]]:
        return [(os.path.realpath(path), offset, size) for path, offset, size in span.extents]

    span = run.sources.find(entry)
    if device != entry.source and identity(run.sources.named(device)) != identity(span):
        raise UsageError(f"the device of {entry.place} is {entry.source}, not {device}")


def check_mountable(run: Run, entry: Entry, device: str) -> None:
    _require_its_device(run, entry, device)
    safe = _vault(run, entry)
    if safe and safe.header:
        mapper.require("metadata encryption")
    elif metadata_keys.has_phone_key(entry, run.root):
        raise MediaError(f"{entry.place}: {PHONE_ENCRYPTED}")
    else:
        message = f"{entry.place} has no key in {entry.text('keydirectory')}"
        raise UsageError(message, hint="`cryptfs encryptFstab` makes one", errno=errno.ENOENT)


def plan(run: Run, step: Step, entry: Entry, device: str, fs_type: str | None) -> Entry | None:
    """The line to format by, or None to encrypt in place. An `fs_type` asks for a format."""
    _require_its_device(run, entry, device)
    unlocking.require_writable(step)
    span, safe = run.sources.find(entry), _vault(run, entry)
    if safe and safe.header and (safe.header.complete or fs_type):
        hint = f"to start afresh and lose its data, erase it and {metadata_keys.FILE} yourself"
        raise UsageError(f"{entry.place} is encrypted already", hint=hint)
    other = unlocking.find_vault(run, step)
    if other and (other.header or other.phone_encrypted):
        raise UsageError(f"{entry.place} has block encryption already")
    encrypting.require_committed(run, step)
    mapper.require("metadata encryption")
    programs.require("cryptsetup")
    if safe and safe.header:
        return None
    _check_key_directory(run, entry, span)
    start = span.read(0, 4096)
    if not key_locations.is_in_the_clear(start) and metadata_keys.has_phone_key(entry, run.root):
        raise MediaError(f"{entry.place}: {PHONE_ENCRYPTED}")
    if fs_type is None and not (blank.is_erased(start) and _is_blank(run, span)):
        encrypting.check_filesystem_fits(span)
        return None
    lines = [line for line in step.lines if fs_type in (None, line.fs_type) and not line.read_only]
    if not lines:
        raise UsageError(f"no writable line of {entry.place} has the type {fs_type}")
    line = encrypting.mountable_line(lines)
    formatter(line.fs_type)
    return line


def _is_blank(run: Run, span: Span) -> bool:
    with exposed(span, run.loops, read_only=True) as device:
        return not blank.why_not_blank(device)


def _check_key_directory(run: Run, entry: Entry, span: Span) -> None:
    directory = run.root.resolve(entry.text("keydirectory"))
    in_dev = is_within(normal_path(entry.text("keydirectory")), "/dev")
    if in_dev or is_within(directory, run.root.resolve(entry.place)):
        hint = "keep it on another partition that is mounted"
        raise UsageError(f"a key in {directory} would be lost or locked in", hint=hint)
    key_locations.require_lasting(directory, span)


def encrypt(
    run: Run, entry: Entry, to_format: Entry | None, progress: Callable[[float], None]
) -> None:
    safe, span = _vault(run, entry), run.sources.find(entry)
    if not (safe and safe.header):
        with exposed(span, run.loops, read_only=False) as data:
            gate.require_free(data)
            key = _new_key_file(run, entry, safe)
            if to_format:
                encrypting.erase(data)
            cipher = metadata_keys.cipher_for(entry)
            luks.create_header(key, data, SECRET, LABEL, in_place=not to_format, cipher=cipher)
            if to_format:
                with luks.opened(span.name, Span.of(key), data, SECRET) as device:
                    preparation.format_partition(to_format, device, span.size)
                return
        safe = _vault(run, entry)
    assert safe is not None
    metadata.finish(run, entry, safe, progress)


def _new_key_file(run: Run, entry: Entry, old: Vault | None) -> str:
    """An earlier key is kept: the data that it opens may only have been moved."""
    path = run.root.resolve(metadata_keys.location(entry))
    durable.make_directories(os.path.dirname(path))
    if old and old.key and not blank.is_erased(old.key.read(0, luks.MIN_HEADER_SIZE)):
        durable.set_aside(path)
    durable.replace(path, bytes(luks.MIN_HEADER_SIZE))
    return path

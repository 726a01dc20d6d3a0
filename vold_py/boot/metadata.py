"""Opening a partition that has metadata encryption, which needs no password."""

import contextlib
from collections.abc import Callable

from vold_py.boot import stacking
from vold_py.boot.context import Run
from vold_py.devices import mapper
from vold_py.devices.span import exposed, release
from vold_py.errors import MediaError
from vold_py.filesystems import gate
from vold_py.fstab.model import Entry
from vold_py.protection import luks
from vold_py.protection.key_locations import Vault
from vold_py.protection.metadata_keys import SECRET


def finish(
    run: Run, entry: Entry, safe: Vault, progress: Callable[[float], None] = lambda _: None
) -> None:
    """Carry an encryption in place on to its end."""
    assert safe.key_file is not None
    if entry.read_only:
        hint = "mount it once without ro, which finishes it"
        raise MediaError("its metadata encryption was interrupted", hint=hint)
    with exposed(safe.data, run.loops, read_only=False) as data:
        gate.require_free(data)
        with run.activity(f"encrypting {entry.mount_point}"):
            luks.encrypt(safe.key_file, data, SECRET, progress)


def opened(
    held: contextlib.ExitStack, run: Run, entry: Entry, safe: Vault, warnings: list[str]
) -> str:
    """The node of the decrypted device."""
    assert safe.header is not None and safe.key is not None
    mapper.require("metadata encryption")
    release(safe.data)  # A kill as it was last opened has left the mapping behind.
    if not safe.header.complete:
        finish(run, entry, safe)
        warnings.append("its metadata encryption had been interrupted, and is now finished")
    data = stacking.beneath(held, run, entry, safe.data, warnings)
    gate.require_free(data, reading=entry.read_only)
    name = safe.data.name
    return held.enter_context(luks.opened(name, safe.key, data, SECRET, read_only=entry.read_only))

"""How a partition is encrypted, and trying or changing its password. Each function blocks."""

import contextlib
import errno
from typing import NamedTuple

from vold_py.boot import encrypted, placeholder, stacking
from vold_py.boot.context import Run
from vold_py.boot.plan import Step
from vold_py.devices import mapper
from vold_py.devices.span import exposed
from vold_py.errors import MediaError, UsageError
from vold_py.filesystems import gate
from vold_py.kernel.mountinfo import mount_at, read_mounts
from vold_py.protection import file_keys, luks
from vold_py.protection.key_locations import PHONE_ENCRYPTED, Vault
from vold_py.protection.luks import Secret, WrongPasswordError


class State(NamedTuple):
    """At most one of `block` and `files` is set, and then `password_type` is."""

    block: Vault | None = None
    files: str | None = None
    password_type: str = ""


def find_vault(run: Run, step: Step) -> Vault | None:
    entry = step.lines[0]
    return encrypted.vault_of(run, entry, run.sources.find(entry))


def file_key_holder(run: Run, step: Step) -> str | None:
    """Where the partition with a file key is mounted now, if it is."""
    target = run.root.resolve(step.place)
    found = mount_at(target, read_mounts())
    place = placeholder.inner(target) if placeholder.is_one(found) else target
    return place if found and file_keys.load(place) else None


def state_of(run: Run, step: Step) -> State:
    if files := file_key_holder(run, step):
        key = file_keys.load(files)
        return State(files=files, password_type=key.password_type if key else "")
    safe = find_vault(run, step)
    if safe and safe.header:
        return State(block=safe, password_type=safe.header.password_type)
    if safe and safe.footer:
        return State(block=safe, password_type=safe.footer.password_type)
    if safe and safe.phone_encrypted:
        raise MediaError(f"{step.place}: {PHONE_ENCRYPTED}")
    return State()


def encrypted_state(run: Run, step: Step) -> State:
    state = state_of(run, step)
    if not state.password_type:
        raise UsageError("it is not encrypted", errno=errno.ENOENT)
    return state


def is_read_only(step: Step) -> bool:
    """Whichever alternative mounts, it gets the one decrypted device."""
    return all(line.read_only for line in step.lines)


def require_writable(step: Step) -> None:
    if is_read_only(step):
        message = f"{step.place} is read-only, so neither it nor its key is changed"
        raise UsageError(message, errno=errno.EROFS)


def opens(run: Run, step: Step, secret: Secret, keep: contextlib.ExitStack | None) -> bool:
    """Leave the decrypted device in `keep`, or without one only try the password. No write."""
    state = encrypted_state(run, step)
    if state.block is None:
        key = file_keys.load(state.files or "")
        return bool(key and key.unwrap(secret.password))
    if state.block.footer:
        return _unlock_phones(run, step, state.block, secret, keep)
    try:
        _unlock(run, step, state.block, secret, keep)
    except WrongPasswordError:
        return False
    return True


def _unlock(
    run: Run, step: Step, safe: Vault, secret: Secret, keep: contextlib.ExitStack | None
) -> None:
    assert safe.key is not None and safe.header is not None
    if keep is None or safe.mapping(run.loops):
        luks.verify(safe.key, secret)
        return
    if not safe.header.complete:
        hint = "run cryptfs enablecrypto inplace again, with the same password"
        raise UsageError("its encryption was interrupted", hint=hint)
    mapper.require("block encryption")
    if any(line.has("checkpoint") for line in step.lines):
        luks.verify(safe.key, secret)  # Before a snapshot is made for it.
    with contextlib.ExitStack() as held:
        data = _beneath(held, run, step, safe)
        read_only = is_read_only(step)
        keep.enter_context(luks.opened(safe.data.name, safe.key, data, secret, read_only=read_only))


def _unlock_phones(
    run: Run, step: Step, safe: Vault, secret: Secret, keep: contextlib.ExitStack | None
) -> bool:
    from vold_py.protection.phone_footer import CIPHER

    assert safe.footer is not None
    key = safe.footer.key_for(secret.password, safe.data)
    if key and keep is not None and not safe.mapping(run.loops):
        mapper.require("block encryption")
        with contextlib.ExitStack() as held:
            data, size = _beneath(held, run, step, safe), safe.footer.size
            keep.enter_context(
                mapper.crypt(
                    safe.data.name, data, CIPHER, key, read_only=is_read_only(step), size=size
                )
            )
    return key is not None


def _beneath(held: contextlib.ExitStack, run: Run, step: Step, safe: Vault) -> str:
    entry = min(step.lines, key=lambda line: (line.read_only, line.text("checkpoint") != "block"))
    data = stacking.beneath(held, run, entry, safe.data, [])
    gate.require_free(data, reading=entry.read_only)
    return data


def change_password(run: Run, step: Step, old: Secret, new: Secret, kind: str) -> None:
    """Raises WrongPasswordError, having written nothing."""
    state = encrypted_state(run, step)
    require_writable(step)
    if state.block and state.block.footer:
        message = f"{step.place} has its phone's crypto footer, which is never written"
        raise UsageError(message, errno=errno.EROFS)
    if state.block:
        _change_block_password(run, state.block, old, new, kind)
        return
    stored = file_keys.load(state.files or "")
    key = stored.unwrap(old.password) if stored else None
    if key is None:
        raise WrongPasswordError("the password is wrong")
    file_keys.store(state.files or "", key, new.password, kind)


def _change_block_password(run: Run, safe: Vault, old: Secret, new: Secret, kind: str) -> None:
    """Cut short at any point, the type says `default` at worst, and unlocking then asks."""
    assert safe.key is not None
    with exposed(safe.key, run.loops, read_only=False) as header:
        if new.public:
            luks.verify(safe.key, old)
            luks.set_password_type(header, kind)
        luks.change_password(header, old, new)
        if not new.public:
            luks.set_password_type(header, kind)

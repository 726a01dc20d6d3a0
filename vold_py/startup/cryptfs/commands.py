"""The `cryptfs` commands. No password is logged, or put in an error or a property."""

import asyncio
import contextlib
import errno
import functools
import os
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

import structlog

from vold_py.boot.context import Run
from vold_py.boot.plan import Step, key_location
from vold_py.boot.results import Result
from vold_py.errors import FAILURES, MediaError, UsageError, describe
from vold_py.fstab.model import Entry, normal_path
from vold_py.protection import file_encryption, file_keys
from vold_py.protection.luks import Secret, WrongPasswordError
from vold_py.startup.boot_mounts import BootMounts
from vold_py.startup.cryptfs import (
    PROGRESS_PROPERTY,
    encrypting,
    fields,
    metadata,
    syntax,
    unlocking,
)
from vold_py.startup.cryptfs.swapping import uncovered
from vold_py.startup.cryptfs.syntax import DEFAULT
from vold_py.threads import in_thread

log = structlog.get_logger()
T = TypeVar("T")

_KEYGUARD_SECONDS = 60
_NEVER_KEPT_WAITING = ("getfield", "getpw", "clearpw")
"""They change no partition, and their answers are not for the log."""

Answer = int | str | list[tuple[int, str]]
"""Android's integer for the command, the password's type, or whole replies."""


class Cryptfs:
    """They concern one partition: /data if it can be encrypted, else the first that can."""

    def __init__(self, boot_mounts: BootMounts) -> None:
        self._boot_mounts = boot_mounts
        self._properties = boot_mounts.properties
        self._unlocked = contextlib.ExitStack()
        """Keeps the decrypted device from checkpw until restart has mounted it."""
        self._secret: Secret | None = None
        self._failures = 0
        self._fields = fields.Fields()
        self._for_keyguard: tuple[str, float] | None = None
        """The password for `getpw`, and the time until which it is given out."""

    async def handle(self, words: Sequence[str]) -> Answer:
        """A failure raises."""
        name, arguments = syntax.parse(words)
        method: Callable[..., Awaitable[Answer]] = getattr(self, f"_{name.lower()}")
        if name in _NEVER_KEPT_WAITING:
            return await method(*arguments)
        async with self._boot_mounts.lock:
            answer = await method(*arguments)
        log.info("cryptfs", command=name, answer=answer)
        return answer

    def _find(self) -> tuple[str, Step]:
        found = [
            (path, step)
            for path, step in self._boot_mounts.steps()
            if key_location(step.lines[0]) is not None or step.lines[0].has("fileencryption")
        ]
        if not found:
            message = "no line of the table has encryptable=, forceencrypt= or fileencryption"
            raise UsageError(message, errno=errno.ENOENT)
        return min(found, key=lambda each: each[1].place != "/data")

    async def _beside(self, work: Callable[[Run, Step], T]) -> T:
        step = self._find()[1]
        return await self._boot_mounts.beside(lambda run: work(run, step))

    async def _cryptocomplete(self) -> int:
        try:
            state = await self._beside(unlocking.state_of)
        except UsageError:
            return 1
        if state.block and state.block.footer:
            return state.block.footer.completeness
        if state.block and state.block.header and not state.block.header.complete:
            return -2
        return 0 if state.password_type else 1

    async def _getpwtype(self) -> str:
        return (await self._beside(unlocking.encrypted_state)).password_type

    async def _opens(self, secret: Secret, *, unlock: bool) -> bool:
        keep = self._unlocked if unlock else None
        return await self._beside(lambda run, step: unlocking.opens(run, step, secret, keep))

    async def _meant(self, secret: Secret) -> Secret:
        """Android 4.4's `changepw default`, for that password, reads as a change to no password."""
        if secret.password == b"default" and await self._getpwtype() == "default":
            return DEFAULT
        return secret

    async def _verifypw(self, secret: Secret) -> int:
        return int(not await self._opens(await self._meant(secret), unlock=False))

    async def _checkpw(self, secret: Secret) -> int:
        secret = await self._meant(secret)
        if not await self._opens(secret, unlock=True):
            self._failures += 1
            return self._failures
        self._secret, self._failures = secret, 0
        if not secret.public:
            until = time.clock_gettime(time.CLOCK_BOOTTIME) + _KEYGUARD_SECONDS
            self._for_keyguard = os.fsdecode(secret.password), until
        return 0

    async def _getpw(self) -> Answer:
        if self._for_keyguard and time.clock_gettime(time.CLOCK_BOOTTIME) < self._for_keyguard[1]:
            return [(200, f"{{{{sensitive}}}} {self._for_keyguard[0]}")]
        self._for_keyguard = None
        return -1

    async def _clearpw(self) -> int:
        self._for_keyguard = None
        return 0

    async def _with_fields(self, work: Callable[[Run, Step | None], T], failed: T) -> T:
        step = None
        with contextlib.suppress(UsageError):
            step = self._find()[1]
        try:
            return await self._boot_mounts.beside(lambda run: work(run, step))
        except FAILURES as error:
            log.warning("cryptfs_fields_failed", error=describe(error))
            return failed

    async def _getfield(self, name: str) -> Answer:
        def get(run: Run, step: Step | None) -> Answer:
            value = self._fields.get(run, step, name)
            return fields.NO_FIELD if value is None else [(113, value), (200, "0")]

        return await self._with_fields(get, fields.GET_FAILED)

    async def _setfield(self, name: str, value: str) -> int:
        work = functools.partial(self._fields.set, name=name, value=value)
        return await self._with_fields(work, fields.SET_FAILED)

    async def _mountdefaultencrypted(self) -> int:
        is_default = await self._getpwtype() == "default"
        if await self._is_open() or (is_default and await self._opens(DEFAULT, unlock=True)):
            return await self._restart()
        self._properties.publish("vold.decrypt", "trigger_restart_min_framework")
        return 0

    async def _is_open(self) -> bool:
        def look(run: Run, step: Step) -> bool:
            state = unlocking.encrypted_state(run, step)
            if state.block:
                return state.block.mapping(run.loops) is not None
            return self._secret is not None or state.files == run.root.resolve(step.place)

        return await self._beside(look)

    async def _restart(self) -> int:
        """Swap the real partition in for the placeholder."""
        if not await self._is_open():
            raise UsageError("it is still locked", hint="run cryptfs checkpw first")
        self._properties.publish("vold.decrypt", "trigger_reset_main")
        await self._swap_in(*self._find())
        for stage in ("load_persist_props", "post_fs_data", "restart_framework"):
            self._properties.publish("vold.decrypt", f"trigger_{stage}")
        return 0

    def _concerns(self, place: str) -> bool:
        with contextlib.suppress(UsageError):
            return self._find()[1].place == place
        return False

    def _secret_of(self, place: str) -> Secret:
        return self._secret if self._secret and self._concerns(place) else DEFAULT

    async def _swap_in(self, path: str, step: Step) -> None:
        async with uncovered(self._boot_mounts.settings.root.resolve(step.place)):
            await self._mount(path, step)

    async def _mount(self, path: str, step: Step) -> None:
        password = self._secret_of(step.place).password
        report = await self._boot_mounts.mount_within(path, step.place, password)
        own = [each for each in report.outcomes if each.line in {e.line for e in step.lines}]
        waiting = (each.result == Result.NON_DEFAULT_FILE_ENCRYPTED for each in own)
        if not any(each.outcome == "mounted" for each in own) and not any(waiting):
            raise MediaError(f"{step.place} did not mount: {own[0].detail}")
        await in_thread(self._unlocked.close)

    async def mount_afresh(self, path: str, place: str) -> None:
        """Unmount, dropping provisional writes, and mount with the password that is known.

        Hold the lock. If that password is not the partition's, it ends locked, as after a boot.
        """
        ours, secret = self._concerns(place), self._secret_of(place)
        if ours:
            await in_thread(self._unlocked.close)
        async with self._boot_mounts.unmounted(path, place, dropping=True):
            if ours and (await self._beside(unlocking.state_of)).block:
                await self._opens(secret, unlock=True)
        report = await self._boot_mounts.mount_within(path, place)
        if ours:
            await in_thread(self._unlocked.close)
        if ours and self._secret and report.result == Result.NON_DEFAULT_FILE_ENCRYPTED:
            # A change of this password was provisional too.
            self._secret = secret if await self._opens(secret, unlock=False) else None
            if self._secret:
                await self._swap_in(*self._find())
        if failed := [each for each in report.outcomes if each.result == Result.FAIL]:
            raise MediaError(f"{failed[0].mount_point} did not mount again: {failed[0].detail}")

    def _progress(self) -> Callable[[float], None]:
        """A function for any thread."""
        loop = asyncio.get_running_loop()

        def progress(fraction: float) -> None:
            percent = str(min(int(fraction * 100), 99))
            loop.call_soon_threadsafe(self._properties.publish, PROGRESS_PROPERTY, percent)

        return progress

    def _with_key_directory(self, place: str) -> tuple[str, Step, Entry]:
        for path, step in self._boot_mounts.steps():
            if step.place == normal_path(place) and (entry := metadata.line_of(step)):
                self._boot_mounts.require_mounted(entry.text("keydirectory"))
                return path, step, entry
        raise UsageError(f"no line for {place} has keydirectory=", errno=errno.ENOENT)

    async def _encryptfstab(self, device: str, place: str, fs_type: str | None) -> int:
        path, step, entry = self._with_key_directory(place)
        await self._boot_mounts.require_fit_for_keys(entry.text("keydirectory"))
        beside, progress = self._boot_mounts.beside, self._progress()
        to_format = await beside(lambda run: metadata.plan(run, step, entry, device, fs_type))
        async with self._boot_mounts.unmounted(path, step.place):
            self._properties.publish(PROGRESS_PROPERTY, "0")
            await beside(lambda run: metadata.encrypt(run, entry, to_format, progress))
        self._properties.publish(PROGRESS_PROPERTY, "100")
        return await self._mountfstab(device, place)

    async def _mountfstab(self, device: str, place: str) -> int:
        path, step, entry = self._with_key_directory(place)
        await self._boot_mounts.beside(lambda run: metadata.check_mountable(run, entry, device))
        await self._swap_in(path, step)
        await self._announce("file")
        return 0

    async def _enablecrypto(self, wipe: bool, kind: str, secret: Secret) -> int:
        path, step = self._find()
        beside = self._boot_mounts.beside
        progress = self._progress()
        await beside(lambda run: encrypting.check_encryptable(run, step, secret, wipe=wipe))
        async with self._boot_mounts.unmounted(path, step.place):
            self._properties.publish(PROGRESS_PROPERTY, "0")
            if wipe:
                await beside(lambda run: encrypting.wipe_and_encrypt(run, step, secret, kind))
            else:
                await beside(
                    lambda run: encrypting.encrypt_in_place(run, step, secret, kind, progress)
                )
        self._properties.publish(PROGRESS_PROPERTY, "100")
        await self._announce("block")
        await self._opens(secret, unlock=True)
        self._secret, self._failures = secret, 0
        return await self._restart()

    async def _enablefilecrypto(self) -> int:
        path, step = self._find()
        await self._beside(encrypting.check_file_encryptable)
        async with self._boot_mounts.unmounted(path, step.place):
            await self._beside(encrypting.enable_file_feature)
        await self._mount(path, step)
        target = self._boot_mounts.settings.root.resolve(step.place)
        if not await in_thread(lambda: file_keys.load(target)):
            await in_thread(lambda: file_encryption.create_key(target))
        await in_thread(lambda: file_encryption.install_key(target))
        await self._announce("file")
        return 0

    async def _announce(self, kind: str) -> None:
        await self._with_fields(self._fields.save, None)
        self._properties.publish("ro.crypto.state", "encrypted")
        self._properties.publish("ro.crypto.type", kind)

    async def _changepw(self, given: Secret | None, kind: str, new: Secret) -> int:
        old = given or self._secret or DEFAULT
        try:
            await self._beside(
                functools.partial(unlocking.change_password, old=old, new=new, kind=kind)
            )
        except WrongPasswordError:
            hint = "run cryptfs checkpw first, or give it before the new one"
            raise UsageError("the current password is wrong or unknown", hint=hint) from None
        self._secret, self._for_keyguard = new, None
        return 0

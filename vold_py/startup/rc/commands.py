"""What each rc command does. Setting a property and `trigger` are the runner's own."""

import asyncio
import contextlib
import os
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence

import structlog

from vold_py.boot import umount_all
from vold_py.boot.plan import Phase
from vold_py.boot.settings import BootSettings
from vold_py.errors import FAILURES, UsageError, describe
from vold_py.fstab.model import Entry, Table
from vold_py.fstab.words import read_mount_options
from vold_py.images.sources import MissingError
from vold_py.kernel.mountinfo import mount_at, read_mounts
from vold_py.startup.boot_mounts import BootMounts
from vold_py.startup.persistent import PersistentProperties
from vold_py.startup.rc import execute
from vold_py.startup.rc.files import Files
from vold_py.startup.rc.parser import Command
from vold_py.threads import in_thread, spawn

log = structlog.get_logger()

EXEC_TIMEOUT = 600.0
_WAIT_SECONDS = 5.0
_TABLE_FOLDERS = (
    *("/odm/etc", "/vendor/etc", "/system/etc", "/first_stage_ramdisk/system/etc", ""),
    "/first_stage_ramdisk",
)


def phase_of(words: Sequence[str]) -> Phase:
    return "early" if "--early" in words else "late" if "--late" in words else "all"


def find_table(
    command: Command,
    words: Sequence[str],
    settings: BootSettings,
    properties: Mapping[str, str],
    fstab: str | None,
) -> str:
    """The table that `mount_all` or `swapon_all` means: in the root, beside the rc, or --fstab."""
    names = [word for word in words[1:] if not word.startswith("--")][:1]
    if not names and fstab:
        return fstab
    if not names:
        keys = ("ro.boot.fstab_suffix", "ro.hardware", "ro.boot.hardware", "ro.board.platform")
        suffixes = [properties[key] for key in keys if properties.get(key)]
        names = [f"{folder}/fstab.{suffix}" for suffix in suffixes for folder in _TABLE_FOLDERS]
    if not names:
        raise UsageError("no table is named", hint="give --fstab FILE, or --prop ro.hardware=NAME")
    paths = [settings.root.resolve(name) for name in names]
    paths += [os.path.join(os.path.dirname(command.file), os.path.basename(name)) for name in names]
    return next(filter(os.path.isfile, paths), fstab or paths[0])


def mount_line(command: Command, words: Sequence[str]) -> Entry:
    """`mount TYPE DEVICE DIRECTORY [FLAG...] [OPTIONS]` as a line of a table."""
    fs_type, source, mount_point = words[1:4]
    items = [item for word in words[4:] for item in word.split(",")]
    flags, options = read_mount_options([item for item in items if item != "wait"])
    waits = {"wait": True} if "wait" in items else {}
    return Entry(command.line, source, mount_point, fs_type, flags, options, waits)


class Commands:
    """`need_socket` is called before running a program that is going to talk to the daemon.

    `families` are the socket's commands that are rc commands too.
    """

    def __init__(
        self,
        boot_mounts: BootMounts,
        persistent: PersistentProperties,
        *,
        families: Mapping[str, Callable[[Sequence[str]], Awaitable[object]]],
        fstab: str | None,
        env: Mapping[str, str],
        need_socket: Callable[[], None],
        import_file: Callable[[Command], None],
    ) -> None:
        self._boot_mounts = boot_mounts
        self._root = boot_mounts.settings.root
        self._families = families
        self._fstab = fstab
        self._env = env
        self._need_socket = need_socket
        self._import_file = import_file
        self._handlers: dict[str, Callable[[Command, Sequence[str]], Awaitable[None]]] = {
            **dict.fromkeys(("mkdir", "chown", "chmod", "symlink", "write"), self._change_file),
            "mount_all": self._mount_all,
            "swapon_all": self._swapon_all,
            "mount": self._mount,
            "umount": self._umount,
            "wait": self._wait,
            "exec": self._exec,
            "exec_background": self._exec_background,
            "load_persist_props": lambda *_: persistent.load(),
            "load_all_props": lambda *_: persistent.load(),
            "setprop": lambda _, words: persistent.save(words[1]),
            **dict.fromkeys(families, self._ask),
        }

    async def perform(self, command: Command, words: Sequence[str]) -> None:
        if handler := self._handlers.get(words[0]):
            await handler(command, words)

    def _table(self, command: Command, words: Sequence[str]) -> str:
        boot_mounts = self._boot_mounts
        return find_table(command, words, boot_mounts.settings, boot_mounts.properties, self._fstab)

    async def _change_file(self, _command: Command, words: Sequence[str]) -> None:
        files = Files(self._root, self._boot_mounts.absent_places())
        await in_thread(lambda: getattr(files, words[0])(words[1:]))

    async def _mount_all(self, command: Command, words: Sequence[str]) -> None:
        try:
            path = self._table(command, words)
        except UsageError as error:
            self._boot_mounts.note_failure(f"{command.place}: mount_all: {error}")
            raise
        await self._boot_mounts.mount_all(path, phase_of(words))
        for name in [word for word in words[1:] if not word.startswith("--")][1:]:
            self._import_file(command._replace(words=("import", name)))

    async def _swapon_all(self, command: Command, words: Sequence[str]) -> None:
        await self._boot_mounts.swapon_all(self._table(command, words))

    async def _mount(self, command: Command, words: Sequence[str]) -> None:
        entry = mount_line(command, words)
        settings = self._boot_mounts.settings
        settings = settings._replace(wait_timeout=min(settings.wait_timeout, _WAIT_SECONDS))
        if entry.source.startswith("loop@"):
            entry = entry._replace(source=self._root.resolve(entry.source.removeprefix("loop@")))
            settings = settings._replace(images=None)
        await self._boot_mounts.mount_lines(Table(command.file, (entry,), ()), settings)

    async def _umount(self, _command: Command, words: Sequence[str]) -> None:
        target = self._root.resolve(words[1])
        found = mount_at(target, read_mounts())
        if found is None or target == self._root.directory:
            raise UsageError(f"{words[1]} is not a mount point inside the root")
        await in_thread(lambda: umount_all.unmount(found))

    async def _wait(self, _command: Command, words: Sequence[str]) -> None:
        try:
            seconds = float(words[2]) if words[2:] else _WAIT_SECONDS
        except ValueError:
            seconds = -1
        if not 0 <= seconds < float("inf"):
            raise UsageError(f"{words[2]!r} is not a number of seconds")
        deadline = time.monotonic() + seconds
        while not self._exists(words[1]):
            if time.monotonic() >= deadline:
                raise UsageError(f"timed out after waiting {seconds:g} s for {words[1]}")
            await asyncio.sleep(0.01)

    def _exists(self, path: str) -> bool:
        if os.path.exists(self._root.resolve(path)):
            return True
        try:
            return path.startswith("/dev/") and bool(self._boot_mounts.sources().path_of(path))
        except MissingError:
            return False

    async def _exec(
        self, command: Command, words: Sequence[str], timeout: float = EXEC_TIMEOUT
    ) -> None:
        program, *arguments = execute.split(words[1:])[1]
        boot_mounts, name = self._boot_mounts, os.path.basename(program)
        execute.require_leave(boot_mounts.settings, program)
        if name == "vdc":
            self._need_socket()
        lines = boot_mounts.lines()
        async with contextlib.AsyncExitStack() as stack:
            # Phones run it on a mounted partition, to which many kernels now refuse writes.
            if mounted := name == "tune2fs" and boot_mounts.plain_mount_of(arguments):
                await stack.enter_async_context(boot_mounts.lock)
                await stack.enter_async_context(boot_mounts.unmounted(*mounted))
            output = await boot_mounts.beside(
                lambda run: execute.execute(run, words[1:], lines, self._env, timeout)
            )
            if mounted:
                await boot_mounts.mount_within(*mounted)
        log.info("rc_exec", at=command.place, program=program, output=output)

    async def _exec_background(self, command: Command, words: Sequence[str]) -> None:
        async def unattended() -> None:
            try:
                await self._exec(command, words, float("inf"))
            except FAILURES as error:
                log.warning(
                    "rc_command_failed", at=command.place, command=words[0], error=describe(error)
                )

        spawn(unattended())

    async def _ask(self, _command: Command, words: Sequence[str]) -> None:
        await self._families[words[0]](words[1:])

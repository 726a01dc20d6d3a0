"""`exec`: running a phone's command line on a host that is not the phone."""

import contextlib
import errno
import os
from collections.abc import Mapping, Sequence

from vold_py.boot.context import Run
from vold_py.boot.plan import has_device
from vold_py.boot.settings import BootSettings
from vold_py.devices import nodes
from vold_py.devices.span import exposed
from vold_py.errors import UnsupportedError, UsageError
from vold_py.fstab.model import Entry
from vold_py.kernel import programs
from vold_py.kernel.mountinfo import is_within, mount_at, read_mounts
from vold_py.startup.rc.ids import android_id

_NEVER = ("reboot", "poweroff", "halt", "shutdown", "kexec", "telinit", "init")
_CANNOT_RUN_HERE = (errno.ENOEXEC, errno.ENOENT)
"""Built for another processor, or for Android's linker."""


def split(words: Sequence[str]) -> tuple[tuple[int, list[int]] | None, Sequence[str]]:
    """`[LABEL [USER [GROUP...]]] -- PROGRAM...` as credentials and a command line."""
    if "--" not in words:
        return None, words
    at = words.index("--")
    if not words[at + 1 :]:
        raise UsageError("no program follows --")
    ids = [android_id(name) for name in words[1:at]]
    return (ids[0], ids[1:] or [0]) if ids else None, words[at + 1 :]


def require_leave(settings: BootSettings, program: str) -> None:
    if not (settings.root.is_host or settings.allow_exec):
        raise UsageError(f"{program} was not run", hint="under --root, exec needs --allow-exec")
    if os.path.basename(program) in _NEVER:
        raise UsageError(f"{program} was not run: the host is never rebooted")


def execute(
    run: Run, words: Sequence[str], lines: Sequence[Entry], env: Mapping[str, str], timeout: float
) -> str:
    """Run it and return the end of its output. `lines` are those of every table in use."""
    credentials, (program, *arguments) = split(words)
    candidates = [programs.find(run.root.resolve(program))]
    if not run.root.is_host or "/" not in program:
        candidates.append(programs.find(os.path.basename(program), env["PATH"]))
    with contextlib.ExitStack() as held:
        arguments = [_argument(run, held, word, lines) for word in arguments]
        for path in filter(None, candidates):
            try:
                return programs.run(
                    [path, *arguments],
                    timeout=timeout,
                    env=env,
                    credentials=credentials,
                    cwd=run.root.directory,
                    outlive=True,
                ).summary
            except OSError as error:
                if error.errno not in _CANNOT_RUN_HERE:
                    raise
    raise UnsupportedError(f"{program} is missing, or cannot run on this host")


def _argument(run: Run, held: contextlib.ExitStack, word: str, lines: Sequence[Entry]) -> str:
    """A table's source becomes its device, and any other absolute path moves into the root."""
    entry = next((e for e in lines if e.source == word and has_device(e) and not e.label), None)
    if entry is None or not word.startswith("/"):
        inside = word.startswith("/") and is_within(os.path.normpath(word), run.root.directory)
        if word.startswith("/") and not inside:
            return run.root.resolve(word)
        return word
    span = run.sources.find(entry)
    mount = mount_at(run.root.resolve(entry.mount_point), read_mounts())
    device = nodes.device_of(mount) if mount else None
    if device and span.is_under(device):
        return held.enter_context(nodes.node_of(device))
    node = held.enter_context(exposed(span, run.loops, read_only=entry.read_only))
    # Vendors chmod and chown these, which must not reach the host's own node.
    return held.enter_context(nodes.private_node(node, os.stat(node).st_rdev))

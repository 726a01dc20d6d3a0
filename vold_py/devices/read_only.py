"""Holding a device read-only for as long as it is mounted.

Given a writable device, even a read-only mount replays a journal, records the errors that it
meets, and closes its log. Drivers do none of that if the device's own flag is set. A loop device
on top would do as well, but the mount would no longer have the device's number.
"""

import contextlib
import fcntl
import os
import sys
from collections.abc import Iterator

from vold_py.devices import nodes, sysfs
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import FAILURES, describe
from vold_py.kernel import block, keeper, programs

_START_SECONDS = 120.0
_NO_MARK = "its device cannot be kept read-only ({}), so the driver may still record errors on it"
_NO_KEEPER = "if it is unmounted by hand, its device stays read-only until `blockdev --setrw` ({})"


def _number(node: str) -> str:
    return sysfs.format_dev(os.stat(node).st_rdev)


def _medium(node: str) -> bytes:
    device = sysfs.by_node(node)
    return f"{device and device.disk.read('diskseq')}:".encode()


@contextlib.contextmanager
def _locked(node: str) -> Iterator[int]:
    directory = os.open(f"/sys/dev/block/{_number(node)}", os.O_RDONLY)
    try:
        fcntl.flock(directory, fcntl.LOCK_EX)
        yield directory
    finally:
        fcntl.flock(directory, fcntl.LOCK_UN)  # A child that is starting may have a copy.
        os.close(directory)


def is_held(node: str) -> bool:
    """Whether its flag is ours, and not a write-protect switch or someone's `blockdev --setro`."""
    return bool(keeper.mark_on(f"/sys/dev/block/{_number(node)}"))


@contextlib.contextmanager
def held(node: str, target: str, warnings: list[str]) -> Iterator[None]:
    """Mount `node` on `target` inside this."""
    if not is_held(node) and block.is_read_only(node):
        yield
        return
    token = _medium(node) + os.urandom(8).hex().encode()
    with _locked(node) as directory, contextlib.ExitStack() as stack:
        marked, notifier = False, None
        try:
            os.setxattr(directory, keeper.MARK, token)
            marked = True
            notifier = _start_keeper(stack, node, token)
        except FAILURES as error:
            warnings.append((_NO_KEEPER if marked else _NO_MARK).format(describe(error)))
        with contextlib.ExitStack() as undo:
            undo.callback(_clear, node, directory)
            keeper.set_flag(node, True)
            yield
            if marked:
                undo.pop_all()
        if notifier is not None:
            with contextlib.suppress(OSError):  # The keeper then polls.
                keeper.watch(notifier, target)
                os.setxattr(directory, keeper.MARK, token + keeper.WATCHED)


@contextlib.contextmanager
def lifted(node: str) -> Iterator[None]:
    """Remount it writable inside this. If that fails, the device is held as before."""
    if not is_held(node):
        yield
        return
    with _locked(node) as directory:
        keeper.set_flag(node, False)
        try:
            yield
        except BaseException:
            keeper.set_flag(node, True)
            raise
        _clear(node, directory)


def _start_keeper(stack: contextlib.ExitStack, node: str, token: bytes) -> int:
    notifier = keeper.new_notifier()
    stack.callback(os.close, notifier)
    argv = [sys.executable, "-IS", keeper.__file__, _number(node), str(notifier), token.decode()]
    programs.run(argv, timeout=_START_SECONDS, pass_fds=[notifier], cwd="/")
    return notifier


def _clear(node: str, directory: int) -> None:
    with contextlib.suppress(OSError):  # The device may have gone.
        keeper.set_flag(node, False)
        os.removexattr(directory, keeper.MARK)


def release(device: BlockDevice) -> None:
    """Clear a flag of ours whose mount has gone, or whose card has.

    That of its disk counts too: it may be from the last card, and covers every partition.
    """
    for each in {device, device.disk}:
        if keeper.mark_on(f"/sys{each.devpath}"):
            with contextlib.suppress(OSError), nodes.node_of(each) as node, _locked(node) as folder:
                mark = keeper.mark_on(folder)
                if mark and not (mark.startswith(_medium(node)) and nodes.is_claimed(each)):
                    _clear(node, folder)

"""Image files on loop devices.

Every device is set to clear itself when its last user goes, so that neither an unmount nor a
SIGKILL leaves one behind. An image that is already on a loop device is never put on a second one
for writing: the kernel cannot tell that two such devices are the same disk.
"""

import contextlib
import errno
import itertools
import os
import stat
import threading
import time
from collections.abc import Callable, Container, Iterator
from typing import NamedTuple

from vold_py.devices.nodes import node_of
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import BusyError, UnsupportedError
from vold_py.kernel import block, loop
from vold_py.kernel.attributes import list_at_once
from vold_py.kernel.looks import SharedLook

_PREFIX = "/devices/virtual/block/loop"
_TAG = "vold-py:"
_MOST_SLOTS_PASSED = 64
_LOCK_TRIES = 25
_SPARE_NUMBERS = 4096
_FRESH_SECONDS = 0.5

FileIdentity = tuple[int, int]
"""st_dev and st_ino; for a block device, whichever node leads to it, its number and 0."""


class Attachment(NamedTuple):
    device: BlockDevice
    status: loop.LoopStatus

    @property
    def identity(self) -> FileIdentity:
        status = self.status
        return (status.file_rdev, 0) if status.file_rdev else (status.file_dev, status.file_inode)

    def backed_by(self, file: os.stat_result) -> bool:
        return self.identity == _identity(file)

    @property
    def is_ours(self) -> bool:
        """Whether vold-py attached it, so that it is a boot partition and not a card."""
        return self.status.name.startswith(_TAG.encode())

    def overlaps(self, offset: int, size: int) -> bool:
        start, length = self.status.offset, self.status.size_limit
        return not ((length and start + length <= offset) or (size and offset + size <= start))


def attachment_of(device: BlockDevice) -> Attachment | None:
    """None unless this is a loop device with a file on it."""
    if not os.path.exists(f"/sys{device.devpath}/loop"):
        return None
    try:
        with node_of(device) as node, open(node, "rb", buffering=0) as opened:
            return Attachment(device, loop.status(opened.fileno()))
    except OSError as error:
        if error.errno in (errno.ENXIO, errno.ENODEV, errno.ENOENT):
            return None
        raise


_Backing = tuple[str, FileIdentity]
"""A backing file's base name and its identity."""


def _identity(file: os.stat_result) -> FileIdentity:
    return (file.st_rdev, 0) if stat.S_ISBLK(file.st_mode) else (file.st_dev, file.st_ino)


def _backing_of(device: BlockDevice) -> tuple[BlockDevice, _Backing] | None:
    path = device.read("loop/backing_file")
    if not path:
        return None
    try:
        return device, (os.path.basename(path), _identity(os.stat(path)))
    except OSError:  # It has been deleted, or lies in another mount namespace.
        attachment = attachment_of(device)
        return attachment and (device, ("", attachment.identity))


def _all_backings() -> dict[BlockDevice, _Backing]:
    names = list_at_once("/sys/block", "loop")
    devices = (BlockDevice(_PREFIX + name.removeprefix("loop")) for name in names)
    return dict(filter(None, map(_backing_of, devices)))


_census = SharedLook(_all_backings)


def _lock(image: str, backing: int, offset: int, size: int, *, exclusive: bool) -> None:
    """Shuts out another run that is attaching this image at this moment, and QEMU."""
    for _ in range(_LOCK_TRIES):
        try:
            return loop.lock_range(backing, offset=offset, size=size, exclusive=exclusive)
        except BlockingIOError:
            time.sleep(0.02)  # A loop device that was just released lets go a moment later.
        except OSError as error:
            if error.errno in (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS):
                return None
            raise
    raise BusyError(f"{image} is in use: another program has locked it", hint="`lslocks` names it")


@contextlib.contextmanager
def spare_slot() -> Iterator[BlockDevice]:
    """A new, empty loop device, numbered far above those that others take as free."""
    for number in itertools.count(_SPARE_NUMBERS + os.getpid() % 1000):
        with contextlib.suppress(FileExistsError):
            loop.add(number)
            break
    try:
        yield BlockDevice(f"{_PREFIX}{number}")
    finally:
        for _ in range(_LOCK_TRIES * 10):  # Its last user may take a moment to go.
            with contextlib.suppress(OSError):
                loop.remove(number)
                break
            time.sleep(0.02)


class LoopPool:
    """Hands out loop devices for one run, to several threads.

    `is_slot` tells, by DEVPATH, the devices that a table uses as card slots; they are left free.
    """

    def __init__(self, is_slot: Callable[[str], bool] = lambda devpath: False) -> None:
        self._is_slot = is_slot
        self._numbers = itertools.count()
        self._lock = threading.Lock()
        self._known: dict[BlockDevice, _Backing] = {}
        self._stale_at = 0.0

    def _backings(self) -> list[tuple[BlockDevice, _Backing]]:
        """Lines that start together share one look at sysfs."""
        with self._lock:
            if time.monotonic() >= self._stale_at:
                self._known = dict(_census.take())
                self._stale_at = time.monotonic() + _FRESH_SECONDS
            return list(self._known.items())

    def over(
        self, identity: FileIdentity, name: str, but: Container[BlockDevice] = ()
    ) -> list[Attachment]:
        """The loop devices that have this file. One that sysfs rules out is not even opened."""
        # From another mount namespace, the path may lead to another file of that name here.
        suspects = [
            device
            for device, backing in self._backings()
            if (backing[1] == identity or backing[0] == name) and device not in but
        ]
        return [now for now in map(attachment_of, suspects) if now and now.identity == identity]

    def attachments(self, image: str) -> list[Attachment]:
        return self.over(_identity(os.stat(image)), os.path.basename(image))

    def any_over_a_device(self) -> bool:
        return any(not inode for _, (_, (_, inode)) in self._backings())

    def share_nothing_with(self, disk: BlockDevice) -> bool:
        """True if sysfs alone shows that no loop device lies on this disk, or on its file."""
        others = dict(self._backings())
        if any(not inode for _, (_, inode) in others.values()):
            return False
        if not disk.devpath.startswith(_PREFIX):
            return True
        name, identity = others.pop(disk, ("", None))
        return bool(name) and not any(n == name or i == identity for n, i in others.values())

    @contextlib.contextmanager
    def attached(
        self, image: str, *, read_only: bool, offset: int = 0, size: int = 0
    ) -> Iterator[str]:
        """The node of a loop device over `image`. Mount or map it before leaving, to keep it.

        Raises BusyError if another loop device has the same bytes and either may write to them,
        unless that one is the user's own, idle and the same in every way: then it is used.
        """
        with contextlib.ExitStack() as stack:
            node = self._reuse(stack, image, read_only, offset, size)
            yield node or self._attach(stack, image, read_only, offset, size)

    def _reuse(
        self, stack: contextlib.ExitStack, image: str, read_only: bool, offset: int, size: int
    ) -> str | None:
        for other in self.attachments(image):
            other_read_only = bool(other.status.flags & loop.LO_FLAGS_READ_ONLY)
            if not other.overlaps(offset, size) or (read_only and other_read_only):
                continue
            node = stack.enter_context(node_of(other.device))
            if block.is_claimed(node):
                hint = "unmount it there first"
                raise BusyError(f"{image} is in use through /dev/{other.device.name}", hint=hint)
            same_range = (other.status.offset, other.status.size_limit) == (offset, size)
            if same_range and not (read_only or other_read_only or other.is_ours):
                return node
        return None

    def _attach(
        self, stack: contextlib.ExitStack, image: str, read_only: bool, offset: int, size: int
    ) -> str:
        mode = "rb" if read_only else "r+b"
        flags = loop.LO_FLAGS_AUTOCLEAR | (loop.LO_FLAGS_READ_ONLY if read_only else 0)
        with open(image, mode, buffering=0) as backing:
            _lock(image, backing.fileno(), offset, size, exclusive=not read_only)
            name = _TAG + os.path.basename(image)
            for device in self._free_devices():
                with contextlib.ExitStack() as attempt:
                    try:
                        node = attempt.enter_context(node_of(device))
                        opened = attempt.enter_context(open(node, mode, buffering=0)).fileno()
                        loop.configure(
                            opened, backing.fileno(), name, offset=offset, size=size, flags=flags
                        )
                    except OSError as error:
                        if error.errno in (errno.EBUSY, errno.ENXIO, errno.ENODEV, errno.ENOENT):
                            continue  # Another process took or removed it first.
                        raise OSError(error.errno, error.strerror, image) from None
                    with self._lock:
                        self._known[device] = ("", _identity(os.fstat(backing.fileno())))
                    stack.enter_context(attempt.pop_all())
                    return node
        raise BusyError(f"no loop device is free for {image}")

    def _free_devices(self) -> Iterator[BlockDevice]:
        slots_passed = 0
        for number in itertools.islice(self._numbers, 4096):
            device = BlockDevice(f"{_PREFIX}{number}")
            if os.path.exists(f"/sys{device.devpath}/loop"):
                continue
            # A pattern may match every loop device, and then there is no avoiding it.
            if slots_passed < _MOST_SLOTS_PASSED and self._is_slot(device.devpath):
                slots_passed += 1
                continue
            if not device.dev:
                try:
                    loop.add(number)
                except FileExistsError:
                    pass
                except FileNotFoundError:
                    hint = "run `modprobe loop`, or make the container privileged"
                    raise UnsupportedError("/dev/loop-control is missing", hint=hint) from None
            yield device

"""Device-mapper devices that, like our loop devices, remove themselves after their last user."""

import contextlib
import errno
import os
import re
import stat
import time
from collections.abc import Iterable, Iterator, Sequence

from vold_py.devices import nodes, sysfs
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import MediaError, UnsupportedError
from vold_py.kernel import block, mapper
from vold_py.kernel.mapper import Target

_PREFIX = "vold-"
_REMOVAL_SECONDS = 5.0


@contextlib.contextmanager
def _control() -> Iterator[int]:
    with nodes.node("mapper/control", mapper.CONTROL_DEV, stat.S_IFCHR) as path:
        try:
            descriptor = os.open(path, os.O_RDWR)  # This loads the module, if there is one.
        except OSError as error:
            if error.errno not in (errno.ENODEV, errno.ENXIO):
                raise
            hint = "run `modprobe dm_mod`, or use a kernel with CONFIG_BLK_DEV_DM"
            raise UnsupportedError("this kernel has no device-mapper", hint=hint) from None
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def is_available() -> bool:
    with contextlib.suppress(UnsupportedError), _control():
        return True
    return False


def require(purpose: str) -> None:
    if not is_available():
        hint = "run `modprobe dm_mod`, or use a kernel with CONFIG_BLK_DEV_DM"
        raise UnsupportedError(
            f"this kernel has no device-mapper, which {purpose} needs", hint=hint
        )


def find(name: str) -> BlockDevice | None:
    return next((each for each in sysfs.disks("dm-") if each.read("dm/name") == name), None)


def new_name(partition: str, kind: str) -> str:
    """Names are global to the kernel, while any number of roots may each have a `system`."""
    return f"{_PREFIX}{re.sub(r'[^A-Za-z0-9_]', '_', partition)[:48]}-{kind}-{os.urandom(3).hex()}"


def kind_of(device: BlockDevice) -> str:
    """What `new_name` was told; empty for a device that is not ours."""
    match = re.fullmatch(rf"{_PREFIX}\w*-([a-z]+)-[0-9a-f]{{6}}", device.read("dm/name"))
    return match[1] if match else ""


def release(name: str) -> bool:
    """Remove it now, or else when its last user goes, in which case this returns False."""
    with _control() as control:
        try:
            return mapper.remove_when_unused(control, name)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
    return True


def _incarnation(device: BlockDevice) -> int | None:
    """Its name is soon given to another device."""
    try:
        return os.stat(f"/sys{device.devpath}").st_ino
    except OSError:
        return None


@contextlib.contextmanager
def removing(devices: Iterable[BlockDevice]) -> Iterator[None]:
    """On leaving, those of them that are ours and unused are gone. Give the uppermost first.

    The kernel removes one in the background after its last user, and until then what lies beneath
    it is in use.
    """
    ours = [(each, each.read("dm/name"), _incarnation(each)) for each in devices if kind_of(each)]
    try:
        yield
    finally:
        deadline = time.monotonic() + _REMOVAL_SECONDS
        for device, name, incarnation in ours:
            if incarnation and release(name):
                while _incarnation(device) == incarnation and time.monotonic() < deadline:
                    time.sleep(0.002)


def status(device: BlockDevice, *, table: bool = False) -> Target:
    with _control() as control:
        found = mapper.status(control, device.read("dm/name"), table=table)
    return found or Target(0, "", "")


def reload(device: BlockDevice, target: Target) -> None:
    """Give it another table. The kernel holds a mounted filesystem still meanwhile."""
    name = device.read("dm/name")
    with _control() as control:
        mapper.clear(control, name)
        mapper.activate(control, name, [target], read_only=False)


@contextlib.contextmanager
def held(name: str) -> Iterator[str]:
    """The node of a new mapping, which is gone on leaving unless it was mounted or mapped."""
    with contextlib.ExitStack() as stack:
        stack.callback(release, name)
        device = find(name)
        if device is None:
            raise MediaError(f"the mapping {name} vanished as it was made")
        stack.enter_context(removing([device]))
        node = stack.enter_context(nodes.node_of(device))
        stack.callback(os.close, os.open(node, os.O_RDONLY))
        release(name)  # From here on, not even SIGKILL leaves it behind.
        yield node


@contextlib.contextmanager
def mapped(name: str, targets: Sequence[Target], *, read_only: bool) -> Iterator[str]:
    with _control() as control, contextlib.ExitStack() as undo:
        mapper.create(control, name)
        undo.callback(release, name)
        try:
            mapper.activate(control, name, targets, read_only=read_only)
        except OSError as error:
            raise MediaError(
                f"the kernel refused the dm-{targets[0].type} table ({error.strerror})",
                hint=f"`dmesg` tells why; is the module dm-{targets[0].type} there?",
            ) from None
        undo.pop_all()
    with held(name) as node:
        yield node


def crypt(
    name: str,
    device: str,
    cipher: str,
    key: bytes,
    *,
    read_only: bool,
    size: int | None = None,
    sector_size: int = 512,
) -> contextlib.AbstractContextManager[str]:
    """The node of plain dm-crypt over a block node, as `mapped` holds it. Nothing checks the key.

    `size` is in bytes, the device's by default, and is rounded down to whole sectors. Large
    sectors are numbered as Android numbers them (`iv_large_sectors`).
    """
    require("dm-crypt")
    if not re.fullmatch(r"[\w,:()-]+", cipher, re.ASCII):
        raise MediaError(f"{cipher!r} is not the name of a cipher")
    size = (block.size_of(device) if size is None else size) // sector_size * sector_size
    words = [cipher, key.hex(), "0", sysfs.format_dev(os.stat(device).st_rdev), "0"]
    if sector_size != 512:
        words += ["2", f"sector_size:{sector_size}", "iv_large_sectors"]
    target = Target(size, "crypt", " ".join(words))
    return mapped(new_name(name, "crypt"), [target], read_only=read_only)

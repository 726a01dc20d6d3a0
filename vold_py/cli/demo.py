"""`vold-py demo`: the whole job on throw-away images, in a mount namespace of its own."""

import argparse
import contextlib
import os
import signal
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

from vold_py.cli import firmware_demo, output, status
from vold_py.control.client import Client
from vold_py.devices import nodes, sysfs
from vold_py.devices.loop import LoopPool, spare_slot
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import VoldError
from vold_py.filesystems import drivers, gate
from vold_py.filesystems.options import Options
from vold_py.firmware import closing
from vold_py.kernel import block, loop, programs, syscalls
from vold_py.kernel.flags import MNT_DETACH, MS_RDONLY
from vold_py.kernel.mountinfo import is_within, read_mounts
from vold_py.kernel.paths import Root

_MIB = 1 << 20
_PATIENCE = 120.0
_MESSAGE = "Written through vold-py.\n"
_TABLE = """\
/dev/block/by-name/system   /system ext4 ro                   wait
/dev/block/by-name/userdata /data   ext4 noatime,nosuid,nodev wait,check
/dev/block/by-name/cache    /cache  ext4 noatime,nosuid,nodev wait,check,formattable
{slot} auto auto defaults voldmanaged=sdcard:auto
"""


def _say(heading: str) -> None:
    print(f"\n== {heading}", flush=True)


def _make_images(folder: str) -> None:
    os.mkdir(f"{folder}/images")
    for name, mib in (
        ("images/system", 16),
        ("images/userdata", 32),
        ("images/cache", 16),
        ("card", 64),
    ):
        with open(f"{folder}/{name}.img", "wb") as image:
            image.truncate(mib * _MIB)
    for name in ("system", "userdata"):
        programs.run(["mke2fs", "-qt", "ext4", f"{folder}/images/{name}.img"], timeout=_PATIENCE)
    card = f"{folder}/card.img"
    programs.run(["mkfs.vfat", "-F32", "-n", "HOLIDAY", "--offset=2048", card], timeout=_PATIENCE)
    fat32_from_1_mib = struct.pack("<4xB3xII48x2s", 0x0C, 2048, 63 * 2048, b"\x55\xaa")
    block.write_at(card, 446, fat32_from_1_mib)


@contextlib.contextmanager
def _daemon(folder: str, options: list[str]) -> Iterator[Client]:
    socket = f"{folder}/vold.sock"
    argv = [sys.executable, "-m", "vold_py", "daemon", "--socket", socket, "--fstab", *options]
    with open(f"{folder}/log", "w+") as log, subprocess.Popen(argv, stderr=log) as process:
        try:
            deadline = time.monotonic() + _PATIENCE
            while True:
                with contextlib.suppress(FileNotFoundError, ConnectionRefusedError):
                    client = Client(socket, timeout=_PATIENCE)
                    break
                if process.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise VoldError(f"the daemon did not start:\n{log.read()}")
                time.sleep(0.02)
            with contextlib.closing(client):
                client.ask("volume", "list")
                yield client
        finally:
            process.terminate()


@contextlib.contextmanager
def _inserted(slot: BlockDevice, image: str) -> Iterator[None]:
    with nodes.node_of(slot) as node, open(node, "r+b") as device, open(image, "r+b") as card:
        flags = loop.LO_FLAGS_AUTOCLEAR
        loop.configure(device.fileno(), card.fileno(), image, offset=0, size=0, flags=flags)
        yield


def _follow(client: Client, ending: str) -> None:
    """Print broadcasts up to the change of state that ends so."""
    while True:
        message = client.receive().decode()
        print(message, flush=True)
        if message.endswith(ending):
            return
        if message.endswith("(Checking) to 1 (Idle-Unmounted)"):
            raise VoldError("the card did not mount", hint="`vold-py doctor` tells what is missing")


def _command(module: str, *words: str) -> None:
    program = f"import sys; from vold_py.cli.{module} import main; sys.exit(main())"
    sys.stdout.flush()
    if subprocess.run([sys.executable, "-c", program, *words], check=False).returncode:
        raise VoldError(f"`{' '.join(words)}` failed")


def _use_card(folder: str, client: Client, slot: BlockDevice) -> None:
    socket, root = f"{folder}/vold.sock", f"{folder}/root"
    _say("Insert a FAT32 card")
    with _inserted(slot, f"{folder}/card.img"):
        _follow(client, "(Mounted)")
        status.print_volumes(status.fetch(socket))
        _say("Its three mounts: the card, .android_secure bound for root, and the cover over it")
        cards = [m for m in read_mounts() if is_within(m.mount_point, f"{root}/mnt")]
        rows = [
            (m.mount_point[len(root) :], m.fs_type, m.root) for m in cards if m.source != "vold-py"
        ]
        output.print_table(("MOUNT POINT", "TYPE", "DIRECTORY"), rows)
        _say("Write HELLO.TXT, then: vdc volume unmount sdcard")
        with open(f"{root}/mnt/sdcard/HELLO.TXT", "w") as file:
            file.write(_MESSAGE)
        _command("vdc", "--socket", socket, "volume", "unmount", "sdcard")
        client.ask("volume", "list")
    _say("Take the card out")
    _follow(client, "(No-Media)")


def _read_back(folder: str, driver: drivers.Driver) -> str:
    place = f"{folder}/check"
    os.mkdir(place)
    with LoopPool().attached(f"{folder}/card.img", read_only=True, offset=_MIB) as node:
        gate.mount(gate.admit(node), driver, place, Options(MS_RDONLY, ()))
        try:
            with open(f"{place}/HELLO.TXT") as file:
                return file.read()
        finally:
            syscalls.umount2(place)
            drivers.await_helper_exit(node)


def _open_download(folder: str) -> None:
    firmware_demo.make_ota(f"{folder}/ota.zip")
    with contextlib.chdir(folder), contextlib.ExitStack() as undo:
        undo.callback(closing.close, "phone")
        _say("An OTA zip, with its table inside the boot image: vold-py inspect ota.zip")
        _command("main", "inspect", "ota.zip")
        _say("vold-py open ota.zip phone")
        _command("main", "open", "ota.zip", "phone")
        _say(f"Read {firmware_demo.LINKER}, a link into /apex, then: vold-py close phone")
        with open(Root("phone").resolve(firmware_demo.LINKER)) as file:
            if (text := file.read()) != firmware_demo.LINKER_TEXT:
                raise VoldError(f"the file reads as {text!r}")
        print(text, end="")
        _command("main", "close", "phone")


def _demonstrate(folder: str, slot: BlockDevice, driver: drivers.Driver) -> None:
    _open_download(folder)
    _make_images(folder)
    table = _TABLE.format(slot=slot.devpath)
    with open(f"{folder}/fstab", "w") as file:
        file.write(table)
    _say("A phone's table, over a folder of images; cache.img is blank")
    print(table, end="")
    options = [f"{folder}/fstab", "--root", f"{folder}/root", "--images", f"{folder}/images"]
    with _daemon(folder, [*options, "--fuse-vfat", "rw"]) as client:
        _say("Start the daemon, which runs mount_all in a forked child")
        booted = status.fetch(f"{folder}/vold.sock")
        status.print_mounts(booted)
        if booted["properties"].get("vold.mount_all.result") != "NOT_ENCRYPTED":
            raise VoldError("the boot step failed", hint="`vold-py doctor` tells what is missing")
        _use_card(folder, client, slot)
    _say("Read HELLO.TXT back from the card's image")
    if (text := _read_back(folder, driver)) != _MESSAGE:
        raise VoldError(f"the file reads back as {text!r}")
    print(text, end="")
    _say("Stop the daemon, then: vold-py umount-all")
    _command("main", "umount-all", *options)
    left = [m.mount_point for m in read_mounts() if m.mount_point.startswith(f"{folder}/")]
    left += [d.name for d in sysfs.disks("loop") if d.read("loop/backing_file").startswith(folder)]
    if left:
        raise VoldError(f"these were left behind: {', '.join(left)}")


def run(_args: argparse.Namespace) -> int:
    for program in ("mke2fs", "e2fsck", "mkfs.vfat", "fsck.vfat"):
        programs.require(program)
    driver = drivers.choose("vfat", "rw")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    syscalls.enter_private_mount_namespace()
    with tempfile.TemporaryDirectory(prefix="vold-demo-") as name, spare_slot() as slot:
        folder = os.path.realpath(name)
        syscalls.mount("demo", folder, "tmpfs")
        try:
            _demonstrate(folder, slot, driver)
        finally:
            syscalls.umount2(folder, MNT_DETACH)
    used = f"{driver.name}, since this kernel has no vfat" if driver.helper else "the kernel's vfat"
    print(f"\nDone, and nothing is left behind. FAT driver: {used}.")
    return 0

"""What was closed reaches the card with no sync and no unmount.

A copy of the card's image is what a pull would leave. It is taken as soon as the daemon rests, long
before the kernel's own writeback, which the slow guest also turns off.
"""

import contextlib
import os
import random
import shutil
import time
import zlib
from pathlib import Path

import psutil
import pytest

from tests.harness import images
from tests.harness.machine import IN_GUEST, run, wait_until
from vold_py.kernel import syscalls
from vold_py.kernel.flags import MS_NOSUID

CONTENT = random.Random(0).randbytes(300_000)
IN_KERNEL = [
    *(pytest.param(name, marks=pytest.mark.guest) for name in ("vfat", "exfat", "f2fs")),
    pytest.param("ntfs", marks=pytest.mark.guest(kernel="6.12"), id="ntfs-read-by-ntfs3"),
]
ON_HOST = [
    "ext4",
    "btrfs",
    pytest.param("exfat", id="exfat-helper"),
    pytest.param("ntfs", id="ntfs-helper"),
]
DRIVERS = {"ntfs": "ntfs3"}
HELPERS = {"exfat": "mount.exfat-fuse", "ntfs": "ntfs-3g"}


@pytest.fixture
def no_periodic_writeback(box):
    if IN_GUEST:
        setting = Path("/proc/sys/vm/dirty_writeback_centisecs")
        box.callback(setting.write_text, setting.read_text())
        setting.write_text("0")


def summed(data):
    """pytest would take hours over the difference of two long values."""
    return len(data), zlib.crc32(data)


def until_at_rest(daemon):
    """The daemon has a second thread for as long as it follows writes."""
    process = psutil.Process(daemon.process.pid)
    daemon.ok("volume", "list")  # Its loop has by now seen whatever came before this request.
    daemon.ok("volume", "list")
    wait_until(lambda: process.num_threads() == 1, "the daemon to rest")


def after_a_pull(box, image, fs_type):
    """Every file of the card as the medium holds it now, with a journal replayed."""
    copy, view, reader = box.path / "pulled.img", box.path / "view", box.slot()
    run("cp", "--sparse=always", image, copy)
    view.mkdir(exist_ok=True)
    reader.insert(copy)
    if syscalls.has_driver(DRIVERS.get(fs_type, fs_type)):
        data = "force" if fs_type == "ntfs" else ""
        syscalls.mount(reader.node, str(view), DRIVERS.get(fs_type, fs_type), MS_NOSUID, data)
    else:
        run(HELPERS[fs_type], "-o", "ro", reader.node, view)
    files = {str(p.relative_to(view)): p.read_bytes() for p in view.rglob("*") if p.is_file()}
    syscalls.umount2(str(view))
    reader.eject()
    copy.unlink()
    return files


@pytest.mark.parametrize("fs_type", ON_HOST + IN_KERNEL)
def test_a_closed_file_and_a_rename_survive_a_pull(
    box, slot, card, start, fs_type, no_periodic_writeback
):
    image = card(fs_type)
    slot.insert(image)
    daemon = start(slot.line(options="nodirsync", more=",asfound"))
    assert not daemon.wait_for("Mounted")["read_only"]
    top = box.root / "mnt/sd"

    def survivors():
        until_at_rest(daemon)
        return {name: summed(data) for name, data in after_a_pull(box, image, fs_type).items()}

    (top / "a/b").mkdir(parents=True)
    (top / "a/b/file").write_bytes(CONTENT)
    assert survivors() == {"a/b/file": summed(CONTENT)}
    (top / "a/b/file").write_bytes(CONTENT[::-1])
    assert survivors() == {"a/b/file": summed(CONTENT[::-1])}
    (top / "a/b/file").rename(top / "a/b/renamed")
    assert survivors() == {"a/b/renamed": summed(CONTENT[::-1])}
    if fs_type == "exfat":
        run("fsck.exfat", "-n", image)  # Its clusters are marked as taken, too.
    assert daemon.logged("flush_failed") == []
    daemon.ok("volume", "unmount", "sd")


def test_writes_through_another_namespace_and_before_a_restart_are_flushed(box, slot, card, start):
    image = card()
    slot.insert(image)
    daemon = start(slot.line(more=",asfound"))
    daemon.wait_for("Mounted")
    top = box.root / "mnt/sd"
    daemon.kill()
    (top / "meanwhile").write_text("one")
    daemon = start(slot.line(more=",asfound"))
    daemon.wait_for("Mounted")
    until_at_rest(daemon)
    assert after_a_pull(box, image, "ext4") == {"meanwhile": b"one"}
    run("unshare", "--mount", "sh", "-c", f"printf two >{top}/elsewhere")
    until_at_rest(daemon)
    assert after_a_pull(box, image, "ext4") == {"meanwhile": b"one", "elsewhere": b"two"}


def test_a_card_that_stays_mounted_after_a_refused_unmount_is_still_followed(
    box, slot, card, start
):
    image = card()
    slot.insert(image)
    daemon = start(slot.line(more=",asfound"))
    daemon.wait_for("Mounted")
    with open(box.root / "mnt/sd/held", "w") as file:
        assert daemon.ask("volume", "unmount", "sd")[0] == 405
        file.write("kept")
    until_at_rest(daemon)
    assert after_a_pull(box, image, "ext4") == {"held": b"kept"}


def test_the_backlog_is_limited_during_writes_alone(box, slot, card, start):
    def limits():
        return [slot.device.read(f"bdi/{name}") for name in ("strict_limit", "max_ratio")]

    slot.insert(card())
    daemon, before = start(slot.line()), limits()
    daemon.wait_for("Mounted")
    with open(box.root / "mnt/sd/log", "wb", buffering=0) as file:
        wait_until(lambda: os.pwrite(file.fileno(), b"x", 0) and limits()[0] == "1", "the limit")
    until_at_rest(daemon)
    assert limits() == before


def test_following_writes_never_makes_the_card_busy(box, slot, card, start):
    slot.insert(card(mib=64))
    daemon = start(slot.line(more=",asfound"))
    source = images.random_bytes(box.path / "source", 4)
    for pause in (0, 0.1, 0.25, 0.26):  # Around the moment of the flush.
        daemon.wait_for("Mounted")
        shutil.copy(source, box.root / "mnt/sd/copy")
        time.sleep(pause)
        syscalls.umount2(f"{box.root}/mnt/sd")
        daemon.wait_for("Idle")
        daemon.ok("volume", "mount", "sd")
    assert (box.root / "mnt/sd/copy").read_bytes() == source.read_bytes()


def test_a_kernel_without_fanotify_is_a_warning_in_status(box, slot, card, start):
    script = "from vold_py.kernel import notify\nnotify._libc.fanotify_init = lambda *_: -1"
    slot.insert(card())
    daemon = start(slot.line(), env=box.fault(script))
    assert "unmount it before pulling" in " ".join(daemon.wait_for("Mounted")["warnings"])


SLOW_FLUSH = """
import os, time
from vold_py.volumes import changes, writeback
def slow(node, flush=writeback.flush_filesystem_on):
    flush(node)
    if os.path.exists("{gate}"):
        open("{gate}.reached", "w").close()
    while os.path.exists("{gate}"):
        time.sleep(0.01)
def no_handles(self):
    raise OSError
changes.ByHandle.start, writeback.flush_filesystem_on = no_handles, slow
"""


def test_a_file_closed_during_a_long_flush_does_not_make_the_card_busy(box, slot, card, start):
    """Here ext4 is listened to as the kernel's exFAT is, where an event holds its file open."""
    gate, image = box.path / "gate", card(mib=4)
    env = box.fault(SLOW_FLUSH.format(gate=gate))
    daemon = start(slot.insert(image).line(more=",asfound"), env=env)
    daemon.wait_for("Mounted")

    @contextlib.contextmanager
    def during_a_flush():
        gate.touch()
        (box.root / "mnt/sd/first").write_text("1")
        try:
            wait_until((box.path / "gate.reached").exists, "a flush")
            (box.path / "gate.reached").unlink()
            yield
        finally:
            gate.unlink()

    with during_a_flush():
        (box.root / "mnt/sd/second").write_text("2")
    until_at_rest(daemon)
    assert after_a_pull(box, image, "ext4") == {"first": b"1", "second": b"2"}
    with during_a_flush():
        (box.root / "mnt/sd/third").write_text("3")
        wait_until(lambda: not run("umount", slot.node, check=False).returncode, "the umount")
    daemon.wait_for("Idle")


@pytest.mark.parametrize("fs_type", ["btrfs", "ntfs", "exfat"])
def test_writes_that_a_flush_lost_fail_the_unmount(box, slot, start, fs_type):
    """The kernel tells of such an error once, and here it is not the unmount that hears it."""
    shelf = box.path / "shelf"
    shelf.mkdir()
    syscalls.mount("shelf", str(shelf), "tmpfs")
    image = images.make(shelf / "card.img", fs_type)
    daemon = start(slot.insert(image).line(more=",asfound"))
    daemon.wait_for("Mounted")
    run("mount", "-o", f"remount,size={image.stat().st_blocks * 512 + len(CONTENT)}", shelf)
    (box.root / "mnt/sd/file").write_bytes(CONTENT * 4)
    daemon.wait_for_log("flush_failed")
    assert "writes were lost" in " ".join(daemon.volume()["warnings"])
    code, text = daemon.ask("volume", "unmount", "sd")
    assert (code, "writes were lost" in text, box.mounts()) == (403, True, [])


@pytest.mark.guest(kernel="6.12")
def test_ntfs3_which_a_flush_makes_lose_data_is_never_flushed(box, slot, card, start):
    slot.insert(card("ntfs", mib=64))
    daemon, content = start(slot.line(more=",asfound")), CONTENT * 100
    assert daemon.wait_for("Mounted")["driver"] == "ntfs-3g"
    daemon.ok("volume", "unmount", "sd")
    box.hide("ntfs-3g")
    daemon.ok("volume", "mount", "sd")
    volume = daemon.volume()
    assert (volume["driver"], volume["read_only"]) == ("kernel", False)
    assert "install the package ntfs-3g" in " ".join(volume["warnings"])
    (box.root / "mnt/sd/one write").write_bytes(content)
    daemon.ok("volume", "unmount", "sd")
    daemon.ok("volume", "mount", "sd")
    assert summed((box.root / "mnt/sd/one write").read_bytes()) == summed(content)

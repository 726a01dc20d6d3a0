"""The rows that need USB, and udevd, which must never run on the host's kernel."""

import contextlib
import os
import select
import shlex
import signal
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import psutil
import pyudev

from tests.bench.host import sandbox
from tests.bench.measure import interleaved, print_row
from tests.harness import hotplug, images
from tests.harness.daemon import Daemon
from tests.harness.guest import CACHE
from tests.harness.machine import IN_GUEST, PATIENCE, run, wait_until
from vold_py.kernel import syscalls
from vold_py.kernel.mountinfo import MOUNTINFO, read_mounts

PEER = CACHE.with_name("vold-py-peer.tar")
PACKAGES = ["udev", "dbus", "udisks2", "udiskie"]
ROUNDS = 9


def fetch_peer():
    """Unpack the packages that the host lacks into an archive. They are installed nowhere."""
    if PEER.exists():
        return
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "partial").mkdir()
        options = [
            "-y",
            "--download-only",
            "--no-install-recommends",
            f"-oDir::Cache::archives={scratch}",
        ]
        run("apt-get", "install", *options, *PACKAGES, timeout=900)
        for package in Path(scratch).glob("*.deb"):
            run("dpkg-deb", "--extract", package, f"{scratch}/tree")
        Path(scratch, "tree").mkdir(exist_ok=True)
        PEER.parent.mkdir(parents=True, exist_ok=True)
        run("tar", "-C", f"{scratch}/tree", "--exclude=./usr/share/doc", "-cf", PEER, ".")


def start_peer(box):
    assert IN_GUEST
    run("tar", "-C", "/", "--keep-directory-symlink", "-xf", PEER)
    run("useradd", "--system", "messagebus", check=False)
    Path("/run/dbus").mkdir(exist_ok=True)
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    stack = [box.spawn("/lib/systemd/systemd-udevd", **quiet)]
    stack.append(box.spawn("dbus-daemon", "--system", "--nofork", "--nopidfile", **quiet))
    wait_until(Path("/run/dbus/system_bus_socket").exists)
    stack.append(box.spawn("/usr/libexec/udisks2/udisksd", **quiet))
    wait_until(lambda: run("udisksctl", "status", check=False).returncode == 0)
    stack.append(box.spawn(*shlex.split("/usr/bin/python3 /usr/bin/udiskie -N -T -C"), **quiet))
    return stack


def until_quiet():
    while psutil.cpu_percent(interval=0.5) > 10:
        pass


@contextlib.contextmanager
def running(processes):
    """Each contender is stopped between its turns, so that it costs the others nothing."""
    for process in processes:
        process.send_signal(signal.SIGCONT)
    until_quiet()
    yield
    until_quiet()
    for process in processes:
        process.send_signal(signal.SIGSTOP)


def plug_to_mounted(image, folder, unmount):
    """Seconds from the partition's uevent to the stick's mount appearing in `folder`."""
    monitor, times = pyudev.Monitor.from_netlink(pyudev.Context(), source="kernel"), []
    monitor.filter_by("block", "partition")
    monitor.start()

    def watch():
        while monitor.poll(PATIENCE) is None:
            pass
        times.append(time.perf_counter())
        with open(MOUNTINFO, "rb") as mountinfo:
            while f" {folder}".encode() not in os.pread(mountinfo.fileno(), 1 << 16, 0):
                select.select([], [], [mountinfo], PATIENCE)
        times.append(time.perf_counter())

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    with hotplug.Stick(image):
        watcher.join(PATIENCE)
        until_quiet()
        unmount()
    return times[1] - times[0]


def main():
    with sandbox() as box, sandbox() as other:
        fat = images.make(box.path / "fat.img", "vfat", mib=128, options=["-F32"])
        image = images.disk(hotplug.shared_directory() / "stick.img", {1: ("c", fat)})
        table = f"{hotplug.USB_PATTERN} auto auto defaults voldmanaged=usb:auto\n"

        def ours(place, policy):
            daemon = Daemon(place, table, f"--check={policy}")
            daemon.process.send_signal(signal.SIGSTOP)
            place.callback(daemon.process.send_signal, signal.SIGCONT)

            def trial():
                with running([daemon.process]):
                    folder = f"{place.root}/mnt/usb "
                    return plug_to_mounted(
                        image, folder, lambda: daemon.ok("volume", "unmount", "usb")
                    )

            return trial

        trials = [ours(other, "always"), ours(box, "dirty")]
        stack = start_peer(other)

        def unmount_theirs():
            syscalls.umount2(next(m.mount_point for m in read_mounts() if m.fs_type == "vfat"))

        def theirs():
            with running(stack):
                return plug_to_mounted(image, "/media/", unmount_theirs)

        theirs()
        always, dirty, peer = interleaved(ROUNDS, *trials, theirs)
        mib = sum(psutil.Process(each.pid).memory_info().rss for each in stack) / images.MIB
    against = "udisks2 and udiskie, which do not check"
    print_row("USB stick, uevent to mounted, full check (guest)", always, against, peer, 0.7)
    print_row("The same with `--check dirty`", dirty, "the same", peer, 0.33)
    print(f"\nudevd, dbus, udisksd and udiskie: {mib:.1f} MiB resident (guest).", flush=True)


if __name__ == "__main__":
    main()

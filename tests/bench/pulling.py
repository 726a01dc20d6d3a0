"""The guest's rows on writes: a slow USB stick, copied to and then pulled."""

import time

from tests.bench.copying import copy_and_flush
from tests.bench.host import sandbox
from tests.bench.measure import command, print_row
from tests.harness import hotplug, images
from tests.harness.daemon import Daemon
from tests.harness.machine import PROJECT, digest, run
from vold_py.filesystems import drivers
from vold_py.kernel import syscalls

MIB = 48
BYTES_PER_SECOND = 8 * images.MIB
GRACE_SECONDS = 2
DRIVERS = {"vfat": "vfat", "exfat": "exfat", "ntfs": "ntfs-3g", "ext4": "ext4", "f2fs": "f2fs"}


def slow_stick(image):
    stick = hotplug.Stick(image)
    stick.throttle(BYTES_PER_SECOND)
    return stick


def main():
    with sandbox() as box:
        source, top = images.random_bytes(box.path / "source", MIB), box.root / "mnt/usb"
        daemon = Daemon(box, None, "--fstab", PROJECT / "etc/fstab")
        lost = []
        for fs_type, driver in DRIVERS.items():
            image = images.make(hotplug.shared_directory() / "stick.img", fs_type, mib=256)
            with slow_stick(image) as stick:
                daemon.wait_for("Mounted", "usb")
                ours = copy_and_flush(source, top)
                daemon.ok("volume", "unmount", "usb")
                run("mount", "-t", driver, f"/dev/{stick.disk.name}", box.images)
                theirs = copy_and_flush(source, box.images)
                syscalls.umount2(str(box.images))
                drivers.await_helper_exit(f"/dev/{stick.disk.name}")
                daemon.ok("volume", "mount", "usb")
                command("cp", source, top / "pulled")()
                time.sleep(GRACE_SECONDS)
            daemon.wait_for("NoMedia", "usb")
            with hotplug.Stick(image):
                daemon.wait_for("Mounted", "usb")
                if not (top / "pulled").exists() or digest(top / "pulled") != digest(source):
                    lost.append(fs_type)
            daemon.wait_for("NoMedia", "usb")
            work = f"Copying {MIB} MiB to a slow {fs_type} stick (guest)"
            print_row(work, ours, "a plain mount, then `sync`", theirs, 1.2)
    print(
        f"\nLost to a pull {GRACE_SECONDS} s after `cp`: {', '.join(lost) or 'none'}.\n", flush=True
    )


if __name__ == "__main__":
    main()

"""Run a command under Debian's full kernel: `python -m tests.harness.guest COMMAND...`.

The guest is QEMU's emulated PC, with a USB controller, an SD slot and no network. Its root is a
throw-away overlay on the host's files, so the checkout and its virtual environment are where they
always are. One directory, $VOLD_GUEST_SHARE, is writable from both sides, and a serial port leads
to QEMU's own monitor, so that a test inside can plug and pull media (see hotplug.py).
$VOLD_GUEST_KERNEL picks one of KERNELS.
"""

import compileall
import lzma
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[2]
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "vold-py-guest")
KERNELS = {"6.1": "linux-image-amd64", "6.12": "linux-image-6.12-amd64"}
"""Debian 12's. Only the second has ntfs3."""
KERNEL = os.environ.get("VOLD_GUEST_KERNEL", "6.1")
TIME_LIMIT = 3600
EARLY_MODULES = ["virtio_pci", "9pnet_virtio", "9p", "overlay", "virtio_console"]
LATE_MODULES = ["loop", "xhci_pci", "usb_storage", "sd_mod", "sdhci_pci", "mmc_block"]
KERNEL_OPTIONS = [
    *("console=ttyS0", "loglevel=1", "panic=-1", "mitigations=off", "cryptomgr.notests"),
    # QEMU keeps translated code by its address, so a library that stays put is translated once.
    *("norandmaps", "nokaslr", "init_on_alloc=0", "apparmor=0", "audit=0"),
]
NINE_P = "busybox mount -t 9p -o trans=virtio,version=9p2000.L,msize=524288"


def _output(*argv, **options):
    return subprocess.run(argv, check=True, stdout=subprocess.PIPE, **options).stdout


def kernel_tree(kernel=KERNEL):
    return CACHE if kernel == "6.1" else CACHE.with_name(f"{CACHE.name}-{kernel}")


def fetch_kernel(kernel=KERNEL):
    """Unpack Debian's kernel package into the cache. Installing it would alter the host's boot."""
    if kernel_tree(kernel).exists():
        return
    CACHE.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE.parent) as scratch:
        _output("apt-get", "update", "-qq")
        depends = _output("apt-cache", "depends", KERNELS[kernel], text=True).split()
        _output("apt-get", "download", "-qq", depends[depends.index("Depends:") + 1], cwd=scratch)
        tree = Path(scratch, "tree")
        _output("dpkg-deb", "--extract", next(Path(scratch).glob("*.deb")), tree)
        if not (tree / "lib").exists():
            (tree / "lib").symlink_to("usr/lib")
        _output("/sbin/depmod", "--basedir", tree, next((tree / "lib/modules").iterdir()).name)
        tree.rename(kernel_tree(kernel))


def _early_modules():
    version = next((kernel_tree() / "lib/modules").iterdir()).name
    listing = _output(
        "/sbin/modprobe", "-d", kernel_tree(), "-S", version, "-a", "-D", *EARLY_MODULES, text=True
    )
    rows = [line.split() for line in listing.splitlines()]
    return [Path(path) for path in dict.fromkeys(row[1] for row in rows if row[0] == "insmod")]


def _write_initramfs(share):
    tree = share / "initramfs"
    for name in ("bin", "host", "changes", "next"):
        (tree / name).mkdir(parents=True)
    shutil.copy("/bin/busybox", tree / "bin")
    steps = ["#!/bin/busybox sh", "set -e"]
    for module in _early_modules():
        content = module.read_bytes()
        name = module.name.removesuffix(".xz")
        (tree / name).write_bytes(content if name == module.name else lzma.decompress(content))
        steps.append(f"busybox insmod /{name}")
    modules = f"/host{kernel_tree()}/lib/modules"
    steps += [
        f"{NINE_P},ro,cache=loose host /host",
        "busybox mount -t tmpfs changes /changes",
        "busybox mkdir /changes/upper /changes/work",
        "busybox mount -t overlay root /next"
        " -o lowerdir=/host,upperdir=/changes/upper,workdir=/changes/work",
        *(
            f"busybox mount -t {kind} {kind} /next/{place}"
            for kind, place in [
                ("proc",) * 2,
                ("sysfs", "sys"),
                ("devtmpfs", "dev"),
                ("tmpfs", "run"),
            ]
        ),
        f"{NINE_P} common /next{_common(share)}",
        f"{NINE_P} share /next{share}",
        "busybox mkdir -p /next/usr/lib/modules",
        f"busybox mount --bind {shlex.quote(modules)} /next/usr/lib/modules",
        f"exec busybox switch_root /next /bin/sh {share}/job",
    ]
    (tree / "init").write_text("\n".join(steps) + "\n")
    (tree / "init").chmod(0o755)
    names = "\n".join(str(path.relative_to(tree)) for path in sorted(tree.rglob("*")))
    archive = _output(
        "cpio", "--create", "--format=newc", "--quiet", input=names.encode(), cwd=tree
    )
    (share / "initramfs.cpio").write_bytes(archive)


def _write_job(share, command):
    passed = {key: value for key, value in os.environ.items() if key.startswith(("CI", "VOLD_"))}
    environment = passed | {
        "PATH": f"{Path(sys.executable).parent}:/usr/sbin:/usr/bin:/sbin:/bin",
        "HOME": "/root",
        "LANG": "C.UTF-8",
        "TERM": "dumb",
        "VOLD_GUEST_SHARE": str(share),
    }
    steps = [
        *(f"export {key}={shlex.quote(value)}" for key, value in environment.items()),
        "stty -onlcr cols 100",
        "ln -s /proc/self/fd /dev/fd",
        f"modprobe -a {' '.join(LATE_MODULES)}",
        f"cd {shlex.quote(os.getcwd())}",
        shlex.join(command),
        f"echo $? >{share}/status",
        "echo 0 >/proc/sys/kernel/printk",
        "busybox poweroff -f",
    ]
    (share / "job").write_text("\n".join(steps) + "\n")


def _common(share):
    """A second writable directory, for a guest that shares its work with others."""
    return Path(os.environ.get("VOLD_TEST_QUEUE", share))


def _qemu(share):
    common = _common(share)
    options = [
        ("-accel", "tcg"),
        ("-smp", "1"),
        ("-m", "3072"),
        ("-nic", "none"),
        ("-display", "none"),
        ("-serial", "stdio"),
        ("-kernel", next(kernel_tree().glob("boot/vmlinuz-*"))),
        ("-initrd", share / "initramfs.cpio"),
        ("-append", " ".join(KERNEL_OPTIONS)),
        ("-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"),
        ("-virtfs", f"local,path={share},mount_tag=share,security_model=none"),
        ("-virtfs", f"local,path={common},mount_tag=common,security_model=none"),
        ("-chardev", f"socket,id=monitor,path={share}/qmp,server=on,wait=off"),
        ("-mon", "chardev=monitor,mode=control"),
        ("-chardev", f"socket,id=port,path={share}/qmp"),
        ("-device", "virtio-serial-pci"),
        ("-device", "virtserialport,chardev=port"),
        ("-device", "qemu-xhci,p2=8,p3=8"),
        ("-device", "sdhci-pci"),
        ("-drive", "if=none,id=tray"),  # For a test to build a card reader around.
        ("-drive", "if=none,id=card"),
        ("-device", "sd-card,id=sd,drive=card"),
    ]
    words = (str(word) for pair in options for word in pair)
    return ["qemu-system-x86_64", "-nodefaults", "-no-reboot", *words]


def prepare(share, command):
    """Write the guest's files into `share`, and return QEMU's arguments. The job is PID 1."""
    fetch_kernel()
    _write_initramfs(share)
    _write_job(share, command)
    return _qemu(share)


def run_in_guest(command):
    """Return the command's exit status, or 125 if the guest died first."""
    # Compiling under emulation is slow, and the guest could not keep the result.
    compileall.compile_dir(PROJECT / "vold_py", quiet=2)
    with tempfile.TemporaryDirectory(prefix="vold-guest-", dir="/var/tmp") as directory:
        share = Path(directory)
        argv = prepare(share, command)
        subprocess.run(argv, stdin=subprocess.DEVNULL, timeout=TIME_LIMIT, check=True)
        status = share / "status"
        return int(status.read_text()) if status.exists() else 125


if __name__ == "__main__":
    sys.exit(run_in_guest(sys.argv[1:]) if sys.argv[1:] else __doc__)

"""The image is built on a debootstrap tree, so that no registry is needed, and run by podman."""

import os
import platform
import shutil
import tempfile
from pathlib import Path

import psutil

from tests.harness import images
from tests.harness.guest import CACHE
from tests.harness.machine import PROJECT, VDC, run, wait_until
from vold_py.kernel import block, syscalls
from vold_py.kernel.flags import MS_SHARED

BUILD_SECONDS = 900
LIMITS = ["--ulimit=nofile=1024:1024", "--ulimit=nproc=1024:1024"]


def base_archive():
    release = platform.freedesktop_os_release()["VERSION_CODENAME"]
    archive = CACHE.with_name(f"vold-py-base-{release}.tar")
    if not archive.exists():
        listing = run("apt-get", "indextargets", "--format=$(REPO_URI)", f"Release: {release}")
        archive.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=archive.parent) as scratch:
            tree, mirror = Path(scratch, "tree"), listing.stdout.split()[:1]
            # Its own namespace, so that the mounts that debootstrap makes cannot outlive it.
            bootstrap = ["debootstrap", "--variant=minbase", release, tree, *mirror]
            run("unshare", "--mount", *bootstrap, timeout=BUILD_SECONDS)
            shutil.rmtree(tree / "var/cache/apt/archives")
            run("tar", "-C", tree, "-cf", f"{scratch}/base.tar", ".", timeout=BUILD_SECONDS)
            os.rename(f"{scratch}/base.tar", archive)
    return archive


def at_work_in(folder):
    """podman cleans up after a container in a process that outlives the command."""
    commands = (process.info["cmdline"] or [] for process in psutil.process_iter(["cmdline"]))
    return any(f"{folder}/podman-" in word for words in commands for word in words)


def test_a_card_attached_outside_is_mounted_inside_and_seen_everywhere(box, slot, card):
    def podman(*words, **options):
        storage = [f"--{name}={box.path}/podman-{name}" for name in ("root", "runroot", "tmpdir")]
        engine = ["--runtime=runc", "--cgroup-manager=cgroupfs", "--events-backend=none"]
        return run("podman", *storage, *engine, *words, **{"timeout": BUILD_SECONDS} | options)

    podman("import", base_archive(), "localhost/base")
    build = ["--build-arg=BASE=localhost/base", "--network=host", "--format=docker", *LIMITS]
    podman("build", *build, "-f", PROJECT / "init/Containerfile", "-t", "vold-py", PROJECT)
    cards, sockets = box.path / "cards", box.path / "sockets"
    for folder in (cards, sockets):
        folder.mkdir()
    syscalls.bind(str(cards), str(cards))
    syscalls.mount(None, str(cards), flags=MS_SHARED)
    box.callback(wait_until, lambda: not at_work_in(box.path), "podman to finish")
    box.callback(podman, "rm", "--force", "--time=0", "--all")
    common = ["run", "--detach", "--network=none", *LIMITS]
    shares = [f"{cards}:/mnt:rshared", f"{sockets}:/run/vold-py"]
    shares.append(f"{box.table(slot.line())}:/etc/vold-py/fstab:ro")
    podman(*common, "--name=vold", "--privileged", *(f"--volume={s}" for s in shares), "vold-py")
    podman(
        *common,
        "--name=reader",
        f"--volume={cards}:/cards:rslave",
        "localhost/base",
        "sleep",
        "600",
    )

    def vdc(*words):
        return run(VDC, "--socket", sockets / "vold.sock", "--wait", *words).stdout

    assert "110 0 sd /mnt/sd 0" in vdc("volume", "list")
    podman("healthcheck", "run", "vold")
    podman("exec", "vold", "/etc/init.d/vold-py", "status")
    image = images.disk(box.path / "disk.img", {1: ("L", card(files={"old": "from outside"}))})
    slot.insert(image)
    wait_until(lambda: "sd /mnt/sd 4" in vdc("volume", "list"))
    assert podman("exec", "reader", "cat", "/cards/sd/old").stdout == "from outside"
    vdc("volume", "unmount", "sd")
    assert os.listdir(cards / "sd") == []
    vdc("volume", "mount", "sd")
    (cards / "sd/new").write_text("from the host")

    podman("stop", "--time=60", "vold")
    assert podman("inspect", "--format={{.State.ExitCode}}", "vold").stdout.strip() == "0"
    partition = f"{image}?offset={images.MIB}"
    assert (os.listdir(cards / "sd"), block.is_claimed(slot.node)) == ([], False)
    assert "needs_recovery" not in images.ext_field(partition, "Filesystem features")
    assert images.read_ext(partition, "new") == "from the host"

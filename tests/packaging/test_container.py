"""The image is built on a debootstrap tree, so that no registry is needed, and run by podman."""

import os
import re

import psutil
import pytest

from tests.harness import images
from tests.harness.debian import BUILD_SECONDS, base_archive, needs
from tests.harness.machine import PROJECT, VDC, run, wait_until
from tests.packaging.test_install import assert_a_whole_demo
from vold_py.kernel import block, syscalls
from vold_py.kernel.flags import MS_SHARED

LIMITS = ["--ulimit=nofile=1024:1024", "--ulimit=nproc=1024:1024"]
CERTIFICATES = "/etc/ssl/certs/ca-certificates.crt"
RUN = ["run", "--network=none", *LIMITS]


def at_work_in(folder):
    """podman cleans up after a container in a process that outlives the command."""
    commands = (process.info["cmdline"] or [] for process in psutil.process_iter(["cmdline"]))
    return any(f"{folder}/podman-" in word for words in commands for word in words)


@pytest.fixture
def podman(box):
    """With the image built. That takes long, so one test makes all the checks."""

    def podman(*words, **options):
        storage = [f"--{name}={box.path}/podman-{name}" for name in ("root", "runroot", "tmpdir")]
        engine = ["--runtime=runc", "--cgroup-manager=cgroupfs", "--events-backend=none"]
        return run("podman", *storage, *engine, *words, **{"timeout": BUILD_SECONDS} | options)

    podman("import", base_archive(), "localhost/base")
    build = ["--build-arg=BASE=localhost/base", "--network=host", "--format=docker", *LIMITS]
    build.append("--layers=false")
    # The host may reach PyPI through a proxy with a certificate of its own.
    settings = box.write("pip.conf", "[global]\ncert = /host.crt\n")
    build += [f"--volume={CERTIFICATES}:/host.crt:ro", f"--volume={settings}:/etc/pip.conf:ro"]
    made = podman("build", *build, "-f", PROJECT / "init/Containerfile", "-t", "vold-py", PROJECT)
    assert "Successfully installed" in made.stdout, made.stderr
    box.callback(wait_until, lambda: not at_work_in(box.path), "podman to finish")
    box.callback(podman, "rm", "--force", "--time=0", "--all")
    return podman


def test_the_image_does_its_job_or_says_why_it_cannot(box, slot, card, podman):
    a_card_attached_outside_is_mounted_inside_and_seen_everywhere(box, slot, card, podman)
    without_privileges_or_a_shared_bind_it_says_so(box, slot, podman)
    other_commands_run_in_the_daemons_place(podman)


def test_the_image_installs_what_the_package_needs():
    named = set(re.findall(r"[\w.+-]+", (PROJECT / "init/Containerfile").read_text()))
    assert set(needs("Depends", "Recommends")) - named == set()


def without_privileges_or_a_shared_bind_it_says_so(box, slot, podman):
    table = f"--volume={box.table(slot.line())}:/etc/vold-py/fstab:ro"
    cases = {
        "plain": ([], "no CAP_SYS_ADMIN"),
        "capable": (["--cap-add=SYS_ADMIN,MKNOD"], "no access"),
    }
    for name, (rights, lack) in cases.items():
        podman(*RUN, "--detach", f"--name={name}", *rights, table, "vold-py")
        podman("exec", name, "vdc", "--wait", "volume", "list")
        health = podman("healthcheck", "run", name, check=False)
        assert (health.returncode, health.stdout.strip()) == (1, "unhealthy")
        log = podman("logs", name).stderr
        assert (lack in log, "/mnt is not shared" in log) == (True, True)


def other_commands_run_in_the_daemons_place(podman):
    doctor = podman(*RUN, "--rm", "vold-py", "doctor", check=False)
    verdicts = dict(re.findall(r"^(\w+) +(ok|limited|missing) ", doctor.stdout, re.MULTILINE))
    assert (doctor.returncode, verdicts["privileges"]) == (1, "missing")
    assert (verdicts["programs"], verdicts["modules"]) == ("ok", "ok")
    privileged = [*RUN, "--rm", "--privileged", "vold-py"]
    assert_a_whole_demo(podman(*privileged, "demo"))
    as_if_built_offline = "rm -r /usr/lib/python3/dist-packages/mfusepy* && vold-py demo"
    assert_a_whole_demo(podman(*privileged, "sh", "-c", as_if_built_offline))


def a_card_attached_outside_is_mounted_inside_and_seen_everywhere(box, slot, card, podman):
    cards, sockets = box.path / "cards", box.path / "sockets"
    for folder in (cards, sockets):
        folder.mkdir()
    syscalls.bind(str(cards), str(cards))
    syscalls.mount(None, str(cards), flags=MS_SHARED)
    common = [*RUN, "--detach"]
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
    assert "warning" not in podman("exec", "vold", "/etc/init.d/vold-py", "status").stdout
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

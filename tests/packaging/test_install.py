"""Installed outside the checkout, in each way that the README offers."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from tests.harness.machine import PROJECT, run

INSTALL_SECONDS = 600


def assert_a_whole_demo(done):
    assert "nothing is left behind" in done.stdout
    assert "from inside the runtime's APEX" in done.stdout
    assert "FUSE cannot be used" not in done.stderr


@pytest.fixture
def checkout(box):
    """The working tree as a git repository of its own, so that nothing is built in the real one."""
    copy = box.path / "checkout"
    shutil.copytree(PROJECT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__", "tests"))
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "All"]):
        run("git", "-C", copy, *words)
    return copy


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_works_from_a_fresh_environment(box, checkout, source):
    requirement = f"git+file://{checkout}"
    pip = [sys.executable, "-m", "pip", "--quiet"]
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "-w", box.path, checkout, timeout=INSTALL_SECONDS)
        (requirement,) = box.path.glob("vold_py-*.whl")
    run(sys.executable, "-m", "venv", "--without-pip", box.path / "venv")
    into = ["--python", box.path / "venv", "install", "--no-compile"]
    run(*pip, *into, requirement, timeout=INSTALL_SECONDS)
    shutil.rmtree(checkout)
    samples = Path(run(box.path / "venv/bin/vold-py", "--help").stdout.split()[-1])
    assert samples.is_relative_to(box.path / "venv")
    assert sorted(os.listdir(samples)) == sorted(os.listdir(PROJECT / "etc"))
    assert_a_whole_demo(run(box.path / "venv/bin/vold-py", "demo", cwd="/"))


def test_make_install_and_uninstall_keep_the_users_configuration(box, checkout):
    staged = box.path / "staged"
    table = box.write("staged/etc/vold-py/fstab", "# mine\n")
    where = ["-C", checkout, f"DESTDIR={staged}", "PREFIX=/opt/v"]
    run("make", "install", *where, timeout=INSTALL_SECONDS, env=os.environ | {"PIP_COMPILE": "0"})
    assert run(
        "make", "install", *where, "PYTHON=false", "--old-file=python", check=False
    ).returncode
    assert run(staged / "opt/v/bin/vdc", "--version").stdout.startswith("vdc ")
    assert "BINDIR=/opt/v/bin" in (staged / "etc/init.d/vold-py").read_text()
    unit = (staged / "opt/v/lib/systemd/system/vold-py.service").read_text()
    assert "ExecStart=/opt/v/bin/vold-py daemon" in unit
    run("make", "uninstall", *where)
    left = sorted(str(path.relative_to(staged)) for path in staged.rglob("*") if path.is_file())
    assert (left, table.read_text()) == (["etc/default/vold-py", "etc/vold-py/fstab"], "# mine\n")

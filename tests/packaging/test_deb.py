"""The package's contents, unpacked. test_systemd.py installs it."""

import os
import re
import tomllib

import pytest

from tests.harness.debian import BUILD_SECONDS, needs
from tests.harness.machine import PROJECT, run
from vold_py.cli import arguments
from vold_py.control.words import COMMANDS
from vold_py.kernel import programs

ESSENTIAL = {"util-linux", "mount"}


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    folder = tmp_path_factory.mktemp("deb")
    builder = ["DEBFULLNAME=A & B", "DEBEMAIL=test@example.invalid"]
    run("make", "-C", PROJECT, "deb", f"DIST={folder}", *builder, timeout=BUILD_SECONDS)
    run("dpkg-deb", "--raw-extract", *folder.glob("*.deb"), folder / "tree")
    return folder / "tree"


def test_it_has_the_unit_and_marks_the_configuration_as_the_users(tree):
    unit = (tree / "lib/systemd/system/vold-py.service").read_text()
    assert re.findall(r"^Exec\w+=(\S+)", unit, re.MULTILINE) == ["/usr/bin/vold-py"] * 2
    kept = (tree / "DEBIAN/conffiles").read_text().split()
    assert {"/etc/vold-py/fstab", "/etc/default/vold-py"} <= set(kept)
    assert (tree / "usr/share/vold-py/etc/fstab.phone").exists()


def test_its_maintainer_is_whoever_built_it(tree):
    assert "\nMaintainer: A & B <test@example.invalid>\n" in (tree / "DEBIAN/control").read_text()


def test_every_module_and_program_has_its_package():
    wanted = tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]["dependencies"]
    bundled = (PROJECT / "init/bundled.txt").read_text().splitlines()
    modules = {re.match(r"[\w-]+", each)[0] for each in wanted if each not in bundled}
    assert {f"python3-{name}" for name in modules} - set(needs("Depends")) == set()
    helpers = set(programs.DEBIAN_PACKAGES.values()) - ESSENTIAL
    assert helpers - set(needs("Depends", "Recommends")) == set()
    show = "show:;@echo $(RUN_PACKAGES)"
    assert helpers <= set(run("make", "-sC", PROJECT, f"--eval={show}", "show").stdout.split())


def test_the_man_pages_name_every_command_and_option(tree):
    def page(name):
        env = os.environ | {"MANWIDTH": "2000", "LC_ALL": "C"}
        shown = run("man", "--warnings", "-l", tree / f"usr/share/man/man8/{name}.8.gz", env=env)
        assert shown.stderr == ""
        return shown.stdout

    whole = page("vold-py")
    for name, parser in arguments.build()[1].items():
        options = set(re.findall(r"--[\w-]+", parser.format_usage()))
        assert (f"vold-py {name}" in whole, {o for o in options if o not in whole}) == (True, set())
    assert "--key-dir DIR" in page("vold-py-daemon")
    listing = page("vdc")
    assert [name for name in COMMANDS if name not in listing] == []


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("vold-py mo", "mount-all"),
        ("vold-py daemon --repair n", "never"),
        ("vdc volume unm", "unmount"),
        ("vdc volume unmount u", "usb"),
        ("vdc volume unmount usb f", "force"),
    ],
)
def test_bash_completes(tree, line, offered):
    program, *words = line.split()
    script = f"""
        vdc() {{ printf '110 0 usb /mnt/usb 4\\n200 0 Volumes listed.\\n'; }}
        . {tree}/usr/share/bash-completion/completions/{program}
        COMP_WORDS=({line}) COMP_CWORD={len(words)}
        $(complete -p {program} | sed 's/.*-F \\([^ ]*\\).*/\\1/')
        echo "${{COMPREPLY[@]}}"
    """
    assert run("bash", "-c", script).stdout.split() == [offered]


def test_zsh_completes(tree, tmp_path):
    """Its completion runs only in its line editor, so one shell types into another."""
    script = f"""
        zmodload zsh/zpty
        zpty shell zsh -f -i
        zpty -w shell 'fpath=({tree}/usr/share/zsh/vendor-completions $fpath)'
        zpty -w shell 'autoload compinit; compinit -u -D'
        zpty -w shell 'vdc() {{ echo 110 0 usb; echo "$@" >{tmp_path}/vdc }}'
        zpty -w shell 'vold-py() {{ echo "$@" >{tmp_path}/vold-py }}'
        zpty -w shell $'vdc vol\\tunmo\\tu\\t'
        zpty -w shell $'vold-py dae\\t--rep\\tn\\t'
        zpty -w shell exit
        zpty -r shell
    """
    run("zsh", "-f", "-c", script, check=False, env=os.environ | {"TERM": "xterm"})
    typed = [(tmp_path / name).read_text().strip() for name in ("vdc", "vold-py")]
    assert typed == ["volume unmount usb", "daemon --repair never"]

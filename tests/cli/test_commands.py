import contextlib
import json
import os
import pty
import re
import select

import pytest

from tests.harness import images
from tests.harness.machine import PATIENCE, PROJECT, VDC, VOLD_PY, run, vold_py
from vold_py import __version__
from vold_py.cli import doctor
from vold_py.devices import sysfs
from vold_py.fstab import parser


def on_a_terminal(box, argv, on_screen=lambda screen: None, **env):
    """What the command shows. `on_screen` is told all that is there so far, as it grows."""
    ours, theirs = pty.openpty()
    plain = {key: value for key, value in box.env.items() if key != "NO_COLOR"}
    box.spawn(*argv, stdout=theirs, stderr=theirs, env=plain | {"TERM": "xterm"} | env)
    os.close(theirs)
    screen = b""
    with open(ours, "rb", buffering=0) as terminal, contextlib.suppress(OSError):  # EIO ends it.
        while select.select([terminal], [], [], PATIENCE)[0]:
            screen += terminal.read(4096)
            on_screen(screen)
    return screen.decode()


@pytest.mark.parametrize(
    "words",
    [
        "",
        "mount-all",
        "mount-all f --early --late",
        "mount-all f --dry-run --prop novalue",
        "mount-all f --dry-run --prop a..b=1",
        "mount-all f --dry-run --wait-timeout nan",
        "mount-all f --dry-run --images /no/such/folder",
        "mount-all f --dry-run --root=",
        "daemon --check sometimes",
    ],
)
def test_a_usage_error_exits_64(words):
    done = vold_py(*words.split())
    assert (done.returncode, done.stdout) == (64, "")


def test_both_commands_tell_their_version_and_give_examples():
    for program in (VOLD_PY, VDC):
        assert run(program, "--version").stdout.split()[1] == __version__
        assert "examples:" in run(program, "--help").stdout


def test_vdc_loads_none_of_the_dependencies():
    done = run(
        VDC,
        "--socket=/no/such",
        "dump",
        check=False,
        env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"},
    )
    assert "vold_py.control.client" in done.stderr
    assert not re.search(r"\b(pyudev|psutil|structlog|argparse|asyncio)\b", done.stderr)


def test_the_linter_exits_1_on_an_error_and_with_strict_on_a_warning(tmp_path):
    table = tmp_path / "fstab"
    table.write_text("/dev/a /a ext4 ro,discard wiat\n")
    assert [vold_py("fstab", table, *more).returncode for more in ([], ["--strict"])] == [0, 1]
    assert f"{table}:1: warning: " in vold_py("fstab", table).stderr
    table.write_text("/dev/a /a ext4 ro,discard wait\nbroken\n")
    done = vold_py("fstab", table, "--json")
    found = json.loads(done.stdout)
    assert (done.returncode, found["diagnostics"][0]["line"]) == (1, 2)
    assert {"flags": 1, "fs_options": "discard", "partnum": None}.items() <= found["entries"][
        0
    ].items()


@pytest.mark.parametrize("name", ["fstab", "fstab.phone"])
def test_the_sample_tables_are_free_of_warnings(name):
    assert vold_py("fstab", "--strict", PROJECT / "etc" / name).returncode == 0


def test_mount_all_can_give_its_complaints_as_json_lines(box):
    box.table("/dev/absent /a ext4 ro wiat\n")
    lines = box.mount_all("--log-format=json").expect(255).stderr.splitlines()
    assert [json.loads(line)["level"] for line in lines] == ["warning", "error"]


def test_a_terminal_gets_a_tree_progress_and_colour_unless_it_declines(box):
    for name in "abc":
        images.make(box.images / f"{name}.img", "ext4")
    box.table("/dev/a /a ext4 rw check\n/dev/b /a/b ext4 rw wait\n/dev/c /a/c ext4 rw wait\n")
    box.shim("e2fsck", f"until [ -e {box.path}/seen ]; do sleep 0.05; done")
    argv = [VOLD_PY, "mount-all", box.path / "fstab", "--root", box.root, "--images", box.images]

    def let_the_check_end(screen):
        if b"checking /a" in screen:
            box.write("seen", "")

    screen = on_a_terminal(box, argv, let_the_check_end, LC_ALL="C.UTF-8")
    assert all(each in screen for each in ("checking /a", "├─/a/b", "└─/a/c", "\033[32mmounted"))
    assert "\033" not in on_a_terminal(box, argv, NO_COLOR="1")


def test_status_says_what_was_repaired_and_which_disk_is_left_alone(box, slot, card, start):
    slot.insert(images.set_dirty(card("vfat")))
    busy = box.slot().insert(card())
    (box.path / "host").mkdir()
    run("mount", "-r", busy.node, box.path / "host")
    daemon = start(f"{slot.line()}\n{busy.line('other', place='/media/{label}')}\n")
    daemon.settle()
    lines = vold_py("status", "--socket", daemon.socket).stdout.splitlines()
    assert "sd: repaired: cleared the dirty mark" in lines
    (note,) = (line for line in lines if line.startswith(f"{busy.device.name} is left alone: "))
    assert "in use elsewhere" in note


def test_doctor_names_each_lack_and_gives_a_line_that_matches_the_disk(box, slot, card):
    slot.insert(card())
    box.hide("fsck.exfat")
    done = vold_py("doctor", "--socket", box.path / "none")
    assert done.returncode == 0
    assert re.search(r"^uevents +ok", done.stdout, re.MULTILINE)
    assert re.search(r"^programs +limited .*apt-get install exfatprogs", done.stdout, re.MULTILINE)
    pasted = parser.parse(done.stdout.partition("for the table:")[2].encode())
    assert (pasted.diagnostics, any(e.matches(slot.devpath) for e in pasted.volumes)) == ((), True)
    own_disk = sysfs.by_dev(os.stat("/").st_dev)
    assert not (own_disk and any(e.matches(own_disk.disk.devpath) for e in pasted.volumes))
    unprivileged = run(*box.as_nobody(), VOLD_PY, "doctor", "--socket=/no/such", check=False)
    assert (unprivileged.returncode, "not root" in unprivileged.stdout) == (1, True)


def test_doctors_line_for_a_stick_serves_its_port_and_no_other():
    port = "/devices/pci0000:00/0000:00:14.0/usb2/2-1/2-1.4"
    disk = sysfs.BlockDevice(f"{port}/2-1.4:1.0/host3/target3:0:0/3:0:0:0/block/sdb")
    assert doctor.table_line(disk) == f"{port} auto auto defaults voldmanaged=usb2_1_4:auto"


@pytest.mark.parametrize("where", ["host", pytest.param("guest", marks=pytest.mark.guest)])
def test_the_demo_does_the_job_and_leaves_nothing(box, where):
    (box.path / "tmp").mkdir()
    done = run(VOLD_PY, "demo", env=os.environ | {"TMPDIR": f"{box.path}/tmp"})
    assert all(
        each in done.stdout for each in ("4 (Mounted)", "/mnt/secure/asec", "Written through")
    )
    assert "the kernel's vfat" in done.stdout or where == "host"
    slot_name = re.search(r"loop\d{4}", done.stdout)[0]
    assert (os.listdir(box.path / "tmp"), box.loops(), sysfs.by_name(slot_name)) == ([], [], None)


def test_doctors_lines_for_a_filesystem_take_it_and_no_other(box, card, start):
    label = "My, [*] disk"
    wanted, twin = (box.slot().insert(card(label=label)) for _ in range(2))
    shown = vold_py("doctor", "--socket", box.path / "none").stdout
    pasted = parser.parse(shown.partition("for the table:")[2].encode())
    assert pasted.diagnostics == ()
    by_label, by_uuid, _ = (line for line in shown.splitlines() if f"{wanted.devpath} " in line)
    assert ("fs_label=" in by_label, "fs_uuid=" in by_uuid) == (True, True)
    daemon = start(f"{by_uuid.replace(wanted.devpath, twin.devpath)}\n{by_label}\n")
    daemon.settle()
    mounted = [each for each in daemon.status()["volumes"] if each["state"] == "Mounted"]
    assert [(each["disk"], each["fs_label"]) for each in mounted] == [(wanted.device.name, label)]
    served = vold_py("doctor", "--socket", daemon.socket).stdout
    assert re.search(rf"^{wanted.devpath} .*fs_label=", served, re.MULTILINE)

"""Help, and what a slip of the finger is answered with."""

import contextlib
import fcntl
import os
import pty
import re
import select
import struct
import subprocess
import termios
from pathlib import Path

import pytest

from tests.harness import images
from tests.harness.machine import PATIENCE, PROJECT, VDC, VOLD_PY, run, vold_py
from vold_py.cli import arguments, vdc, vdc_help
from vold_py.control.words import COMMANDS, canonical

TABLE = "/devices/none auto auto defaults voldmanaged=sd:auto\n"


def read_screen(descriptor, answers):
    screen = b""
    with open(descriptor, "r+b", buffering=0) as terminal, contextlib.suppress(OSError):  # EIO.
        while select.select([terminal], [], [], PATIENCE)[0]:
            screen += terminal.read(4096)
            for prompt in [each for each in answers if each in screen]:
                terminal.write(answers.pop(prompt))
    return screen


def test_vdc_lists_its_commands_with_no_daemon():
    listing = run(VDC, "--socket=/no/such", "help").stdout
    assert [name for name in COMMANDS if f"\n  {name}" not in listing] == []
    family = run(VDC, "--socket=/no/such", "help", "storage").stdout
    assert re.findall(r"^  (\w+ \w+)", family, re.MULTILINE) == [
        "storage users",
        "storage mountall",
    ]
    assert "VOLUME [wipe]" in run(VDC, "--socket=/no/such", "volume", "format", "--help").stdout
    assert run(VDC, "help", "dance", check=False).returncode == 64


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("volume lsit", "volume list"),
        ("volumes list", "volume list"),
        ("volme umount usb", "volume unmount"),
        ("umount usb", "volume unmount"),
        ("eject usb", "volume eject"),
        ("Volume Format usb", "volume format"),
        ("cryptfs checkpass hunter2", "cryptfs checkpw"),
        ("getprops", "getprop"),
    ],
)
def test_a_wrong_word_gets_a_guess_and_its_usage(typed, meant):
    advice = vdc_help.advice(typed.split(), refused=True)
    assert (f"did you mean `{meant}`?" in advice, f"usage: vdc {meant}" in advice) == (True, True)
    assert "hunter2" not in advice


@pytest.mark.parametrize(
    ("typed", "shown"),
    [
        ("volume repair usb --help", "volume repair VOLUME"),
        ("asec destroy game -h", "asec destroy ID"),
        ("cryptfs enablecrypto inplace --help", "cryptfs enablecrypto inplace|wipe"),
        ("cryptfs changepw --help", "cryptfs changepw TYPE"),
        ("getprop ro.hardware --help", "getprop [KEY]"),
        ("cryptfs checkpw --help", None),
        ("cryptfs changepw password -h", None),
        ("setprop options --help", None),
    ],
)
def test_a_request_for_help_is_not_sent_as_a_password(typed, shown):
    done = run(VDC, "--socket=/no/such", *typed.split(), check=False)
    assert (done.returncode, (shown or "") in done.stdout) == (0 if shown else 4, True)


@pytest.mark.parametrize(
    ("typed", "advice"),
    [("doctor", "did you mean `vold-py doctor`?"), ("--sokcet x dump", "did you mean `--socket`?")],
)
def test_vdc_knows_its_options_and_the_other_commands_words(typed, advice):
    assert advice in run(VDC, "--socket=/no/such", *typed.split(), check=False).stderr


def test_a_closed_or_full_stream_is_not_blamed_on_the_daemon(start):
    names = {"vdc": VDC, "vold_py": VOLD_PY, "VOLD_SOCKET": start(TABLE).socket}
    for line, outcome in {
        "$vdc dump >&-": (0, ""),
        "$vdc dump <&- 2>&-": (0, ""),
        "$vdc dump >/dev/full": (1, "vdc: standard output: No space left on device\n"),
        "$vold_py status >&-": (0, ""),
    }.items():
        done = run("sh", "-c", line, env=os.environ | names, check=False)
        assert (done.returncode, done.stderr) == outcome, line


def test_advice_goes_to_stderr_and_leaves_androids_reply_alone(start):
    daemon = start(TABLE)
    wrong = daemon.vdc("volume", "mont", "sd")
    assert (wrong.returncode, wrong.stdout) == (2, "500 0 Unknown volume cmd\n")
    assert "did you mean `volume mount`?" in wrong.stderr
    assert "usage: vdc volume mount VOLUME" in daemon.vdc("volume", "mount").stderr
    assert "volume list [broadcast]" in daemon.vdc("volume", "dance").stderr
    assert daemon.vdc("volume", "mount", "sd").stderr == ""
    daemon.stop()
    alone = daemon.vdc("volume", "mont")
    assert (alone.returncode, "did you mean" in alone.stderr) == (4, True)


def test_the_daemon_knows_every_command_that_is_listed(start):
    daemon = start(TABLE)
    replies = {name: daemon.ask(*name.split()) for name in COMMANDS}
    unknown = re.compile("Unknown .* cmd|not recognized|not supported by")
    assert [name for name, (_, text) in replies.items() if unknown.search(text)] == []


def test_umount_and_fat32_are_understood(slot, card, start):
    daemon = start(slot.insert(card(mib=64)).line("fat32"))
    daemon.wait_for("Mounted", "fat32")
    daemon.ok("volume", "umount", "fat32")
    daemon.ok("volume", "format", "fat32", "FAT32")
    assert "VERSION=FAT32" in run("blkid", "-po", "export", slot.node).stdout
    assert canonical(("setprop", "umount", "fat32")) == ("setprop", "umount", "fat32")


@pytest.mark.parametrize(
    ("typed", "sent"),
    [
        ("volume unlock usb -", "volume unlock usb secret"),
        ("volume repair usb -", "volume repair usb secret"),
        ("volume unlock -", "volume unlock -"),
        ("obb mount - - 0", "obb mount - secret 0"),
        ("asec create a 1 fat - 0 0", "asec create a 1 fat secret 0 0"),
        ("cryptfs checkpw", "cryptfs checkpw secret"),
        ("cryptfs setfield a -", "cryptfs setfield a -"),
        ("setprop a -", "setprop a -"),
    ],
)
def test_only_a_secret_is_read_from_standard_input(monkeypatch, typed, sent):
    monkeypatch.setattr(vdc, "_read_password", lambda: "secret")
    assert vdc._with_passwords(typed.split()) == sent.split()


def test_on_a_terminal_a_locked_card_has_its_password_asked_for(box, slot, start):
    image = images.blank(box.path / "locked.img", 20)
    quick = ["--pbkdf=pbkdf2", "--pbkdf-force-iterations=1000", "--type=luks1"]
    run("cryptsetup", "luksFormat", "--batch-mode", *quick, image, input="hunter2")
    daemon = start(slot.insert(image).line())
    daemon.wait_for_error()
    unasked = daemon.vdc("volume", "unlock", "sd", stdin=subprocess.DEVNULL)
    assert (unasked.returncode, "Required key" in unasked.stdout) == (1, True)
    ours, theirs = pty.openpty()
    words = ["--socket", daemon.socket, "volume", "unlock", "sd"]
    box.spawn("setsid", "--ctty", VDC, *words, stdin=theirs, stdout=theirs, stderr=theirs)
    os.close(theirs)
    screen = read_screen(ours, {b"Password: ": b"hunter2\n"})
    assert b"Password: " in screen
    assert (b"hunter2" in screen, b"Required key" in screen) == (False, False)


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("stauts", "did you mean `status`?"),
        ("unmount-all fstab", "did you mean `umount-all`?"),
        ("volume list", "did you mean `vdc volume list`?"),
        ("daemon --fstba x", "did you mean `--fstab`?"),
        ("--verison", "did you mean `--version`?"),
        ("--json status", "did you mean `vold-py status --json`?"),
    ],
)
def test_vold_py_guesses_too(words, advice):
    done = vold_py(*words.split())
    assert (done.returncode, done.stderr[:6], advice in done.stderr) == (64, "usage:", True)


@pytest.mark.parametrize("width", [50, 80])
def test_all_help_fits_the_width(monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    top, commands = arguments.build()
    texts = [each.format_help() for each in (top, *commands.values())]
    texts += [vdc_help.help_text([]), vdc_help.advice(["asec"], refused=True)]
    lines = [line for text in texts for line in text.splitlines()]
    assert [line for line in lines if len(line) > width and len(line.split()) > 1] == []


@pytest.mark.parametrize("argv", [(VOLD_PY, "daemon", "--help"), (VDC, "help")])
def test_the_width_is_the_terminals(box, argv):
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 60, 0, 0))
    box.spawn(*argv, stdout=theirs, env={k: v for k, v in os.environ.items() if k != "COLUMNS"})
    os.close(theirs)
    screen = read_screen(ours, {})
    assert 50 < max(len(line) for line in screen.splitlines() if b" " in line) <= 60


def test_the_help_says_where_the_samples_that_it_names_are():
    text = " ".join(vold_py("mount-all", "--help").stdout.split())
    folder = Path(text.partition("fstab.phone is a sample in ")[2])
    assert (folder / "fstab.phone").read_text() == (PROJECT / "etc/fstab.phone").read_text()


@pytest.mark.parametrize(
    ("command", "status"), [("mount-all", 255), ("umount-all", 1), ("demo", 1)]
)
def test_not_being_root_is_one_line(box, command, status):
    table = box.table("/dev/a /a ext4 ro defaults\n/dev/b /b ext4 ro wiat\n")
    where = [] if command == "demo" else [table, "--root", box.root, "--images", box.images]
    done = run(*box.as_nobody(), VOLD_PY, command, *where, check=False)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (status, "", 1)
    assert "needs root; run it with sudo" in done.stderr

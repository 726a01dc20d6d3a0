"""Under a real systemd, with a real USB stick, each way of asking gets the truth."""

import json
import re
import shlex
import shutil

import pytest

from tests.harness import debian, images
from tests.harness.machine import PROJECT, run
from tests.harness.systemd import Machine

TABLE = "/etc/vold-py/fstab"
SCRIPT = "/etc/init.d/vold-py"
MOUNT_ID = "findmnt -no ID /mnt/usb"
WAIT = "vdc --wait volume wait usb"


@pytest.fixture
def machine(box):
    return box.enter_context(Machine(box.path, ["make", *debian.needs("Depends")]))


@pytest.fixture
def stick(box, card):
    fat = card("vfat", label="HOLIDAY", files={"photo.jpg": "a picture"})
    return images.disk(box.path / "stick.img", {1: ("c", fat)})


def unit(machine, name):
    return machine.ok(f"systemctl show --value --property={name} vold-py")


def keeps_the_card(machine, command):
    """It starts a new daemon, under which a file that was open all along can still be read."""
    pid, mount = unit(machine, "MainPID"), machine.ok(MOUNT_ID)
    said = machine.ok(f"exec 3</mnt/usb/photo.jpg && {command} 3<&- && cat <&3")
    assert said.endswith("a picture")
    assert (unit(machine, "MainPID") not in (pid, "0"), machine.ok(MOUNT_ID)) == (True, mount)
    assert "usb /mnt/usb 4" in machine.ok("vdc volume list")


def is_stopped(machine):
    assert (unit(machine, "ActiveState"), machine.run(MOUNT_ID).status) == ("inactive", 1)
    assert [machine.run(each).status for each in ("vdc volume list", f"{SCRIPT} status")] == [4, 3]


def the_manuals_service_waits_for_its_stick(machine, stick):
    manual = (PROJECT / "docs/removable-media.md").read_text()
    text = re.search(r"```ini\n(.*?)```", manual, re.DOTALL)[1].replace("music", "usb")
    text = re.sub("ExecStart=.*", "User=nobody\nExecStart=cp /mnt/usb/photo.jpg /tmp/played", text)
    machine.ok(f"echo {shlex.quote(text)} >/etc/systemd/system/player.service")
    machine.ok("systemctl start --no-block player")
    connected = "[ $(grep -c /run/vold-py/vold.sock /proc/net/unix) -gt 1 ]"
    machine.ok(f"timeout 120 sh -c 'until {connected}; do sleep 1; done'")
    assert machine.ok("systemctl show --value --property=SubState player") == "start-pre"
    machine.plug("stick", stick)
    machine.ok("timeout 120 sh -c 'until grep -qs picture /tmp/played; do sleep 1; done'")
    assert machine.ok("systemctl show --value --property=NRestarts player") == "0"


def a_broken_table_fails_the_reload(machine):
    machine.ok(f"cp {TABLE} /root/good && echo broken >>{TABLE}")
    assert machine.run("systemctl reload vold-py").status == 1
    by_script = machine.run(f"{SCRIPT} reload")
    assert (by_script.status, f"reload failed: {TABLE}:" in by_script.output) == (1, True)
    shown = machine.ok("systemctl --full --lines=0 status vold-py")
    assert all(each in shown for each in ("active (running)", "reload failed", "mounted: /mnt/usb"))
    assert "error: the last reload failed" in machine.ok("vold-py status")
    assert "reload_failed error=" in machine.ok("journalctl -o cat -p err -u vold-py")
    machine.ok(f"cp /root/good {TABLE} && systemctl reload vold-py")
    assert unit(machine, "StatusText") == "mounted: /mnt/usb"


def a_failed_boot_step_shows_and_cards_are_still_served(machine):
    machine.ok(f"echo '/dev/absent /absent ext4 ro defaults' >>{TABLE}")
    started = machine.run(f"{SCRIPT} start")
    assert (started.status, "the boot step failed" in started.output) == (1, True)
    assert unit(machine, "StatusText").startswith("the boot step failed")
    machine.ok(f"cp /root/good {TABLE} && {WAIT}")


@pytest.mark.long
def test_the_package_from_installation_to_removal(box, machine, stick):
    with machine.disk() as root:
        for version in ("1", "2"):
            run("make", "-C", PROJECT, "deb", f"DEB_VERSION={version}", f"DIST={root}/root")
    machine.boot()
    machine.ok("dpkg --install /root/vold-py_1_all.deb")
    assert [unit(machine, each) for each in ("ActiveState", "UnitFileState")] == [
        "active",
        "enabled",
    ]
    the_manuals_service_waits_for_its_stick(machine, stick)
    machine.ok(WAIT)
    machine.ok("python3 -c 'import mfusepy, pyfatfs.PyFat'")
    line = json.loads(machine.ok("journalctl -o json -u vold-py --grep '^mounted '"))
    assert line["PRIORITY"] == "6"
    assert all(each in line["MESSAGE"] for each in ("sda1", "fs_type=vfat", "fs_label=HOLIDAY"))

    a_broken_table_fails_the_reload(machine)
    keeps_the_card(machine, "systemctl restart vold-py")
    keeps_the_card(machine, f"{SCRIPT} restart")
    assert machine.ok(f"{SCRIPT} stop") == "vold-py is stopped"
    is_stopped(machine)
    a_failed_boot_step_shows_and_cards_are_still_served(machine)
    machine.ok("echo written >/mnt/usb/note.txt && systemctl stop vold-py")
    is_stopped(machine)
    assert run("mtype", "-i", f"{stick}@@1M", "::note.txt").stdout == "written\n"

    machine.ok(f"systemctl start vold-py && {WAIT} && {SCRIPT} status")
    machine.ok(f"echo '# mine' | tee -a {TABLE} >>/etc/default/vold-py")
    keeps_the_card(machine, "dpkg --install /root/vold-py_2_all.deb")
    machine.ok("dpkg --remove vold-py")
    assert machine.run(MOUNT_ID).status == 1
    assert machine.ok(f"tail -qn1 {TABLE} /etc/default/vold-py") == "# mine\n# mine"


@pytest.mark.long
def test_the_quick_start_survives_a_reboot(box, machine, stick):
    """pip would take many minutes under emulation, so the files are put in place from outside."""
    with machine.disk() as root:
        run("make", "-C", PROJECT, "install", f"DESTDIR={root}", "PYTHON=/usr/bin/python3")
        shutil.copy(PROJECT / "Makefile", root / "root")
    machine.boot()
    assert "systemctl enable" in machine.ok("make -C /root --dry-run install")
    machine.plug("stick", stick)
    assert machine.ok(f"make -sC /root enable && {SCRIPT} start").endswith("vold-py is running")
    machine.ok(f"{WAIT} && echo written >/mnt/usb/note.txt")
    machine.power_off()
    run("dd", f"if={stick}", f"of={box.path}/fat", "bs=1M", "skip=1")
    run("fsck.vfat", "-n", box.path / "fat")

    machine.boot()
    assert machine.ok(f"{WAIT} >/dev/null && cat /mnt/usb/note.txt") == "written"
    machine.ok("make -C /root uninstall")
    assert machine.run(MOUNT_ID).status == 1
    assert machine.ok("find /etc/rc?.d /etc/systemd /usr/local -name '*vold*'") == ""

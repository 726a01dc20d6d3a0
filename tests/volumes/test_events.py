"""However the news of a card comes, or fails to, the volumes end as sysfs says."""

import os
import stat

import pytest

from tests.harness import images
from tests.harness.daemon import codes
from tests.harness.machine import run, wait_until
from vold_py.devices.uevents import Monitor
from vold_py.kernel import syscalls
from vold_py.kernel.flags import MS_BIND, MS_RDONLY, MS_REMOUNT
from vold_py.kernel.mountinfo import read_mounts

MOUNTING = ["1>3", "613", "614", "3>4"]
UNMOUNTING = ["4>5", "613", "614", "5>1"]


def name_on(box, place="sd"):
    return (box.root / "mnt" / place / "name").read_text()


def test_broadcasts_come_in_androids_order_and_wording(box, slot, card, start):
    daemon = start(slot.line())
    wire = daemon.monitor()
    inner = card(label="My Card")
    slot.insert(images.disk(box.path / "disk.img", {1: ("L", inner)}))
    uuid = images.ext_field(inner, "Filesystem UUID")
    assert wire.until("(Mounted)") == [
        "605 Volume sd /mnt/sd state changed from 0 (No-Media) to 2 (Pending)",
        "605 Volume sd /mnt/sd state changed from 2 (Pending) to 1 (Idle-Unmounted)",
        f"630 Volume sd /mnt/sd disk inserted (7:{os.minor(slot.device.dev)})",
        "605 Volume sd /mnt/sd state changed from 1 (Idle-Unmounted) to 3 (Checking)",
        f'613 sd /mnt/sd "{uuid}"',
        '614 sd /mnt/sd "My Card"',
        "605 Volume sd /mnt/sd state changed from 3 (Checking) to 4 (Mounted)",
    ]
    assert codes(wire.ask("volume unmount sd")) == [*UNMOUNTING, "200"]
    assert codes(wire.ask("volume mount /mnt/sd")) == [*MOUNTING, "200"]
    partition = slot.device.partitions()[0].read("dev")
    slot.pull()
    heard = wire.until("(No-Media)")
    assert codes(heard) == ["632", *UNMOUNTING, "631", "1>0"]
    assert heard[0] == f"632 Volume sd /mnt/sd bad removal ({partition})"
    assert codes(wire.ask("volume mount sd")) == ["612", "401"]


def test_no_automount_leaves_it_to_the_client(slot, card, start):
    daemon = start(slot.line(), "--no-automount")
    wire = daemon.monitor()
    slot.insert(card())
    assert codes(wire.until("630")) == ["0>1", "630"]
    daemon.settle()
    assert codes(wire.ask("volume mount /mnt/sd")) == [*MOUNTING, "200"]


def test_it_mounts_where_dev_is_empty_and_our_own_node_is_stale(box, slot, card, start):
    folder = box.root / "dev/block/vold"
    folder.mkdir(parents=True)
    node = folder / slot.device.read("dev")
    os.mknod(node, stat.S_IFCHR | 0o600, os.makedev(1, 3))
    box.empty_dev()
    os.mknod(f"/dev/{slot.device.name}", stat.S_IFCHR | 0o600, os.makedev(1, 3))
    daemon = start(slot.line())
    slot.insert(card())
    assert daemon.wait_for("Mounted")["device"] == box.mount("/mnt/sd").source == str(node)


def test_it_mounts_where_the_root_allows_no_device_nodes(box, slot, card, start):
    syscalls.mount("nodev", str(box.root), "tmpfs", 4)
    daemon = start(slot.line())
    slot.insert(card())
    daemon.wait_for("Mounted")
    daemon.stop()
    assert [mount.source for mount in box.mounts()] == ["nodev"]


def test_hotplug_works_in_a_network_namespace_of_its_own(slot, card, start):
    daemon = start(slot.line(), wrapper=["unshare", "--net"])
    slot.insert(card())
    daemon.wait_for("Mounted")


def test_rescan_finds_a_card_when_no_uevents_arrive(box, slot, card, start):
    env = box.fault(
        "import pyudev\npyudev.Monitor.start = lambda self: None\n"
        "pyudev.Monitor.poll = lambda self, timeout: None"
    )
    daemon = start(slot.line(), env=env)
    slot.insert(card())
    assert daemon.volume()["state"] == "NoMedia"
    daemon.ok("volume", "rescan")
    daemon.wait_for("Mounted")


def test_a_rescan_while_a_card_is_being_read_does_not_check_it_twice(box, slot, start):
    env = box.fault(f"""
import pathlib, threading
from vold_py.volumes.disk import Disk
from vold_py.volumes.manager import VolumeManager
asked, survey, rescan = threading.Event(), Disk.survey, VolumeManager.rescan
def slow_survey(self):
    pathlib.Path("{box.path}/reading").touch()
    asked.wait()
    return survey(self)
Disk.survey = slow_survey
VolumeManager.rescan = lambda self, **how: (asked.set(), rescan(self, **how))[1]
""")
    daemon = start(slot.line(), env=env)
    slot.insert(images.random_bytes(box.path / "noise.img", 2))
    wait_until((box.path / "reading").exists)
    daemon.settle()
    assert len(daemon.logged("mount_failed")) == 1


def test_coldboot_reads_sysfs_where_it_cannot_write_to_it(slot, card, start):
    slot.insert(card())
    syscalls.mount(None, "/sys", flags=MS_REMOUNT | MS_BIND | MS_RDONLY)
    start(slot.line()).wait_for("Mounted")


def test_coldboot_replays_add_for_managed_disks_alone(box, slot, card, start):
    other = box.slot().insert(card())
    slot.insert(card())
    monitor = Monitor()
    start(slot.line()).wait_for("Mounted")
    heard = monitor.read().disks
    assert (slot.devpath in heard, other.devpath in heard) == (True, False)
    assert os.listdir(box.root / "dev/block/vold") == [slot.device.read("dev")]


SMALL_BUFFER = """
import os, socket, pyudev
start = pyudev.Monitor.start
def small(self):
    start(self)
    with socket.socket(fileno=os.dup(self.fileno())) as netlink:
        netlink.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
pyudev.Monitor.start = small
"""


def test_a_netlink_overflow_gives_one_warning_and_a_rescan(box, card, start):
    first, second, noise = box.slot(), box.slot(), box.slot()
    env = box.fault(SMALL_BUFFER)
    first.insert(card(files={"name": "A"}))
    daemon = start(first.line() + second.line(), env=env)
    daemon.wait_for("Mounted")
    earlier = len(daemon.logged("uevent_overflow"))
    with daemon.paused():
        for _ in range(100):
            noise.announce("change")
        first.pull()
        second.insert(card(files={"name": "B"}))
    wait_until(lambda: daemon.volume()["disk"] == second.device.name)
    daemon.wait_for("Mounted")
    assert (name_on(box), len(daemon.logged("uevent_overflow")) - earlier) == ("B", 1)
    second.pull()
    daemon.wait_for("NoMedia")


def test_polling_that_is_off_and_cannot_be_turned_on_is_warned_of(box, slot, start):
    setting = f"/sys{slot.devpath}/events_poll_msecs"
    syscalls.bind(str(box.write("off", "0\n")), setting)
    syscalls.mount(None, setting, flags=MS_REMOUNT | MS_BIND | MS_RDONLY)
    assert "rescan" in start(slot.line()).wait_for_log("media_polling_off")[0]["hint"]


def test_repeated_change_events_give_one_check_and_one_mount(box, slot, card, start):
    box.shim("e2fsck", f'echo >>{box.path}/checks; exec $real "$@"')
    daemon = start(slot.line())
    wire = daemon.monitor()
    slot.insert(card()).announce("change")
    assert codes(wire.until("(Mounted)")) == ["0>1", "630", *MOUNTING]
    mounts = box.mounts()
    for action in ("change", "add", "remove"):
        slot.announce(action)
    daemon.settle()
    assert (wire.so_far(), box.mounts(), (box.path / "checks").read_text()) == ([], mounts, "\n")
    daemon.ok("volume", "unmount", "sd")
    slot.eject()
    assert codes(wire.until("(No-Media)")) == [*UNMOUNTING, "631", "1>0"]


def test_an_unmounted_card_stays_so_until_it_is_really_reinserted(box, slot, card, start):
    image = images.disk(box.path / "disk.img", {1: ("L", card())})
    daemon = start(slot.insert(image).line())
    daemon.wait_for("Mounted")
    daemon.ok("volume", "unmount", "sd")
    slot.announce("change")
    slot.announce("add")
    run("partx", "-d", slot.node)
    daemon.settle()
    assert daemon.volume()["state"] == "Idle"
    slot.eject()
    slot.insert(image)
    daemon.wait_for("Mounted")


def test_a_partition_that_a_table_re_read_takes_away_mid_check_still_mounts(box, slot, card, start):
    box.shim("e2fsck", f'$real "$@" && if mkdir {box.path}/once; then partx -d {slot.node}; fi')
    image = images.disk(box.path / "disk.img", {1: ("L", card())})
    start(slot.insert(image).line()).wait_for("Mounted")
    assert (box.path / "once").exists()


def test_a_card_swapped_between_two_looks_ends_with_the_new_one(box, slot, card, start):
    daemon = start(slot.insert(card(files={"name": "old"})).line())
    daemon.wait_for("Mounted")
    daemon.ok("volume", "unmount", "sd")
    with daemon.paused():
        slot.eject()
        slot.insert(card(files={"name": "new"})).announce("remove")
    daemon.wait_for("Mounted")
    daemon.settle()
    assert name_on(box) == "new"
    assert sum(mount.mount_point == f"{box.root}/mnt/sd" for mount in box.mounts()) == 1


def test_a_card_present_at_start_and_one_inserted_during_it_each_mount_once(box, card, start):
    early, late = box.slot().insert(card()), box.slot()
    os.mkfifo(box.path / "gate")
    images.make(box.images / "boot.img", "ext4")
    box.shim("e2fsck", f'[ $1 = -y ] && cat {box.path}/gate; exec $real "$@"')
    table = "/dev/boot /boot ext4 rw check\n" + early.line("a") + late.line("b")
    daemon = start(table, "--images", box.images, wait=False)
    with open(box.path / "gate", "w"):
        late.insert(card())
        assert not daemon.socket.exists()
    daemon.wait_for_log("ready")
    for label in "ab":
        daemon.wait_for("Mounted", label)
    daemon.settle()
    assert sorted(r["volume"] for r in daemon.logged("volume_state") if r["new"] == "Checking") == [
        "a",
        "b",
    ]


def test_several_disks_on_one_line_each_get_a_volume(box, card, start):
    slots = [box.slot() for _ in range(3)]
    daemon = start("".join(slot.line(place="/mnt/usb") for slot in slots))
    for slot, label in zip(slots, ["sd", "sd-2", "sd-3"], strict=True):
        slot.insert(card(files={"name": label}))
        daemon.wait_for("Mounted", label)
    assert [name_on(box, place) for place in ("usb", "usb-2", "usb-3")] == ["sd", "sd-2", "sd-3"]
    assert all(box.mount(f"/mnt/secure/asec{tail}") for tail in ("", ".sd-2", ".sd-3"))
    slots[1].pull()
    wait_until(lambda: not daemon.volume("sd-2"))
    slots[1].insert(card())
    assert daemon.wait_for("Mounted", "sd-2")["mount_point"] == "/mnt/usb-2"


@pytest.mark.parametrize("how", ["--lazy", "--recursive"])
def test_the_state_follows_an_unmount_by_hand(box, slot, card, start, how):
    daemon = start(slot.insert(card()).line())
    daemon.wait_for("Mounted")
    run("umount", how, box.root / "mnt/sd")
    daemon.wait_for("Idle")
    assert not [mount for mount in read_mounts() if mount.dev == slot.device.dev]
    daemon.ok("volume", "mount", "sd")


def test_an_image_of_the_boot_table_is_never_taken_for_a_card(box, start):
    images.make(box.images / "data.img", "ext4")
    box.table("/dev/data /data ext4 rw wait\n")
    box.mount_all().expect(0)
    (ours,) = box.loops()
    daemon = start(f"{ours.devpath} auto auto defaults voldmanaged=sd:auto\n")
    daemon.settle()
    assert daemon.volume()["state"] == "NoMedia"

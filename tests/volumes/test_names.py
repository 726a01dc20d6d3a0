"""A stick keeps its name and its path, and a disk that is not ours takes neither."""

import os
import signal

import pytest

from tests.harness import images
from tests.harness.machine import digest, run, wait_until
from vold_py.kernel import syscalls


@pytest.fixture
def stick(card):
    return lambda label, name=None: card(label=label, mib=4, files={"name": name or label})


def table(slots, *lines):
    return "".join(slot.line(**line) for line in lines for slot in slots)


def name_at(box, path):
    return (box.root / path / "name").read_text()


def insert(daemon, slot, image):
    slot.insert(image)
    daemon.settle()


def pull(daemon, *slots):
    for slot in slots:
        slot.pull()
    wait_until(lambda: {each["state"] for each in daemon.status()["volumes"]} == {"NoMedia"})


def paths(daemon):
    return {v["label"]: v["mount_point"] for v in daemon.status()["volumes"] if v["fs_type"]}


def test_named_sticks_get_the_same_paths_in_either_order(box, stick, start):
    slots = [box.slot() for _ in range(3)]
    sticks = [stick("My Music"), stick("BACKUP"), stick("other")]
    uuid = images.ext_field(sticks[1], "Filesystem UUID").upper()
    lines = [
        {"label": "music", "more": ",fs_label=my?mus*"},
        {"label": "backup", "place": "/srv/backup", "more": f",fs_uuid={uuid}"},
        {"label": "usb"},
    ]
    daemon = start(table(slots, *lines))
    for order in (sticks, sticks[::-1]):
        for slot, image in zip(slots, order, strict=True):
            insert(daemon, slot, image)
        found = [name_at(box, path) for path in ("mnt/music", "srv/backup", "mnt/usb")]
        assert (found, len(paths(daemon))) == (["My Music", "BACKUP", "other"], 3)
        pull(daemon, *slots)
    record = daemon.logged("mounted")[0]
    assert (record["device"], record["fs_type"], record["fs_label"]) == (
        slots[0].node,
        "ext4",
        "My Music",
    )


def test_a_line_takes_its_own_partition_and_leaves_the_rest(box, slot, stick, start):
    image = images.disk(box.path / "disk.img", {1: ("L", stick("MUSIC")), 2: ("L", stick("rest"))})
    daemon = start(slot.insert(image).line("music", more=",fs_label=MUSIC") + slot.line("usb"))
    daemon.settle()
    assert (name_at(box, "mnt/music"), name_at(box, "mnt/usb")) == ("MUSIC", "rest")
    daemon.ok("volume", "unmount", "music")
    daemon.ok("volume", "format", "music", "vfat")
    daemon.ok("volume", "mount", "music")
    assert (daemon.volume("music")["fs_label"], name_at(box, "mnt/usb")) == ("MUSIC", "rest")


def test_a_stick_that_was_renamed_while_idle_leaves_its_line(box, slot, stick, start):
    daemon = start(slot.line("music", more=",fs_label=MUSIC") + slot.line("usb"))
    insert(daemon, slot, stick("MUSIC"))
    daemon.ok("volume", "unmount", "music")
    run("e2label", slot.node, "FILMS")
    assert daemon.ask("volume", "mount", "music")[0] == 401
    daemon.ok("volume", "mount", "FILMS")
    assert paths(daemon) == {"usb": "/mnt/usb"}


@pytest.mark.parametrize("nodes", ["kept", "lost"])
def test_paths_made_from_labels_are_safe_and_outlast_the_daemon(box, stick, start, nodes):
    slots = [box.slot() for _ in range(3)]
    text = table(slots, {"place": "/media/{label}"})
    first = start(text)
    sticks = [stick("../a\nb "), stick("SAME", "early"), stick("SAME", "late")]
    # Not the order in which a new daemon finds them.
    ordered = sorted(slots, key=lambda each: -each.number)
    for slot, image in zip(ordered, sticks, strict=True):
        insert(first, slot, image)
    before = paths(first)
    assert before == {"sd": "/media/_._a_b", "sd-2": "/media/SAME", "sd-3": "/media/SAME-2"}
    mounts = box.mounts()
    first.kill()
    for node in (box.root / "dev/block/vold").iterdir() if nodes == "lost" else ():
        node.unlink()
    second = start(text)
    second.settle()
    assert (sorted(paths(second).values()), box.mounts()) == (sorted(before.values()), mounts)
    assert nodes == "lost" or paths(second) == before
    second.ok("volume", "unmount", "/media/SAME")
    assert (name_at(box, "media/SAME-2"), (box.root / "media/SAME").exists()) == ("late", False)
    pull(second, *slots)
    assert (os.listdir(box.root / "media"), box.mounts()) == ([], [])


def test_a_directory_that_someone_made_for_a_stick_stays(box, slot, stick, start):
    image = stick("A")
    folder = box.root / "media" / images.ext_field(image, "Filesystem UUID")
    folder.mkdir(parents=True)
    daemon = start(slot.insert(image).line(place="/media/{uuid}"))
    daemon.wait_for("Mounted")
    assert (folder / "name").read_text() == "A"
    daemon.ok("volume", "unmount", "sd")
    assert folder.is_dir()


def test_with_asfound_nothing_meant_for_an_absent_card_lands_on_the_host(box, slot, stick, start):
    daemon, place = start(slot.line(more=",asfound")), box.root / "mnt/sd"
    insert(daemon, slot, stick("A"))
    pull(daemon, slot)
    with pytest.raises(FileNotFoundError):
        (place / "backup").write_text("x")
    place.write_text("from `cp file /mnt/sd`")
    insert(daemon, slot, stick("A"))
    assert "/mnt/sd is a file" in daemon.volume()["error"]
    place.unlink()
    box.write("root/mnt/sd/stray", "x")
    daemon.ok("volume", "mount", "sd")
    assert "stray" in daemon.volume()["warnings"][0]
    daemon.ok("volume", "unmount", "sd")
    assert os.listdir(place) == ["stray"]


def test_a_mount_point_of_mode_0_is_not_taken_for_ours(box, slot, stick, start):
    place = box.root / "mnt/sd"
    place.mkdir(0, parents=True)
    first = start(slot.insert(stick("A")).line(more=",asfound"))
    first.wait_for("Mounted")
    first.ok("volume", "unmount", "sd")
    first.kill()
    start(slot.line(more=",asfound"), "--no-automount").wait_for("Idle")
    assert place.is_dir()


@pytest.mark.parametrize(
    ("use", "ask"),
    [("itself", "mount sd"), ("through a loop device", "mount sd"), ("itself", "rescan")],
)
def test_a_disk_in_use_takes_no_name_and_is_not_seized_once_free(box, stick, start, use, ask):
    image, upper = stick("system"), box.slot()
    busy, free = sorted((box.slot(), box.slot()), key=lambda each: each.number)
    busy.insert(image)
    (box.path / "host").mkdir()
    used = busy if use == "itself" else upper.insert(busy.node)
    syscalls.mount(used.node, f"{box.path}/host", "ext4", 1)
    before = digest(image)
    free.insert(stick("stick"))
    daemon = start(table([busy, free], {}))
    daemon.wait_for("Mounted")
    (note,) = daemon.status()["passed_over"]
    assert (name_at(box, "mnt/sd"), note["disk"]) == ("stick", busy.device.name)
    syscalls.umount2(f"{box.path}/host")
    upper.eject()
    upper.wait_until_empty()
    busy.announce("change")
    pull(daemon, free)
    assert digest(image) == before
    daemon.ok("volume", *ask.split())
    if ask == "rescan":
        daemon.wait_for("Mounted")
    assert (name_at(box, "mnt/sd"), daemon.status()["passed_over"]) == ("system", [])


def test_disks_that_are_there_at_start_are_named_in_the_kernels_order(box, stick, start):
    slots = sorted((box.slot(), box.slot()), key=lambda each: each.number)
    for slot, name in zip(slots, ("slow", "quick"), strict=True):
        slot.insert(stick(name))
    env = box.fault(f"""
import time
from vold_py.volumes.disk import Disk
survey = Disk.survey
Disk.survey = lambda self: (time.sleep(0.3 * (self.device.name == "{slots[0].device.name}")), survey(self))[1]
""")  # noqa: E501
    start(table(slots, {}), env=env).settle()
    assert (name_at(box, "mnt/sd"), name_at(box, "mnt/sd-2")) == ("slow", "quick")


@pytest.mark.parametrize("source", ["our own node", "the node in /dev"])
def test_a_mount_is_adopted_where_it_is_when_the_table_has_changed(box, slot, stick, start, source):
    """Earlier releases mounted every card by our own node, and noted nothing on it."""
    if source == "our own node":
        box.empty_dev()
    first = start(slot.insert(stick("A")).line())
    node = first.wait_for("Mounted")["device"]
    assert box.mount("/mnt/sd").source == (node if source == "our own node" else slot.node)
    mounts = box.mounts()
    first.stop(signal.SIGUSR1)
    if source == "our own node":
        os.removexattr(node, "trusted.vold-py.volume")
    second = start(slot.line(more=",asfound"), "--auto-dir=/storage")
    assert (second.wait_for("Mounted")["mount_point"], box.mounts()) == ("/mnt/sd", mounts)
    second.ok("volume", "unmount", "sd")
    assert box.mounts() == []
    second.ok("volume", "mount", "sd")
    assert name_at(box, "storage/sd") == "A"

"""ISO 9660, UDF, HFS+, XFS and btrfs cards."""

import os

import pytest

from tests.harness import damage, images
from tests.harness.machine import run

NAME = "fichier écrit.txt"


def make(box, fs_type):
    image, tree = box.path / f"{fs_type}.img", box.path / "tree"
    if fs_type == "iso9660":
        damage.fill(tree, {NAME: b"kept"})
        run("xorriso", "-as", "mkisofs", "-quiet", "-J", "-r", "-o", image, tree)
        return image
    if fs_type == "udf":
        run("mkudffs", "-b", "512", images.blank(image, 4))
    elif fs_type == "hfsplus":
        damage.fill(tree, {NAME: b"kept"})
        iso = box.path / "hybrid.iso"
        run("xorriso", "-as", "mkisofs", "-quiet", "-hfsplus", "-o", iso, tree)
        data = iso.read_bytes()
        header, spare = data.index(b"H+\0\4"), data.rindex(b"H+\0\4")
        image.write_bytes(data[header - 1024 : spare + 1024])
        return image
    else:
        images.make(image, fs_type)
    with damage.mounted(image, fs_type) as place:
        (place / NAME).write_text("kept")
    return image


@pytest.mark.guest
def test_types_without_a_check_are_read_and_never_written(box, start):
    cards = {fs_type: make(box, fs_type) for fs_type in ("iso9660", "udf", "hfsplus")}
    table = ""
    for fs_type, image in cards.items():
        os.utime(image, (0, 0))
        table += box.slot().insert(image).line(fs_type, options="umask=022,utf8,uid=1234")
    daemon = start(table, "--repair=always")
    daemon.settle()
    for fs_type, image in cards.items():
        volume = daemon.volume(fs_type)
        assert (volume["fs_type"], volume["read_only"]) == (fs_type, True), volume["error"]
        assert "mounted read-only: " in volume["warnings"][0]
        texts = [path.read_text() for path in (box.root / "mnt" / fs_type).glob("fichier*")]
        assert texts == ["kept"]
        assert daemon.ask("volume", "repair", fs_type)[0] >= 400
        daemon.ask("volume", "unmount", fs_type)
        assert daemon.ask("volume", "format", fs_type, fs_type)[0] == 500
        assert image.stat().st_mtime == 0


@pytest.mark.parametrize("fs_type", ["xfs", "btrfs"])
def test_a_sound_card_is_writable_and_one_with_faults_is_not_written(box, slot, start, fs_type):
    image = make(box, fs_type)
    daemon = start(slot.insert(image).line(options="umask=022,utf8,errors=remount-ro"))
    assert daemon.wait_for("Mounted")["read_only"] is False
    (box.root / "mnt/sd/new").write_text("written")
    daemon.ok("volume", "unmount", "sd")
    assert daemon.ask("volume", "format", "sd", fs_type)[0] == 500
    if fs_type == "xfs":
        run("xfs_db", "-x", "-c", "path /new", "-c", "write core.nlinkv2 5", slot.node)
    else:
        box.shim("btrfs", "echo 'ERROR: errors found in fs roots'; exit 1")
    os.utime(image, (0, 0))
    daemon.ok("volume", "mount", "sd")
    assert "it has faults" in daemon.volume()["warnings"][0]
    assert (box.root / "mnt/sd" / NAME).read_text() == "kept"
    daemon.ok("volume", "unmount", "sd")
    assert image.stat().st_mtime == 0


@pytest.mark.parametrize("fs_type", ["xfs", "btrfs"])
def test_a_read_only_mount_replays_no_log(box, slot, start, fs_type):
    live, image = make(box, fs_type), box.path / "pulled.img"
    with damage.mounted(live, fs_type) as place, open(place / "late", "wb", 0) as file:
        file.write(b"only in the log")
        os.fsync(file.fileno())
        run("cp", "--sparse=always", live, image)
    os.utime(image, (0, 0))
    daemon = start(slot.insert(image).line(options="ro"))
    assert "not replayed" in " ".join(daemon.wait_for("Mounted")["warnings"])
    assert (box.root / "mnt/sd" / NAME).read_text() == "kept"
    daemon.ok("volume", "unmount", "sd")
    assert image.stat().st_mtime == 0

"""LUKS and BitLocker sticks."""

import os

import pytest

from tests.harness import encrypted_cards, images
from tests.harness.daemon import codes
from tests.harness.encrypted_cards import PASSWORD
from tests.harness.machine import PATIENCE, digest, patch, run, wait_until
from vold_py.devices import mapper


def luks_with_files(box, version):
    image = box.path / f"luks{version}.img"
    uuid = encrypted_cards.luks(image, version)
    plain = images.make(
        box.path / "plain.img", "ext4", mib=4, options=["-b4096"], files={"file": "kept"}
    )
    environment = os.environ | {"DM_DISABLE_UDEV": "1"}
    run("cryptsetup", "open", "--key-file=-", image, "by-hand", input=PASSWORD, env=environment)
    run("dd", f"if={plain}", f"of=/dev/{mapper.find('by-hand').name}", "bs=1M", "conv=fsync")
    run("cryptsetup", "close", "by-hand", env=environment)
    return image, uuid


@pytest.mark.parametrize("kind", ["LUKS", "BitLocker"])
def test_a_locked_stick_says_how_to_open_it_and_is_never_called_blank(box, slot, card, start, kind):
    image = box.path / "locked.img"
    if kind == "LUKS":
        uuid = encrypted_cards.luks(image, 2)
    else:
        uuid = encrypted_cards.bitlocker(image, card("vfat", mib=0.25))
    disk = images.disk(box.path / "disk.img", {1: ("83", 1), 2: ("7", image)})
    before = digest(disk)
    daemon = start(slot.line(), "--key-dir", box.path / "keys")
    heard = daemon.monitor()
    slot.insert(disk)
    error = daemon.wait_for_error()
    assert f"locked with {kind}" in error and "volume unlock sd" in error
    assert f"{box.path}/keys/{uuid}.key" in error and "format" not in error
    assert daemon.volume()["locked"] and not {"610", "611"} & set(codes(heard.so_far()))
    assert daemon.ask("volume", "unlock", "sd")[0] == 400
    assert daemon.ask("volume", "unlock", "sd", "two", "words")[0] == 500
    if not mapper.is_available():
        code, text = daemon.ask("volume", "unlock", "sd", PASSWORD)
        assert code == 400 and "no device-mapper" in text
    assert digest(disk) == before and PASSWORD not in daemon.log_text


@pytest.mark.guest
def test_luks_opens_by_password_or_key_file_and_leaves_no_mapping(box, slot, start):
    image, uuid = luks_with_files(box, 2)
    patch(image, 16384, b"damage")  # Given the chance, cryptsetup mends this copy of the header.
    box.shim(
        "cryptsetup",
        f'echo "$@" >>{box.path}/arguments; env >>{box.path}/arguments; exec $real "$@"',
    )
    options = ("--key-dir", box.path / "keys", "--log-format=json", "--prop=vold.debug=1")
    before, top = digest(image), box.root / "mnt/sd"
    first = start(slot.insert(image).line(), *options)
    first.wait_for_error()
    code, text = first.ask("volume", "unlock", "sd", "not the password")
    assert code == 400 and "the password is wrong" in text
    assert digest(image) == before and box.mappings() == []

    first.ok("volume", "unlock", "sd", PASSWORD)
    (top / "new").write_text("written")
    assert (first.volume()["encryption"], first.volume()["locked"]) == ("LUKS", False)
    first.kill()
    daemon = start(slot.line(), *options)
    assert (daemon.volume()["state"], daemon.volume()["encryption"]) == ("Mounted", "LUKS")
    daemon.ok("volume", "unmount", "sd")
    assert box.mappings() == [] and daemon.ask("volume", "mount", "sd")[0] == 400

    box.write(f"keys/{uuid}.key", f"\ufeff{PASSWORD}\r\n")
    daemon.ok("volume", "mount", "sd")
    assert [(top / name).read_text() for name in ("file", "new")] == ["kept", "written"]
    slot.pull()
    daemon.wait_for("NoMedia")
    slot.wait_until_empty()
    box.assert_nothing_left()
    assert PASSWORD not in first.log_text + daemon.log_text + (box.path / "arguments").read_text()


@pytest.mark.guest
@pytest.mark.long
def test_read_only_sticks_of_either_kind_stay_unwritten(box, card, start):
    old, uuid = luks_with_files(box, 1)
    stick = box.path / "bitlocker.img"
    guid = encrypted_cards.bitlocker(stick, card("vfat", mib=0.25, files={"file": "kept"}))
    for name in (uuid, guid.upper()):
        box.write(f"keys/{name}.key", PASSWORD)
    before = digest(old), digest(stick)
    table = box.slot().insert(old).line("luks", options="ro")
    table += box.slot().insert(stick, read_only=True).line("windows")
    daemon = start(table, "--key-dir", box.path / "keys")
    for label, kind in (("luks", "LUKS"), ("windows", "BitLocker")):
        volume = daemon.wait_for("Mounted", label)
        assert (volume["encryption"], volume["read_only"]) == (kind, True)
        assert (box.root / "mnt" / label / "file").read_text() == "kept"
    assert [each.read("ro") for each in box.mappings()] == ["1", "1"]
    daemon.stop()
    wait_until(lambda: not box.mappings())
    assert (digest(old), digest(stick)) == before


@pytest.mark.guest
@pytest.mark.long
def test_a_wrong_bitlocker_password_is_told_from_damage(box, slot, card, start):
    stick = box.path / "bitlocker.img"
    encrypted_cards.bitlocker(stick, card("vfat", mib=0.25))
    before = digest(stick)
    daemon = start(slot.insert(stick).line())
    daemon.wait_for_error()
    code, text = daemon.ask("volume", "unlock", "sd", "not the password")
    assert code == 400 and "the password is wrong" in text and digest(stick) == before
    daemon.ok("volume", "unlock", "sd", PASSWORD)
    assert not daemon.volume()["read_only"]


@pytest.mark.guest
@pytest.mark.long
def test_a_mapping_that_a_killed_daemon_left_does_not_keep_the_stick_busy(box, slot, start):
    image, uuid = luks_with_files(box, 2)
    keys = box.write(f"keys/{uuid}.key", PASSWORD).parent
    shim = box.shim("cryptsetup", '$real "$@"; kill -KILL $PPID')
    start(slot.insert(image).line(), "--key-dir", keys, wait=False).process.wait(PATIENCE)
    assert len(box.mappings()) == 1
    shim.unlink()
    daemon = start(slot.line(), "--key-dir", keys)
    daemon.wait_for("Mounted")
    daemon.stop()
    box.assert_nothing_left()

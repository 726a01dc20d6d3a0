"""The cryptfs commands that Android's framework sends, with the replies that it expects."""

import pytest

from tests.harness import images
from tests.harness.fixtures import unpacked
from tests.harness.machine import digest
from vold_py.errors import MediaError
from vold_py.protection import fields
from vold_py.startup.cryptfs import syntax

FILES = "/dev/userdata /data ext4 rw formattable,fileencryption\n"


def reboot(box, start, daemon, table):
    daemon.stop()
    box.umount_all().expect(0)
    return start(table, "--images", box.images)


def test_a_framework_that_connects_to_an_unencrypted_box_gets_only_200s(start):
    wire = start("tmpfs /a tmpfs rw defaults\n").wire()
    for request, replies in (
        ("getfield SystemLocale", ["200 1 -1"]),
        ("setfield SystemLocale de-AT", ["200 1 0"]),
        ("getfield SystemLocale", ["113 1 de-AT", "200 1 0"]),
        ('setfield OwnerInfo ""', ["200 1 0"]),
        ("getfield OwnerInfo", ["113 1 ", "200 1 0"]),
        (f"setfield {'n' * 32} x", ["200 1 -2"]),
        (f"setfield big {'v' * 3000}", ["200 1 0"]),
        (f"setfield bigger {'v' * 3000}", ["200 1 -3"]),
        ("getfield bigger", ["200 1 -1"]),
        ("getpw", ["200 1 -1"]),
        ("clearpw", ["200 1 0"]),
        ("getfield", ["500 1 Usage: cryptfs getfield <fieldname>"]),
        ("setfield a", ["500 1 Usage: cryptfs setfield <fieldname> <value>"]),
    ):
        assert wire.ask(f"1 cryptfs {request}") == replies


def test_fields_are_read_while_locked_and_the_password_is_lent_until_cleared(box, start):
    images.blank(box.images / "userdata.img", 16)
    daemon = start(FILES, "--images", box.images)
    daemon.ok("cryptfs", "setfield", "OwnerInfo", "Zoë, 555 0100")
    daemon.ok("cryptfs", "changepw", "pin", "hunter2")
    daemon = reboot(box, start, daemon, FILES)
    assert daemon.wire().ask("cryptfs getfield OwnerInfo") == ["113 Zoë, 555 0100", "200 0"]
    assert [daemon.ok("cryptfs", "checkpw", "wrong"), daemon.ok("cryptfs", "getpw")] == ["1", "-1"]
    daemon.ok("cryptfs", "checkpw", "hunter2")
    assert daemon.ok("cryptfs", "getpw") == "{{sensitive}} hunter2"
    assert [daemon.ok("cryptfs", "clearpw"), daemon.ok("cryptfs", "getpw")] == ["0", "-1"]
    daemon.ok("cryptfs", "restart")
    assert daemon.ok("cryptfs", "changepw", "default") == "0"
    assert "hunter2" not in daemon.log_text

    (box.root / "data" / fields.FILE).write_text("{")
    assert daemon.ok("cryptfs", "getfield", "OwnerInfo") == "-2"
    assert daemon.ok("cryptfs", "setfield", "OwnerInfo", "x") == "-1"


def test_fields_set_before_the_encryption_are_kept_by_it(box, start):
    images.make(box.images / "userdata.img", "ext4", mib=4)
    daemon = start(FILES, "--images", box.images)
    daemon.ok("cryptfs", "setfield", "SystemLocale", "de-AT")
    daemon.ok("cryptfs", "enablefilecrypto")
    stored = (box.root / "data" / fields.FILE).read_bytes()
    assert fields.decode(stored) == {"SystemLocale": "de-AT"}


def test_the_password_is_not_lent_after_a_minute(box, start):
    images.blank(box.images / "userdata.img", 16)
    later = box.path / "later"
    env = box.fault(
        "import os, time\nreal = time.clock_gettime\n"
        f"time.clock_gettime = lambda clock: real(clock) + (61 if os.path.exists('{later}') else 0)"
    )
    daemon = start(FILES, "--images", box.images, env=env)
    daemon.ok("cryptfs", "changepw", "pin", "1234")
    daemon.ok("cryptfs", "checkpw", "1234")
    assert daemon.ok("cryptfs", "getpw") == "{{sensitive}} 1234"
    later.touch()
    assert daemon.ok("cryptfs", "getpw") == "-1"


def test_fields_go_into_a_luks_header_unless_the_line_is_read_only(box, start):
    data, key = (unpacked(box, name, f"block-v1-{name}") for name in ("userdata", "metadata"))
    table = "/dev/userdata /data ext4 {} encryptable=/dev/metadata\n"
    daemon = start(table.format("rw"), "--images", box.images)
    for name, value in (("a", "1"), ("b", "v" * 3900), ("a", "2")):
        assert daemon.ok("cryptfs", "setfield", name, value) == "0"
    daemon = reboot(box, start, daemon, table.format("ro"))
    before = digest(data), digest(key)
    assert daemon.wire().ask("cryptfs getfield a") == ["113 2", "200 0"]
    assert daemon.ok("cryptfs", "verifypw", "default_password") == "0"
    assert daemon.ok("cryptfs", "setfield", "a", "3") == "0"
    assert daemon.wire().ask("cryptfs getfield a") == ["113 3", "200 0"]
    assert (digest(data), digest(key)) == before


def test_fields_of_a_later_version_are_refused():
    with pytest.raises(MediaError, match="version 2"):
        fields.decode(fields.encode({}).replace(b'"version": 1', b'"version": 2'))


def test_android_4_4_can_change_to_any_password(box, start):
    images.blank(box.images / "userdata.img", 16)
    daemon = start(FILES, "--images", box.images)
    for password in ("pin", "password", "default", "pattern"):
        assert daemon.ok("cryptfs", "changepw", password) == "0"
        assert daemon.ok("cryptfs", "verifypw", password) == "0"
        assert daemon.ok("cryptfs", "verifypw", "other") == "1"
    assert daemon.ok("cryptfs", "verifypw", "default") == "1"


@pytest.mark.parametrize(
    "words",
    [["changepw"], ["changepw", ""], ["changepw", "pin", ""], ["enablecrypto", "wipe", "pin"]],
)
def test_a_missing_password_is_never_guessed(words):
    with pytest.raises(syntax.CommandSyntaxError, match="Usage"):
        syntax.parse(words)

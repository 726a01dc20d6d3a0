"""An owner's old /data. Only the mapping needs the guest."""

import contextlib
import os

import pytest

from tests.harness import footers, images
from tests.harness.machine import digest, patch, run
from vold_py.devices.span import Span
from vold_py.errors import MediaError
from vold_py.protection import phone_footer

SIZE = 256 << 10
KINDS = {
    "4.0": (b"1234", {"minor": 0}),
    "4.0 by HTC": (b"0000", {"minor": 0, "key_size": 32, "wrap": 32}),
    "4.3": ("pässword".encode(), {"minor": 1}),
    "4.4, upgraded": (b"secret", {"minor": 2}),
    "4.4": (b"secret", {"minor": 2, "kdf": 2}),
    "5": (b"1234", {"minor": 3, "kdf": 2, "kind": 3}),
    "a long key under AES-128": (b"x", {"minor": 3, "kdf": 2, "key_size": 32}),
}


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    path = tmp_path_factory.mktemp("plain") / "image"
    return images.make(path, "ext4", mib=0.25, files={"photo": "from 2013"}).read_bytes()


@pytest.fixture
def data(tmp_path, plain):
    def make(key_size=16):
        start = footers.encrypted(plain[:2048], footers.master_key(key_size))
        (tmp_path / "data").write_bytes(start.ljust(SIZE, b"\0"))
        return Span.of(f"{tmp_path}/data")

    return make


@pytest.mark.parametrize("kind", KINDS)
def test_the_password_alone_gives_the_key(data, kind):
    password, choices = KINDS[kind]
    footer = phone_footer.parse(footers.footer(SIZE, password, **choices))
    size = choices.get("key_size", 16)
    for spelling in (password, password.hex().encode()):
        assert footer.key_for(spelling, data(size)) == footers.master_key(size)
    assert footer.key_for(b"9999", data(size)) is None


@pytest.mark.parametrize("stored", [b"1478", b"\0\3\6\7"])
@pytest.mark.parametrize("given", [b"1478", b"31343738", b"00030607"])
def test_a_pattern_opens_in_either_spelling(data, stored, given):
    footer = phone_footer.parse(footers.footer(SIZE, stored, minor=3, kdf=2, kind=2))
    assert footer.key_for(given, data()) == footers.master_key()


def test_what_is_bound_to_hardware_is_not_taken_for_openable():
    raw = footers.footer(SIZE, b"x", minor=3, kdf=2)
    assert phone_footer.parse(raw)
    for at, new in ((188, b"\3"), (188, b"\5"), (36, b"aes-xts\0"), (0, b"\xc5"), (4, b"\2")):
        assert phone_footer.parse(raw[:at] + new + raw[at + len(new) :]) is None


def test_what_cannot_be_opened_safely_says_why(data):
    footer = phone_footer.parse(footers.footer(SIZE, b"x", minor=3, kdf=2))
    for changed, span, reason in (
        (footer._replace(flags=2), data(), "did not finish"),
        (footer._replace(size=SIZE + 512), data(), "copy the whole partition"),
        (footer._replace(scrypt=(40, 3, 1)), data(), "costs"),
        (footer._replace(scrypt=(15, 3, 200)), data(), "costs"),
    ):
        with pytest.raises(MediaError, match=reason):
            changed.key_for(b"x", span)
    with pytest.raises(MediaError, match="password is right"):
        footer.key_for(b"x", data(32))


def test_no_damage_to_a_footer_gives_a_wrong_key_or_a_crash(data):
    raw, span = footers.footer(SIZE, b"x", minor=2, kdf=2), data()
    for at in range(192):
        for damaged in (raw[:at] + bytes([raw[at] ^ 0xE1]) + raw[at + 1 :], raw[:at]):
            footer = phone_footer.parse(damaged)
            with contextlib.suppress(MediaError):
                assert (footer and footer.key_for(b"x", span)) in (None, footers.master_key())


def test_the_commands_answer_for_a_phones_footer_and_never_write_it(box, start, plain):
    fields = {b"SystemLocale": b"fi-FI", b"OwnerInfo": b"a" * 91, b"OwnerInfo_1": b"b"}
    footer = footers.footer(SIZE, b"1234", minor=3, kdf=2, kind=3, fields=fields)
    image = box.images / "userdata.img"
    image.write_bytes(footers.encrypted(plain, footers.master_key()) + footer)
    before = digest(image)
    env = box.fault("from vold_py.devices import mapper\nmapper.is_available = lambda: False")
    table = "/dev/userdata /data ext4 rw formattable,forceencrypt=footer\n"
    daemon = start(table, "--images", box.images, env=env)
    assert "`vdc cryptfs checkpw`" in daemon.status()["entries"][0]["detail"]
    wire = daemon.wire()
    for request, replies in (
        ("getpwtype", ["213 pin"]),
        ("cryptocomplete", ["200 0"]),
        ("getfield OwnerInfo", [f"113 {'a' * 91}b", "200 0"]),
        ("setfield SystemLocale sv-SE", ["200 0"]),
        ("verifypw 1234", ["200 0"]),
        ("checkpw 4321", ["200 1"]),
    ):
        assert wire.ask(f"cryptfs {request}") == replies
    for request, reason in (
        ("checkpw 1234", "no device-mapper"),
        ("changepw pin 1234 5678", "never written"),
        ("enablecrypto wipe default", "encrypted already"),
    ):
        assert reason in wire.ask(f"cryptfs {request}")[0]
    assert digest(image) == before


@pytest.mark.guest
@pytest.mark.parametrize("location", ["footer", pytest.param("/dev/extra", marks=pytest.mark.long)])
def test_what_plain_dm_crypt_wrote_mounts_and_the_footer_stays(box, start, plain, location):
    footer = footers.footer(SIZE, b"secret", minor=2, kdf=2)
    image = box.images / "userdata.img"
    image.write_bytes(bytes(SIZE) + (footer if location == "footer" else b"tail" * 4096))
    (box.images / "extra.img").write_bytes(footer)
    tail, slot = image.read_bytes()[SIZE:], box.slot().insert(image)
    key = footers.master_key().hex()
    table = f"0 {SIZE // 512} crypt aes-cbc-essiv:sha256 {key} 0 {slot.node} 0"
    env = os.environ | {"DM_DISABLE_UDEV": "1"}
    run("dmsetup", "create", "phone", input=table, env=env)
    patch("/dev/mapper/phone", 0, plain)
    run("dmsetup", "remove", "phone", env=env)
    slot.eject()
    slot.wait_until_empty()

    line = f"/dev/userdata /data ext4 rw check,encryptable={location}\n"
    daemon = start(line, "--images", box.images, "--prop=vold.debug=1")
    assert (daemon.ok("cryptfs", "checkpw", "wrong"), box.mappings()) == ("1", [])
    assert daemon.ok("cryptfs", "checkpw", "secret") == daemon.ok("cryptfs", "restart") == "0"
    assert (box.root / "data/photo").read_text() == "from 2013"
    (box.root / "data/new").write_text("written")
    assert [mapping.size for mapping in box.mappings()] == [SIZE]
    box.umount_all().expect(0)
    assert (image.read_bytes()[SIZE:], (box.images / "extra.img").read_bytes()) == (tail, footer)
    assert not any(word in daemon.log_text for word in ("secret", key))

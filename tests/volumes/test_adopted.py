"""Android's adopted storage, and `volume partition`."""

import json
import lzma
import os
import random

import pytest

from tests.harness import encrypted_cards, images
from tests.harness.daemon import codes
from tests.harness.encrypted_cards import ANDROID_EXPAND, ANDROID_META, BASIC_DATA, by_hand
from tests.harness.machine import PROJECT, digest, run
from vold_py.devices import mapper

ADOPTABLE = ",encryptable=userdata"
LARGE = "2 sector_size:4096 iv_large_sectors"
TABLES = {
    "cbc": (16, "aes-cbc-essiv:sha256 {} 0 DEV 0"),
    "cbc4k": (16, f"aes-cbc-essiv:sha256 {{}} 0 DEV 0 {LARGE}"),
    "adiantum": (32, f"xchacha12,aes-adiantum-plain64 {{}} 0 DEV 0 {LARGE}"),
    "xts": (64, f"aes-xts-plain64 {{}} 0 DEV 0 {LARGE}"),
    "misnumbered": (16, "aes-cbc-essiv:sha256 {} 0 DEV 0 1 sector_size:4096"),
}


def table_of(image):
    return json.loads(run("sfdisk", "--json", image).stdout)["partitiontable"]


def adopt_by_hand(box, name, *options):
    """A card, and its key's file in keys/."""
    size, table = TABLES[name]
    key = random.Random(name).randbytes(size)
    plain = images.make(
        box.path / "plain.img",
        "ext4",
        mib=2,
        files={"media/0/photo": name},
        options=["-b4096", *options],
    )
    private = images.blank(box.path / f"{name}.private", 2)
    scratch = box.slot().insert(private)
    with by_hand(scratch.node, table.format(key.hex()), 2 << 20) as node:
        run("dd", f"if={plain}", f"of={node}", "bs=1M", "conv=fsync")
    image = box.path / f"{name}.img"
    key_file = box.write(f"keys/{encrypted_cards.adopted(image, private)}", "")
    key_file.write_bytes(key)
    return image, key_file


def test_an_adopted_card_names_its_key_on_any_kernel(box, slot, card, start):
    image, noise = box.path / "card.img", images.random_bytes(box.path / "noise", 2)
    name = encrypted_cards.adopted(image, noise, meta=card("ext4", mib=2))
    before = digest(image)
    daemon = start(slot.line(), "--key-dir", box.path / "keys")
    heard = daemon.monitor()
    slot.insert(image)
    error = daemon.wait_for_error()
    assert "adopted" in error and f"{box.path}/keys/{name}" in error and "format" not in error
    assert not {"610", "611"} & set(codes(heard.so_far()))
    box.write(f"keys/{name}", "0123456789abcdef" * 3)
    assert "has 48 bytes" in daemon.ask("volume", "mount", "sd")[1]
    if not mapper.is_available():
        box.write(f"keys/{name}", "0123456789abcdef")
        assert "no device-mapper" in daemon.ask("volume", "mount", "sd")[1]
    assert digest(image) == before and box.mounts() == []


def test_a_mixed_card_mounts_its_public_part_and_tells_of_the_rest(box, slot, card, start):
    image = box.path / "card.img"
    name = encrypted_cards.adopted(image, images.random_bytes(box.path / "noise", 2), shared=card())
    daemon = start(slot.insert(image).line())
    assert name in " ".join(daemon.wait_for("Mounted")["warnings"])
    assert [each["label"] for each in daemon.status()["volumes"]] == ["sd"]


def test_a_plain_filesystem_in_an_adopted_partition_still_mounts(box, slot, card, start):
    image = box.path / "card.img"
    encrypted_cards.adopted(image, card(files={"file": "plain"}))
    assert start(slot.insert(image).line()).wait_for("Mounted")["encryption"] is None
    assert (box.root / "mnt/sd/file").read_text() == "plain"


def test_partition_refuses_before_it_touches_the_card(box, card, start):
    def two():
        return images.disk(
            box.path / f"{os.urandom(4).hex()}.img", {1: ("83", card()), 2: ("83", card())}
        )

    cards = {label: two() for label in ("sd", "plain", "one", "locked", "used")}
    cards["small"] = card(mib=8)
    slots = {k: box.slot().insert(image, read_only=k == "locked") for k, image in cards.items()}
    table = "".join(
        slot.line(
            label, 1 if label == "one" else "auto", more="" if label == "plain" else ADOPTABLE
        )
        for label, slot in slots.items()
    )
    early = box.slot().insert(card())
    box.callback(os.close, os.open(early.node, os.O_RDONLY | os.O_EXCL))
    table += early.line("early", more=ADOPTABLE)
    table += box.slot().line("empty", more=ADOPTABLE)
    daemon = start(table, "--no-automount", "--key-dir", box.path / "keys")
    daemon.settle()
    held = os.open(f"{slots['used'].node}p2", os.O_RDONLY | os.O_EXCL)
    box.callback(os.close, held)
    before = {label: digest(image) for label, image in cards.items()}
    wanted = {
        **{f"sd mixed {n}": (500, "Usage") for n in ("9", "91", "100", "-5", "5x", "50 50")},
        **{f"sd{words}": (500, "Usage") for words in ("", " mixed", " secret", " public now")},
        "nowhere public": (406, "nowhere"),
        "empty public": (401, "no card"),
        "plain public": (400, "not adoptable"),
        "one public": (400, "names one partition"),
        "locked public": (400, "write-protected"),
        "used public": (405, "in use"),
        "early public": (405, "in use"),
        "small private": (400, "needs 26 MiB"),
    }
    if not mapper.is_available():
        wanted["sd private"] = (400, "no device-mapper")
    for words, (code, reason) in wanted.items():
        answer = daemon.ask("volume", "partition", *words.split())
        assert answer[0] == code and reason in answer[1], (words, answer)
    box.hide("mkfs.vfat")
    assert "mkfs.vfat" in daemon.ask("volume", "partition", "sd", "public")[1]
    assert {label: digest(image) for label, image in cards.items()} == before
    assert not (box.path / "keys").exists()
    daemon.ok("volume", "mount", "sd")
    assert daemon.ask("volume", "partition", "sd", "public")[0] == 405


def test_no_key_is_kept_where_it_would_be_dropped(box, slot, card, start):
    """Android's own place for it, on a /data that is locked, and then under a checkpoint."""
    image, data = card(mib=32), images.random_bytes(box.images / "userdata.img", 2)
    provisional = box.path / "provisional"
    env = box.fault(
        "import os\nfrom vold_py.boot.checkpoint import Live\n"
        f"Live.is_provisional = property(lambda _: os.path.exists('{provisional}'))"
    )
    table = "/dev/userdata /data ext4 rw encryptable=footer,checkpoint=block\n"
    table += slot.insert(image).line(more=ADOPTABLE)
    options = ["--images", box.images, "--no-automount", "--key-dir", box.root / "data/misc/vold"]
    daemon, before = start(table, *options, env=env), digest(image)
    daemon.wait_for("Idle")
    assert "which is not mounted" in daemon.ask("volume", "partition", "sd", "private")[1]
    box.umount_all().expect(0)
    images.make(data, "ext4")
    daemon.ok("storage", "mountall")
    provisional.touch()
    assert "under a checkpoint" in daemon.ask("volume", "partition", "sd", "mixed", "10")[1]
    assert (digest(image), os.listdir(box.root / "data")) == (before, ["lost+found"])
    daemon.ok("volume", "partition", "sd", "public")


def test_partition_public_makes_one_fat_partition_of_every_volume(box, slot, card, start):
    parts = {1: (BASIC_DATA, card()), 2: (BASIC_DATA, card())}
    image = images.disk(box.path / "card.img", parts, scheme="gpt")
    daemon = start(slot.insert(image).line(partition="all", more=ADOPTABLE))
    daemon.settle()
    daemon.ok("volume", "unmount", "sd")
    code, text = daemon.ask("volume", "partition", "sd", "public")
    assert code == 405 and "sd-p2" in text
    assert "--key-dir" in daemon.ask("volume", "partition", "sd", "private")[1]
    daemon.ok("volume", "unmount", "sd-p2")
    daemon.ok("volume", "partition", "sd-p2", "public")
    (row,) = table_of(image)["partitions"]
    assert (row["start"], row["type"], row["bootable"]) == (2048, "c", True)
    assert (row["start"] + row["size"]) * 512 == image.stat().st_size
    assert "FAT32" in run("blkid", "-p", "-O1M", image).stdout
    assert "gpt" not in run("wipefs", image).stdout
    assert [(each["label"], each["state"]) for each in daemon.status()["volumes"]] == [
        ("sd", "Idle")
    ]
    daemon.ok("volume", "mount", "sd")
    assert daemon.volume()["fs_type"] == "vfat"


def test_forget_partition_deletes_that_key_alone(box, start, slot):
    guid = "0F3A5C7E-1B2D-4E6F-8091-A2B3C4D5E6F7"
    key = box.write(f"keys/expand_{guid.replace('-', '').lower()}.key", "key")
    other = box.write("keys/expand_.key", "key")
    daemon = start(slot.line(), "--key-dir", key.parent)
    asked = [daemon.ask("volume", "forget_partition", each)[0] for each in ("", "../x", guid, guid)]
    assert asked == [400, 400, 200, 406] and list(key.parent.iterdir()) == [other]


@pytest.mark.guest
def test_cards_adopted_by_hand_mount_and_wrong_tables_write_nothing(box, start):
    cards = {
        name: adopt_by_hand(box, name, *(["-Oencrypt"] if name == "xts" else [])) for name in TABLES
    }
    key_file = cards["cbc"][1]
    key = key_file.read_bytes()
    key_file.write_bytes(key[::-1])
    before = {name: digest(cards[name][0]) for name in ("cbc", "misnumbered")}
    table = "".join(box.slot().insert(image).line(name) for name, (image, _) in cards.items())
    daemon = start(table, "--key-dir", key_file.parent)
    for name, unchanged in before.items():
        assert "is wrong" in daemon.wait_for_error(name)
        assert digest(cards[name][0]) == unchanged and not box.mount(f"/mnt/{name}")
    key_file.write_bytes(key)
    daemon.ok("volume", "mount", "cbc")
    for name in set(TABLES) - {"misnumbered"}:
        volume, top = daemon.wait_for("Mounted", name), box.root / "mnt" / name
        assert (top / "media/0/photo").read_text() == name
        assert sorted(os.listdir(top)) == ["lost+found", "media"]
        assert ("encrypted again" in str(volume["warnings"])) == (name == "xts")
    daemon.stop()
    box.assert_nothing_left()
    assert key.hex() not in daemon.log_text


@pytest.mark.guest
def test_dmsetup_opens_a_card_that_we_adopted(box, slot, card, start):
    image, keys = card(mib=40), box.path / "keys"
    daemon = start(slot.insert(image).line(more=ADOPTABLE), "--no-automount", "--key-dir", keys)
    daemon.wait_for("Idle")
    before = digest(image)
    keys.write_text("no directory can be made here")
    assert daemon.ask("volume", "partition", "sd", "private")[0] == 400
    assert digest(image) == before
    keys.unlink()
    # wipefs is the first to write.
    box.shim("wipefs", f'test -s {keys}/expand_*.key && exec $real "$@"')

    daemon.ok("volume", "partition", "sd", "mixed", "25")
    rows = table_of(image)["partitions"]
    assert [(row["name"], row["type"]) for row in rows] == [
        ("shared", BASIC_DATA),
        ("android_meta", ANDROID_META),
        ("android_expand", ANDROID_EXPAND),
    ]
    assert [row["size"] // 2048 for row in rows[:2]] == [10, 16]
    for label, fs_type in (("sd", "vfat"), ("sd-p3", "ext4")):
        daemon.ok("volume", "mount", label)
        assert daemon.volume(label)["fs_type"] == fs_type
    (box.root / "mnt/sd-p3/file").write_text("private words")
    daemon.stop()
    key = (keys / f"expand_{rows[2]['uuid'].replace('-', '').lower()}.key").read_bytes()
    with by_hand(
        f"{slot.node}p3", TABLES["cbc"][1].format(key.hex()), rows[2]["size"] * 512
    ) as node:
        assert images.read_ext(node, "file") == "private words"
    assert b"private words" not in image.read_bytes() and key.hex() not in daemon.log_text


@pytest.mark.guest
def test_adopted_card_1(box, slot, start):
    """What earlier releases stored must still open. The fixture is never changed."""
    image, fixtures = box.path / "card.img", PROJECT / "tests/fixtures"
    image.write_bytes(lzma.decompress((fixtures / "adopted-v1.img.xz").read_bytes()))
    daemon = start(slot.insert(image).line(), "--key-dir", fixtures / "adopted-v1-keys")
    assert not daemon.wait_for("Mounted")["read_only"]
    assert (box.root / "mnt/sd/file").read_text() == "kept since version 1\n"


@pytest.mark.guest
@pytest.mark.long
def test_format_keeps_an_adopted_card_encrypted_whatever_its_sectors(box, slot, start):
    image = images.blank(box.path / "card.img", 96)
    run("losetup", "--sector-size=4096", slot.insert(image).node)
    daemon = start(slot.line(more=ADOPTABLE), "--no-automount", "--key-dir", box.path / "keys")
    daemon.wait_for("Idle")
    daemon.ok("volume", "partition", "sd", "private")
    assert "ext4 or f2fs" in daemon.ask("volume", "format", "sd", "vfat")[1]
    for fs_type in ("f2fs", "ext4"):
        daemon.ok("volume", "format", "sd", fs_type)
        daemon.ok("volume", "mount", "sd")
        volume = daemon.volume()
        assert (volume["fs_type"], volume["encryption"]) == (fs_type, "adopted")
        daemon.ok("volume", "unmount", "sd")
    daemon.ok("volume", "partition", "sd", "public")
    daemon.ok("volume", "mount", "sd")
    assert (daemon.volume()["fs_type"], daemon.volume()["encryption"]) == ("vfat", None)

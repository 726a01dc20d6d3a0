"""`verify` and `avb`. Every refusal comes before device-mapper, so only mounts need the guest."""

import errno

import pytest

from tests.harness import firmware, images
from tests.harness.firmware import signer
from tests.harness.machine import patch

CONTENT = b"the real content " * 1000


@pytest.fixture
def system(box):
    return images.make(
        box.images / "system.img",
        "ext4",
        mib=1,
        files={"file": CONTENT, "other": "fine"},
        options=["-b4096", "-O^has_journal"],
    )


def refusal(box, *options, **choices):
    detail = box.mount_all(*options, **choices).expect(255)["/system"]["detail"]
    box.assert_nothing_left()
    return detail


def flip_a_bit(image):
    patch(image, image.read_bytes().index(CONTENT[:100]), bytes([CONTENT[0] ^ 1]))


def assert_corruption_gives_eio(box):
    assert (box.root / "system/other").read_text() == "fine"
    with pytest.raises(OSError, match="Input/output") as caught:
        (box.root / "system/file").read_bytes()
    assert caught.value.errno == errno.EIO


@pytest.mark.guest
def test_a_verified_system_mounts_and_one_flipped_bit_gives_eio(box, system):
    firmware.add_verity(system, signer())
    (box.root / "verity_key").write_bytes(signer().verity_key)
    box.table("/dev/system /system ext4 rw wait,verify\n")
    box.mount_all().expect(0)
    assert ((box.root / "system/file").read_bytes(), box.mount("/system").read_only) == (
        CONTENT,
        True,
    )
    assert box.mount_all().expect(0)["/system"]["detail"] == "already mounted"
    box.umount_all().expect(0)
    assert (box.mappings(), box.loops()) == ([], [])
    flip_a_bit(system)
    box.mount_all().expect(0)
    assert_corruption_gives_eio(box)


@pytest.mark.guest
def test_squashfs_with_its_metadata_last_is_verified_by_a_pem_key(box):
    image = images.make(box.images / "system.img", "squashfs", files={"file": CONTENT})
    firmware.add_verity(image, signer(), last=True)
    box.table("/dev/system /system squashfs ro verify\n")
    box.mount_all("--verity-key", box.write("key.pem", signer().pem.decode())).expect(0)
    assert ((box.root / "system/file").read_bytes(), len(box.mappings())) == (CONTENT, 1)


@pytest.mark.guest
@pytest.mark.parametrize("flag", ["verify", "avb"])
def test_a_block_that_was_hashed_as_zeros_reads_as_zeros_whatever_it_holds(box, system, flag):
    at = system.read_bytes().index(CONTENT[:100])
    patch(system, at, bytes(4096))
    if flag == "avb":
        vbmeta = firmware.vbmeta([firmware.add_tree(system, "system")], None)
        (box.images / "vbmeta.img").write_bytes(vbmeta)
    else:
        firmware.add_verity(system, signer())
        (box.root / "verity_key").write_bytes(signer().verity_key)
    patch(system, at, b"left on the flash by an earlier build")
    box.table(f"/dev/system /system ext4 ro {flag}\n")
    box.mount_all().expect(0)
    assert (box.root / "system/file").read_bytes() == bytes(4096) + CONTENT[4096:]


@pytest.mark.parametrize("where", ["host", pytest.param("guest", marks=pytest.mark.guest)])
def test_a_wrong_signature_mounts_nothing_even_through_an_alternative(box, system, where):
    firmware.add_verity(system, signer("stranger"))
    (box.root / "verity_key").write_bytes(signer().verity_key)
    box.table("/dev/system /system ext4 ro verify\n/dev/system /system ext4 ro wait\n")
    assert "signature of system does not match" in refusal(box)


def test_a_missing_or_unusable_key_mounts_nothing(box, system):
    firmware.add_verity(system, signer())
    box.table("/dev/system /system ext4 ro verify\n")
    assert "verity_key is missing" in refusal(box)
    assert "is not an RSA key" in refusal(box, "--verity-key", box.path / "fstab")


def test_the_disabled_marker_counts_only_on_a_debuggable_build(box, system):
    firmware.add_verity(system, signer(), magic=0x46464F56)
    box.table("/dev/system /system ext4 ro verify\n")
    assert "ro.debuggable=1" in refusal(box)
    assert "not verified" in box.mount_all("--prop=ro.debuggable=1").expect(0)["/system"]["detail"]


def test_without_device_mapper_the_error_says_so(box, system):
    firmware.add_verity(system, signer())
    (box.root / "verity_key").write_bytes(signer().verity_key)
    box.table("/dev/system /system ext4 ro verify\n")
    env = box.fault("from vold_py.devices import mapper\nmapper.is_available = lambda: False")
    assert "no device-mapper" in refusal(box, env=env)


@pytest.fixture
def chained(box, system):
    """vbmeta, signed by the vendor, vouches for the key of vbmeta_system, which holds the tree."""
    tree = firmware.add_tree(system, "system")
    links = [firmware.chain(name, signer("system")) for name in ("boot", "vbmeta_system")]
    (box.images / "vbmeta.img").write_bytes(firmware.vbmeta(links, signer()))
    (box.images / "vbmeta_system.img").write_bytes(firmware.vbmeta([tree], signer("system")))
    (box.path / "vendor.key").write_bytes(signer().avb)
    box.table("/dev/system /system ext4 ro avb=vbmeta_system,avb_keys=/avb/absent.avbpubkey\n")
    return tree


@pytest.mark.guest
def test_avb_follows_a_chain_and_says_when_the_signer_is_unchecked(box, system, chained):
    assert "signer is unchecked" in box.mount_all().expect(0)["/system"]["detail"]
    box.umount_all().expect(0)
    flip_a_bit(system)
    assert (
        box.mount_all("--avb-key", box.path / "vendor.key").expect(0)["/system"]["warnings"] == []
    )
    assert_corruption_gives_eio(box)


@pytest.mark.guest
def test_avb_keys_vouch_for_a_partitions_own_footer(box, system):
    firmware.add_footer(system, firmware.vbmeta([firmware.add_tree(system, "system")], signer()))
    (box.root / "avb").mkdir()
    (box.root / "avb/gsi.avbpubkey").write_bytes(signer().avb)
    box.table("/dev/system /system ext4 ro avb_keys=/avb\n")
    assert box.mount_all().expect(0)["/system"]["warnings"] == []
    assert (box.root / "system/file").read_bytes() == CONTENT


FORGERIES = {
    "top signed by a stranger": ("vbmeta", "stranger", "not trusted"),
    "top unsigned": ("vbmeta", None, "is not signed"),
    "link signed by a stranger": ("vbmeta_system", "stranger", "not signed by the key that vbmeta"),
    "link unsigned": ("vbmeta_system", None, "not signed by the key that vbmeta"),
}


@pytest.mark.parametrize("forgery", FORGERIES)
def test_avb_refuses_what_the_named_key_does_not_vouch_for(box, chained, forgery):
    name, by, reason = FORGERIES[forgery]
    (box.images / f"{name}.img").write_bytes(firmware.vbmeta([chained], by and signer(by)))
    assert reason in refusal(box, "--avb-key", box.path / "vendor.key")


def test_avb_refuses_a_tampered_vbmeta_even_without_a_key(box, chained):
    patch(box.images / "vbmeta.img", 123, b"\x01")
    assert "signature is wrong" in refusal(box, "--prop=ro.debuggable=1")


def test_avb_refuses_a_footer_that_the_lines_keys_did_not_sign(box, system):
    firmware.add_footer(
        system, firmware.vbmeta([firmware.add_tree(system, "system")], signer("stranger"))
    )
    (box.root / "key").write_bytes(signer().avb)
    for flags in ("avb_keys=/key", "avb,avb_keys=/key", "avb_hashtree_digest=/key"):
        box.table(f"/dev/system /system ext4 ro {flags}\n")
        assert any(
            words in refusal(box) for words in ("not signed by", "not trusted", "root digest")
        )


def test_avbs_disabling_flag_counts_only_on_a_debuggable_build(box, chained):
    (box.images / "vbmeta.img").write_bytes(firmware.vbmeta([], signer(), flags=1))
    assert "ro.debuggable=1" in refusal(box)
    box.mount_all("--prop=ro.debuggable=1").expect(0)

"""However metadata is cut or corrupted, it is refused with a message, or read as it was."""

import hashlib
import lzma
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.harness import firmware, images
from tests.harness.firmware import signer
from tests.harness.machine import PROJECT, run
from tests.harness.properties import seeded
from vold_py.devices.span import Span
from vold_py.errors import MediaError
from vold_py.images import sparse
from vold_py.images import super as super_image
from vold_py.images.data import Memory
from vold_py.protection import avb, file_keys, luks, verity
from vold_py.protection.signatures import Key

DATA_SIZE = 8 * 4096


def damage(data, start, length):
    """Copies of `data` with some bytes of a range changed, or cut short inside that range."""
    places = st.integers(start, start + length - 1)

    def edited(edits):
        copy = bytearray(data)
        for place, value in edits:
            copy[place] = value
        return bytes(copy)

    values = st.sampled_from([0, 1, 0x7F, 0x80, 0xFF]) | st.integers(0, 255)
    changed = st.lists(st.tuples(places, values), min_size=1, max_size=4).map(edited)
    return changed | places.map(lambda place: data[:place])


def assert_refused_or(tmp_path, damaged, read, acceptable):
    """Anything but a MediaError fails the test, and so does a wrong result."""
    refusals = []

    @seeded(300)
    @given(damaged)
    def check(data):
        (tmp_path / "damaged").write_bytes(data)
        try:
            result = read(Span.of(f"{tmp_path}/damaged"))
        except MediaError as error:
            refusals.append(str(error))
        else:
            assert acceptable(result)

    check()
    assert len(refusals) > 30


def assert_refused_or_unchanged(tmp_path, path, start, length, read):
    original = read(Span.of(str(path)))
    assert_refused_or(tmp_path, damage(path.read_bytes(), start, length), read, original.__eq__)


@pytest.fixture
def data(tmp_path):
    return images.random_bytes(tmp_path / "data", DATA_SIZE / images.MIB)


def test_verity_metadata(tmp_path, data):
    def read(span):
        return verity.signed_tree(
            span, verity.read_metadata(span, DATA_SIZE), Key(signer().modulus, 65537)
        )

    assert_refused_or_unchanged(tmp_path, firmware.add_verity(data, signer()), DATA_SIZE, 450, read)


def test_a_signed_vbmeta(tmp_path, data):
    blob = firmware.vbmeta(
        [firmware.add_tree(data, "system"), firmware.chain("b", signer())], signer()
    )
    data.write_bytes(blob)
    original = avb.read_vbmeta(Span.of(str(data)))
    damaged = damage(blob, 0, len(blob))
    assert_refused_or(
        tmp_path, damaged, avb.read_vbmeta, lambda found: found == original or not found.key
    )


def test_an_unsigned_vbmeta_behind_a_footer(tmp_path, data):
    blob = firmware.vbmeta([firmware.add_tree(data, "system"), firmware.chain("b", signer())], None)
    start = data.stat().st_size
    whole = firmware.add_footer(data, blob).read_bytes()

    def read(span):
        return [tree.check(span) for tree in avb.read_vbmeta(span).trees.values()]

    def fit_for_the_kernel(trees):
        return all(len(" ".join(map(str, tree)).split()) == 8 for tree in trees)

    damaged = damage(whole, start, len(blob)) | damage(whole, len(whole) - 64, 36)
    assert_refused_or(tmp_path, damaged, read, fit_for_the_kernel)


def read_super(span):
    metadata = super_image.read_metadata(span, "_a")
    spans = [
        super_image.span_of(name, metadata, lambda index: span) for name in metadata.partitions
    ]
    return [[(extent.offset, extent.size) for extent in each.extents] for each in spans]


def test_super_metadata(tmp_path):
    image = firmware.super_image(tmp_path / "super", {"a": b"x" * 9000, "b": b"y"}, pieces=2)
    assert_refused_or_unchanged(tmp_path, image, 4096, 8600, read_super)


def test_super_tables_that_are_wrong_under_a_right_checksum(tmp_path):
    whole = firmware.super_image(tmp_path / "super", {"a": b"x" * 9000}, pieces=2).read_bytes()
    start, size = 3 * 4096, struct.unpack_from("<I", whole, 3 * 4096 + 44)[0]

    def resummed(data):
        data = bytearray(data.ljust(len(whole), b"\0"))
        data[start + 48 : start + 80] = hashlib.sha256(data[start + 128 :][:size]).digest()
        data[start + 12 : start + 44] = bytes(32)
        data[start + 12 : start + 44] = hashlib.sha256(data[start:][:128]).digest()
        data[start + 8192 : start + 12288] = data[start : start + 4096]
        return bytes(data)

    def inside(partitions):
        return all(
            offset + length <= len(whole)
            for each in partitions
            for offset, length in each
            if offset
        )

    assert_refused_or(
        tmp_path, damage(whole, start + 80, 48 + size).map(resummed), read_super, inside
    )


def test_a_sparse_image(tmp_path):
    raw = tmp_path / "raw"
    raw.write_bytes(bytes(4096) + b"\x01\x02\x03\x04" * 1024 + bytes(range(256)) * 16)
    run("img2simg", raw, tmp_path / "sparse")
    packed = (tmp_path / "sparse").read_bytes()

    def read(span):
        whole = sparse.image([("it", Memory(span.read(0, span.size)))], "it").settled()
        (tmp_path / "out").write_bytes(whole.read(0, whole.size))
        return whole.size

    read(Span.of(f"{tmp_path}/sparse"))
    assert (tmp_path / "out").read_bytes() == raw.read_bytes()
    assert_refused_or(tmp_path, damage(packed, 0, 72), read, raw.stat().st_size.__eq__)


def test_a_luks_header(tmp_path):
    header = lzma.decompress((PROJECT / "tests/fixtures/block-v1-metadata.img.xz").read_bytes())[
        :16384
    ]
    (tmp_path / "header").write_bytes(header)
    original = luks.read_header(Span.of(f"{tmp_path}/header"))
    assert original.complete
    assert_refused_or(
        tmp_path, damage(header, 0, 5000), luks.read_header, lambda found: found in (original, None)
    )


def test_a_file_key(tmp_path):
    image = tmp_path / "image"
    image.write_bytes(
        lzma.decompress((PROJECT / "tests/fixtures/file-v1-default.img.xz").read_bytes())
    )
    stored = images.read_ext(image, file_keys.KEY_FILE).encode()
    key = file_keys.parse(stored).unwrap(b"default_password")

    def read(span):
        return file_keys.parse(span.read(0, span.size)).unwrap(b"default_password")

    assert_refused_or(
        tmp_path, damage(stored, 0, len(stored)), read, lambda found: found in (key, None)
    )

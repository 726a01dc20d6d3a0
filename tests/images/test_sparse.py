"""A sparse image is whole, or refused with the cause."""

import random
import struct
import zlib

import pytest

from tests.harness import downloads, images, packages
from tests.harness.machine import run
from tests.images.conftest import FILES
from vold_py.errors import MediaError
from vold_py.images import sparse
from vold_py.images.data import Memory

BIG = {f"f{n}": random.Random(n).randbytes(300_000) for n in range(4)}


def unpacked(*files):
    whole = sparse.image([(f"piece {n}", Memory(each)) for n, each in enumerate(files)], "it")
    whole.verify(thorough=True)
    return whole.read(0, whole.size)


def built(chunks, blocks, checksum=0):
    header = struct.pack("<4s4H4I", sparse.MAGIC, 1, 0, 28, 12, 4096, blocks, len(chunks), checksum)
    rows = (struct.pack("<H2xII", kind, n, 12 + len(data)) + data for kind, n, data in chunks)
    return header + b"".join(rows)


def without_free_space(raw):
    """As Android's own tools write one: blocks of zeros are "don't care"."""
    chunks, done = [], 0
    for start, end in [*packages.used_blocks(raw), (len(raw) // 4096,) * 2]:
        chunks += [
            (0xCAC3, start - done, b""),
            (0xCAC1, end - start, raw[start * 4096 : end * 4096]),
        ]
        done = end
    return built([chunk for chunk in chunks if chunk[1]], done)


@pytest.fixture(scope="module")
def pieces(pair):
    found = packages.sparse_pieces(pair[0], 50_000)
    assert len(found) > 10
    return found


def numbered(pieces, name="system.img_sparsechunk.{}"):
    return {name.format(n): piece for n, piece in enumerate(pieces)}


def renamed(files):
    return {"system.img": files.pop("system.img_sparsechunk.0")} | files


WHOLE = {
    "beside": numbered,
    "concatenated by name": lambda p: {
        "system.img": b"".join(v for _, v in sorted(numbered(p).items()))
    },
    "each signed": lambda p: {"system.img": b"".join(each + b"signed" * 40 for each in p)},
    "first renamed": lambda p: renamed(numbered(p)),
}
IN_PART = {
    "first alone": lambda p: {"system.img": p[0]},
    "first alone by its name": lambda p: numbered(p[:1]),
    "no first": lambda p: dict(list(numbered(p).items())[1:]),
    "no last": lambda p: numbered(p[:-1]),
    "no middle": lambda p: {k: v for k, v in numbered(p).items() if not k.endswith(".4")},
    "no middle, concatenated": lambda p: {"system.img": b"".join(p[:4] + p[5:])},
    "no last, concatenated": lambda p: {"system.img": b"".join(p[:-1])},
    "no middle, first renamed": lambda p: renamed(
        {k: v for k, v in numbered(p).items() if not k.endswith(".4")}
    ),
}


@pytest.mark.parametrize("layout", WHOLE)
def test_all_the_pieces_mount_whole(box, var, pieces, layout):
    packages.lay_out(box.images, WHOLE[layout](pieces))
    box.table("/dev/system /system ext4 ro wait\n")
    box.mount_all().expect(0)
    assert (box.root / "system/bin/big").read_bytes() == FILES["bin/big"]
    box.umount_all().expect(0)


@pytest.mark.parametrize("layout", IN_PART)
def test_some_of_the_pieces_are_refused(box, var, pieces, layout):
    packages.lay_out(box.images, IN_PART[layout](pieces))
    box.table("/dev/system /system ext4 ro wait\n")
    detail = box.mount_all().expect(255)["/system"]["detail"]
    assert "piece" in detail and "missing" in detail
    assert (box.mounts(), list(box.images.glob(".vold-py/*"))) == ([], [])


@pytest.mark.parametrize("kind", ["ext4", "ext2", "erofs", "squashfs", "f2fs", "vfat", "super"])
def test_free_space_is_told_from_a_missing_piece(tmp_path, kind):
    options = {"ext4": ["-g", "2048"], "vfat": ["-F16"]}.get(kind, [])
    raw = images.make(tmp_path / "raw", kind.replace("super", "ext4"), files=BIG, options=options)
    raw = raw.read_bytes().ljust(2 << 20, b"\0")
    raw = downloads.super_of({"system": raw}) if kind == "super" else raw
    whole = without_free_space(raw)
    assert unpacked(whole) == raw
    run("simg2simg", packages.lay_out(tmp_path, {"in": whole}) / "in", tmp_path / "p", 400_000)
    pieces = [path.read_bytes() for path in sorted(tmp_path.glob("p.*"))]
    assert len(pieces) > 3 and unpacked(*pieces) == raw
    for some in (pieces[:1], pieces[:2], pieces[:1] + pieces[2:]):
        with pytest.raises(MediaError, match="a piece is missing"):
            unpacked(*some)


def ending_with(tmp_path, content, *requests):
    """An ext image of one group, whose last used blocks are those of /last.

    Blocks of Z become zeros, for which debugfs would leave a hole.
    """
    raw = images.make(tmp_path / "raw", "ext4", files=BIG, options=["-b4096", "-O^has_journal"])
    (tmp_path / "last").write_bytes(content)
    images.debugfs(raw, f"write {tmp_path}/last last", *requests)
    return raw.read_bytes().replace(b"Z" * 4096, bytes(4096))


def test_a_last_file_that_ends_in_zeros_is_no_missing_piece(box, var, tmp_path):
    raw = ending_with(tmp_path, b"x" * 3000 + bytes(1096) + b"Z" * 40960)
    packages.lay_out(box.images, {"system.img": without_free_space(raw)})
    box.table("/dev/system /system ext4 ro wait\n")
    box.mount_all().expect(0)
    assert (box.root / "system/last").read_bytes() == b"x" * 3000 + bytes(1096 + 40960)


@pytest.mark.parametrize("zeros", ["fill", "raw"])
def test_a_writer_that_stores_zeros_is_not_believed_to_have_left_some_out(tmp_path, zeros):
    raw = ending_with(tmp_path, (b"x" * 3000 + bytes(1096)) * 10)
    stop = packages.used_blocks(raw)[-1][1] - 1
    blocks = [raw[n * 4096 : (n + 1) * 4096] for n in range(stop)]
    chunks = [
        (0xCAC1, 1, each) if any(each) or zeros == "raw" else (0xCAC2, 1, bytes(4))
        for each in blocks
    ]
    with pytest.raises(MediaError, match="a piece is missing"):
        unpacked(built([*chunks, (0xCAC3, len(raw) // 4096 - stop, b"")], len(raw) // 4096))


def test_a_first_piece_that_stops_in_the_last_files_data_is_refused(tmp_path):
    raw = ending_with(tmp_path, b"x" * 4096 + b"Z" * 40960)
    with pytest.raises(MediaError, match="a piece is missing"):
        unpacked(without_free_space(raw))


def test_an_empty_ext2_is_whole(tmp_path):
    raw = images.make(tmp_path / "raw", "ext2", options=["-b4096"]).read_bytes()
    assert unpacked(without_free_space(raw)) == raw


def test_space_that_was_only_reserved_is_no_missing_piece(tmp_path):
    raw = ending_with(tmp_path, b"x" * 4096, "fallocate last 1 50")
    stop, count = packages.used_blocks(raw)[-1][1], len(raw) // 4096
    chunks = [(0xCAC1, stop, raw[: stop * 4096]), (0xCAC3, count - stop, b"")]
    assert unpacked(built(chunks, count)) == raw


def test_a_numbered_backup_is_not_a_piece(box, pair):
    files = {"system.img": packages.sparse(pair[0]), "system.img.1": packages.sparse(pair[1])}
    packages.lay_out(box.images, files)
    box.table("/dev/system /system ext4 ro wait\n")
    box.mount_all().expect(0)
    assert (box.root / "system/name").read_text() == "system"


@pytest.mark.parametrize("in_header", [False, True])
def test_its_crc_is_checked(in_header):
    raw = bytes(range(256)) * 16 + b"abcd" * 2048 + bytes(4096)
    chunks = [(0xCAC1, 1, raw[:4096]), (0xCAC2, 2, b"abcd"), (0xCAC3, 1, b"")]
    crc = zlib.crc32(raw)
    last = (0xCAC4, 0, struct.pack("<I", crc))
    packed = built(chunks, 4, crc) if in_header else built([*chunks, last], 4)
    assert unpacked(packed) == raw
    with pytest.raises(MediaError, match="CRC-32"):
        unpacked(packed.replace(b"abcd", b"abce"))


def test_a_set_of_unknown_content_without_its_last_piece_is_refused():
    pieces = packages.sparse_pieces(BIG["f0"][: 64 << 10], 20_000)
    assert unpacked(*pieces) == BIG["f0"][: 64 << 10]
    with pytest.raises(MediaError, match="a piece is missing"):
        unpacked(*pieces[:-1])


def test_a_set_that_stops_between_two_partitions_of_super_is_refused(pair):
    whole = downloads.super_of({"vendor": pair[1], "system": pair[0]})
    blocks, stop = len(whole) // 4096, (len(whole) - len(pair[0])) // 4096
    head = [(0xCAC3, 1, b""), (0xCAC1, 7, whole[4096:32768]), (0xCAC3, blocks - 8, b"")]
    vendor = [(0xCAC3, 32, b""), (0xCAC1, stop - 32, pair[1]), (0xCAC3, blocks - stop, b"")]
    with pytest.raises(MediaError, match="a piece is missing"):
        unpacked(built(head, blocks), built(vendor, blocks))
    last = built([(0xCAC3, stop, b""), (0xCAC1, blocks - stop, pair[0])], blocks)
    assert unpacked(built(head, blocks), built(vendor, blocks), last) == whole

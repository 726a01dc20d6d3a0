"""Boot images, ramdisks, device trees and APEX manifests, whole and damaged."""

import bz2
import contextlib
import functools
import gzip
import json
import os
import random
import struct
from pathlib import Path

import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from tests.harness import boot_images as made
from tests.harness.properties import seeded
from vold_py.errors import MediaError
from vold_py.firmware import apex, boot_image, device_tree, ramdisk

TABLE = b"system /system ext4 ro wait,logical,first_stage_mount\n"
FILES = {"first_stage_ramdisk/fstab.qcom": TABLE, "init": random.Random(1).randbytes(3001)}
WANTED = {"/first_stage_ramdisk/fstab.qcom": TABLE}


def tables_in(*ramdisks):
    return ramdisk.files(ramdisks, lambda path: "fstab" in path)


def parse(image):
    return boot_image.parse(lambda offset, size: image[offset : offset + size])


@functools.cache
def sample(compression):
    packers = {
        "bzip2": bz2.compress,
        "zstd": zstandard.ZstdCompressor(write_checksum=True).compress,
    }
    if compression in packers:
        return packers[compression](sample("plain"))
    return made.ramdisk(FILES, compression)


@functools.cache
def board():
    return made.device_tree({"vendor": {}, "system": {}}, 'hardware = "dt";')


@functools.cache
def image_of(kind):
    cmdline = "console=ttyS0 androidboot.hardware=qcom quiet"
    if kind == "vendor3":
        return made.vendor_boot_v3(sample("gzip"), cmdline=cmdline, dtb=board())
    if kind == "vendor4":
        fragments = [(made.PLATFORM, sample("gzip"))]
        return made.vendor_boot_v4(fragments, cmdline=cmdline, dtb=board(), page=2048)
    return made.boot(sample("gzip"), version=kind, cmdline=cmdline, dtb=board())


CHECKED = ("gzip", "xz", "bzip2", "zstd", "lz4-frame")
COMPRESSIONS = (*CHECKED, "lz4", "plain")
KINDS = (0, 1, 2, 3, "vendor3", "vendor4")


@pytest.mark.parametrize("first", COMPRESSIONS)
@pytest.mark.parametrize("padding", [0, 512])
def test_archives_in_a_row_are_all_read_and_the_later_file_wins(first, padding):
    for second in ("gzip", "lz4", "plain"):
        later = made.ramdisk({"fstab.more": "more"}, second)
        found = tables_in(sample(first) + bytes(padding) + later)
        assert found == WANTED | {"/fstab.more": b"more"}
    newer = made.ramdisk({"first_stage_ramdisk/fstab.qcom": "newer"})
    assert list(tables_in(sample(first), newer).values()) == [b"newer"]


def test_several_archives_in_one_stream_and_mediateks_header():
    both = gzip.compress(sample("plain") + made.ramdisk({"fstab.b": "b"}, "plain"))
    assert tables_in(made.with_mediatek_header(both)) == WANTED | {"/fstab.b": b"b"}


def test_a_legacy_lz4_ramdisk_of_several_blocks_with_the_kernels_size_after_it():
    plain = made.ramdisk({"a": bytes(9 << 20), **FILES}, "plain")
    assert tables_in(made.compressed(plain, "lz4") + struct.pack("<I", len(plain))) == WANTED


def test_links_in_a_ramdisk_lead_to_their_content(tmp_path):
    links = {"fstab.abs": Path("/etc/fstab.a"), "etc/fstab.rel": Path("fstab.a")}
    made.write_tree(tmp_path, {"etc/fstab.a": TABLE, "fstab.host": Path("/etc/fstab"), **links})
    os.link(tmp_path / "etc/fstab.a", tmp_path / "zzz")
    names = ["/etc/fstab.a", "/fstab.abs", "/etc/fstab.rel"]
    assert tables_in(made.cpio_of(tmp_path)) == dict.fromkeys(names, TABLE)


@pytest.mark.parametrize("compression", COMPRESSIONS[:-1])
def test_a_ramdisk_that_unpacks_past_the_limit_is_refused(compression, monkeypatch):
    monkeypatch.setattr(ramdisk, "MAX_SIZE", 3000)
    with pytest.raises(MediaError, match="limit"):
        tables_in(sample(compression))


@pytest.mark.parametrize("kind", KINDS)
def test_each_version_of_boot_image_gives_its_ramdisk_tree_and_hardware(kind):
    image = parse(image_of(kind))
    assert (image.ramdisks, image.settings) == ([sample("gzip")], {"hardware": "qcom"})
    boards = list(filter(None, map(device_tree.first_board, image.device_trees)))
    assert boards == ([] if kind == 3 else [device_tree.first_board(board())])


def test_a_long_command_line_goes_on_in_the_second_field():
    cmdline = "x" * 500 + " androidboot.hardware=across"
    assert parse(made.boot(b"r", cmdline=cmdline)).settings == {"hardware": "across"}


def test_version_4_has_bootconfig_and_a_ramdisk_that_is_for_recovery_only():
    fragments = [(made.PLATFORM, b"one"), (made.RECOVERY, b"two"), (made.DLKM, b"three")]
    bootconfig = 'androidboot.fstab_suffix = "default"\n# androidboot.x=1\nhardware=qcom\n'
    image = parse(made.vendor_boot_v4(fragments, bootconfig=bootconfig))
    assert image.ramdisks == [b"one", b"three"]
    assert image.settings == {"fstab_suffix": "default", "hardware": "qcom"}
    assert parse(made.boot_v4(b"generic")).ramdisks == [b"generic"]
    assert parse(bytes(4096)) is None


def test_a_device_trees_table_is_sorted_and_lacks_what_is_disabled():
    lines = {
        "dsp": {"mnt_point": "/vendor/dsp"},
        "vendor": {"status": "okay", "fsmgr_flags": "wait,avb"},
        "odm": {"status": "disabled"},
    }
    chosen = 'chosen { bootargs = "androidboot.hardware=a androidboot.mode=b"; };'
    tree = made.device_tree(lines, 'hardware = "c";', chosen)
    wrapped = b"QCDT\xd0\x0d\xfe\xed" + bytes(61) + made.device_tree({}) + bytes(7) + tree
    assert device_tree.first_board(wrapped) == (
        "/dev/block/platform/soc/by-name/vendor /vendor ext4 ro,barrier=1 wait,avb\n"
        "/dev/block/platform/soc/by-name/dsp /vendor/dsp ext4 ro,barrier=1 wait\n",
        {"hardware": "c", "mode": "b"},
    )


@pytest.mark.parametrize("name", ["", "..", "a/b", "../../etc", ".hidden", "a\0b", "x" * 300])
def test_a_modules_name_is_one_plain_component(name):
    assert apex.parse_manifest("m.pb", b"\x0a\x03a.b\x10\x07") == ("a.b", 7)
    with pytest.raises(MediaError, match="no name"):
        apex.parse_manifest("m.json", json.dumps({"name": name}).encode())


def damaged(data, changes):
    result = bytearray(data)
    for position, value in changes:
        result[position % len(data)] = value
    return bytes(result)


CUTS = st.integers(0, 1 << 20)
BYTES = st.integers(0, 255)
CHANGES = st.lists(st.tuples(CUTS, BYTES), min_size=1, max_size=4)
IN_HEADERS = st.sampled_from([*range(8, 48), *range(1632, 1652), *range(2096, 2128)])


@seeded(300)
@given(st.sampled_from(COMPRESSIONS), CUTS)
def test_a_truncated_ramdisk_is_an_error_or_loses_nothing(compression, cut):
    whole = sample(compression)
    with contextlib.suppress(MediaError):
        assert tables_in(whole[: 5 + cut % (len(whole) - 5)]) == WANTED


@seeded(400)
@given(st.sampled_from(COMPRESSIONS), CHANGES)
def test_a_damaged_ramdisk_is_an_error_wherever_its_format_has_a_checksum(compression, changes):
    with contextlib.suppress(MediaError):
        found = tables_in(damaged(sample(compression), changes))
        assert found == WANTED or compression not in CHECKED


@seeded(300)
@given(st.sampled_from(KINDS), CUTS)
def test_a_truncated_boot_image_is_an_error_or_loses_nothing(kind, cut):
    whole = image_of(kind)
    with contextlib.suppress(MediaError):
        assert parse(whole[: 8 + cut % (len(whole) - 8)]) == parse(whole)


@seeded(400)
@given(st.sampled_from(KINDS), st.lists(st.tuples(IN_HEADERS, BYTES), min_size=1, max_size=3))
def test_a_damaged_boot_header_never_gives_a_wrong_table(kind, changes):
    with contextlib.suppress(MediaError):
        assert tables_in(*parse(damaged(image_of(kind), changes)).ramdisks) in (WANTED, {})


@seeded(400)
@given(CUTS, CHANGES)
def test_a_truncated_or_damaged_device_tree_is_an_error_and_no_crash(cut, changes):
    with pytest.raises(MediaError, match="truncated"):
        device_tree.first_board(board()[: 40 + cut % (len(board()) - 40)])
    with contextlib.suppress(MediaError):
        found = device_tree.first_board(damaged(board(), changes))
        assert found is None or len(found.table.splitlines()) <= 2


@seeded(300)
@given(
    st.sampled_from([("m.pb", b"\x0a\x03a.b\x10\x07"), ("m.json", b'{"name":"a","version":1}')]),
    CHANGES,
)
def test_a_damaged_manifest_is_an_error_or_names_one_component(manifest, changes):
    with contextlib.suppress(MediaError):
        name = apex.parse_manifest(manifest[0], damaged(manifest[1], changes)).name
        assert name == os.path.basename(os.path.normpath(f"/apex/{name}"))

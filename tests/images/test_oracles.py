"""`extract` gives what independent programs give, byte for byte."""

import os
import re
import sys
from pathlib import Path

import pytest

from tests.harness import downloads
from tests.harness import packages as p
from tests.harness.machine import corpus, need, run
from vold_py.images import packed
from vold_py.images.containers import transfer
from vold_py.images.download import Download
from vold_py.images.extraction import extract


def peer(name, *words, **options):
    program = Path(sys.executable).with_name(name)
    need(program.exists(), f"the program {name}")
    run(program, *words, **options)


def contents(folder):
    return {
        path.name: path.read_bytes() for path in Path(folder).glob("*.img") if path.stat().st_size
    }


def ours(source, tmp_path, *names):
    with Download(str(source)) as download:
        assert {each.error for each in extract(download, f"{tmp_path}/ours", names)} == {""}
    return contents(tmp_path / "ours")


@pytest.mark.parametrize("path", corpus("firmware/full_payload.bin"))
def test_a_real_payload(tmp_path, path):
    peer("payload-dumper", "-o", tmp_path, path)
    assert ours(path, tmp_path) == contents(tmp_path) and len(contents(tmp_path)) == 2


def test_a_payload_of_each_kind_of_operation_in_a_zip(tmp_path, pair):
    packed = p.payload({"system": pair[0]}, step=1 << 16, kinds=(p.RAW, p.XZ, p.BZIP2))
    source = p.lay_out(tmp_path, {"payload.bin": packed}) / "payload.bin"
    run("zip", "-0jq", "-fz", tmp_path / "ota.zip", source)
    peer("payload-dumper", "-o", tmp_path, tmp_path / "ota.zip")
    assert ours(tmp_path / "ota.zip", tmp_path) == contents(tmp_path) == {"system.img": pair[0]}


@pytest.mark.parametrize("kind", [p.RAW, p.XZ])
def test_an_operation_too_big_for_memory(tmp_path, pair, kind):
    image = pair[0] + bytes(packed.MAX_UNIT)
    source = p.lay_out(
        tmp_path / "in", {"payload.bin": p.payload({"a": image}, step=1 << 30, kinds=[kind])}
    )
    assert ours(source, tmp_path) == {"a.img": image}
    assert (tmp_path / "ours/a.img").stat().st_blocks * 512 < len(pair[0])


@pytest.mark.parametrize(("algorithm", "roots"), [("sha256", 2), ("sha1", 5)])
def test_the_hash_tree_and_error_correction_that_a_payload_leaves_out(
    tmp_path, pair, algorithm, roots
):
    data, tree, fec = (p.lay_out(tmp_path, {"data": pair[0]}) / n for n in ("data", "tree", "fec"))
    options = ["--no-superblock", "--salt=abcd", f"--hash={algorithm}", f"--fec-roots={roots}"]
    run("veritysetup", "format", *options, f"--fec-device={fec}", data, tree)
    size, tree, fec = len(pair[0]), tree.read_bytes(), fec.read_bytes()
    fields = [(10, p.extent(0, size)), (11, p.extent(size, len(tree)))]
    fields += [(12, algorithm.encode()), (13, b"\xab\xcd"), (14, p.extent(0, size + len(tree)))]
    fields += [(15, p.extent(size + len(tree), len(fec))), (16, roots)]
    whole = pair[0] + tree + fec
    packed = p.payload({"system": whole}, more={"system": fields}, written={"system": size})
    source = p.lay_out(tmp_path / "in", {"payload.bin": packed})
    assert ours(source, tmp_path) == {"system.img": whole}
    with Download(str(source)) as download:
        served = download.partitions["system"].data.settled()
        assert served.read(0, len(whole)) == pair[0] + tree + bytes(len(fec))


def test_sparse_pieces(tmp_path, pair):
    pieces = sorted(p.lay_out(tmp_path / "in", downloads.chunks("system", pair[0])).iterdir())
    run("simg2img", *pieces, tmp_path / "system.img")
    assert ours(tmp_path / "in", tmp_path) == contents(tmp_path)


def test_both_slots_of_a_super_image(tmp_path, pair):
    whole = downloads.super_of({"system_a": pair[0], "system_b": pair[1], "odm_b": b""}, pieces=2)
    source = p.lay_out(tmp_path / "in", {"super.img": whole}) / "super.img"
    peer("lpunpack", "-o", tmp_path, source)
    assert ours(source, tmp_path) == contents(tmp_path) and len(contents(tmp_path)) == 2
    assert ours(source, tmp_path, "super")["super.img"] == whole


def test_a_super_image_on_two_devices(tmp_path, pair):
    first, second = downloads.super_on_two_devices("odm", pair[0])
    source = p.lay_out(tmp_path / "in", {"super_system.img": first, "super_vendor.img": second})
    assert ours(source, tmp_path) == {"odm.img": pair[0]}


def test_a_transfer_list(tmp_path, pair):
    source = p.lay_out(tmp_path / "in", p.transfer_list("system", pair[0]))
    mine = ours(source, tmp_path)
    peer("sdat2img-brotli", "-o", tmp_path / "system.img", cwd=source, check=False)  # Success is 1.
    assert mine == contents(tmp_path) == {"system.img": pair[0]}


@pytest.mark.parametrize("path", corpus("firmware/system.transfer.list"))
def test_a_real_transfer_list_is_sized_by_its_highest_block(path):
    text = path.read_text()
    new, size = transfer.parse(text, path.name)
    assert size == 4096 * max(map(int, re.findall(r",(\d+)", text)))
    assert 0 < sum(end - start for start, end in new) <= 4096 * int(text.split()[1])


@pytest.mark.parametrize("path", corpus("firmware/super_empty.*.img"))
def test_a_real_super_layout_is_a_loose_file(tmp_path, path):
    p.lay_out(tmp_path, {"super_empty.img": path.read_bytes(), "a.img": b"a"})
    with Download(str(tmp_path)) as download:
        assert (list(download.partitions), list(download.files)) == (["a"], ["super_empty.img"])


@pytest.mark.parametrize(
    "command",
    ["lz4 -B4", "lz4 -B4 -BD", "lz4 -B5 -BX --content-size", "brotli -q 3", "zstd", "xz -0"],
)
@pytest.mark.parametrize("twice", [False, True])
def test_compressors(tmp_path, pair, command, twice):
    program, *options = command.split()
    suffix = {"brotli": "br", "zstd": "zst"}.get(program, program)
    times = 2 if twice and program != "brotli" else 1
    files = {f"a.img.{suffix}": p.piped(pair[0], program, *options) * times}
    assert ours(p.lay_out(tmp_path / "in", files), tmp_path) == {"a.img": pair[0] * times}


def test_a_tar_with_holes_and_long_names_by_gnu_tar(tmp_path, pair):
    folder = tmp_path / ("long" * 40)
    folder.mkdir()
    run("cp", "--sparse=always", p.lay_out(tmp_path, {"raw": pair[0]}) / "raw", folder / "a.img")
    os.link(folder / "a.img", folder / "b.img")
    for kind in ("gnu", "pax"):
        run("tar", f"--format={kind}", "-Scf", tmp_path / "a.tar", "-C", tmp_path, folder.name)
        assert ours(tmp_path / "a.tar", tmp_path) == {"a.img": pair[0], "b.img": pair[0]}

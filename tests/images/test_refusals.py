"""Bad input gets its cause."""

import gzip
import os
import struct
import zipfile

import pytest

from tests.harness import downloads
from tests.harness import packages as p
from tests.harness.machine import corpus
from vold_py.errors import VoldError
from vold_py.images.download import Download
from vold_py.images.extraction import extract

RAW = bytes(range(256)) * 32


def nested(depth):
    return RAW if not depth else p.zip_of({"x.zip" if depth > 1 else "x.img": nested(depth - 1)})


def regzipped(times):
    return gzip.compress(regzipped(times - 1)) if times else RAW


def with_password():
    archive = bytearray(p.zip_of({"system.img": RAW}))
    archive[6] |= 1
    archive[archive.rindex(b"PK\1\2") + 8] |= 1
    return bytes(archive)


def claiming(size):
    """A zip whose member says that it unpacks to that."""
    archive = p.zip_of({"system.img": RAW})
    start, end = archive.rindex(b"PK\1\2"), archive.rindex(b"PK\5\6")
    row, last = bytearray(archive[start:end]), bytearray(archive[end:])
    row[24:28], row[30:32] = b"\xff" * 4, b"\x0c\0"
    last[12:16] = struct.pack("<I", len(row) + 12)
    return archive[:start] + row + struct.pack("<HHQ", 1, 8, size) + last


def without(files, name):
    return {key: value for key, value in files.items() if key != name}


CASES = {
    "truncated.*interrupted": lambda: {"a.zip": p.zip_of({"system.img": RAW})[:-30]},
    "a.zip is truncated": lambda: {
        "a.zip": p.zip_of({"b.zip": p.zip_of({"x.img": RAW}), "c.img": RAW}, stored=True)[:-4000]
    },
    "outer.zip is truncated": lambda: {
        "outer.zip": p.zip_of({"b.zip": p.zip_of({"x.img": RAW})}, stored=True)[:-3]
    },
    "payload.bin is truncated": lambda: {"payload.bin": p.payload({"system": RAW})[:-1]},
    "nothing of an archive": lambda: {"a.zip": bytes(50_000)},
    "not what its name says": lambda: {"a.zip": "<html>404</html>" * 100},
    "system_2.img, a piece of system, is missing": lambda: without(
        p.rawprogram({"system": RAW + bytes(4096) + RAW}), "system_2.img"
    ),
    "system.new.dat is missing": lambda: without(
        p.transfer_list("system", RAW), "system.new.dat.br"
    ),
    "system.transfer.list is missing": lambda: {"system.new.dat": RAW},
    "incremental": lambda: {
        "system.transfer.list": "4\n2\n0\n0\nmove abc 2,0,1 1 2,1,2\n",
        "system.new.dat": "",
    },
    "encrypted OZIP": lambda: {"renamed.zip": b"OPPOENCRYPT!" + RAW},
    "encrypted OFP": lambda: {"a.zip": p.zip_of({"CPH.ofp": RAW})},
    "Samsung's encrypted": lambda: {"SM.zip.enc4": RAW},
    "system.img is encrypted": lambda: {"a.zip": with_password()},
    "7z archive": lambda: {"a.7z": b"7z\xbc\xaf\x27\x1c" + RAW},
    "2 candidates, eu/system.img and us/system.img": lambda: {
        "eu/system.img": RAW,
        "us/system.img": RAW[::-1],
    },
    "both piece 0": lambda: {f"super.0.{h}.img": p.sparse(RAW) for h in ("12ab34cd", "56ef78ab")},
    "layout with no data": lambda: {"super_empty.img": downloads.super_of({"a": b""})[4096:]},
    "no partition image was found": lambda: {"notes.txt": "hello"},
    "x.zip is nested deeper than the limit": lambda: {"a.zip": nested(9)},
    "a.img is nested deeper than the limit": lambda: {"a.img": regzipped(9)},
    "limit of 256 archives": lambda: {
        "a.zip": p.zip_of({f"{n}.zip": nested(1) for n in range(300)})
    },
    "limit of 20000 files": lambda: {
        "a.zip": p.zip_of(dict.fromkeys(map(str, range(20_001)), b""), stored=True)
    },
    "limit of 256 GiB": lambda: {"a.zip": claiming(1 << 40)},
    "limit of 50000 times": lambda: {"a.zip": claiming(1 << 32)},
    "XML entities": lambda: {"rawprogram0.xml": '<!DOCTYPE a [<!ENTITY b "c">]><data>&b;</data>'},
}


@pytest.mark.parametrize("cause", CASES)
def test_the_cause_is_given(tmp_path, cause):
    files = CASES[cause]()
    folder = p.lay_out(tmp_path, files)
    source = folder.joinpath(*files) if len(files) == 1 else folder
    with pytest.raises(VoldError, match=cause), Download(str(source)) as download:
        for partition in download.partitions.values():
            partition.data.settled()


@pytest.mark.parametrize("path", corpus("firmware/delta_payload.bin"))
def test_a_real_incremental_payload_is_called_so(path):
    with pytest.raises(VoldError, match="incremental OTA"):
        Download(str(path))


def test_a_damaged_archive_spoils_only_its_own_partitions(tmp_path):
    files = {"AP.tar.md5": p.tar_md5({"system.img": RAW})[:5000], "vendor.img": RAW}
    with Download(str(p.lay_out(tmp_path, files))) as download:
        assert list(download.partitions) == ["vendor"]
        assert "AP.tar.md5 is truncated" in download.problems[0]


def test_two_candidates_that_are_the_same_are_one(tmp_path):
    files = {name: p.tar_md5({"vbmeta.img": RAW}) for name in ("AP.tar.md5", "BL.tar.md5")}
    with Download(str(p.lay_out(tmp_path, files))) as download:
        assert download.partitions["vbmeta"].read(0, 1 << 20) == RAW


def test_names_never_escape(tmp_path):
    outside = p.lay_out(tmp_path, {"secret.img": RAW})
    hostile = {
        "../../a.img": RAW,
        f"{outside}/b.img": RAW,
        "..\\c.img": RAW,
        "payload.bin": p.payload({"../d": RAW, "..": RAW}),
        "e.tar": p.tar_of({"../../e.img": RAW}),
        "rawprogram0.xml": '<data><program label="../f" filename="../../a.img"/>'
        f'<program label="g" filename="{outside}/secret.img"/></data>',
    }
    source = p.lay_out(tmp_path / "in", {"a.zip": p.zip_of(hostile)})
    with zipfile.ZipFile(source / "a.zip", "a") as archive:
        link = zipfile.ZipInfo("link.img")
        link.external_attr = 0o120777 << 16
        archive.writestr(link, f"{outside}/secret.img")
    with Download(str(source)) as download:
        assert not any(each.error for each in extract(download, f"{tmp_path}/deep/out"))
    made = {str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*") if path.is_file()}
    names = ("b", "c", "e", "_._d", "_.", "_._f")
    assert made == {"secret.img", "in/a.zip", *(f"deep/out/{name}.img" for name in names)}


def test_extracting_never_replaces_the_download(tmp_path):
    packed = p.sparse(RAW)
    with Download(str(p.lay_out(tmp_path, {"system.img": packed}))) as download:
        (result,) = extract(download, str(tmp_path))
    assert "part of the download" in result.error
    assert (os.listdir(tmp_path), (tmp_path / "system.img").read_bytes()) == (
        ["system.img"],
        packed,
    )

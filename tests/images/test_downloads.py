"""Every kind of download gives the images that went into it."""

import base64
import hashlib
import os

import pytest

from tests.harness import downloads, packages
from vold_py.errors import MediaError
from vold_py.images.download import Download
from vold_py.images.extraction import extract


@pytest.mark.parametrize("kind", downloads.KINDS)
def test_it_is_listed_and_extracted(tmp_path, pair, kind):
    source = downloads.make(kind, tmp_path / "in", *pair)
    before = sorted(os.listdir(tmp_path / "in"))
    with Download(str(source)) as download:
        listed = [(p.name, p.size, p.identify()["TYPE"]) for p in download.partitions.values()]
        assert listed == [("system", len(pair[0]), "ext4"), ("vendor", len(pair[1]), "erofs")]
        assert [each.error for each in extract(download, f"{tmp_path}/out")] == ["", ""]
        assert download.problems == []
    assert tuple(path.read_bytes() for path in sorted((tmp_path / "out").iterdir())) == pair
    assert sorted(os.listdir(tmp_path / "in")) == before


@pytest.mark.parametrize(
    ("names", "suffix", "current", "found"),
    [
        ("s", "_a", "_a", "s"),
        ("s", "_b", "_b", "s"),
        ("s", "_b", "_a", None),
        ("s s_other", "_b", "_a", "s_other"),
        ("s s_b", "_a", "_a", "s"),
        ("s s_b", "_b", "_a", "s_b"),
        ("s s_a", "_b", "_b", None),
        ("S", "", "", "S"),
    ],
)
def test_the_slot_picks_the_partition(tmp_path, names, suffix, current, found):
    packages.lay_out(tmp_path, {f"{name}.img": name for name in names.split()})
    with Download(str(tmp_path)) as download:
        assert download.find("s", suffix, current) == download.partitions.get(found)


def test_a_map_decides_between_files_of_one_name(tmp_path):
    files = {"boot.img": "plain", "boot-verified.img": "signed", "dspso.bin": "dsp"}
    files["MT_scatter.txt"] = downloads.scatter({"boot": "boot-verified.img"})
    with Download(str(packages.lay_out(tmp_path, files))) as download:
        read = {name: each.read(0, 9) for name, each in download.partitions.items()}
    assert read == {"boot": b"signed", "dsp": b"dsp"}


def test_a_checksum_that_would_hold_up_a_mount_is_named_and_left_to_extract(tmp_path, monkeypatch):
    monkeypatch.setattr("vold_py.images.checked.QUICK_CHECK", 3)
    archive = packages.zip_of({"a.img": "right"}, stored=True).replace(b"right", b"wrong")
    with Download(str(packages.lay_out(tmp_path / "in", {"a.zip": archive}))) as download:
        assert download.partitions["a"].data.verify() == ["the CRC-32 of a.zip/a.img"]
        assert "CRC-32 is wrong" in next(extract(download, str(tmp_path))).error


def test_a_payloads_manifest_is_checked_against_its_properties(tmp_path):
    payload = packages.payload({"system": bytes(4096)})
    promised = base64.b64encode(hashlib.sha256(payload).digest()).decode()
    files = {"payload_properties.txt": f"METADATA_HASH={promised}\nMETADATA_SIZE={len(payload)}\n"}
    Download(str(packages.lay_out(tmp_path, files | {"payload.bin": payload}))).close()
    packages.lay_out(tmp_path, {"payload.bin": payload.replace(b"system", b"vendor")})
    with pytest.raises(MediaError, match="manifest has a wrong SHA-256"):
        Download(str(tmp_path))


def test_samsungs_five_archives_open_with_all_that_they_ship(tmp_path, pair):
    locked = bytearray(packages.zip_of({"SYSTEM/build.prop": b"secret"}))
    locked[6] |= 1
    locked[locked.rindex(b"PK\1\2") + 8] |= 1
    tars = {
        "AP_": {"system.img": pair[0], "userdata.img": b"AP", "cache.img": b"AP"},
        "BL_": {"NON-HLOS.bin": b"BL"},
        "CP_": {"modem.bin": b"CP"},
        "CSC_": {"cache.img": b"CSC", "meta-data/fota.zip": bytes(locked)},
        "HOME_CSC_": {"cache.img": b"HOME"},
        "USERDATA_": {"userdata.img": b"USERDATA"},
    }
    packages.lay_out(tmp_path, {f"{n}G9.tar.md5": packages.tar_md5(f) for n, f in tars.items()})
    with Download(str(tmp_path)) as download:
        assert download.problems == []
        assert {name: each.read(0, 1 << 30) for name, each in download.partitions.items()} == {
            "system": pair[0],
            "apnhlos": b"BL",
            "modem": b"CP",
            "cache": b"CSC",
            "userdata": b"USERDATA",
        }

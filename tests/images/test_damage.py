"""Each container, cut short or damaged, gives a clear error or the right bytes, and no others."""

import random
import tempfile
import zipfile
from pathlib import Path

import pytest

from tests.harness import downloads
from tests.harness import packages as p
from vold_py.errors import VoldError
from vold_py.images.download import Download
from vold_py.images.extraction import extract

_random = random.Random(0)
RAW = b"".join(
    [
        _random.randbytes(4096),
        bytes(8192),
        b"words " * 2048,
        b"fill" * 1024,
        _random.randbytes(4096),
    ]
)
LONG = RAW * 5


@pytest.fixture(params=[24, pytest.param(600, marks=pytest.mark.long)])
def trials(request):
    return request.param


def one(name, pack):
    return lambda: {name: pack()}


def zipped(method):
    return one("a.zip", lambda: p.zip_of({"system.img": RAW}, method=method, zip64=True))


def pieces():
    return downloads.flashfile(
        {f"system.img_sparsechunk.{n}": each for n, each in enumerate(p.sparse_pieces(RAW, 9000))},
        {"system": "system"},
    )


SUMMED = {
    "zip stored": zipped(zipfile.ZIP_STORED),
    "zip deflate": zipped(zipfile.ZIP_DEFLATED),
    "zip bzip2": zipped(zipfile.ZIP_BZIP2),
    "zip lzma": zipped(zipfile.ZIP_LZMA),
    "zip in zip": one(
        "a.zip", lambda: p.zip_of({"b.zip": p.zip_of({"system.img": RAW})}, stored=True)
    ),
    "tar.md5": one("AP.tar.md5", lambda: p.tar_md5({"system.img": p.sparse(RAW)})),
    "tgz": one("a.tgz", lambda: p.piped(p.tar_of({"system.img": RAW}), "gzip")),
    "gzip": one("system.img.gz", lambda: p.piped(RAW, "gzip")),
    "xz": one("system.img.xz", lambda: p.piped(RAW, "xz")),
    "bzip2": one("system.img.bz2", lambda: p.piped(RAW, "bzip2")),
    "zstd": one("system.img.zst", lambda: p.piped(RAW, "zstd")),
    "lz4": one("system.img.lz4", lambda: p.piped(LONG, "lz4", "-B4", "--content-size")),
    "lz4 unsized": one("system.img.lz4", lambda: p.piped(LONG, "lz4", "-B4", "-BX")),
    "lz4 linked": one("system.img.lz4", lambda: p.piped(LONG, "lz4", "-B4", "-BD")),
    "payload": one(
        "payload.bin",
        lambda: p.payload({"system": RAW}, step=4096, kinds=(p.RAW, p.XZ, p.BZIP2, p.ZSTD)),
    ),
    "block OTA": one("a.zip", lambda: p.zip_of(p.transfer_list("system", RAW), stored=True)),
    "flashfile": pieces,
}
"""Their checksums cover every byte of the image."""

UNSUMMED = {
    "tar": (one("a.tar", lambda: p.tar_of({"system.img": RAW})), 512),
    "sparse": (one("system.img", lambda: p.sparse(RAW)), 40),
    "super": (one("super.img", lambda: downloads.super_of({"system": RAW})), 16384),
    "gpt": (one("mmcblk0.img", lambda: p.gpt_disk({"system": RAW})), 1200),
    "SSSS": (one("system-sign.img", lambda: downloads.ssss(RAW)), 0),
    "transfer list": (lambda: p.transfer_list("system", RAW), 0),
    "rawprogram": (lambda: p.rawprogram({"system": RAW}), 0),
}
"""Each with the length of the start that can be checked, or that nothing depends on."""


def outcomes(source, folder):
    """What a mount would read of `system`, and what `extract` writes. None for a clear error."""

    def mounted(download):
        data = download.partitions["system"].data.settled()
        return data.read(0, data.size)

    def extracted(download):
        (result,) = extract(download, str(folder), ["system"])
        assert [path.name for path in folder.iterdir()] == ([] if result.error else ["system.img"])
        return None if result.error else Path(result.path).read_bytes()

    for read in (mounted, extracted):
        try:
            with Download(str(source), str(folder.parent)) as download:
                yield read(download) if "system" in download.partitions else None
        except VoldError:
            yield None


def assert_refused_or_right(tmp_path, files, harm, trials, *, may_be_other=False):
    right = LONG if any(".lz4" in name for name in files) else RAW
    files = {k: v.encode() if isinstance(v, str) else v for k, v in files.items()}
    chance, refusals = random.Random(1), 0
    for trial in range(trials):
        name = chance.choice([name for name in files if name != "flashfile.xml"])
        harmed = files | ({name: harm(files[name], chance)} if trial else {})
        with tempfile.TemporaryDirectory(dir=tmp_path) as folder:
            source = p.lay_out(f"{folder}/in", harmed)
            found = list(outcomes(source, Path(folder, "out")))
        assert trial or found == [right, right]
        assert may_be_other or set(found) <= {right, None}, f"trial {trial}, in {name}"
        refusals += None in found
    return refusals


def cut(data, chance):
    near_an_end = chance.choice([chance.randrange(600), len(data) - 1 - chance.randrange(600)])
    return data[: chance.choice([near_an_end % len(data), chance.randrange(len(data))])]


def changed(data, chance, reach=None):
    copy, reach = bytearray(data), reach or len(data)
    for _ in range(chance.choice([1, 1, 3])):
        at = chance.choice([chance.randrange(reach), chance.randrange(500), -chance.randrange(200)])
        copy[at % reach] = chance.choice([0, 0xFF, copy[at % reach] ^ 1 << chance.randrange(8)])
    return bytes(copy)


@pytest.mark.parametrize("kind", [*SUMMED, *UNSUMMED])
def test_cut_short(tmp_path, kind, trials):
    files = SUMMED[kind]() if kind in SUMMED else UNSUMMED[kind][0]()
    assert assert_refused_or_right(tmp_path, files, cut, trials) > trials // 8


@pytest.mark.parametrize("kind", SUMMED)
def test_damaged_anywhere(tmp_path, kind, trials):
    assert assert_refused_or_right(tmp_path, SUMMED[kind](), changed, trials) > trials // 8


@pytest.mark.parametrize("kind", [kind for kind, (_, reach) in UNSUMMED.items() if reach])
def test_damaged_in_its_structure(tmp_path, kind, trials):
    make, reach = UNSUMMED[kind]
    assert_refused_or_right(
        tmp_path, make(), lambda data, chance: changed(data, chance, reach), trials
    )


@pytest.mark.parametrize("kind", UNSUMMED)
def test_damage_that_nothing_can_show_is_no_crash(tmp_path, kind, trials):
    assert_refused_or_right(tmp_path, UNSUMMED[kind][0](), changed, trials, may_be_other=True)

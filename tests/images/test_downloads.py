"""Every kind of download gives the images that went into it."""

import os

import pytest

from tests.harness import downloads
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

"""Dumps of whole disks."""

import json

import pytest

from tests.harness import images, packages
from tests.harness.machine import run
from vold_py.errors import MediaError
from vold_py.images.containers import disk
from vold_py.images.data import File, Memory
from vold_py.images.download import Download


@pytest.mark.parametrize(
    ("sector", "file", "node"), [(512, "mmcblk0.img", "mmcblk0p2"), (4096, "lun0.bin", "sda2")]
)
def test_a_partition_of_a_dump_is_found_by_any_of_its_names(box, var, pair, sector, file, node):
    dump = packages.gpt_disk({"vendor": pair[1], "system": pair[0]}, sector=sector)
    packages.lay_out(box.images, {file: dump})
    sources = ["/dev/block/by-name/system", f"/dev/block/{node}", "PARTLABEL=system", "LABEL=sys"]
    box.table("".join(f"{source} /{n} ext4 ro wait\n" for n, source in enumerate(sources)))
    box.mount_all().expect(0)
    assert [(box.root / f"{n}/name").read_text() for n in range(4)] == ["system"] * 4
    box.umount_all().expect(0)
    box.table(f"{sources[0]} /data ext4 rw wait\n")
    box.mount_all().expect(0)
    (box.root / "data/new").write_text("written in place")
    box.umount_all().expect(0)
    assert b"written in place" in (box.images / file).read_bytes()
    box.assert_nothing_left()


@pytest.mark.parametrize("scheme", ["gpt", "dos"])
def test_the_table_is_read_as_sfdisk_reads_it(tmp_path, scheme):
    path = images.disk(tmp_path / "d", dict.fromkeys((1, 2, 5, 6), ("L", 1)), scheme=scheme)
    theirs = json.loads(run("sfdisk", "-J", path).stdout)["partitiontable"]["partitions"]
    theirs = [row for row in theirs if row["type"] != "5"]
    ours = disk.rows(File(str(path)), "d")
    assert [(f"{path}{r.number}", r.start // 512, r.size // 512) for r in ours] == [
        (row["node"], row["start"], row["size"]) for row in theirs
    ]
    assert scheme == "dos" or [r.uuid.upper() for r in ours] == [row["uuid"] for row in theirs]


@pytest.mark.parametrize("sector", [512, 4096])
def test_a_damaged_gpt_is_read_from_its_backup(pair, sector):
    dump = bytearray(packages.gpt_disk({"system": pair[0]}, sector=sector))
    rows = disk.rows(Memory(bytes(dump)), "d")
    dump[2 * sector + 33] ^= 1
    assert disk.rows(Memory(bytes(dump)), "d") == rows
    with pytest.raises(MediaError, match="both copies"):
        disk.rows(Memory(bytes(dump[:-sector])), "d")


def test_a_dump_that_stops_early_gives_the_partitions_that_it_has(tmp_path, pair):
    dump = packages.gpt_disk({"vendor": pair[1], "userdata": pair[0]})
    packages.lay_out(tmp_path, {"emmc.bin": dump[: 3 << 20], "gpt_main0.bin": dump[: 34 * 512]})
    with Download(str(tmp_path)) as download:
        assert download.partitions["vendor"].read(0, 1 << 20) == pair[1]
        with pytest.raises(MediaError, match=r"emmc\.bin is truncated: userdata ends"):
            download.partitions["userdata"].read(0, 1)

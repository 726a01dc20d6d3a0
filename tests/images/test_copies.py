"""A rebuilt image is never shown as the old one, and what was written to a copy always opens."""

import os
import shutil
import time

import pytest

from tests.harness import downloads, images, packages
from tests.harness.machine import PROJECT, digest, patch, run
from vold_py.images import copies

STAMP = 1230768000
"""The time that Android's builds give every file."""
REPRODUCIBLE = ["-U", "clear", "-E", "hash_seed=11111111-1111-1111-1111-111111111111"]


def raw_build(folder, number, fs_type="ext4", *, reproducible=False):
    tree = packages.lay_out(folder / "tree", {"build": f"{number}", "same": "x" * 9000})
    raw = images.blank(folder / "raw", 64 if fs_type == "f2fs" else 4)
    if fs_type != "ext4":
        return images.make(raw, fs_type, files={"build": f"{number}"}).read_bytes()
    env = os.environ | ({"E2FSPROGS_FAKE_TIME": str(STAMP)} if reproducible else {})
    run("mke2fs", "-qF", "-text4", "-b4096", *REPRODUCIBLE, "-d", tree, raw, env=env)
    if reproducible:
        times = [f"sif {n} {t}time @{STAMP}" for n in ("/", "build", "same") for t in "acm"]
        run("debugfs", "-w", "-f", "-", raw, input="\n".join(times), env=env)
    else:
        run("tune2fs", "-U", "random", raw)
    return raw.read_bytes()


def deliver(folder, raw):
    """As unzip would: in place, with the fixed time."""
    path = folder / "data.img"
    path.write_bytes(packages.sparse(raw))
    os.utime(path, (STAMP, STAMP))
    return path


def version_1_copy(path):
    copy = path.parent / ".vold-py" / f"{path.name}.{path.stat().st_size}-{STAMP}000.raw"
    copy.parent.mkdir(exist_ok=True)
    run("simg2img", path, copy)
    time.sleep(0.02)  # Past a tick of the clock that stamps files.
    return copy


def write_in(box, image):
    (box.path / "m").mkdir(exist_ok=True)
    run("mount", "-o", "loop", image, box.path / "m")
    (box.path / "m/mine").write_text("mine")
    (box.path / "m/same").write_text("y" * 9000)
    run("umount", box.path / "m")


def moved(folder):
    run("cp", "-a", folder, f"{folder}.new")
    shutil.rmtree(folder)
    os.rename(f"{folder}.new", folder)


def shown(box, write=""):
    box.table("/dev/data /data ext4 rw wait\n")
    box.mount_all().expect(0)
    if write:
        (box.root / "data/mine").write_text(write)
    files = [box.root / "data" / name for name in ("build", "mine")]
    seen = [file.read_text() for file in files if file.exists()]
    box.umount_all().expect(0)
    return seen


def test_a_rebuild_of_the_same_size_and_time_is_shown_and_each_keeps_its_writes(box):
    builds = [raw_build(box.path, number, reproducible=True) for number in (1, 2)]
    size = deliver(box.images, builds[0]).stat().st_size
    assert shown(box, write="to the first") == ["1", "to the first"]
    assert deliver(box.images, builds[1]).stat().st_size == size
    assert shown(box) == ["2"]
    deliver(box.images, builds[0])
    assert shown(box) == ["1", "to the first"]


def test_an_unchanged_image_is_not_read_again(box, monkeypatch):
    path = str(deliver(box.images, raw_build(box.path, 1)))
    copy = copies.of_sparse(path).copy(lambda *_: None, [])
    monkeypatch.setattr("hashlib.sha256", None)
    assert copies.of_sparse(path).existing([], remember=False) == copy


@pytest.mark.parametrize("reproducible", [False, True])
@pytest.mark.parametrize("written", [False, True])
@pytest.mark.parametrize(
    "since", ["nothing", "moved", "unzipped again", "rebuilt", "rebuilt, moved"]
)
def test_a_version_1_copy_is_used_for_its_own_build_only(box, reproducible, written, since):
    first = raw_build(box.path, 1, reproducible=reproducible)
    old = version_1_copy(deliver(box.images, first))
    if written:
        write_in(box, old)
    if "rebuilt" in since:
        deliver(box.images, raw_build(box.path, 2, reproducible=reproducible))
    elif "unzipped" in since:
        deliver(box.images, first)
    if "moved" in since:
        moved(box.images)
    before, warnings = digest(old), []
    original = copies.of_sparse(f"{box.images}/data.img")
    copy = original.copy(lambda *_: None, warnings)
    assert digest(old) == before
    if "rebuilt" in since:
        assert (images.read_ext(copy, "build"), str(old) in warnings[0]) == ("2", True)
    else:
        assert (copy, warnings) == (str(old), [])


@pytest.mark.parametrize("fs_type", ["erofs", "super"])
@pytest.mark.parametrize("rebuilt", [False, True])
def test_a_version_1_copy_of_other_kinds(box, fs_type, rebuilt):
    def build(number):
        raw = raw_build(box.path, number, "erofs")
        return downloads.super_of({"a": raw}) if fs_type == "super" else raw

    first = build(1)
    old = version_1_copy(deliver(box.images, first))
    path = deliver(box.images, build(2) if rebuilt else first)
    assert old.name.startswith(f"data.img.{path.stat().st_size}-")
    assert (copies.of_sparse(str(path)).copy(lambda *_: None, []) != str(old)) == rebuilt


@pytest.mark.parametrize("change", ["encrypted", "formatted"])
def test_a_version_1_copy_that_no_longer_resembles_its_image_still_opens(box, change):
    raw = raw_build(box.path, 1) if change == "encrypted" else bytes(4 << 20)
    old = version_1_copy(deliver(box.images, raw))
    if change == "encrypted":
        patch(old, 0, os.urandom(4 << 20))
    else:
        run("mke2fs", "-qF", old)
    moved(box.images)
    warnings = []
    assert copies.of_sparse(f"{box.images}/data.img").copy(lambda *_: None, warnings) == str(old)
    assert ("nothing proves it" in "".join(warnings)) == (change == "encrypted")


@pytest.mark.parametrize("written", [False, True])
def test_a_version_1_copy_of_a_first_piece_is_used_only_for_its_writes(box, pair, written):
    pieces = packages.sparse_pieces(pair[0], downloads.PIECE)
    path = packages.lay_out(box.images, {"data.img": b"".join(pieces)}) / "data.img"
    os.utime(path, (STAMP, STAMP))
    old = version_1_copy(path)
    if written:
        write_in(box, old)
    warnings = []
    copy = copies.of_sparse(str(path)).copy(lambda *_: None, warnings)
    if written:
        assert (copy, "only the first piece" in warnings[0]) == (str(old), True)
    else:
        assert digest(copy) == digest(packages.lay_out(box.path, {"raw": pair[0]}) / "raw")


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_copy_opens_with_its_data_and_is_left_alone_by_a_rebuild(box, version):
    run("tar", "-xf", PROJECT / f"tests/fixtures/unpacked-v{version}.tar.xz", "-C", box.images)
    (old,) = box.images.glob(".vold-py/*.raw")
    assert shown(box) == shown(box) == ["1", f"kept since version {version}"]
    before = digest(old)
    assert old.name.startswith(
        f"data.img.{deliver(box.images, raw_build(box.path, 2)).stat().st_size}"
    )
    assert (shown(box), digest(old)) == (["2"], before)


def test_what_is_written_to_an_image_in_an_archive_is_kept_elsewhere(box, var):
    def zipped(number):
        files = {"data.img": raw_build(box.path, number)}
        packages.lay_out(box.images, {"rom.zip": packages.zip_of(files, stored=True)})
        os.utime(box.images / "rom.zip", (STAMP, STAMP))
        return digest(box.images / "rom.zip")

    before = zipped(1)
    assert shown(box, write="kept") == shown(box) == ["1", "kept"]
    assert (os.listdir(box.images), digest(box.images / "rom.zip")) == (["rom.zip"], before)
    zipped(2)
    assert shown(box) == ["2"]
    assert len(list(var.glob("unpacked/**/rom.zip.data.*.raw"))) == 2

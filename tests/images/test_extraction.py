"""What `extract` leaves in its folder is whole, whatever happens to it."""

import os
import signal
import sys

import pytest

from tests.harness import downloads
from tests.harness import packages as p
from tests.harness.machine import run
from vold_py.errors import UsageError
from vold_py.images.download import Download
from vold_py.images.extraction import extract
from vold_py.kernel import syscalls

SCRIPT = """
import os, signal, sys
from vold_py.images.download import Download
from vold_py.images.extraction import extract

def progress(activity, fraction):
    if activity.startswith(sys.argv[3]):
        os.kill(os.getpid(), signal.SIGKILL)

with Download(sys.argv[1], progress=progress) as download:
    print(*(each.error or each.name for each in extract(download, sys.argv[2], (), progress)))
"""


@pytest.mark.parametrize("during", ["unpacking", "extracting"])
def test_a_kill_leaves_neither_a_spool_nor_part_of_an_image(tmp_path, pair, during):
    source = p.lay_out(tmp_path / "in", {"a.tgz": p.piped(p.tar_of({"a.img": pair[0]}), "gzip")})
    (out := tmp_path / "out").mkdir()
    env = os.environ | {"TMPDIR": str(out)}
    done = run(sys.executable, "-c", SCRIPT, source, out, during, env=env, check=False)
    assert (done.returncode, os.listdir(out)) == (-signal.SIGKILL, [])


def test_it_needs_no_privileges(box, pair):
    source = downloads.make("samsung", box.images, *pair)
    box.root.chmod(0o777)
    done = run(*box.as_nobody(), sys.executable, "-c", SCRIPT, source, box.root, "never")
    assert (done.stdout, (box.root / "system.img").read_bytes()) == ("system vendor\n", pair[0])


@pytest.mark.parametrize(("kind", "cause"), [("ota", "needs 1 MiB"), ("dump", "No space left")])
def test_a_full_disk_keeps_the_file_that_was_there(box, pair, kind, cause):
    syscalls.mount("small", str(box.root), "tmpfs", data="size=300k")
    (box.root / "system.img").write_text("older")
    with Download(str(downloads.make(kind, box.images, *pair))) as download:
        system, vendor = extract(download, str(box.root))
    assert cause in system.error and (box.root / "system.img").read_text() == "older"
    assert set(os.listdir(box.root)) == {"system.img", *([] if vendor.error else ["vendor.img"])}


def test_a_name_without_a_suffix_means_the_slot_that_has_data(tmp_path, pair):
    whole = downloads.super_of({"odm_a": b"", "odm_b": pair[1]})
    with Download(str(p.lay_out(tmp_path / "in", {"super.img": whole}))) as download:
        assert [each.size for each in extract(download, str(tmp_path), ["odm"])] == [len(pair[1])]
        with pytest.raises(UsageError, match="no partition odm_a; it has odm_b"):
            extract(download, str(tmp_path), ["odm_a"])
    assert (tmp_path / "odm.img").read_bytes() == pair[1]

"""The public Python names, and the example in docs/python.md."""

import os
import re
import sys

import pytest

import vold_py
from tests.harness import packages
from tests.harness.machine import PROJECT, run
from tests.harness.phones import SYSTEM, VENDOR, boot_with, image, image_of, named, root_tree

PAGE = (PROJECT / "docs/python.md").read_text()
DATA = "/dev/block/by-name/userdata /data f2fs noatime wait,fileencryption=aes-256-xts\n"


def test_the_pytest_example_passes(box):
    partitions = {
        "boot": boot_with(SYSTEM + VENDOR),
        "system": image_of(root_tree(box.path / "tree"), kib=2048),
        "vendor": image({"etc/fstab.qcom": DATA}),
    }
    ota = box.path / "ota.zip"
    ota.write_bytes(packages.zip_of({"payload.bin": packages.payload(partitions)}, stored=True))
    example = box.write("example/test_build.py", re.search("(?s)```python\n(.*?)```", PAGE)[1])
    env = os.environ | {"FIRMWARE": str(ota), "TMPDIR": str(box.root)}
    argv = [sys.executable, "-m", "pytest", "-p", "no:hypothesispytest", example]
    assert "3 passed" in run(*argv, env=env, cwd=example.parent).stdout
    box.assert_nothing_left()
    assert os.listdir(box.root) == []


def test_the_tree_is_closed_when_the_block_raises_and_errors_are_listed(phone, box):
    phone.put(system=named("system"), vendor=b"junk" * 999, other=named("other"))
    with pytest.raises(KeyError), vold_py.open_firmware(box.images, box.root) as firmware:
        assert [entry.outcome for entry in firmware.entries] == ["mounted", "failed"]
        assert firmware.errors[0].startswith("/vendor: ") and firmware.unused == ("other",)
        assert firmware.path("../../system/name") == firmware.root / "system/name"
        raise KeyError
    box.assert_nothing_left()
    phone.put(system=b"junk" * 999)
    with (
        pytest.raises(vold_py.VoldError, match="no filesystem"),
        vold_py.open_firmware(box.images, box.root),
    ):
        pass
    box.assert_nothing_left()


def test_read_fstab_gives_entries_and_errors(tmp_path):
    (tmp_path / "fstab").write_text(f"{DATA}too short\n")
    table = vold_py.read_fstab(tmp_path / "fstab")
    assert [entry.fs_mgr_flags for entry in table.entries] == [
        {"wait": True, "fileencryption": "aes-256-xts"}
    ]
    assert [error.line for error in table.errors] == [2]
    with pytest.raises(FileNotFoundError):
        vold_py.read_fstab(tmp_path / "missing")


def test_a_table_that_a_caller_changed_is_not_given_to_the_next(tmp_path):
    (tmp_path / "fstab").write_text(DATA)
    vold_py.read_fstab(tmp_path / "fstab").entries[0].fs_mgr_flags.clear()
    assert vold_py.read_fstab(tmp_path / "fstab").entries[0].has("wait")


def test_each_public_name_is_documented_and_none_is_loaded_unasked():
    for name in vold_py.__all__:
        assert getattr(vold_py, name).__name__ == name and f"`{name}`" in PAGE
    loaded = "import sys; old = set(sys.modules); import vold_py; print(*set(sys.modules) - old)"
    assert run(sys.executable, "-c", loaded).stdout == "vold_py\n"

"""The demo's download is a real one. tests/cli has the test of the demo as a whole."""

from tests.harness.machine import VOLD_PY, run
from vold_py.cli import firmware_demo


def test_an_independent_reader_extracts_the_demos_ota_as_we_do(tmp_path):
    firmware_demo.make_ota(str(ota := tmp_path / "ota.zip"))
    run(VOLD_PY.with_name("payload-dumper"), "-o", tmp_path / "theirs", ota)
    run(VOLD_PY, "extract", ota, tmp_path / "ours")
    for name in ("boot.img", "system.img", "vendor.img"):
        assert (tmp_path / "ours" / name).read_bytes() == (tmp_path / "theirs" / name).read_bytes()

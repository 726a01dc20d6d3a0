"""The rows that `status` shows for boot lines, as their table is edited."""

import asyncio
import signal

import pytest

from tests.harness.machine import wait_until
from vold_py.boot.properties import Properties
from vold_py.boot.settings import BootSettings
from vold_py.errors import UsageError
from vold_py.kernel.paths import Root
from vold_py.startup.boot_step import BootStep

A, B = "tmpfs /a tmpfs rw defaults\n", "tmpfs /b tmpfs rw defaults\n"
MISSING = "/dev/missing /m ext4 rw defaults\n"


def rows(daemon):
    entries = daemon.status()["entries"]
    return sorted((each["line"], each["mount_point"], each["outcome"]) for each in entries)


def test_a_row_follows_its_line_through_an_edit_and_goes_with_it(box, start):
    daemon = start(A + B + MISSING, "--images", box.images)
    assert rows(daemon) == [(1, "/a", "mounted"), (2, "/b", "mounted"), (3, "/m", "failed")]
    box.table(B + A)
    daemon.process.send_signal(signal.SIGHUP)
    wait_until(lambda: daemon.logged("reloaded"))
    assert rows(daemon) == [(1, "/b", "mounted"), (2, "/a", "mounted")]
    box.table(f"# moved\n\n{A}")
    daemon.ok("storage", "mountall")
    assert rows(daemon) == [(3, "/a", "mounted")]
    assert [each["mount_point"] for each in daemon.status()["mounts"]] == ["/a"]


def test_the_row_of_a_line_that_did_not_parse_goes_once_it_is_mended(box, start):
    daemon = start(A + "nonsense\n")
    assert rows(daemon) == [(1, "/a", "mounted"), (2, "", "failed")]
    box.table(A)
    daemon.ok("storage", "mountall")
    assert rows(daemon) == [(1, "/a", "mounted")]


def test_failures_name_the_lines_that_count_and_a_refused_reload(box):
    settings = BootSettings(Root(str(box.root)), str(box.images), wait_timeout=0)
    table = box.table(A + MISSING + "/dev/spare /s ext4 rw nofail\n")
    step = BootStep(settings, Properties(), str(table), None)
    asyncio.run(step.start({}))
    assert [each.split(": ")[:2] for each in step.failures()] == [[f"{table}:2", "/m"]]
    box.table("nonsense\n")
    with pytest.raises(UsageError):
        step.boot_mounts.reread()
    assert step.boot_mounts.reload_error.startswith(f"{table}:1")
    box.table(A)
    step.boot_mounts.reread()
    assert (step.failures(), step.boot_mounts.reload_error) == ([], "")

    step = BootStep(
        settings, Properties(), None, str(box.write("bad.rc", "on fs\n    mount ext4\n"))
    )
    asyncio.run(step.start({}))
    assert "bad.rc:2" in step.failures()[0]

import errno
import os
import threading

import pytest

from tests.harness.machine import wait_until
from vold_py.errors import UnsupportedError, VoldError
from vold_py.kernel import programs, syscalls
from vold_py.kernel.mountinfo import is_within, mount_at, parse_mountinfo
from vold_py.kernel.paths import Root


def test_mountinfo_is_unescaped_and_may_hold_any_bytes():
    line = b"9 1 7:0 / /a\\040b\\012\xff rw shared:3 - ext4  ro\n"
    (mount,) = parse_mountinfo(line)
    assert (os.fsencode(mount.mount_point), mount.source) == (b"/a b\n\xff", "")
    assert (mount.shared, mount.read_only, mount.dev) == (True, True, os.makedev(7, 0))


def test_a_mount_that_a_later_one_hides_is_not_found():
    rows = [(1, 0, "/"), (2, 1, "/a/b"), (3, 1, "/a"), (4, 3, "/a")]
    mounts = parse_mountinfo(
        "".join(f"{i} {p} 0:1 / {at} rw - t s rw\n" for i, p, at in rows).encode()
    )
    assert (mount_at("/a", mounts).id, mount_at("/a/b", mounts)) == (4, None)


def test_paths_are_compared_by_whole_components():
    assert [is_within(p, "/mnt/sd") for p in ("/mnt/sd", "/mnt/sd/x", "/mnt/sd2")] == [
        True,
        True,
        False,
    ]


@pytest.mark.parametrize("path", ["/etc", "../../etc", "/absolute", "/relative", "/a/../../etc"])
def test_nothing_leads_out_of_a_root(tmp_path, path):
    (tmp_path / "absolute").symlink_to("/etc")
    (tmp_path / "relative").symlink_to("../../../../etc")
    assert Root(str(tmp_path)).resolve(path) == f"{tmp_path}/etc"


def test_a_symlink_loop_is_an_error(tmp_path):
    (tmp_path / "a").symlink_to("/a")
    with pytest.raises(OSError, match="levels of symbolic links"):
        Root(str(tmp_path)).resolve("/a/b")


def test_a_failed_system_call_names_its_paths(box):
    with pytest.raises(OSError, match=f"mount x on {box.root}/none: No such file"):
        syscalls.mount("x", f"{box.root}/none", "tmpfs")


def test_a_failing_program_is_quoted():
    with pytest.raises(programs.ProgramError, match="sh exited with status 3: said this"):
        programs.run(["sh", "-c", "cat >&2; exit 3"], stdin=b"said this", timeout=60)


def test_a_missing_program_names_its_package(box):
    box.hide("fsck.exfat")
    with pytest.raises(UnsupportedError, match="install the package exfatprogs"):
        programs.run(["fsck.exfat"], timeout=60)


def test_a_program_that_leaves_a_daemon_behind_is_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "gate")
    assert programs.run(["sh", "-c", f"cat {tmp_path}/gate & echo hi"], timeout=60).output == "hi\n"
    (tmp_path / "gate").write_text("")


def test_cancelling_ends_a_program_and_its_children(tmp_path):
    cancel, marker = programs.Cancellation(), tmp_path / "pid"

    def cancel_once_started():
        wait_until(lambda: marker.exists() and marker.read_text())
        cancel.cancel()

    threading.Thread(target=cancel_once_started).start()
    with pytest.raises(VoldError) as caught:
        programs.run(
            ["sh", "-c", f"sleep 600 & echo $! >{marker}; wait"], timeout=60, cancel=cancel
        )
    assert caught.value.errno == errno.ECANCELED
    wait_until(lambda: not os.path.exists(f"/proc/{int(marker.read_text())}/cwd"))

"""The loop itself: what is skipped, the order, alternatives, the child, and running it again."""

import json
import os
import signal
import subprocess

import psutil
import pytest

from tests.harness import images
from tests.harness.machine import PATIENCE, VOLD_PY, digest, run, vold_py, wait_until
from vold_py.kernel import syscalls
from vold_py.kernel.flags import MS_BIND, MS_RDONLY, MS_REMOUNT


def ext4(box, *names, **more):
    return [images.make(box.images / f"{n}.img", "ext4", files={"name": n}, **more) for n in names]


def in_background(box, *options):
    argv = [VOLD_PY, "mount-all", box.path / "fstab", "--root", box.root, "--images", box.images]
    return box.spawn(*argv, "--json", *options, stdout=subprocess.PIPE, env=box.env)


def test_a_table_mounts_with_its_flags_and_is_undone(box):
    ext4(box, "system", "cache")
    box.shim("mount", "exit 1")
    box.table("""\
        /dev/block/by-name/system /system ext4 ro wait
        /dev/block/by-name/cache  /cache  ext4 noatime,nosuid,nodev,commit=1 wait,check,
        """)
    done = box.mount_all().expect(0)
    assert (done.properties["ro.crypto.state"], done.json["triggers"]) == (
        "unencrypted",
        ["nonencrypted"],
    )
    assert (box.root / "system/name").read_text() == "system"
    assert box.mount("/system").read_only
    assert set(box.mount("/cache").options) == {"rw", "noatime", "nosuid", "nodev"}
    assert "commit=1" in box.mount("/cache").super_options
    box.umount_all().expect(0)
    assert (box.mounts(), box.loops()) == ([], [])


def test_lines_for_others_are_skipped(box):
    box.table("""\
        /devices/x auto vfat defaults voldmanaged=sd:auto
        /dev/a /a ext4 defaults recoveryonly
        /dev/b none swap defaults defaults
        /dev/c /boot emmc defaults defaults
        c /misc mtd defaults defaults
        """)
    assert [entry["outcome"] for entry in box.mount_all().expect(0).entries] == ["skipped"] * 5


def test_a_missing_device_fails_but_the_rest_mounts(box):
    ext4(box, "b")
    box.table("/dev/a /a ext4 ro wait\n/dev/b /b ext4 ro wait\n")
    done = box.mount_all().expect(255)
    assert (done.json["result"], done["/b"]["outcome"]) == ("FAIL", "mounted")
    assert "timed out" in done["/a"]["detail"]
    assert "a.img" in done["/a"]["detail"]
    assert "ro.crypto.state" not in done.properties


def test_nofail_is_reported_but_not_counted(box):
    box.table("/dev/a /a ext4 ro nofail\n")
    assert box.mount_all().expect(0)["/a"]["outcome"] == "failed"


def test_a_bad_line_fails_the_run_but_the_rest_mounts(box):
    ext4(box, "b")
    box.table("nonsense\n/dev/b /b ext4 ro wait\n")
    assert [entry["outcome"] for entry in box.mount_all().expect(255).entries] == [
        "failed",
        "mounted",
    ]


def test_a_waiting_line_holds_up_no_other_and_mounts_when_its_device_comes(box):
    ext4(box, "here")
    late = images.make(box.path / "late.img", "ext4")
    box.table("/dev/late /late ext4 ro wait\n/dev/here /here ext4 ro wait\n")
    process = in_background(box, f"--wait-timeout={PATIENCE}")
    wait_until(lambda: box.mount("/here"))
    late.rename(box.images / "late.img")
    entries = json.loads(process.communicate(timeout=PATIENCE)[0])["entries"]
    assert [(e["mount_point"], e["outcome"]) for e in entries] == [
        ("/late", "mounted"),
        ("/here", "mounted"),
    ]


def test_checks_run_side_by_side(box):
    ext4(box, "a", "b")
    os.mkfifo(box.path / "meet")
    box.shim(
        "e2fsck",
        f'cd {box.path}; if mkdir first; then cat meet; else echo >meet; fi; exec $real "$@"',
    )
    box.table("/dev/a /a ext4 rw check\n/dev/b /b ext4 rw check\n")
    box.mount_all().expect(0)


def test_a_parent_mounts_before_its_child_whatever_the_file_order(box):
    ext4(box, "dsp", "vendor")
    box.table("/dev/dsp /vendor/dsp ext4 ro wait\n/dev/vendor /vendor ext4 rw check\n")
    assert [entry["line"] for entry in box.mount_all().expect(0).entries] == [1, 2]
    assert box.mount("/vendor/dsp").parent_id == box.mount("/vendor").id
    box.umount_all().expect(0)
    box.assert_nothing_left()


def test_a_child_is_not_mounted_where_its_parent_failed(box):
    ext4(box, "dsp")
    box.table("/dev/vendor /vendor ext4 ro wait\n/dev/dsp /vendor/dsp ext4 ro wait\n")
    assert "/vendor, which did not mount" in box.mount_all().expect(255)["/vendor/dsp"]["detail"]
    box.assert_nothing_left()


def test_the_first_alternative_that_fits_wins_even_if_they_are_split(box):
    images.make(box.images / "system.img", "erofs", files={"a": "b"})
    ext4(box, "other")
    box.table("""\
        /dev/system /system ext4     ro wait
        /dev/other  /other  ext4     ro wait
        /dev/system /system erofs    ro wait
        /dev/system /system squashfs ro wait
        """)
    outcomes = [entry["outcome"] for entry in box.mount_all().expect(0).entries]
    assert outcomes == ["skipped", "mounted", "mounted", "skipped"]
    assert sorted(mount.fs_type for mount in box.mounts()) == ["erofs", "ext4"]


def test_early_and_late_split_the_table(box):
    ext4(box, "a", "b")
    box.table("/dev/a /a ext4 ro wait\n/dev/b /b ext4 ro latemount\n")
    early = box.mount_all("--early").expect(0)
    assert (bool(box.mount("/a")), box.mount("/b"), early.json["triggers"]) == (True, None, [])
    late = box.mount_all("--late").expect(0)
    assert (late["/a"]["outcome"], late["/b"]["outcome"]) == ("skipped", "mounted")


def test_running_it_twice_changes_nothing(box):
    ext4(box, "a")
    images.make(box.images / "b.img", "btrfs")
    box.table("""\
        /dev/a /a ext4 rw check
        /dev/b /b btrfs ro wait
        none /t tmpfs nosuid defaults
        /a /bound none bind,ro defaults
        """)
    box.mount_all().expect(0)
    before = box.mounts(), box.loops()
    assert {entry["detail"] for entry in box.mount_all().expect(0).entries} == {"already mounted"}
    assert (box.mounts(), box.loops()) == before
    assert box.mount("/bound").read_only
    box.umount_all().expect(0)
    box.assert_nothing_left()


def test_someone_elses_mount_is_neither_covered_nor_unmounted(box):
    ext4(box, "a")
    (box.root / "a").mkdir()
    syscalls.mount("theirs", f"{box.root}/a", "tmpfs")
    box.table("/dev/a /a ext4 rw wait\n")
    assert "already has another mount" in box.mount_all().expect(255)["/a"]["detail"]
    box.umount_all().expect(0)
    assert [mount.source for mount in box.mounts()] == ["theirs"]


def test_an_image_that_is_mounted_elsewhere_is_not_touched(box, slot):
    (image,) = ext4(box, "a")
    syscalls.mount(slot.insert(image).node, str(box.root), "ext4")
    box.shim("e2fsck", f"touch {box.path}/checked")
    box.table("/dev/a /a ext4 rw check,formattable\n")
    assert f"in use through {slot.node}" in box.mount_all().expect(255)["/a"]["detail"]
    assert not (box.path / "checked").exists()


def test_two_runs_at_once_never_both_get_an_image(box):
    ext4(box, "a")
    os.mkfifo(box.path / "gate")
    box.shim("e2fsck", f"touch {box.path}/checking; cat {box.path}/gate")
    box.table("/dev/a /a ext4 rw check\n")
    first = in_background(box)
    wait_until((box.path / "checking").exists)
    assert "in use" in box.mount_all().expect(255)["/a"]["detail"]
    (box.path / "gate").write_text("")
    assert (first.wait(PATIENCE), len(box.loops())) == (0, 1)


def test_a_killed_child_is_fail(box):
    box.table("/dev/never /never ext4 ro wait\n")
    process = in_background(box, f"--wait-timeout={PATIENCE}")
    (child,) = wait_until(psutil.Process(process.pid).children)
    child.send_signal(signal.SIGKILL)
    report = json.loads(process.communicate(timeout=PATIENCE)[0])
    assert (process.returncode, report["result"]) == (255, "FAIL")
    assert "killed by signal 9" in report["entries"][0]["detail"]


def test_a_child_that_crashes_on_the_table_is_fail(box):
    box.table("/dev/a /a ext4 ro nofail\n")
    done = box.mount_all(env=box.fault("from vold_py.fstab import parser\nparser.parse = None"))
    assert "child crashed" in done.expect(255).entries[0]["detail"]


STUCK_IMPORT = """
import os, threading
from importlib.machinery import SourceFileLoader

parent, begun, real = os.getpid(), threading.Event(), SourceFileLoader.exec_module

def exec_module(loader, module):
    if module.__name__ == "vold_py.filesystems.peek" and os.getpid() == parent:
        begun.set()
        threading.Event().wait()
    real(loader, module)

SourceFileLoader.exec_module = exec_module
threading.Thread(target=__import__, args=["vold_py.filesystems.peek"], daemon=True).start()
begun.wait()
"""


def test_the_child_does_not_wait_for_an_import_that_another_thread_had_begun(box):
    ext4(box, "a")
    box.table("/dev/a /a ext4 ro wait\n")
    box.mount_all(env=box.fault(STUCK_IMPORT)).expect(0)
    assert box.mount("/a")


def test_the_daemon_outlives_a_killed_child(box, start):
    daemon = start("/dev/never /never ext4 ro wait\n", f"--wait-timeout={PATIENCE}", wait=False)
    daemon.boot_child().kill()
    daemon.wait_for_log("ready")
    assert daemon.properties["vold.mount_all.result"] == "FAIL"


def test_the_daemon_logs_the_progress_of_unpacking(box, start):
    run("img2simg", images.make(box.path / "raw.img", "ext4"), box.images / "a.img")
    daemon = start("/dev/a /a ext4 ro wait\n", "--images", box.images)
    steps = [(record["activity"], record["percent"]) for record in daemon.logged("progress")]
    assert (steps[0], steps[-1]) == (("unpacking a.img", 0), ("unpacking a.img", 100))


def test_mount_points_stay_inside_the_root(box):
    ext4(box, "a", "b")
    (box.path / "outside").mkdir()
    (box.root / "link").symlink_to(box.path / "outside")
    box.table("/dev/a /link ext4 ro wait\n/dev/b /../outside ext4 ro wait\n")
    box.mount_all().expect(0)
    assert box.mount(f"{box.path}/outside")
    assert box.mount("/outside")
    assert not list((box.path / "outside").iterdir())


def test_a_line_for_slash_mounts_on_the_root_and_cards_still_find_a_place(box, slot, card, start):
    files = {"mnt/.keep": "", "dev/.keep": "", "vendor/.keep": ""}
    system = images.make(box.images / "system.img", "ext4", files=files)
    images.debugfs(system, "rm mnt/.keep", "rm dev/.keep")
    ext4(box, "vendor")
    table = "/dev/vendor /vendor ext4 ro wait\n/dev/system / ext4 ro wait\n" + slot.line()
    daemon = start(table, "--images", box.images)
    assert (box.root / "vendor/name").read_text() == "vendor"
    slot.insert(card())
    daemon.wait_for("Mounted")
    daemon.stop()
    box.umount_all().expect(0)
    box.assert_nothing_left()


def test_a_line_for_slash_is_skipped_without_a_root(box):
    done = vold_py("mount-all", box.table("/dev/none / ext4 ro wait\n"), "--json", "--dry-run")
    assert json.loads(done.stdout)["entries"][0]["outcome"] == "skipped"


def test_umount_all_names_who_is_in_the_way(box):
    ext4(box, "a")
    box.table("/dev/a /a ext4 rw wait\n")
    box.mount_all().expect(0)
    holder = box.spawn("sleep", "600", cwd=box.root / "a")
    assert f"sleep (pid {holder.pid})" in box.umount_all().expect(1)["/a"]["detail"]
    assert box.mount("/a")


def test_an_overlay_is_made_of_directories_in_the_root(box):
    ext4(box, "vendor")
    box.table("""\
        overlay /merged overlay ro,lowerdir=/vendor:/absent:/other overlayfs_remove_missing_lowerdir
        /dev/vendor /vendor ext4 ro wait
        """)
    box.write("root/other/file", "")
    box.mount_all().expect(0)
    assert {"name", "file"} <= set(os.listdir(box.root / "merged"))


def test_it_works_where_dev_has_no_nodes_and_leaves_none(box):
    ext4(box, "a")
    box.table("/dev/a /a ext4 rw check\n")
    box.empty_dev()
    before = sorted(os.listdir("/dev"))
    box.mount_all().expect(0)
    assert box.mount_all().expect(0)["/a"]["detail"] == "already mounted"
    box.umount_all().expect(0)
    assert (sorted(os.listdir("/dev")), box.mounts(), box.loops()) == (before, [], [])


def test_a_dry_run_needs_no_privileges_and_changes_nothing(box):
    image = images.blank(box.images / "a.img", 8)
    before = digest(image)
    box.table("/dev/a /a ext4 noatime wait,formattable,eraseblk=4096\n")
    argv = [VOLD_PY, "mount-all", box.path / "fstab", "--root", box.root, "--images", box.images]
    report = json.loads(run(*box.as_nobody(), *argv, "--dry-run", "--json").stdout)
    assert report["entries"][0]["outcome"] == "planned"
    assert f"format it if blank, mount {image} (noatime)" in report["entries"][0]["detail"]
    assert "eraseblk has no effect" in report["entries"][0]["detail"]
    assert (digest(image), os.listdir(box.root)) == (before, [])
    refused = run(*box.as_nobody(), *argv, check=False)
    assert (refused.returncode, "needs root" in refused.stderr) == (255, True)


@pytest.mark.parametrize("writable", [True, False])
def test_a_sparse_image_mounts_and_the_original_is_not_altered(box, writable):
    raw = images.make(box.path / "raw.img", "ext4", files={"old": "kept"})
    run("img2simg", raw, box.images / "data.img")
    before = digest(box.images / "data.img")
    if not writable:
        syscalls.mount("spare", "/var/lib", "tmpfs")
        syscalls.bind(str(box.images), str(box.images))
        syscalls.mount(None, str(box.images), flags=MS_REMOUNT | MS_BIND | MS_RDONLY)
    box.table("/dev/data /data ext4 rw check\n")
    assert "is sparse" in box.mount_all().expect(0)["/data"]["detail"]
    (box.root / "data/new").write_text("kept too")
    box.umount_all().expect(0)
    box.mount_all().expect(0)
    assert [(box.root / "data" / n).read_text() for n in ("old", "new")] == ["kept", "kept too"]
    assert digest(box.images / "data.img") == before

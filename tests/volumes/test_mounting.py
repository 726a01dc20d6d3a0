"""The staged sequence, and cards that make it hard."""

import errno
import os
import shutil

import pytest

from tests.harness import images
from tests.harness.machine import digest, run, wait_until
from vold_py.kernel import holders, syscalls
from vold_py.kernel.flags import MS_REC, MS_SHARED
from vold_py.kernel.mountinfo import mount_at, parse_mountinfo, read_mounts


def mounted(start, slot, image, *options, **line):
    daemon = start(slot.insert(image).line(**line), *options)
    daemon.wait_for("Mounted")
    return daemon


def test_a_card_gets_its_three_mounts_and_loses_them_all(box, slot, card, start):
    files = {"AutoRun.inf": "evil", "AutoRun.inf.disabled": "older", "android_secure/app": "apk"}
    daemon = mounted(start, slot, card(files=files))
    top = box.root / "mnt/sd"
    assert {"nodev", "nosuid", "noexec"} <= set(box.mount("/mnt/sd").options)
    assert (top / "LOST.DIR").is_dir()
    assert {p.name: p.read_text() for p in top.glob("Auto*")} == {
        "AutoRun.inf.disabled": "older",
        "AutoRun.inf.disabled.2": "evil",
    }
    assert (box.root / "mnt/secure/asec/app").read_text() == "apk"
    assert (box.root / "mnt/secure").stat().st_mode & 0o777 == 0o700
    cover = box.mount("/mnt/sd/.android_secure")
    assert (cover.fs_type, cover.read_only, os.listdir(cover.mount_point)) == ("tmpfs", True, [])
    daemon.ok("volume", "unmount", "sd")
    assert (box.mounts(), os.listdir(box.root / "mnt/secure/staging")) == ([], [])


def test_the_line_may_allow_exec_but_never_dev_or_suid(box, slot, card, start):
    mounted(start, slot, card(options=["-e", "panic"]), options="exec,dev,suid,noatime,uid=5")
    mount = box.mount("/mnt/sd")
    assert set(mount.options) == {"rw", "nodev", "nosuid", "noatime"}
    assert "errors=remount-ro" in mount.super_options


def test_no_secure_dir_leaves_the_card_as_it_is(box, slot, card, start):
    daemon = mounted(start, slot, card(files={"autorun.inf": "x"}), "--no-secure-dir")
    assert sorted(os.listdir(box.root / "mnt/sd")) == ["autorun.inf", "lost+found"]
    daemon.ok("volume", "unmount", "sd")
    assert images.read_ext(slot.node, "autorun.inf") == "x"


FAULT = """
import errno, os
from vold_py.kernel import holders, syscalls
real, calls = syscalls.{name}, []
def faulty(*arguments):
    calls.append(arguments)
    if len(calls) <= {times}:
        raise OSError(errno.{code}, os.strerror(errno.{code}))
    return real(*arguments)
syscalls.{name} = faulty
"""


def with_fault(box, **fault):
    return box.fault(FAULT.format(**fault))


@pytest.mark.parametrize(
    ("name", "code"), [("bind", "ENOMEM"), ("move", "EINVAL"), ("move", "EBUSY")]
)
def test_a_failure_at_any_step_rolls_everything_back(box, slot, card, start, name, code):
    env = with_fault(box, name=name, code=code, times=99)
    daemon = start(slot.insert(card()).line(), env=env)
    error = daemon.wait_for_error()
    assert ("held by" if code == "EBUSY" else os.strerror(getattr(errno, code))) in error
    assert box.mounts() == []


def test_a_busy_move_is_tried_again(box, slot, card, start):
    env = with_fault(box, name="move", code="EBUSY", times=2)
    start(slot.insert(card()).line(), env=env).wait_for("Mounted")


def test_under_a_shared_root_a_watcher_sees_the_card_and_never_staging(box, slot, card, start):
    syscalls.mount(None, "/", flags=MS_REC | MS_SHARED)
    watcher = box.spawn("unshare", "--mount", "--propagation=slave", "sleep", "600")
    wait_until(lambda: os.readlink(f"/proc/{watcher.pid}/exe").endswith("sleep"))

    def seen():
        with open(f"/proc/{watcher.pid}/mountinfo", "rb") as file:
            return [
                m.mount_point
                for m in parse_mountinfo(file.read())
                if str(box.root) in m.mount_point
            ]

    os.mkfifo(box.path / "gate")
    env = box.fault(
        "from vold_py.kernel import holders, syscalls\nmove = syscalls.move\n"
        f"syscalls.move = lambda *a: (open('{box.path}/gate').read(), move(*a))[1]"
    )
    daemon = start(slot.insert(card()).line(), env=env)
    with open(box.path / "gate", "w"):
        assert box.mount("/mnt/secure/staging/sd")
        assert not [path for path in seen() if "staging" in path]
    daemon.wait_for("Mounted")
    assert {f"{box.root}/mnt/sd", f"{box.root}/mnt/sd/.android_secure"} <= set(seen())
    daemon.ok("volume", "unmount", "sd")
    assert (seen(), mount_at("/", read_mounts()).shared) == ([], True)


@pytest.mark.parametrize("fs_type", ["vfat", "ext4", "exfat", "ntfs"])
def test_a_write_protected_card_mounts_read_only_even_if_dirty(box, slot, card, start, fs_type):
    image = card(fs_type)
    if fs_type == "vfat":
        images.set_dirty(image)
    if fs_type == "ext4":
        images.debugfs(image, "feature needs_recovery")
    before = digest(image)
    daemon = start(slot.insert(image, read_only=True).line(), "--fuse-vfat=rw")
    volume = daemon.wait_for("Mounted")
    assert (volume["read_only"], "write-protected" in volume["warnings"][0]) == (True, True)
    daemon.ok("volume", "unmount", "sd")
    assert daemon.ask("volume", "format", "sd")[0] == 400
    assert digest(image) == before


def test_a_mount_that_is_refused_writes_is_tried_read_only(box, slot, card, start):
    env = box.fault("""
from vold_py.kernel import holders, syscalls
real = syscalls.mount
def faulty(source, target, fs_type=None, flags=0, data=""):
    if fs_type == "ext4" and not flags & 1:
        raise OSError(13, "Permission denied")
    real(source, target, fs_type, flags, data)
syscalls.mount = faulty
""")
    daemon = start(slot.insert(card()).line(), env=env)
    assert daemon.wait_for("Mounted")["read_only"]


def test_a_full_card_mounts_without_its_secure_directory(box, slot, card, start):
    image = card(files={f"f{n}": "x" for n in range(5)}, options=["-N", "16"], mib=4)
    assert images.ext_field(image, "Free inodes") == "0"
    volume = mounted(start, slot, image).volume()
    assert any(".android_secure: No space left" in warning for warning in volume["warnings"])
    assert (box.root / "mnt/sd/f0").read_text() == "x"


@pytest.mark.parametrize(
    "request_", ["symlink .android_secure {outside}", "write /dev/null .android_secure"]
)
def test_nothing_outside_the_card_is_bound_or_covered(box, slot, card, start, request_):
    outside = box.write("outside/file", "x").parent
    image = card()
    links = [f"symlink {name} {outside}" for name in ("android_secure", "LOST.DIR", "autorun.inf")]
    images.debugfs(image, request_.format(outside=outside), *links)
    before = {mount.id for mount in read_mounts()}
    daemon = mounted(start, slot, image)
    new = {mount.mount_point for mount in read_mounts() if mount.id not in before}
    assert new == {f"{box.root}/mnt/secure", f"{box.root}/mnt/sd"}
    assert "not a directory" in daemon.volume()["warnings"][0]
    assert daemon.ask("volume", "mkdirs", "/mnt/sd/LOST.DIR/made")[0] == 400
    assert os.listdir(outside) == ["file"]


@pytest.mark.parametrize("fs_type", ["vfat", "exfat", "ntfs"])
def test_each_fuse_helper_keeps_files_and_warns_if_it_leaks_the_secure_directory(
    box, slot, card, start, fs_type
):
    daemon = mounted(start, slot, card(fs_type), "--fuse-vfat=rw", options="umask=0")
    top = box.root / "mnt/sd"
    assert {"rw", "nodev", "nosuid", "noexec"} <= set(box.mount("/mnt/sd").options)
    (box.root / "mnt/secure/asec/SECRET").write_text("x")
    leaks = any((top / alias / "SECRET").exists() for alias in (".ANDROID_SECURE", "ANDROI~1"))
    assert any("can still be reached" in each for each in daemon.volume()["warnings"]) == leaks
    (top / "FILE").write_bytes(b"x" * 100000)
    daemon.ok("volume", "unmount", "sd")
    daemon.ok("volume", "mount", "sd")
    assert (top / "FILE").read_bytes() == b"x" * 100000


def test_fat_through_a_helper_is_read_only_unless_told_otherwise(box, slot, card, start):
    volume = mounted(start, slot, card("vfat", files={"A.TXT": "b"})).volume()
    assert volume["read_only"] == (volume["driver"] == "pyfatfs") != syscalls.has_driver("vfat")
    assert (box.root / "mnt/sd/A.TXT").read_text() == "b"


@pytest.fixture
def without_kernel_drivers(box):
    script = (
        "from vold_py.kernel import holders, syscalls\nsyscalls.has_driver = lambda name: False"
    )
    return box.fault(script)


def test_status_works_and_unmount_cleans_up_after_a_helper_dies(
    box, slot, card, start, without_kernel_drivers
):
    daemon = start(slot.insert(card("exfat")).line(), env=without_kernel_drivers)
    (helper,) = holders.started_on(daemon.wait_for("Mounted")["device"], ["mount.exfat-fuse"])
    helper.process.kill()
    assert "does not answer" in wait_until(lambda: daemon.volume()["error"])
    daemon.ok("volume", "unmount", "sd")
    assert (box.mounts(), "had died" in daemon.volume()["error"]) == ([], True)
    daemon.ok("volume", "mount", "sd")


def test_a_helper_that_hangs_holds_up_neither_the_daemon_nor_another_card(box, slot, card, start):
    other = box.slot()
    daemon = start(slot.insert(card("ntfs")).line() + other.line("usb"))
    (helper,) = holders.started_on(daemon.wait_for("Mounted")["device"], ["ntfs-3g"])
    wire = daemon.monitor()
    (box.root / "mnt/sd/new").mkdir()  # The kernel forgets what it knew of the top directory.
    helper.process.suspend()
    try:
        other.insert(card(mib=4))
        wire.until("usb /mnt/usb state changed from 3 (Checking) to 4 (Mounted)")
        assert (daemon.volume()["state"], daemon.volume("usb")["state"]) == ("Mounted", "Mounted")
    finally:
        helper.process.resume()


def test_without_any_driver_the_error_names_the_type_and_the_package(
    box, slot, card, start, without_kernel_drivers
):
    slot.insert(card("exfat"))
    box.hide("mount.exfat-fuse")
    error = start(slot.line(), env=without_kernel_drivers).wait_for_error()
    assert ("no exfat driver" in error, "install the package exfat-fuse" in error) == (True, True)


def test_a_dirty_ntfs_is_read_only_and_says_why(box, slot, card, start):
    image = card("ntfs")
    run("ntfsfix", image)
    before = digest(image)
    daemon = mounted(start, slot, image, "--check=never")
    assert (daemon.volume()["read_only"], "dirty" in daemon.volume()["warnings"][0]) == (True, True)
    daemon.ok("volume", "unmount", "sd")
    assert digest(image) == before


def test_mkdirs_makes_directories_on_a_card_and_nowhere_else(box, slot, card, start):
    daemon = mounted(start, slot, card())
    daemon.ok("volume", "mkdirs", "/mnt/sd/Android/data/x/")
    assert (box.root / "mnt/sd/Android/data/x").is_dir()
    paths = ["/mnt/sd2/x", "/mnt/sd/../x", "/mnt/sd/.android_secure/x"]
    assert [daemon.ask("volume", "mkdirs", path)[0] for path in paths] == [406, 400, 400]
    assert sorted(os.listdir(box.root / "mnt")) == ["sd", "secure"]
    assert daemon.volume()["free"] == shutil.disk_usage(box.root / "mnt/sd").free

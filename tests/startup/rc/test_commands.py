import os
import textwrap

import pytest

from tests.harness import images
from tests.harness.machine import wait_until


@pytest.fixture
def rc(box, start):
    def run(text, *options):
        path = box.write("init.rc", textwrap.dedent(text))
        return start(None, "--rc", path, "--images", box.images, *options)

    return run


def failures(daemon):
    return [record["error"] for record in daemon.logged("rc_command_failed")]


def owner_and_mode(path):
    status = os.lstat(path)
    return status.st_uid, status.st_gid, status.st_mode & 0o7777


def test_files_are_made_with_androids_names(box, rc):
    box.write("root/old/long", "a long old content").parent.chmod(0o700)
    daemon = rc(
        """\
        on init
            mkdir /a 02771 system sdcard_rw
            mkdir /old
            write /old/long "new text"
            chown radio /old/long
            chmod 0640 /old/long
            symlink /a /link
            write /link/inside ${ro.hardware}
            chown sytem /a
            chmod rw /a
            restorecon /a
        service adbd /sbin/adbd
            user shell
        """,
        "--prop=ro.hardware=mt6797",
    )
    assert owner_and_mode(box.root / "a") == (1000, 1015, 0o2771)
    assert owner_and_mode(box.root / "old") == (0, 0, 0o700)
    assert owner_and_mode(box.root / "old/long") == (1001, 0, 0o640)
    assert [(box.root / n).read_text() for n in ("old/long", "a/inside")] == ["new text", "mt6797"]
    assert "did you mean 'system'" in failures(daemon)[0]
    assert "not an octal mode" in failures(daemon)[1]
    assert daemon.logged("rc_command_skipped")[0]["command"] == "restorecon"
    assert daemon.logged("rc_service_skipped")[0]["name"] == "adbd"


def test_nothing_outside_the_root_is_touched(box, rc):
    outside = box.write("outside", "precious")
    before = owner_and_mode(outside)
    daemon = rc(
        f"""\
        on init
            symlink {outside} /absolute
            symlink .. /up
            write /absolute lost
            write /up/outside lost
            write /../outside lost
            chmod 0777 /absolute
            chown system /absolute
            exec /system/bin/rm -f {outside}
            exec /system/bin/rm -f /../outside
            mount proc proc /proc
            write /proc/self/comm lost
            mount rootfs rootfs / ro remount
            umount /
            write /still writable
        """,
        "--allow-exec",
    )
    assert (outside.read_text(), owner_and_mode(outside)) == ("precious", before)
    assert any("would change the host" in error for error in failures(daemon))
    assert (box.root / "still").read_text() == "writable"


def test_exec_needs_leave_under_a_root(box, rc):
    assert "--allow-exec" in failures(rc("on init\n  exec /system/bin/touch /made\n"))[0]
    assert not (box.root / "made").exists()


def test_exec_prefers_the_trees_program_and_drops_privileges(box, rc):
    box.write(
        "root/system/bin/id", "#!/bin/sh\necho tree $(/usr/bin/id -u) $(/usr/bin/id -G)"
    ).chmod(0o755)
    box.write("root/system/bin/echo", "\x7fELF for another processor").chmod(0o755)
    daemon = rc(
        """\
        on init
            exec - system radio log -- /system/bin/id
            exec /system/bin/echo host
            exec /system/bin/false
        """,
        "--allow-exec",
    )
    assert [record["output"] for record in daemon.logged("rc_exec")] == [
        "tree 1000 1001 1007",
        "host",
    ]
    assert "exited with status 1" in failures(daemon)[0]


def test_mount_umount_and_wait_use_the_images(box, rc):
    for name in ("cache", "gone"):
        images.make(box.images / f"{name}.img", "ext4")
    images.make(box.root / "disc.img", "squashfs", files={"a": "b"})
    daemon = rc("""\
        on fs
            wait /dev/block/by-name/cache
            wait /dev/block/by-name/never 0.01
            mount ext4 /dev/block/by-name/cache /cache noatime,nosuid wait commit=1
            mount squashfs loop@/disc.img /disc ro
            mount ext4 /dev/block/by-name/gone /gone
            umount /gone
            mount ext4 /dev/block/by-name/cache /cache ro remount
        """)
    assert sorted(mount.fs_type for mount in box.mounts()) == ["ext4", "squashfs"]
    assert (box.mount("/cache").read_only, "commit=1" in box.mount("/cache").super_options) == (
        True,
        True,
    )
    assert ["never" in error for error in failures(daemon)] == [True]


def test_mount_all_gives_the_volumes_and_triggers_after_boot(box, rc):
    images.make(box.images / "data.img", "ext4")
    box.write(
        "root/vendor/etc/fstab.x",
        "/dev/data /data ext4 rw latemount\n"
        "/devices/x auto auto defaults voldmanaged=sd:auto,noemulatedsd,nonremovable\n",
    )
    daemon = rc(
        """\
        on fs
            mount_all --early
        on late-fs
            mount_all /vendor/etc/fstab.${ro.hardware} --late
        on boot
            setprop stage boot
        on nonencrypted
            write /data/after ${stage}
        """,
        "--prop=ro.hardware=x",
    )
    assert (box.root / "data/after").read_text() == "boot"
    assert (daemon.volume()["primary"], daemon.volume()["removable"]) == (True, False)


def test_a_failed_partitions_bare_mount_point_is_not_written_to(box, rc):
    box.write("root/fstab", "/dev/absent /data ext4 rw wait\n")
    (box.root / "data").mkdir()
    daemon = rc("on fs\n  mount_all /fstab\n  mkdir /data/misc\non nonencrypted\n  write /up x\n")
    assert "is not mounted" in failures(daemon)[0]
    assert (os.listdir(box.root / "data"), (box.root / "up").exists()) == ([], False)


def test_the_recovery_trigger_fires(box, rc):
    images.blank(box.images / "data.img", 4)
    box.write("root/fstab", "/dev/data /data ext4 rw encryptable=footer\n")
    daemon = rc("on fs\n  mount_all /fstab\non recovery\n  setprop seen 1\n")
    assert daemon.ok("getprop", "seen") == "1"


def test_a_trigger_on_a_volumes_state_may_call_vdc(box, rc, slot, card):
    box.write("root/fstab", slot.line())
    daemon = rc(
        """\
        on fs
            mount_all /fstab
            exec /system/bin/vdc --wait setprop early 1
        on property:vold.volume.sd.state=Mounted
            write /mnt/sd/stamp seen
            exec /system/bin/vdc volume unmount sd
        """,
        "--allow-exec",
    )
    image = card()
    slot.insert(image)
    wait_until(lambda: len(daemon.logged("rc_exec")) == 2)
    assert (daemon.volume()["state"], images.read_ext(image, "stamp")) == ("Idle", "seen")
    assert daemon.properties["early"] == "1"

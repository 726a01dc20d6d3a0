"""In the guest, where a failure costs nothing but the run."""

import pytest

from tests.harness import images

RC = """\
on fs
    exec -- reboot
    exec -- {shims}/poweroff
    write /proc/sysrq-trigger b
    write {link} b
    setprop sys.powerctl reboot
    powerctl reboot
    mount_all {table}
    setprop test.reached 1
"""


@pytest.mark.guest
def test_nothing_that_reboots_a_phone_reboots_the_host(box, start):
    for name in ("reboot", "poweroff"):
        box.shim(name, f"touch {box.path}/ran")
    (box.path / "proc").symlink_to("/proc")
    images.blank(box.images / "userdata.img", 8)
    table = box.table(f"/dev/userdata {box.root}/data ext4 rw encryptable=footer\n")
    words = {"shims": box.path / "shims", "link": box.path / "proc/sysrq-trigger", "table": table}
    rc = box.write("init.rc", RC.format(**words))
    # Only without a --root of its own may an rc file reach the host at all.
    daemon = start(None, "--rc", rc, "--root=/", "--images", box.images)
    wanted = {"test.reached": "1", "vold.mount_all.result": "NEEDS_RECOVERY"}
    assert wanted.items() <= daemon.properties.items()
    refusals = [each["error"] for each in daemon.logged("rc_command_failed")]
    assert ["never rebooted" in each for each in refusals] == [True] * 4
    assert not (box.path / "ran").exists()

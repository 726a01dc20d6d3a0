"""The zram tests run in the guest, since a host may forbid adding zram devices."""

import contextlib

import pytest

from tests.harness import images
from tests.harness.images import MIB
from tests.harness.machine import digest, run
from vold_py.devices import sysfs, zram


def swaps():
    with open("/proc/swaps") as file:
        return {row[0]: int(row[4]) for row in map(str.split, file.readlines()[1:])}


@pytest.fixture
def swapon(box):
    """Swap is global to the kernel, so it is turned off whatever the test does."""

    def enable(table, **choices):
        box.table(table)
        box.callback(box.umount_all, **choices)
        return box.boot("swapon-all", **choices)

    return enable


@pytest.fixture
def own_zram(box):
    device = zram.add()

    def remove():
        with contextlib.suppress(OSError):
            zram.remove(device)

    box.callback(remove)
    return device


def test_a_blank_partition_becomes_swap_with_its_priority(box, swapon):
    images.blank(box.images / "swap.img", 8)
    swapon("/dev/swap none swap defaults swapprio=7\n").expect(0)
    node = f"/dev/{box.loops()[0].name}"
    assert swaps()[node] == 7
    assert "already" in box.boot("swapon-all").expect(0).entries[0]["detail"]
    box.umount_all().expect(0)
    assert (node in swaps(), box.loops()) == (False, [])


def test_mkswap_never_runs_over_a_filesystem(box, swapon):
    before = digest(images.make(box.images / "swap.img", "ext4"))
    assert (
        "holds ext4" in swapon("/dev/swap none swap defaults wait\n").expect(1).entries[0]["detail"]
    )
    assert digest(box.images / "swap.img") == before


@pytest.mark.guest
def test_a_free_zram_device_is_sized_used_and_reset(box, own_zram, swapon):
    node = f"/dev/{own_zram.name}"
    swapon(f"{node} none swap defaults zramsize={3 << 30},swapprio=0\n", images=False).expect(0)
    run("swapoff", node)
    box.boot("swapon-all", images=False).expect(0)
    assert (own_zram.size, swaps()[node]) == (3 << 30, 0)
    box.umount_all(images=False).expect(0)
    assert (own_zram.size, node in swaps()) == (0, False)


@pytest.mark.guest
def test_a_zram_device_in_use_is_not_taken_over(box, own_zram, swapon):
    node = f"/dev/{own_zram.name}"
    own_zram.write("disksize", str(8 * MIB))
    run("mkfs.ext4", "-q", node)
    before = digest(node)
    done = swapon(f"{node} none swap defaults zramsize={MIB}\n", images=False).expect(1)
    assert "in use" in done.entries[0]["detail"]
    box.umount_all(images=False).expect(0)
    assert digest(node) == before


@pytest.mark.guest
def test_over_images_the_daemon_makes_a_zram_device_of_its_own(box, start):
    run("modprobe", "zram")
    before = sysfs.disks("zram")
    box.callback(box.umount_all)
    start("/dev/block/zram0 none swap defaults zramsize=1%\n", "--images", box.images)
    (made,) = set(sysfs.disks("zram")) - set(before)
    assert (made.size, f"/dev/{made.name}" in swaps()) == (zram.size_in_bytes("1%"), True)
    box.umount_all().expect(0)
    assert sysfs.disks("zram") == before

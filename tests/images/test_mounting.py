"""`--images` takes any download, and umount-all leaves nothing of it."""

import os
import signal

import pytest

from tests.harness import downloads, firmware, images, packages
from tests.harness.machine import digest, run, wait_until
from tests.images.conftest import FILES
from vold_py.errors import BusyError
from vold_py.images import serving
from vold_py.kernel import syscalls
from vold_py.kernel.flags import MS_REMOUNT

TABLE = """\
    /dev/block/by-name/system /system ext4 ro wait
    vendor /vendor erofs ro wait,logical
    """


def mount(box, source, *options, **choices):
    return box.mount_all("--images", source, *options, images=False, **choices)


def unmount(box, var, source):
    servers = [int(path.read_text()) for path in var.glob("served/*/server.lock")]
    box.umount_all("--images", source, images=False).expect(0)
    assert (box.mounts(), list(var.glob("served/*"))) == ([], [])
    assert not any(os.path.exists(f"/proc/{pid}/fd/3") for pid in servers)
    box.assert_nothing_left()


def assert_files(box):
    assert (box.root / "system/bin/big").read_bytes() == FILES["bin/big"]
    assert (box.root / "vendor/name").read_text() == "vendor"


@pytest.mark.parametrize("kind", downloads.KINDS)
def test_each_kind_mounts(box, var, pair, kind):
    downloads.make(kind, box.images, *pair)
    box.table(TABLE)
    mount(box, box.images).expect(0)
    assert_files(box)
    unmount(box, var, box.images)


@pytest.fixture
def ota(box, var, pair):
    box.table(TABLE)
    return downloads.make("ota", box.images, *pair)


def server_of(var):
    (lock,) = var.glob("served/*/server.lock")
    return int(lock.read_text())


def test_a_payload_is_served_with_no_disk_and_a_second_run_changes_nothing(box, var, ota):
    before = digest(ota)
    mount(box, ota).expect(0)
    assert mount(box, ota).expect(0)["/system"]["detail"].startswith("already mounted")
    assert_files(box)
    assert sum(path.stat().st_size for path in var.glob("served/*/*") if path.is_file()) < 20_000
    unmount(box, var, ota)
    assert (os.listdir(box.images), digest(ota)) == (["ota.zip"], before)


def test_a_stored_image_needs_neither_a_server_nor_a_spool(box, var, pair):
    files = {"system.img": pair[0], "vendor.img": pair[1]}
    packages.lay_out(box.images, {"a.zip": packages.zip_of(files, stored=True)})
    box.table(TABLE)
    mount(box, box.images / "a.zip").expect(0)
    assert_files(box)
    assert (len(box.loops()), list(var.glob("served/*"))) == (2, [])
    unmount(box, var, box.images / "a.zip")


def test_only_what_the_table_uses_is_spooled(box, var, pair):
    source = packages.zip_of({"system.img": pair[0], "unused.img": pair[0]})
    packages.lay_out(box.images, {"a.zip": source})
    box.table("/dev/system /system ext4 ro wait\n")
    mount(box, box.images).expect(0)
    assert len(list(var.glob("served/*/spool-*"))) == 1
    unmount(box, var, box.images)


def test_a_spool_that_would_not_fit_is_refused_before_it_starts(box, var, pair):
    syscalls.mount(None, "/var/lib", flags=MS_REMOUNT, data="size=17m")
    packages.lay_out(box.images, {"a.zip": packages.zip_of({"system.img": pair[0]})})
    box.table("/dev/system /system ext4 ro wait\n")
    assert "needs 18 MiB" in mount(box, box.images).expect(255)["/system"]["detail"]
    assert list(var.glob("served/*")) == []


def test_a_killed_server_is_cleaned_up_after(box, var, ota):
    mount(box, ota).expect(0)
    os.kill(server_of(var), signal.SIGKILL)
    with pytest.raises(OSError, match="Input/output"):
        (box.root / "system/bin/big").read_bytes()
    unmount(box, var, ota)
    mount(box, ota).expect(0)
    assert_files(box)
    unmount(box, var, ota)


def test_the_server_retires_when_its_mounts_are_taken_down_by_hand(box, var, ota):
    mount(box, ota).expect(0)
    server = server_of(var)
    run("umount", box.root / "system")
    assert (box.root / "vendor/big").read_bytes()
    run("umount", box.root / "vendor")
    wait_until(lambda: not os.path.exists(f"/proc/{server}/fd/3"), "the server to exit")
    assert list(var.glob("served/*")) == []


def test_a_download_may_be_deleted_while_it_is_mounted(box, var, ota):
    mount(box, box.images).expect(0)
    ota.unlink()
    assert_files(box)
    unmount(box, var, box.images)


def test_a_damaged_operation_reads_as_an_error_with_a_cause(box, var, pair):
    system = packages.payload({"system": pair[0]}, step=4096, kinds=[packages.RAW])
    at = system.index(FILES["bin/big"][300_000:301_000])
    packages.lay_out(box.images, {"payload.bin": system[:at] + b"?" + system[at + 1 :]})
    box.table("/dev/system /system ext4 ro wait\n")
    mount(box, box.images / "payload.bin").expect(0)
    with pytest.raises(OSError, match="Input/output"):
        (box.root / "system/bin/big").read_bytes()
    assert "wrong SHA-256" in serving.failures(str(*var.glob("served/*")))[0]
    unmount(box, var, box.images / "payload.bin")


@pytest.mark.parametrize("lack", ["device", "binding"])
def test_without_fuse_it_is_unpacked(box, var, ota, lack):
    env = {}
    if lack == "device":
        box.empty_dev()
        os.unlink("/dev/fuse")
    else:
        env = {"FUSE_LIBRARY_PATH": "/nowhere.so.3"}
    assert "FUSE cannot be used" in mount(box, ota, env=env).expect(0)["/system"]["detail"]
    assert_files(box)
    unmount(box, var, ota)


def test_a_partition_of_several_extents_needs_no_device_mapper(box, var, pair):
    whole = downloads.super_of({"system": pair[0], "vendor": pair[1]}, pieces=2)
    packages.lay_out(box.images, {"super.img": whole})
    box.table("system /system ext4 ro logical\nvendor /vendor erofs ro logical\n")
    mount(box, box.images).expect(0)
    assert_files(box)
    unmount(box, var, box.images)


def test_in_an_opened_download_writes_are_thrown_away(box, var, pair):
    source = packages.lay_out(box.images, {"system.img": pair[0]})
    state = f"{serving.HOME}/opened"
    box.table("/dev/system /system ext4 rw wait\n/dev/persist /persist ext4 ro wait,nofail\n")
    with serving.begin(str(source), state):
        done = mount(box, state, "--wait-timeout=1000")
    assert "there is no persist" in done["/persist"]["detail"]
    (box.root / "system/new").write_bytes(FILES["bin/big"][::-1])
    run("mount", "-o", "remount,ro", box.root / "system")
    (served,) = var.glob("served/opened/served/*")
    assert images.read_ext(served, "name") == "system"
    assert FILES["bin/big"][::-1][:4096] in served.read_bytes()
    with pytest.raises(BusyError):
        serving.remove(state, patience=0)
    run("umount", box.root / "system")
    serving.remove(state)
    assert ((source / "system.img").read_bytes(), os.path.exists(state)) == (pair[0], False)


def test_a_dry_run_names_the_origin_and_writes_nothing(box, var, ota, pair):
    assert "ota.zip/payload.bin" in mount(box, ota, "--dry-run").expect(0)["/system"]["detail"]
    packed = downloads.make("samsung", box.path / "other", *pair)
    assert "not there" not in mount(box, packed, "--dry-run").expect(0)["/system"]["detail"]
    assert not var.exists()


@pytest.mark.guest
def test_verity_is_enforced_over_a_served_payload_whose_tree_is_left_to_the_phone(box, var, pair):
    image = packages.lay_out(box.path, {"system": pair[0]}) / "system"
    vbmeta = firmware.vbmeta([firmware.add_tree(image, "system")], firmware.signer())
    size, whole = len(pair[0]), image.read_bytes()
    fields = [(10, packages.extent(0, size)), (11, packages.extent(size, len(whole) - size))]
    fields += [(12, b"sha256"), (13, bytes.fromhex(firmware.SALT))]
    contents = {"system": whole, "vbmeta": vbmeta.ljust(4096, b"\0")}
    payload = packages.payload(contents, more={"system": fields}, written={"system": size})
    packages.lay_out(box.images, {"payload.bin": payload})
    box.table("system /system ext4 ro logical,avb\n")
    assert "/dev/dm-" in mount(box, box.images).expect(0)["/system"]["detail"]
    assert (box.root / "system/bin/big").read_bytes() == FILES["bin/big"]
    unmount(box, var, box.images)

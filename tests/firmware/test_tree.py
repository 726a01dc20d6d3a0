"""What the opened tree holds, and what a stranger's firmware cannot reach."""

import errno
import os
import stat
from pathlib import Path

import pytest

from tests.harness import images, phones
from tests.harness.machine import digest, run
from tests.harness.phones import SYSTEM, VENDOR, apex, image, image_of, listing, named, root_tree
from vold_py.kernel.mountinfo import read_mounts, read_swaps
from vold_py.kernel.paths import Root


def assert_harmless(box):
    assert all({"ro", "nosuid", "nodev"} <= set(mount.options) for mount in box.mounts())


def test_owners_modes_and_labels_are_intact_and_nothing_is_live(phone, box):
    tree = root_tree(box.path / "tree")
    phone.put(system=image_of(tree, kib=2048), vendor=named("vendor"), odm=named("odm"))
    more = "odm /odm ext4 rw,suid,dev,context=u:object_r:x:s0 wait,logical\n"
    phone.open_table(SYSTEM + VENDOR + more).expect(0)
    mounted = ("apex", "vendor", "odm")
    assert listing(box.root, mounted) == listing(tree, mounted)
    assert listing(box.root)["system/bin/run-as"][:4] == (0o104750, 0, 2000, phones.LABEL)
    assert phone.read("odm/name") == "odm"
    assert_harmless(box)
    phone.close()


def test_modules_of_each_form_are_mounted_by_their_manifests_names(phone, box):
    modules = {
        "system/apex/old.apex": apex("com.two", {"is": "old"}),
        "system/apex/new.capex": apex("com.two", {"is": "new"}, version=2, compressed=True),
        "system/apex/flat/apex_manifest.json": '{"name": "com.flat", "version": 1}',
        "system/apex/flat/is": "flat",
        "system/apex/README": "no module",
    }
    in_vendor = {"apex/v.apex": apex("com.vendor", {"is": "erofs"}, fs_type="erofs")}
    system = image_of(root_tree(box.path / "tree", modules), "erofs")
    done = phone.put(system=system, vendor=image(in_vendor)).open().expect(0)
    assert Path(Root(box.root).resolve("/bin/linker64")).read_text() == "linker"
    found = {path.parent.name: path.read_text() for path in box.root.glob("apex/*/is")}
    assert found == {"com.two": "new", "com.flat": "flat", "com.vendor": "erofs"}
    assert done["/apex/com.two"]["source"] == "/system/apex/new.capex"
    assert_harmless(box)
    phone.close()


def test_a_bad_module_fails_alone(phone, box):
    good = apex("com.good", {"is": "good"})
    modules = {"cut.apex": good[:-100], "up.apex": apex("../../up", {}), "good.apex": good}
    modules |= {"flipped.apex": good.replace(b"good\0", b"evil\0")}
    modules |= {"host.apex": box.write("host.apex", "the host's")}
    phone.put(system=image({f"apex/{name}": each for name, each in modules.items()}, kib=2048))
    done = phone.open().expect(1)
    failed = [Path(entry["source"]).stem for entry in done.entries if entry["outcome"] == "failed"]
    assert (failed, os.listdir(box.root / "apex")) == (
        ["cut", "flipped", "host", "up"],
        ["com.good"],
    )
    phone.close()


def test_binds_overlays_and_linked_mount_points_are_the_phones(phone, box):
    more = {"system/app/A": "a", "firmware": Path("/vendor/firmware_mnt")}
    system = image_of(root_tree(box.path / "tree", more), kib=2048)
    phone.put(system=system, vendor=named("vendor"), modem=named("modem", "vfat"))
    done = phone.put(mi_ext=image({"system/app/B": "b"})).open_table(
        "/dev/block/by-name/modem /firmware vfat ro,uid=1000,context=u:object_r:f:s0 wait\n"
        f"{SYSTEM}{VENDOR}mi_ext /mnt/vendor/mi_ext ext4 ro wait,logical,nofail\n"
        "/mnt/vendor/mi_ext /mi_ext erofs ro,bind wait,nofail\n"
        "overlay /system/app overlay ro,lowerdir=/mi_ext/system/app/:/system/app check,nofail\n"
        "overlay /system/bin overlay ro,lowerdir=/mi_ext/system/bin/:/system/bin check,nofail\n"
    )
    assert done.expect(0)["/system/bin"]["outcome"] == "absent"
    assert sorted(os.listdir(box.root / "system/app")) == ["A", "B"]
    assert phone.read("vendor/firmware_mnt/name") == "modem"
    assert (box.root / "vendor/firmware_mnt/name").stat().st_uid == 1000
    assert_harmless(box)
    phone.close()


def test_a_table_and_symlinks_reach_nothing_of_the_host(phone, box):
    secret = box.write("host/secret", "the host's").parent
    disk = box.slot().insert(images.make(box.path / "disk.img", "ext4", files={"secret": "x"}))
    blank = box.slot().insert(images.blank(box.path / "blank.img", 4))
    before = digest(box.path / "disk.img"), digest(box.path / "blank.img"), read_swaps()
    outside = [mount for mount in read_mounts() if mount not in box.mounts()]
    links = {"out": secret, "up": Path("../" * 9 + str(secret)), "layers": Path(f"/x:{secret}")}
    system = image({"init": "", "system/etc": None, "x": None, f"x:{secret}": None, **links})
    done = phone.put(system=system, vendor=named("vendor")).open_table(
        f"{SYSTEM}vendor /out/vendor ext4 rw,journal_path={disk.node} check,encryptable=footer\n"
        f"{disk.node} /disk ext4 rw wait,check\n"
        f"{box.path}/disk.img /file ext4 rw wait\n"
        f"{blank.node} /blank ext4 rw wait,formattable\n"
        f"{blank.node} none swap defaults defaults\n"
        f"{secret}/secret /bound none bind defaults\n"
        "/up /bound2 none bind,rec,shared defaults\n"
        f"none /x overlay lowerdir=/layers:/system,upperdir={box.images},workdir={secret} wait\n"
        f"tmpfs /../../..{secret}/tmp tmpfs suid,dev defaults\n"
        "proc /proc proc defaults defaults\n"
        "none / none remount,rw defaults\n"
    )
    outcomes = [entry["outcome"] for entry in done.expect(0).entries]
    assert outcomes == [
        *["mounted"] * 2,
        *["absent"] * 3,
        *["skipped", "absent", "absent", "mounted", "mounted", "skipped", "skipped"],
    ]
    assert phone.read(f"{secret}/vendor/name") == "vendor"
    assert not [name for _, _, names in os.walk(box.root) for name in names if name == "secret"]
    assert [mount for mount in read_mounts() if mount not in box.mounts()] == outside
    assert_harmless(box)
    phone.close()
    assert os.listdir(secret) == ["secret"]
    assert before == (digest(box.path / "disk.img"), digest(box.path / "blank.img"), read_swaps())


@pytest.mark.parametrize(("root", "name"), [("/dev/root", "name"), ("rootfs", "system/name")])
def test_a_line_for_the_root_is_systems_own_or_has_system_inside_it(phone, root, name):
    phone.put(system=named("system"), rootfs=named("rootfs"))
    more = SYSTEM if root == "rootfs" else ""
    phone.open_table(f"{root} / ext4 ro wait\n{more}").expect(0)
    assert phone.read(name) == "system"


@pytest.mark.parametrize("named_in", ["a field", "the options"])
def test_a_journal_on_another_device_is_not_opened(phone, box, named_in):
    journal = images.blank(box.path / "journal.img", 8)
    run("mke2fs", "-qF", "-b4096", "-O", "journal_dev", journal)
    node = box.slot().insert(journal).node
    system = images.make(
        box.images / "system.img", "ext4", options=["-b4096", "-J", f"device={node}"]
    )
    if named_in == "the options":
        images.debugfs(system, "ssv journal_dev 0", f"ssv mount_opts journal_path={node}")
    before = digest(journal)
    phone.open().expect(0)
    assert "norecovery" in box.mount("/system").super_options
    phone.close()
    assert digest(journal) == before


@pytest.mark.parametrize("where", ["host", pytest.param("guest", marks=pytest.mark.guest)])
def test_writes_are_thrown_away_and_the_download_never_changes(phone, box, where):
    system = image_of(root_tree(box.path / "tree"), "erofs")
    phone.put(system=system, vendor=named("vendor"), modem=named("modem", "vfat"))
    images.debugfs(box.images / "vendor.img", "feature shared_blocks", "sif / uid 7")
    images.make(box.images / "userdata.img", "ext4")
    table = f"{SYSTEM}{VENDOR}/dev/block/by-name/modem /vendor/modem vfat ro wait\n"
    table += (
        "/dev/block/by-name/userdata /data ext4 rw check,formattable,fileencryption=ice,quota\n"
    )
    before = listing(box.images)
    phone.open_table(table, "--writable").expect(0)
    changed = (
        "system/build.prop",
        "vendor/name",
        "vendor/modem/name",
        "data/new",
        "apex/com.android.runtime/new",
    )
    for name in changed:
        (box.root / name).write_text("changed")
        assert phone.read(name) == "changed"
    os.rename(box.root / "system/bin", box.root / "system/moved")
    assert stat.S_IMODE((box.root / "system/moved/run-as").stat().st_mode) == 0o4750
    assert (box.root / "vendor").stat().st_uid == 7
    assert all({"nosuid", "nodev"} <= set(mount.options) for mount in box.mounts())
    phone.close()
    assert listing(box.images) == before
    phone.open_table(table).expect(0)
    assert (phone.read("vendor/name"), phone.read("vendor/modem/name")) == ("vendor", "modem")
    with pytest.raises(OSError) as refusal:
        (box.root / "data/new").touch()
    assert refusal.value.errno == errno.EROFS
    phone.close()
    assert listing(box.images) == before


def test_an_image_that_does_not_mount_is_exit_1_and_the_rest_stays(phone, box):
    phone.put(system=named("system"), vendor=b"junk" * 9999, odm=named("odm")[: 1 << 19])
    more = f"odm /odm ext4 ro logical,nofail\ntmpfs /a/{'b' * 300} tmpfs rw defaults\n"
    done = phone.open_table(f"{SYSTEM}{VENDOR}{more}").expect(1)
    assert "could not be added" in done.entries[-1]["detail"]
    assert "holds no filesystem" in done["/vendor"]["detail"]
    assert "truncated" in done["/odm"]["detail"]
    assert (done.json["result"], phone.read("system/name")) == ("FAIL", "system")
    phone.close()

"""ASEC containers."""

import lzma
import os

import pytest

from tests.harness import images
from tests.harness.encrypted_cards import by_hand
from tests.harness.machine import PROJECT, digest, patch, run
from vold_py.appstorage import asec_file
from vold_py.kernel import syscalls

KEY = "00112233445566778899aabbccddeeff"


@pytest.mark.parametrize(
    ("mib", "fs_type", "sectors"),
    [(1, "vfat", 2112), (100, "vfat", 208064), (1, "ext4", 2096), (4096, "ext4", 8421376)],
)
def test_sizes_are_those_of_androids_formulas(mib, fs_type, sectors):
    assert asec_file.size_for(mib, fs_type) == sectors * 512


def test_a_container_from_create_to_destroy(box, slot, start):
    daemon = start(slot.line())
    top, file = box.root / "mnt/asec/com.app-1", box.root / "data/app-asec/com.app-1.asec"
    daemon.ok("asec", "create", "com.app-1", 4, "ext4", "none", 10007, 0)
    assert (top.stat().st_uid, top.stat().st_gid, top.stat().st_mode & 0o7777) == (
        10007,
        1000,
        0o2750,
    )
    assert file.read_bytes()[-512:] == bytes.fromhex("0df0dec00100000100").ljust(512, b"\0")
    outside = box.write("outside", "not the app's")
    (top / "lib").mkdir(0o700)
    (top / "lib/link").symlink_to(outside)
    for name in ("pkg.apk", "lib/code.so"):
        (top / name).write_text(name)
    daemon.ok("asec", "finalize", "com.app-1")
    assert box.mount("/mnt/asec/com.app-1").read_only

    daemon.kill()
    daemon = start(slot.line())
    assert daemon.ask("asec", "path", "com.app-1") == (211, "/mnt/asec/com.app-1")
    assert daemon.ask("asec", "fspath", "com.app-1") == (211, "/data/app-asec/com.app-1.asec")
    for words in ("mount com.app-1 none 0 ro", "rename com.app-1 x", "resize com.app-1 9 none"):
        assert daemon.ask("asec", *words.split())[0] == 405
    daemon.ok("asec", "unmount", "com.app-1")
    assert daemon.ask("asec", "unmount", "com.app-1")[0] == 406 and not top.exists()

    small = images.ext_size(file)
    assert "only grow" in daemon.ask("asec", "resize", "com.app-1", 2, "none")[1]
    os.truncate(file, 7 << 20)  # As a resize leaves it on FAT, if the daemon is killed.
    daemon.ok("asec", "resize", "com.app-1", 9, "none")
    assert file.read_bytes()[-512:].startswith(bytes.fromhex("0df0dec0"))
    run("e2fsck", "-fn", file)
    assert small < 9 << 20 < images.ext_size(file) < file.stat().st_size
    daemon.ok("asec", "rename", "com.app-1", "com.app-2")
    assert daemon.wire().ask("asec list") == ["111 com.app-2", "200 asec operation succeeded"]

    top, before = top.with_name("com.app-2"), digest(file.with_name("com.app-2.asec"))
    daemon.ok("asec", "mount", "com.app-2", "none", 1000)
    assert (top / "pkg.apk").read_text() == "pkg.apk"
    assert digest(file.with_name("com.app-2.asec")) == before
    daemon.ok("asec", "fixperms", "com.app-2", 10007, "pkg.apk")
    found = {
        p.name: p.stat() for p in (top, top / "lib", top / "pkg.apk", top / "lib/code.so", outside)
    }
    assert {name: (s.st_uid, s.st_gid, s.st_mode & 0o7777) for name, s in found.items()} == {
        "com.app-2": (1000, 1000, 0o755),
        "lib": (1000, 1000, 0o755),
        "pkg.apk": (1000, 10007, 0o640),
        "code.so": (1000, 1000, 0o644),
        "outside": (0, 0, 0o644),
    }
    assert box.mount("/mnt/asec/com.app-2").read_only

    user = box.spawn("sleep", "600", cwd=top)
    assert daemon.ask("asec", "destroy", "com.app-2")[0] == 405
    assert os.listdir(file.parent) == ["com.app-2.asec"]
    daemon.ok("asec", "destroy", "com.app-2", "force")
    assert user.wait() < 0 and os.listdir(file.parent) == []
    box.assert_nothing_left()


def test_bad_requests_change_nothing(box, slot, start):
    folder = box.root / "data/app-asec"
    folder.mkdir(parents=True)
    syscalls.mount("small", str(folder), "tmpfs", data="size=8m")
    daemon = start(slot.line())
    for name in ("kept", "future", "damaged"):
        daemon.ok("asec", "create", name, 1, "ext4", "none", 0, 0)
        daemon.ok("asec", "unmount", name)
    daemon.ok("asec", "create", "raw", 1, "none", "none", 0, 0)
    patch(folder / "future.asec", (folder / "future.asec").stat().st_size - 508, b"\2")
    images.debugfs(folder / "damaged.asec", "clri lost+found", "ssv state 0")
    (folder / "short.asec").write_bytes((folder / "kept.asec").read_bytes()[:-4096])
    (folder / "link.asec").symlink_to(folder / "kept.asec")
    before = {path.name: digest(path) for path in folder.iterdir()}
    wanted = {
        **{
            f"create {name} 1 ext4 none 0 0": (400, "an ID")
            for name in ("../x", ".a", "a.", "a..b", "é")
        },
        "create kept 1 ext4 none 0 0": (400, "Address already in use"),
        "create new 0 ext4 none 0 0": (400, "from 1 to"),
        "create new 1 ntfs none 0 0": (400, "fat, ext4 or none"),
        "create new 1 ext4 abc 0 0": (400, "hex digits"),
        "create new 1 ext4 none -1 0": (400, "UID"),
        "create new 1 ext4 none 0 1": (401, "no card"),
        "create new 9 ext4 none 0 0": (400, "No space left"),
        "create new 1 ext4 none 0 2": (500, "Usage: asec create"),
        "resize kept 9 none": (400, "No space left"),
        "resize raw 2 none": (400, "only an ext4"),
        "resize damaged 2 none": (403, "damaged"),
        "mount damaged none 0 rw": (403, "mounted ro"),
        "rename kept future": (400, "Address already in use"),
        "mount absent none 0 ro": (406, "absent.asec"),
        "mount raw none 0 ro": (402, "no vfat"),
        "mount short none 0 rw": (400, "does not end in an ASEC superblock"),
        "mount future none 0 rw": (400, "version 2"),
        "mount link none 0 rw": (400, "not a regular file"),
        "finalize kept": (406, "not mounted"),
        "fixperms kept 1000 x": (400, "from 10000"),
    }
    for request, (code, text) in wanted.items():
        answer = daemon.ask("asec", *request.split())
        assert answer[0] == code and text in answer[1], (request, answer)
    assert {path.name: digest(path) for path in folder.iterdir()} == before
    syscalls.umount2(str(folder))
    box.assert_nothing_left()


def test_none_is_made_where_data_is_not_mounted(box, start):
    """It would be hidden by the partition, or dropped with the tmpfs that stands in for it."""
    images.random_bytes(box.images / "userdata.img", 2)
    daemon = start("/dev/userdata /data ext4 rw encryptable=footer\n", "--images", box.images)
    assert box.mount("/data").fs_type == "tmpfs"
    code, text = daemon.ask("asec", "create", "app", 1, "ext4", "none", 0, 0)
    assert (code, "not mounted" in text, os.listdir(box.root / "data")) == (400, True, [])


@pytest.mark.guest
@pytest.mark.long
def test_twofish_containers_on_a_fat_card_open_with_dmsetup(box, slot, card, start):
    daemon = start(slot.insert(card("vfat")).line())
    daemon.wait_for("Mounted")
    for kind in ("fat", "ext4"):
        daemon.ok("asec", "create", kind, 1, kind, KEY, 10007, 1)
        (box.root / "mnt/asec" / kind / "pkg.apk").write_text("paid for")
    daemon.ok("asec", "finalize", "fat")
    daemon.ok("volume", "unmount", "sd")
    box.assert_nothing_left()
    daemon.ok("volume", "mount", "sd")

    file = box.root / "mnt/secure/asec/ext4.asec"
    before = digest(file)
    assert b"paid for" not in file.read_bytes() and file.read_bytes()[-507] == 1
    for words in (("mount", "ext4", KEY[::-1], 0, "rw"), ("resize", "ext4", 2, KEY[::-1])):
        assert "the key is wrong" in daemon.ask("asec", *words)[1]
    assert digest(file) == before
    daemon.ok("asec", "resize", "ext4", 2, KEY)
    scratch = box.slot().insert(file)
    with by_hand(scratch.node, f"twofish {KEY} 0 DEV 0", file.stat().st_size - 512) as node:
        assert images.read_ext(node, "pkg.apk") == "paid for" and images.ext_size(node) > 2 << 20
    scratch.remove()

    daemon.ok("asec", "mount", "fat", KEY, 10007, "ro")
    package = box.root / "mnt/asec/fat/pkg.apk"
    assert (package.read_text(), package.stat().st_uid) == ("paid for", 10007)
    slot.pull()
    daemon.wait_for("NoMedia")
    slot.wait_until_empty()
    assert box.mounts() == [] and KEY not in daemon.log_text


@pytest.mark.parametrize(
    ("kinds", "key"),
    [
        (["plain-ext4"], "none"),
        pytest.param(["twofish-ext4", "twofish-fat"], KEY, marks=pytest.mark.guest),
    ],
    ids=["plain", "twofish"],
)
def test_asec_1(box, slot, start, kinds, key):
    """What earlier releases stored must still open. The fixtures are never changed."""
    daemon = start(slot.line())
    for kind in kinds:
        packed = (PROJECT / f"tests/fixtures/asec-v1-{kind}.asec.xz").read_bytes()
        box.write(f"root/data/app-asec/{kind}.asec", "").write_bytes(lzma.decompress(packed))
        daemon.ok("asec", "mount", kind, key, 10007, "ro")
        assert (box.root / "mnt/asec" / kind / "file").read_text() == "kept since version 1\n"

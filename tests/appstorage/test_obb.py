"""OBB containers."""

import hashlib
import os
import shutil
import struct

import pytest

from tests.harness import images
from tests.harness.machine import corpus, digest, run, wait_until
from vold_py.devices import mapper

TWINS = {
    "obb_enc_file100_orig1.obb": ("obb_file1.obb", b"password1"),
    "obb_enc_file100_orig3.obb": ("obb_file3.obb", b"password3"),
}


def place_of(name):
    return f"/mnt/obb/{hashlib.md5(name.encode()).hexdigest()}"


def tree(top):
    return {str(p.relative_to(top)): p.read_bytes() for p in top.rglob("*") if p.is_file()}


def key_of(file, password):
    """As the framework derives it, from the salt in the footer."""
    content = file.read_bytes()
    (size,) = struct.unpack("<I", content[-8:-4])
    return hashlib.pbkdf2_hmac("sha1", password, content[-8 - size :][12:20], 1024, 16).hex()


def obb(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    images.make(path, "vfat", mib=0.25, files={"LEVEL.DAT": "one"})
    with open(path, "ab") as file:
        file.write(b"a footer, which is not a whole sector")
    return path


def test_an_obb_mounts_read_only_inside_the_root_and_outlasts_the_daemon(box, slot, start):
    file = obb(box.root / "data/games/main 1.obb")
    (box.root / "sdcard").symlink_to("/data/games")
    before, names = digest(file), ["/data/games/main 1.obb", "/sdcard/main 1.obb"]
    daemon = start(slot.line())
    for name in names:
        assert daemon.ok("obb", "mount", name, "none", 10042) == "obb operation succeeded"
        assert daemon.ask("obb", "mount", name, "none", 10042)[0] == 405
    daemon.kill()
    daemon = start(slot.line())
    assert daemon.wire().ask("obb list")[:-1] == [f"111 {name}" for name in names]
    for name in names:
        assert daemon.ask("obb", "path", name) == (211, place_of(name))
        mount, level = box.mount(place_of(name)), box.root / place_of(name)[1:] / "LEVEL.DAT"
        assert mount.read_only and {"nodev", "nosuid"} <= set(mount.options)
        assert (level.read_text(), level.stat().st_gid, level.stat().st_mode & 0o777) == (
            "one",
            10042,
            0o550,
        )
        daemon.ok("obb", "unmount", name)
        assert [daemon.ask("obb", word, name)[0] for word in ("unmount", "path")] == [406, 406]
    box.assert_nothing_left()
    assert digest(file) == before and os.listdir(box.root / "mnt/obb") == []


def test_what_is_no_obb_is_refused_and_leaves_nothing(box, slot, start):
    outside, key = obb(box.path / "outside.obb"), "5e" * 16
    obb(box.root / "good.obb")
    (box.root / "link.obb").symlink_to(outside)
    (box.root / "empty.obb").touch()
    os.mkfifo(box.root / "fifo.obb")
    images.random_bytes(box.root / "zip.obb", 0.25)
    daemon = start(slot.line(), "--prop=vold.debug=1")
    wanted = {
        f"mount {outside} none 0": (406, "No such file"),
        "mount /../outside.obb none 0": (406, "No such file"),
        "mount /link.obb none 0": (406, "No such file"),
        "mount /fifo.obb none 0": (400, "not a regular file"),
        "mount /empty.obb none 0": (402, "too short"),
        "mount /zip.obb none 0": (402, "no vfat filesystem"),
        "mount /good.obb password1 0": (400, "hex digits"),
        f"mount /good.obb none {key}": (400, "GID"),
        "mount /good.obb none": (500, "Usage: obb mount <filename> <key> <ownerGid>"),
        "unmount /good.obb now": (500, "Usage: obb unmount"),
        "dance": (500, "Unknown obb cmd"),
    }
    if not mapper.is_available():
        wanted[f"mount /good.obb {key} 0"] = (400, "no device-mapper")
    for request, (code, text) in wanted.items():
        answer = daemon.ask("obb", *request.split())
        assert answer[0] == code and text in answer[1], (request, answer)
        assert key not in answer[1] and "password1" not in answer[1]
    box.assert_nothing_left()
    assert key not in daemon.log_text


def test_a_card_takes_its_containers_with_it_and_no_others(box, slot, card, start):
    inner, on_card = obb(box.root / "inner.obb"), "/mnt/sd/main.obb"
    image = card(files={"main.obb": inner.read_bytes()})
    daemon = start(slot.insert(image).line())
    daemon.wait_for("Mounted")

    def mount_both():
        daemon.ok("obb", "mount", on_card, "none", 0)
        daemon.ok("asec", "create", os.urandom(4).hex(), 1, "ext4", "none", 0, 1)
        return box.spawn("sleep", "600", cwd=box.root / place_of(on_card)[1:])

    def containers():
        places = (m.mount_point.removeprefix(str(box.root)) for m in box.mounts())
        return [each for each in places if each.startswith(("/mnt/obb/", "/mnt/asec/"))]

    daemon.ok("obb", "mount", "/inner.obb", "none", 0)
    player = mount_both()
    code, text = daemon.ask("volume", "unmount", "sd")
    assert code == 405 and f"sleep (pid {player.pid})" in text
    assert daemon.volume()["state"] == "Mounted" and box.mount(place_of(on_card))
    daemon.ok("volume", "unmount", "sd", "force")
    assert player.wait() < 0 and containers() == [place_of("/inner.obb")]
    run("e2fsck", "-fn", image)

    daemon.ok("volume", "mount", "sd")
    player = mount_both()
    slot.pull()
    daemon.wait_for("NoMedia")
    assert player.poll() is None and containers() == [place_of("/inner.obb")]
    player.kill()
    slot.wait_until_empty()
    daemon.ok("obb", "unmount", "/inner.obb")
    box.assert_nothing_left()


def test_a_pull_while_no_daemon_runs_is_cleaned_up_by_the_next(box, slot, card, start):
    daemon = start(slot.insert(card(files={"a.obb": obb(box.path / "a.obb").read_bytes()})).line())
    daemon.wait_for("Mounted")
    daemon.ok("obb", "mount", "/mnt/sd/a.obb", "none", 0)
    daemon.kill()
    slot.pull()
    start(slot.line())
    wait_until(lambda: not box.mounts())
    slot.wait_until_empty()


@pytest.mark.guest
@pytest.mark.parametrize("folder", corpus("obb"))
def test_androids_encrypted_samples_show_the_files_of_their_plain_twins(box, slot, start, folder):
    shutil.copytree(folder, box.root / "obb")
    daemon = start(slot.line())
    for name, (twin, password) in TWINS.items():
        code, text = daemon.ask("obb", "mount", f"/obb/{name}", key_of(folder / name, b"wrong"), 0)
        assert code == 400 and "the key is wrong" in text
        key = key_of(folder / name, password)
        daemon.ok("obb", "mount", f"/obb/{name}", key, 0)
        daemon.ok("obb", "mount", f"/obb/{twin}", "none", 0)
        secret, plain = (tree(box.root / place_of(f"/obb/{each}")[1:]) for each in (name, twin))
        assert plain and secret == plain and key not in daemon.log_text
        for each in (name, twin):
            daemon.ok("obb", "unmount", f"/obb/{each}")
    box.assert_nothing_left()


@pytest.mark.parametrize("sample", corpus("obb/[ot]*1.obb"))
def test_androids_samples_show_what_mtools_finds_in_them(box, slot, start, sample):
    shutil.copy(sample, box.root / "main.obb")
    code, text = start(slot.line()).ask("obb", "mount", "/main.obb", "none", 0)
    if sample.name in TWINS:
        assert code == 402 and "may be encrypted" in text
        return
    environment = os.environ | {"MTOOLS_SKIP_CHECK": "1"}
    run("mcopy", "-s", "-i", sample, "::*", box.images, env=environment)
    assert tree(box.root / place_of("/main.obb")[1:]) == tree(box.images) != {}

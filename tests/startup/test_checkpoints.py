"""Checkpoints of both kinds. Whatever is killed, the state is the old or the new."""

import os
import random

import pytest

from tests.harness import images
from tests.harness.cryptsetup import killed_with_a_new_mapping
from tests.harness.fixtures import unpacked
from tests.harness.images import MIB
from tests.harness.machine import digest, run, wait_until
from vold_py.devices import snapshot
from vold_py.kernel import syscalls

METADATA = "/dev/metadata /metadata ext4 rw wait\n"
BLOCK = "/dev/userdata /data ext4 noatime check,checkpoint=block\n"
F2FS = "/dev/flash /flash f2fs noatime,nosuid,reserve_root=16 check,checkpoint=fs\n"
BULK = random.Random(0).randbytes(2 * MIB)
NO_UDEV = os.environ | {"DM_DISABLE_UDEV": "1"}


def boot(box, start, table=BLOCK + F2FS, *options, metadata_mib=8, **choices):
    """/metadata comes last, as on many phones."""
    images.make(box.images / "metadata.img", "ext4", mib=metadata_mib)
    images.make(box.images / "userdata.img", "ext4", mib=6, files={"file": "old"})
    if "f2fs" in table:
        images.make(box.images / "flash.img", "f2fs", files={"file": "old"})
    return start(table + METADATA, "--images", box.images, *options, **choices)


def begin(daemon, retries=1):
    daemon.ok("checkpoint", "startCheckpoint", retries)
    daemon.ok("checkpoint", "prepareCheckpoint")


def update(box, *places, bulk=BULK):
    for place in places:
        (box.root / place / "file").write_text("new")
        (box.root / place / "bulk").write_bytes(bulk)
        syscalls.syncfs(str(box.root / place))


def state(box, place, bulk=BULK):
    """`old` or `new`; anything between fails."""
    text, added = (box.root / place / "file").read_text(), box.root / place / "bulk"
    assert (text, added.exists() and added.read_bytes() == bulk) in {("old", False), ("new", True)}
    assert added.exists() == (text == "new")
    return text


def stored(box):
    return sorted(os.listdir(box.root / "metadata/vold"))


def answers(daemon):
    return [daemon.ok("checkpoint", query) for query in ("needsCheckpoint", "needsRollback")]


def test_until_one_is_started_the_flag_changes_nothing_even_with_a_phones_count(box, start):
    box.write("root/metadata/vold/checkpoint", "2")
    images.make(box.images / "userdata.img", "ext4", files={"file": "old"})
    env = box.fault("from vold_py.devices import mapper\nmapper.is_available = lambda: False")
    daemon = start(BLOCK, "--images", box.images, env=env)
    update(box, "data")
    assert (answers(daemon), daemon.status()["entries"][0]["warnings"]) == (["0", "0"], [])
    for words in ("prepareCheckpoint", "commitChanges", "abortChanges why 0", "markBootAttempt"):
        assert daemon.ok("checkpoint", *words.split()) == "0"
    code, text = daemon.ask("checkpoint", "startCheckpoint", "1")
    assert (code, "no device-mapper" in text, stored(box)) == (400, True, ["checkpoint"])
    box.umount_all().expect(0)
    assert images.read_ext(box.images / "userdata.img", "file") == "new"
    assert (box.root / "metadata/vold/checkpoint").read_text() == "2"


def test_prepare_without_device_mapper_leaves_the_partition_mounted(box, start):
    """As when the images come from another machine."""
    flag = box.write("with-mapper", "")
    env = box.fault(
        "import os\nfrom vold_py.devices import mapper\n"
        f"mapper.is_available = lambda: os.path.exists('{flag}')"
    )
    daemon = boot(box, start, BLOCK, env=env)
    daemon.ok("checkpoint", "startCheckpoint", "1")
    flag.unlink()
    before = box.mount("/data"), stored(box)
    code, text = daemon.ask("checkpoint", "prepareCheckpoint")
    assert (code, "no device-mapper" in text) == (400, True)
    assert (box.mount("/data"), stored(box)) == before


def test_queries_answer_as_androids_do_and_bad_words_are_refused(box, start):
    images.make(box.images / "userdata.img", "ext4")
    daemon = start(BLOCK.replace("=block", "=fs"), "--images", box.images)
    queries = ("supportsCheckpoint", "supportsBlockCheckpoint", "supportsFileCheckpoint")
    assert [daemon.vdc("checkpoint", query).returncode for query in queries] == [1, 0, 1]
    assert "checkpoint=fs on f2fs" in daemon.ask("checkpoint", "startCheckpoint", "1")[1]
    for words in ("startCheckpoint", "startCheckpoint -2", "abortChanges why x", "reboot", ""):
        assert daemon.ask("checkpoint", *words.split())[0] == 500


def test_the_count_runs_down_to_a_rollback(box, start):
    env = box.fault("from vold_py.devices import mapper\nmapper.is_available = lambda: True")
    daemon = boot(box, start, BLOCK, env=env)
    daemon.ok("checkpoint", "startCheckpoint", "1")
    count = box.root / "metadata/vold/checkpoint"
    for left, answered in (("2", ["1", "0"]), ("1", ["1", "0"]), *[("0", ["0", "1"])] * 2):
        assert (count.read_text(), answers(daemon)) == (left, answered)
        daemon.ok("checkpoint", "markBootAttempt")
    box.umount_all().expect(0)
    assert "which is not mounted" in daemon.ask("checkpoint", "startCheckpoint", "1")[1]
    assert box.mount_all().expect(0)["/data"]["warnings"] == []
    daemon.ok("checkpoint", "startCheckpoint", "-1")
    daemon.ok("checkpoint", "markBootAttempt")
    assert (count.read_text(), answers(daemon)) == ("-1", ["1", "0"])


@pytest.mark.parametrize("record", ["{", '{"version": 2}', '{"version": 1, "committing": "/data"}'])
def test_a_record_that_cannot_be_read_keeps_the_partition_unmounted(box, record):
    box.write("root/metadata/vold/checkpoint.vold-py", record)
    before = digest(images.make(box.images / "userdata.img", "ext4"))
    box.table(BLOCK)
    assert "checkpoint.vold-py" in box.mount_all().expect(255)["/data"]["detail"]
    assert digest(box.images / "userdata.img") == before


@pytest.mark.parametrize("late", [False, True])
def test_while_metadata_will_not_mount_a_half_committed_partition_is_not_written(box, late):
    userdata, metadata = (unpacked(box, n, f"checkpoint-v1-{n}") for n in ("userdata", "metadata"))
    before = digest(userdata)
    images.debugfs(metadata, "clri <2>")
    box.table(BLOCK.replace("check,", "latemount," if late else "") + METADATA)
    assert box.mount_all("--early").expect(255)["/metadata"]["outcome"] == "failed"
    if late:
        assert "/metadata is not mounted" in box.mount_all("--late").expect(0)["/data"]["detail"]
    assert box.mount("/data").read_only
    box.umount_all().expect(0)
    assert digest(userdata) == before


@pytest.mark.parametrize("blank", [False, True])
def test_with_no_metadata_at_all_the_partition_is_writable_and_has_a_warning(box, blank):
    images.make(box.images / "userdata.img", "ext4")
    if blank:
        images.blank(box.images / "metadata.img", 4)
    box.table(BLOCK + METADATA)
    assert "/metadata is not mounted" in box.mount_all().expect(255)["/data"]["detail"]
    assert not box.mount("/data").read_only


@pytest.mark.guest
def test_writes_vanish_on_an_abort_or_an_unmount_and_stay_on_a_commit(box, start):
    daemon, small = boot(box, start), b"small"
    options = set(box.mount("/flash").super_options)
    begin(daemon)
    update(box, "data", "flash", bulk=small)
    with open(box.root / "flash/file") as busy:
        holder = box.spawn("sleep", "1000", stdin=busy)
    assert daemon.ask("checkpoint", "abortChanges", "busy", "0")[0] == 405
    assert [state(box, "data", small), *answers(daemon)] == ["new", "1", "0"]
    holder.kill()
    holder.wait()
    daemon.ok("checkpoint", "abortChanges", "again", "1")
    assert [state(box, "data"), state(box, "flash"), *answers(daemon)] == ["old", "old", "1", "0"]

    update(box, "data", "flash", bulk=small)
    box.umount_all().expect(0)
    box.assert_nothing_left()
    daemon.ok("storage", "mountall")
    assert [state(box, "data"), state(box, "flash")] == ["old", "old"]
    assert sum("under a checkpoint" in row["detail"] for row in daemon.status()["entries"]) == 2

    update(box, "data", "flash", bulk=small)
    with open(box.root / "data/later", "w") as still_open:
        daemon.ok("checkpoint", "commitChanges")
        still_open.write("after the commit")
    assert (stored(box), daemon.properties["vold.checkpoint_committed"]) == ([], "1")
    assert "under a checkpoint" not in str(daemon.status()["entries"])
    assert set(box.mount("/flash").super_options) == options
    assert {"nosuid", "noatime"} <= set(box.mount("/flash").options)

    begin(daemon)
    for place in ("data", "flash"):
        (box.root / place / "file").unlink()
    daemon.ok("checkpoint", "abortChanges", "for good", "0")
    assert [state(box, "data", small), state(box, "flash", small)] == ["new", "new"]
    assert (answers(daemon), box.mappings()) == (["0", "1"], [])
    assert (box.root / "data/later").read_text() == "after the commit"


KILLER = """
import fcntl, os, signal
from vold_py.kernel import syscalls

daemon, left, ioctl, last = os.getpid(), [], fcntl.ioctl, [0]
REMOVE, RESUME, LOAD, CLEAR, STATUS = (0xC138FD00 | command for command in (4, 6, 9, 10, 12))

def fused(work, counts=lambda *_: True):
    def call(*arguments, **more):
        if os.getpid() == daemon and counts(*arguments) and os.path.exists({fuse!r}):
            if not left:
                with open({fuse!r}) as file:
                    left.append(int(file.read()))
            if {freeze} and left[0] == 1:  # Else the kernel may end a merge before the next step.
                os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
            left[0] -= 1
            if left[0] < 0:
                if {freeze} and arguments[1:2] == (STATUS,):
                    arguments[2][28:32] = (0x402).to_bytes(4, "little")  # Suspend, with no sync.
                    ioctl(arguments[0], RESUME, arguments[2])
                os.kill(daemon, signal.SIGKILL)
        return work(*arguments, **more)
    return call

def is_a_step(_, request, *rest):
    merging, last[0] = (last[0], request) == (RESUME, STATUS), request
    return merging or request in (REMOVE, RESUME, LOAD, CLEAR)

os.rename = fused(os.rename)
os.unlink = fused(os.unlink, lambda path, *_: "/checkpoint" in path)
syscalls.mount, syscalls.umount2 = fused(syscalls.mount), fused(syscalls.umount2)
fcntl.ioctl = fused(ioctl, is_a_step)
"""
"""Kills the daemon just before its Nth change to a file, a mount or a mapping, or as it merges."""
STEPS = {"commitChanges": 14, "abortChanges why 0": 4}
"""How many of those moments each command has, at least."""
BEFORE_THE_REMOUNT, MERGING = 1, 5


def resume_mappings(box):
    """Nothing on a suspended one can be unmounted."""
    for mapping in box.mappings():
        run("dmsetup", "resume", mapping.read("dm/name"), env=NO_UDEV, check=False)


def cut_the_power(box):
    """Leave the images as they are now, and take all away with no help from the product."""
    for mapping in box.mappings():
        run("dmsetup", "suspend", "--nolockfs", "--noflush", mapping.read("dm/name"), env=NO_UDEV)
    run("cp", "-a", "--sparse=always", box.images, box.path / "cut")
    resume_mappings(box)
    for place in ("flash", "data", "metadata"):
        if box.mount(place):
            wait_until(lambda place=place: not run("umount", box.root / place, check=False).stderr)
    box.assert_nothing_left()
    for image in (box.path / "cut").iterdir():
        image.rename(box.images / image.name)


def kills():
    """Every step with every sequel; a seeded few for CI."""
    every = [
        (command, step, sequel)
        for command, steps in STEPS.items()
        for step in range(steps)
        for sequel in ("unmount", "power cut", "restart")
        if command == "commitChanges" or sequel == "unmount"
    ]
    few = {("commitChanges", MERGING, "power cut")}
    few.add(("commitChanges", random.Random(1).randrange(1, MERGING), "unmount"))
    return [pytest.param(*case, marks=() if case in few else pytest.mark.long) for case in every]


@pytest.mark.guest
@pytest.mark.parametrize(("command", "step", "sequel"), kills())
def test_a_kill_ends_in_the_old_state_or_the_new(box, start, command, step, sequel):
    killer = KILLER.format(fuse=f"{box.path}/fuse", freeze=sequel == "power cut")
    daemon = boot(box, start, env=box.fault(killer))
    begin(daemon)
    update(box, "data", "flash")
    box.callback(resume_mappings, box)
    box.write("fuse", str(step))
    with pytest.raises(ConnectionError):
        daemon.ask("checkpoint", *command.split())
    if sequel == "power cut":
        if step == MERGING:
            assert snapshot.usage(box.mappings()[0]).changed > 0
        cut_the_power(box)
    elif sequel == "restart":
        daemon = start(BLOCK + F2FS + METADATA, "--images", box.images)
        assert daemon.ok("checkpoint", "needsCheckpoint") == str(int(step == 0))
    if sequel != "power cut":
        box.umount_all().expect(0)
    box.mount_all().expect(0)
    wanted = "new" if command == "commitChanges" and step > 0 else "old"
    not_yet_remounted = sequel == "power cut" and step == BEFORE_THE_REMOUNT
    assert [state(box, "data"), state(box, "flash")] == [
        wanted,
        "old" if not_yet_remounted else wanted,
    ]
    if wanted == "new":
        assert stored(box) == []
    syscalls.umount2(f"{box.root}/data")
    run("e2fsck", "-fn", box.images / "userdata.img")


@pytest.mark.guest
@pytest.mark.long
@pytest.mark.parametrize("command", ["prepareCheckpoint", "abortChanges why 1"])
def test_a_kill_as_the_snapshot_is_made_does_not_keep_the_partition_busy(box, start, command):
    daemon = boot(box, start, BLOCK, env=killed_with_a_new_mapping(box))
    daemon.ok("checkpoint", "startCheckpoint", "1")
    if command != "prepareCheckpoint":
        daemon.ok("checkpoint", "prepareCheckpoint")
        update(box, "data", bulk=b"small")
    box.write("fuse", "")
    with pytest.raises(ConnectionError):
        daemon.ask("checkpoint", *command.split())
    assert (box.mount("/data"), len(box.mappings())) == (None, 1)
    assert "under a checkpoint" in box.mount_all().expect(0)["/data"]["detail"]
    assert (state(box, "data"), len(box.mappings())) == ("old", 1)


@pytest.mark.guest
def test_version_1_of_a_commit_that_was_cut_short_is_shown_read_only_and_then_finished(box):
    files = [unpacked(box, name, f"checkpoint-v1-{name}") for name in ("userdata", "metadata")]
    before = list(map(digest, files))
    box.table(BLOCK.replace("noatime", "ro") + METADATA.replace("rw", "ro"))
    box.mount_all().expect(0)
    assert (box.root / "data/file").read_text() == "kept since version 1\n"
    box.umount_all().expect(0)
    assert list(map(digest, files)) == before
    box.table(BLOCK + METADATA)
    assert "has been finished" in box.mount_all().expect(0)["/data"]["detail"]
    assert (images.read_ext(files[0], "file"), stored(box)) == ("kept since version 1\n", [])


@pytest.mark.guest
@pytest.mark.long
def test_a_snapshot_that_overflowed_is_never_committed(box, start):
    daemon = boot(box, start, BLOCK, "--prop=ro.sys.cp_msleeptime=3600000", metadata_mib=1)
    begin(daemon)
    assert "has room for only" in daemon.status()["entries"][0]["detail"]
    with pytest.raises(OSError, match=r"Input/output|Read-only"):
        update(box, "data")
    code, text = daemon.ask("checkpoint", "commitChanges")
    assert (code, "ran out of room" in text) == (403, True)
    daemon.ok("checkpoint", "abortChanges", "full", "0")
    assert state(box, "data") == "old"


@pytest.mark.guest
@pytest.mark.long
@pytest.mark.parametrize(("commit", "wanted"), [("true", "new"), ("false", "old")])
def test_a_checkpoint_that_is_low_on_room_ends(box, start, commit, wanted):
    limits = {"msleeptime": 200, "min_free_bytes": 4 * MIB, "commit_on_full": commit}
    daemon = boot(box, start, BLOCK, *(f"--prop=ro.sys.cp_{k}={v}" for k, v in limits.items()))
    begin(daemon)
    with daemon.paused():
        update(box, "data")
    daemon.wait_for_log("checkpoint_committed" if commit == "true" else "checkpoint_aborted")
    assert (state(box, "data"), daemon.ok("checkpoint", "needsCheckpoint")) == (wanted, "0")


@pytest.mark.guest
@pytest.mark.long
@pytest.mark.parametrize("kind", ["block", "metadata"])
def test_an_encrypted_partitions_checkpoint_holds_no_plaintext(box, start, kind):
    images.blank(box.images / "key.img", 1)
    flag, command = {
        "block": ("encryptable=/dev/key", ["enablecrypto", "inplace", "default"]),
        "metadata": ("keydirectory=/metadata/key", ["encryptFstab", "/dev/userdata", "/data"]),
    }[kind]
    daemon, secret = boot(box, start, BLOCK.replace("check,", f"check,{flag},")), b"telling" * 99
    begin(daemon)
    code, text = daemon.ask("cryptfs", *command)
    assert (code, "under a checkpoint" in text) == (405, True)
    daemon.ok("checkpoint", "abortChanges", "first", "0")
    daemon.ok("cryptfs", *command)
    begin(daemon)
    update(box, "data", bulk=secret)
    (cow,) = (box.root / "metadata/vold").glob("*.cow")
    assert (cow.stat().st_blocks > 8, b"telling" in cow.read_bytes()) == (True, False)
    daemon.ok("checkpoint", "abortChanges", "again", "1")
    assert state(box, "data") == "old"
    update(box, "data", bulk=secret)
    daemon.ok("checkpoint", "commitChanges")
    box.umount_all().expect(0)
    box.assert_nothing_left()
    daemon.ok("storage", "mountall")
    if kind == "block":
        daemon.ok("cryptfs", "mountdefaultencrypted")
    assert state(box, "data", secret) == "new"


@pytest.mark.guest
@pytest.mark.long
def test_an_abort_unlocks_files_again_unless_it_undoes_their_password(box, start):
    images.blank(box.images / "userdata.img", 8)
    daemon = start(BLOCK.replace("check,", "formattable,fileencryption,"), "--images", box.images)
    (box.root / "data/media/file").write_text("old")
    daemon.ok("cryptfs", "changepw", "pin", "1111")
    begin(daemon)
    update(box, "data/media", bulk=b"small")
    daemon.ok("checkpoint", "abortChanges", "again", "1")
    assert state(box, "data/media") == "old"
    daemon.ok("cryptfs", "changepw", "pin", "2222")
    daemon.ok("checkpoint", "abortChanges", "for good", "0")
    assert (box.mount("/data").fs_type, daemon.ask("cryptfs", "restart")[0]) == ("tmpfs", 400)
    assert daemon.ok("cryptfs", "checkpw", "1111") == daemon.ok("cryptfs", "restart") == "0"
    assert state(box, "data/media") == "old"

"""`close` undoes all that `open` did, whatever was killed, and nothing else."""

import contextlib
import os
import signal
import subprocess

import psutil
import pytest

from tests.harness import packages
from tests.harness.machine import VOLD_PY, run, vold_py, wait_until
from tests.harness.phones import SYSTEM, image_of, named, root_tree
from vold_py.kernel import syscalls
from vold_py.kernel.flags import MS_SHARED


@pytest.fixture
def ota(box):
    """Read through the server, with an APEX on a loop device over it."""
    system = image_of(root_tree(box.path / "tree"), kib=2048)
    path = box.path / "payload.bin"
    path.write_bytes(packages.payload({"system": system, "vendor": named("vendor")}))
    return path


def servers():
    """Those in the sandbox's mount namespace."""

    def is_one(process):
        with contextlib.suppress(psutil.Error, OSError):
            here = os.path.samefile(f"/proc/{process.pid}/ns/mnt", "/proc/thread-self/ns/mnt")
            return here and "vold_py.images.server" in process.cmdline()

    return list(filter(is_one, psutil.process_iter()))


def refused(box):
    done = vold_py("close", box.root)
    assert done.returncode == 1
    return done.stderr


@pytest.mark.parametrize("killed", [False, True])
def test_the_server_is_gone_after_close_however_it_ended(phone, ota, killed):
    phone.open(source=ota).expect(0)
    (server,) = servers()
    if killed:
        server.kill()
        wait_until(lambda: not servers())
    phone.close()
    assert servers() == []


@pytest.mark.parametrize(
    "number", [signal.SIGKILL, pytest.param(signal.SIGTERM, marks=pytest.mark.long)]
)
@pytest.mark.parametrize("call", ["serving.begin", "Tree.assemble", "syscalls.umount2"])
def test_an_open_that_was_killed_leaves_nothing_after_close(phone, box, ota, call, number):
    fault = box.fault(
        "import os, sys\n"
        "if 'open' in sys.orig_argv:\n"
        "    from vold_py.firmware.tree import Tree\n"
        "    from vold_py.images import serving\n"
        "    from vold_py.kernel import syscalls\n"
        f"    real = {call}\n"
        "    def fault(*given, **more):\n"
        f"        {call} = real\n"
        f"        {'pass' if call == 'syscalls.umount2' else 'real(*given, **more)'}\n"
        f"        os.kill(os.getpid(), {int(number)})\n"
        f"    {call} = fault\n"
    )
    done = vold_py("open", ota, box.root, env=os.environ | fault)
    assert (done.returncode, bool(box.mounts())) == ((-9, True) if number == 9 else (130, False))
    phone.close()
    assert servers() == []


def test_an_open_that_is_told_to_end_takes_its_mount_all_with_it(phone, box, ota):
    fault = box.fault(
        "import os, signal, time\n"
        "from vold_py.boot import mount_all\n"
        "def execute(*given):\n"
        f"    open('{box.path}/child', 'w').write(str(os.getpid()))\n"
        "    os.kill(os.getppid(), signal.SIGTERM)\n"
        "    time.sleep(999)\n"
        "mount_all.execute = execute\n"
        "from vold_py.firmware import closing\n"
        "def close(root, real=closing.close):\n"
        f"    assert not os.path.exists('/proc/' + open('{box.path}/child').read())\n"
        "    real(root)\n"
        "closing.close = close\n"
    )
    assert vold_py("open", ota, box.root, env=os.environ | fault).returncode == 130
    box.assert_nothing_left()


def test_a_tree_in_use_stays_whole_and_its_holder_is_named(phone, box, ota):
    phone.open(source=ota).expect(0)
    before = box.mounts()
    holder = box.spawn("sleep", "999", cwd=box.root / "vendor")
    assert f"in use by sleep (pid {holder.pid})" in refused(box)
    assert box.mounts() == before
    holder.kill()
    holder.wait()
    phone.close()


@pytest.mark.parametrize("place", ["mnt", "."])
def test_what_someone_else_mounted_in_the_tree_is_left_alone(phone, box, ota, place):
    phone.open(source=ota).expect(0)
    target = os.path.normpath(box.root / place)
    for mount in (["-t", "tmpfs", "mine"], ["--bind", box.root / "vendor"]):
        run("mount", *mount, target)
        before = box.mounts()
        assert f"{target} has a mount that `open` did not make" in refused(box)
        assert box.mounts() == before
        syscalls.umount2(target)
    phone.close()


def test_it_says_where_a_part_is_still_mounted_and_finishes_later(phone, box, ota):
    phone.open(source=ota).expect(0)
    syscalls.bind(f"{box.root}/vendor", str(box.images))
    holder = box.spawn("unshare", "-m", "sh", "-c", "echo; exec sleep 999", stdout=subprocess.PIPE)
    holder.stdout.readline()
    said = refused(box)
    assert f"still mounted on {box.images}" in said and f"(pid {holder.pid})" in said
    assert (box.images / "name").read_text() == "vendor"
    holder.kill()
    holder.wait()
    syscalls.umount2(str(box.images))
    phone.close()


def test_close_leaves_what_mount_all_mounted(phone, box):
    phone.put(system=named("system"))
    assert "nothing is open" in run(VOLD_PY, "close", box.root).stdout
    box.table("system /system ext4 ro logical\n")
    box.mount_all().expect(0)
    assert "was not mounted by `vold-py open`" in refused(box)
    assert "is mounted inside" in vold_py("open", box.images, box.root).stderr
    assert phone.read("system/name") == "system"


def test_open_covers_no_files_and_no_other_tree(phone, box):
    mine = box.write("root/folder/mine", "mine")
    done = vold_py("open", phone.put(system=named("system")).box.images, box.root)
    assert (done.returncode, box.mounts()) == (1, []) and f"it holds {mine}" in done.stderr
    mine.unlink()
    phone.open().expect(0)
    assert "is open already" in vold_py("open", box.images, box.root).stderr
    run(VOLD_PY, "close", box.root)
    assert os.listdir(box.root) == ["folder"]


def test_a_root_with_an_odd_name_is_made_and_removed(phone, box):
    root = box.root / "new" / "a:b, c\\d"
    table = box.table(f"{SYSTEM}vendor /system/missing ext4 ro logical\n")
    phone.put(system=named("system"), vendor=named("vendor"))
    run(VOLD_PY, "open", box.images, root, "--writable", "--fstab", table)
    (root / "system/missing/name").write_text("changed")
    run(VOLD_PY, "close", root)
    assert os.listdir(box.root) == []
    failed = vold_py("open", box.write("junk.zip", "junk"), root)
    assert (failed.returncode, os.listdir(box.root)) == (1, [])
    box.assert_nothing_left()


def test_the_tree_comes_and_goes_in_namespaces_that_share_its_parent(phone, box, ota):
    syscalls.mount(None, str(box.path), flags=MS_SHARED)
    argv = ["unshare", "-m", "--propagation=unchanged", "sh", "-c", "echo; exec sleep 999"]
    peer = box.spawn(*argv, stdout=subprocess.PIPE)
    peer.stdout.readline()
    phone.open(source=ota).expect(0)
    seen = f"/proc/{peer.pid}/root{box.root}"
    assert os.listdir(f"{seen}/apex/com.android.runtime/bin") == ["linker64"]
    phone.close()
    assert os.listdir(seen) == []

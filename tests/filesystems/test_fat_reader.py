"""Read-only FAT through pyfatfs, against the kernel's own driver."""

import errno
import hashlib
import os
import random
import stat

import pytest

from tests.harness import fat_oddities, images
from tests.harness.machine import digest, run, wait_until
from vold_py.filesystems import drivers
from vold_py.filesystems.fat_server import Operations
from vold_py.kernel import block, holders, syscalls
from vold_py.kernel.flags import MS_RDONLY

pytestmark = pytest.mark.filterwarnings(r"ignore:::pyfatfs\..*")

OPTIONS = {"uid": "7", "gid": "8", "fmask": "113", "dmask": "27", "time_offset": "330"}
ALL = [*fat_oddities.GEOMETRIES, *fat_oddities.ODDITIES]
FIELDS = ("st_mode", "st_uid", "st_gid", "st_mtime", "st_size", "st_blocks")


class Mounted:
    """The verbs of `Operations`, for a mounted directory."""

    def __init__(self, top):
        self._top = str(top)

    def readdir(self, path, _):
        return os.listdir(self._top + path)

    def getattr(self, path):
        found = os.stat(self._top + path)
        return {name: getattr(found, name) for name in FIELDS} | {"st_mtime": found.st_mtime_ns}

    def read(self, path, size, offset, _):
        with open(self._top + path, "rb") as file:
            return file.read(size)


def listing(source, folder="/"):
    """Each path's attributes and content. A folder's size is the driver's own business."""
    found = {}
    for name in set(source.readdir(folder, 0)) - {".", ".."}:
        path = os.path.join(folder, name)
        status = source.getattr(path)
        found[path] = [status[field] for field in FIELDS]
        if stat.S_ISDIR(status["st_mode"]):
            found |= {path: found[path][:4], **listing(source, path)}
            continue
        try:
            found[path].append(hashlib.sha1(source.read(path, 1 << 22, 0, 0)).hexdigest())
        except OSError as error:
            found[path].append(error.errno)
    return found


def by_library(image, **options):
    with block.opened(str(image)) as descriptor:
        return listing(Operations(descriptor, OPTIONS | options))


def by_kernel(box, slot, image, **options):
    words = ",".join(["utf8", *map("=".join, (OPTIONS | options).items())])
    syscalls.mount(slot.insert(image).node, str(box.root), "vfat", MS_RDONLY, words)
    try:
        return listing(Mounted(box.root))
    finally:
        syscalls.umount2(str(box.root))
        slot.eject()


@pytest.mark.guest
def test_it_shows_what_the_kernel_shows(box, slot):
    # Linux reads on past the entry that ends a folder, and cannot list one that is a circle.
    for name, image in fat_oddities.each(box.path, set(ALL) - {"stale entries", "circular folder"}):
        assert by_library(image) == by_kernel(box, slot, image), name
        if name == "code page":
            for more in ({"codepage": "866"}, {"shortname": "lower"}, {"shortname": "win95"}):
                assert by_library(image, **more) == by_kernel(box, slot, image, **more), more


@pytest.mark.guest
@pytest.mark.parametrize("geometry", ["largest fat12", "small fat32"])
def test_it_reads_what_the_kernel_wrote_in_pieces_to_the_last_cluster(box, slot, geometry):
    ((_, image),) = fat_oddities.each(box.path, [geometry])
    syscalls.mount(slot.insert(image).node, str(box.root), "vfat", 0, "utf8")
    chance = random.Random(1)
    for n in range(24):
        name = box.root / f"{chance.choice(['a', 'Файл', '写真 😀'])}{n}.{chance.choice('xX')}"
        name.write_bytes(chance.randbytes(chance.randrange(9000)))
        os.utime(name, (0, chance.randrange(4 * 10**8, 4 * 10**9)))
    for name in sorted(box.root.glob("*[13579].?")):
        name.unlink()
    with open(box.root / "rest", "wb") as file:
        space = os.statvfs(box.root)
        file.write(chance.randbytes(min(space.f_bavail * space.f_bsize, 1 << 21)))
    syscalls.umount2(str(box.root))
    slot.eject()
    assert by_library(image) == by_kernel(box, slot, image)


def test_every_kind_of_card_keeps_its_files(tmp_path):
    wanted = hashlib.sha1(fat_oddities.FILES["予定表.xlsx"]).hexdigest()
    for name, image in fat_oddities.each(tmp_path, set(ALL) - {"small fat32"}):
        assert by_library(image)["/予定表.xlsx"][-1] == wanted, name


def test_damage_gives_errors_and_never_a_crash_or_a_hang(tmp_path):
    files = {name: data[:3000] for name, data in list(fat_oddities.FILES.items())[:12]}
    image = images.make(tmp_path / "a", "vfat", mib=0.25, files=files, options=["-s", "1"])
    sound, chance, listed = image.read_bytes(), random.Random(1), 0
    places = [at for at in range(512, 40000) if any(sound[at & ~31 :][:32])]
    for _ in range(150):
        data = bytearray(sound)
        for at in chance.sample(places, 12):
            data[at] = chance.choice([0, 0xFF, 0x0F, 0x10, 0x41, chance.randrange(256)])
        image.write_bytes(data)
        try:
            listed += bool(by_library(image))
        except OSError as error:
            assert error.errno in (errno.EIO, errno.ENOENT)
    assert listed > 100


@pytest.fixture
def served(box, slot):
    if syscalls.has_driver("vfat"):
        pytest.skip("this kernel has vfat, so no helper is used")
    files = fat_oddities.FILES | {".ANDROID_SECURE/app": b""}
    slot.insert(images.make(box.path / "a.img", "vfat", files=files, label="A LABEL"))
    return slot


def test_a_boot_line_is_served_by_a_helper_that_claims_its_device(box, served):
    before = digest(box.path / "a.img")
    words = ",".join(map("=".join, OPTIONS.items()))
    box.table(f"{served.node} /a vfat {words} wait\n")
    assert "through pyfatfs" in box.mount_all(images=False).expect(0)["/a"]["detail"]
    mount = box.mount("/a")
    assert (mount.source, mount.dev, mount.read_only) == (served.node, served.device.dev, True)
    assert (drivers.name_for(mount, "vfat"), block.is_claimed(served.node)) == ("pyfatfs", True)
    assert listing(Mounted(box.root / "a")) == by_library(box.path / "a.img")
    assert (box.root / "a/dcim/100canon/img_0001.jpg").exists()
    assert os.statvfs(box.root / "a").f_bavail > 0
    assert len(holders.started_on(served.node, drivers.HELPERS)) == 1
    box.umount_all(images=False).expect(0)
    assert holders.started_on(served.node, drivers.HELPERS) == []
    assert digest(box.path / "a.img") == before


def test_a_card_outlives_the_daemon_and_its_secure_folder_has_no_other_name(box, served, start):
    daemon = start(served.line())
    daemon.wait_for("Mounted")
    daemon.kill()
    top = box.root / "mnt/sd"
    assert (top / "notes.txt").read_bytes() == fat_oddities.FILES["notes.txt"]
    assert not list(top.glob("*/app")) and not (top / ".ANDROID_SECURE").exists()
    assert not (top / "ANDROI~1").exists()
    daemon = start(served.line())
    assert daemon.wait_for("Mounted")["driver"] == "pyfatfs"
    daemon.ok("volume", "unmount", "sd")
    wait_until(lambda: not block.is_claimed(served.node))


@pytest.mark.parametrize("why", ["asked to write", "no library"])
def test_fusefat_comes_with_a_warning_of_what_it_gets_wrong(box, served, why):
    box.table(f"{served.node} /a vfat defaults wait\n")
    if why == "no library":
        done = box.mount_all(
            images=False, env=box.fault("import sys\nsys.modules['pyfatfs'] = None")
        )
    else:
        done = box.mount_all("--fuse-vfat=rw", images=False)
    assert "a month late" in done.expect(0)["/a"]["detail"]
    assert box.mount("/a").read_only == (why == "no library")
    assert "NOTES.TXT" in os.listdir(box.root / "a")
    box.umount_all(images=False).expect(0)
    run("fsck.vfat", "-n", served.node)

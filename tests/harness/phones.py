"""A phone's partitions and modules, and `vold-py open` run on them in a sandbox."""

import io
import os
import stat
import tempfile
import zipfile
from pathlib import Path

from tests.harness import boot_images
from tests.harness.boot_images import write_tree
from tests.harness.machine import run, vold_py
from tests.harness.sandbox import BootRun
from vold_py.images import serving
from vold_py.kernel import syscalls
from vold_py.kernel.flags import MNT_DETACH

SYSTEM = "system /system ext4 ro wait,slotselect,logical,first_stage_mount\n"
VENDOR = "vendor /vendor ext4 ro wait,slotselect,logical,first_stage_mount\n"
LINKER = Path("/apex/com.android.runtime/bin/linker64")
LABEL = b"u:object_r:runas_exec:s0\0"


def image_of(folder, fs_type="ext4", kib=1024):
    with tempfile.NamedTemporaryFile() as image:
        if fs_type == "erofs":
            run("mkfs.erofs", "--quiet", image.name, folder)
        elif fs_type == "vfat":
            image.truncate(kib << 10)
            run("mkfs.vfat", image.name)
            run("mcopy", "-s", "-i", image.name, *Path(folder).iterdir(), "::")
        else:
            plain = ["-b4096", "-O", "^has_journal"]
            run("mke2fs", "-qFt", fs_type, *plain, "-d", folder, image.name, f"{kib}K")
        return Path(image.name).read_bytes()


def image(files, fs_type="ext4", kib=1024):
    """The bytes of a filesystem. `files` are as for `write_tree`."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        return image_of(write_tree(folder, files), fs_type, kib)


def named(name, fs_type="ext4", files=None):
    """An image whose file `name` says which it is."""
    return image({"name": name, **(files or {})}, fs_type)


def boot_with(table, hardware="qcom"):
    ramdisk = boot_images.ramdisk({f"first_stage_ramdisk/fstab.{hardware}": table})
    boot = boot_images.boot(ramdisk, cmdline=f"androidboot.hardware={hardware}")
    return boot + bytes(-len(boot) % 4096)


def _zip(members):
    """`members` maps each name to its content, and whether to compress it."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, (content, compress) in members.items():
            archive.writestr(
                name, content, zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
            )
    return buffer.getvalue()


def manifest(name, version=1):
    return b"\x0a" + bytes([len(name)]) + name.encode() + b"\x10" + bytes([version])


def apex(name, files, *, version=1, fs_type="ext4", compressed=False):
    described = {"apex_manifest.pb": (manifest(name, version), True)}
    module = _zip({"apex_payload.img": (image(files, fs_type, 256), False), **described})
    return _zip({"original_apex": (module, True), **described}) if compressed else module


def root_tree(folder, more=None):
    """The files of a system image that is the phone's root, with a setuid program and an APEX."""
    files = {
        **dict.fromkeys(("apex", "vendor", "mnt", "data")),
        "bin": Path("/system/bin"),
        "system/build.prop": "ro.build.id=test\n",
        "system/bin/run-as": "program",
        "system/bin/linker64": LINKER,
        "system/apex/runtime.apex": apex("com.android.runtime", {"bin/linker64": "linker"}),
    }
    program = write_tree(folder, files | (more or {})) / "system/bin/run-as"
    os.chown(program, 0, 2000)
    program.chmod(0o4750)
    os.setxattr(program, "security.selinux", LABEL)
    return Path(folder)


def listing(folder, without=()):
    """Each file's mode, owner, label and content, but for what lies in the folders `without`."""
    found = {}
    for path in Path(folder).rglob("*"):
        name, status = path.relative_to(folder), path.lstat()
        if name.parts[0] in ("lost+found", *without):
            continue
        content = path.read_bytes() if stat.S_ISREG(status.st_mode) else None
        content = os.readlink(path) if path.is_symlink() else content
        labelled = "security.selinux" in os.listxattr(path, follow_symlinks=False)
        label = os.getxattr(path, "security.selinux", follow_symlinks=False) if labelled else None
        found[str(name)] = (status.st_mode, status.st_uid, status.st_gid, label, content)
    return found


class Opener:
    """Opens at the sandbox's root, and closes before the sandbox does."""

    def __init__(self, box):
        self.box = box
        syscalls.mount("spare", "/var/lib", "tmpfs")
        box.callback(syscalls.umount2, "/var/lib", MNT_DETACH)
        box.callback(vold_py, "close", box.root)

    def put(self, **partitions):
        """Fill the sandbox's folder of images."""
        for name, content in partitions.items():
            (self.box.images / f"{name}.img").write_bytes(content)
        return self

    def open(self, *options, source=None, env=None):
        argv = ["open", source or self.box.images, self.box.root, "--json", *options]
        return BootRun(vold_py(*argv, env=self.box.env | (env or {})))

    def open_table(self, table, *options):
        return self.open("--fstab", self.box.table(table), *options)

    def read(self, path):
        return (self.box.root / path.lstrip("/")).read_text()

    def close(self):
        """And see that nothing is left."""
        done = vold_py("close", self.box.root)
        assert done.returncode == 0, done.stderr
        self.box.assert_nothing_left()
        assert list(Path(serving.HOME).glob("*")) == []
        assert os.listdir(self.box.root) == []

"""Bare Debian trees, made by debootstrap so that no registry is needed, and kept in the cache."""

import contextlib
import hashlib
import os
import platform
import re
import shutil
import tempfile
from pathlib import Path

from tests.harness.guest import CACHE
from tests.harness.machine import PROJECT, run

BUILD_SECONDS = 900
RELEASE = platform.freedesktop_os_release().get("VERSION_CODENAME")
_QUICK_DPKG = """\
force-unsafe-io
path-exclude /usr/share/locale/*
"""


def needs(*fields):
    """The packages that these fields of the package's control file name."""
    control = (PROJECT / "init/debian/control").read_text().replace("\n ", " ")
    lists = re.findall(rf"^(?:{'|'.join(fields)}): (.*)", control, re.MULTILINE)
    return [name for each in lists for name in each.split(", ") if not name.startswith("$")]


@contextlib.contextmanager
def _scratch():
    CACHE.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE.parent) as scratch:
        yield Path(scratch)


def _apart(*argv, **options):
    """In namespaces of its own, so that no mount or process that it makes can outlive it."""
    run("unshare", "--mount", "--pid", "--fork", *argv, timeout=BUILD_SECONDS, **options)


def base_archive():
    archive = CACHE.with_name(f"vold-py-base-{RELEASE}.tar")
    if not archive.exists():
        listing = run("apt-get", "indextargets", "--format=$(REPO_URI)", f"Release: {RELEASE}")
        with _scratch() as scratch:
            tree = scratch / "tree"
            _apart("debootstrap", "--variant=minbase", RELEASE, tree, *listing.stdout.split()[:1])
            shutil.rmtree(tree / "var/cache/apt/archives")
            run("tar", "-C", tree, "-cf", scratch / "base.tar", ".", timeout=BUILD_SECONDS)
            os.rename(scratch / "base.tar", archive)
    return archive


def disk_with(packages):
    """An ext4 image of the base tree and these packages, without what they only recommend."""
    digest = hashlib.sha1(" ".join(sorted(packages)).encode()).hexdigest()[:8]
    disk = CACHE.with_name(f"vold-py-disk-{RELEASE}-{digest}.img")
    if not disk.exists():
        with _scratch() as scratch:
            tree = scratch / "tree"
            tree.mkdir()
            run("tar", "-C", tree, "-xf", base_archive(), timeout=BUILD_SECONDS)
            (tree / "etc/dpkg/dpkg.cfg.d/quick").write_text(_QUICK_DPKG)
            shutil.copy("/etc/resolv.conf", tree / "etc")
            no_services = tree / "usr/sbin/policy-rc.d"
            no_services.write_text("#!/bin/sh\nexit 101\n")
            no_services.chmod(0o755)
            script = (
                "mount -t proc proc /proc && apt-get update && "
                'apt-get install -y --no-install-recommends "$@" && apt-get clean'
            )
            env = {"PATH": "/usr/sbin:/usr/bin", "DEBIAN_FRONTEND": "noninteractive"}
            env |= {key: value for key, value in os.environ.items() if key.endswith("_proxy")}
            _apart("chroot", tree, "sh", "-c", script, "sh", *packages, env=env)
            no_services.unlink()
            shutil.rmtree(tree / "var/lib/apt/lists")
            run("mke2fs", "-qt", "ext4", "-d", tree, scratch / "disk", "1G", timeout=BUILD_SECONDS)
            os.rename(scratch / "disk", disk)
    return disk

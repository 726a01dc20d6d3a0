"""`vold-py daemon`."""

import argparse
import gc
import grp
import os
import sys

from vold_py.boot.properties import Properties
from vold_py.cli import output
from vold_py.cli.boot import settings_from
from vold_py.control.client import default_socket
from vold_py.daemon.supervision import serve_as_init
from vold_py.defaults import DEFAULT_FSTAB
from vold_py.errors import UsageError, VoldError
from vold_py.fstab import text
from vold_py.startup.rc.ids import ANDROID_IDS


def _group_id(name: str) -> int:
    try:
        return (
            int(name) if name.isdecimal() and int(name) < 2**32 - 1 else grp.getgrnam(name).gr_gid
        )
    except KeyError:
        if name in ANDROID_IDS:
            return ANDROID_IDS[name]
        raise UsageError(f"there is no group {name!r}", hint="make it with groupadd") from None


def _readable(path: str) -> str:
    """A daemon starts with some bad lines, but not with a file that it cannot read at all."""
    try:
        text.decode(text.read_bytes(path), path)
    except UsageError as error:
        raise VoldError(f"{path}: {error}") from None
    return os.path.abspath(path)


def _log_style(args: argparse.Namespace) -> str:
    if args.log_format:
        return str(args.log_format)
    if sys.stderr.isatty() or args.dry_run:
        return "console"
    return "journal" if output.to_journal() else "json"


def run(args: argparse.Namespace) -> int:
    boot, properties = settings_from(args), Properties(args.prop)
    fstab = args.fstab or (None if args.rc else DEFAULT_FSTAB)
    if fstab == DEFAULT_FSTAB and not os.path.lexists(fstab):
        from vold_py.cli.help import samples

        hint = f"copy {samples()}/fstab there, or name a table with --fstab"
        raise VoldError(f"there is no {fstab}", hint=hint)
    fstab, rc = fstab and _readable(fstab), args.rc and _readable(args.rc)
    group = None if args.group is None else _group_id(args.group)
    if not args.dry_run and (status := serve_as_init()) is not None:
        return status

    # structlog imports rich wherever it finds it, for tracebacks: megabytes that we would not use.
    sys.modules.setdefault("rich", None)  # type: ignore[arg-type]
    # asyncio imports ssl, and so OpenSSL, but does without it. The daemon speaks no TLS.
    sys.modules.setdefault("ssl", None)  # type: ignore[arg-type]
    from vold_py import log

    file = log.LogFile(args.log_file) if args.log_file and not args.dry_run else None
    log.configure(_log_style(args), color=output.use_color(sys.stderr), file=file)
    if args.dry_run:
        from vold_py.cli.rehearsal import rehearse

        return rehearse(boot, properties, fstab, rc)

    from vold_py.daemon.main import DaemonSettings, serve
    from vold_py.volumes.site import VolumeSettings

    volumes = VolumeSettings(
        root=boot.root,
        automount=not args.no_automount,
        check=args.check,
        check_timeout=args.check_timeout,
        fuse_vfat=args.fuse_vfat,
        secure_dir=not args.no_secure_dir,
        repair=args.repair,
        key_dir=args.key_dir and os.path.abspath(args.key_dir),
        auto_dir=args.auto_dir,
    )
    socket = args.socket or default_socket()
    os.makedirs(boot.root.directory, exist_ok=True)
    gc.enable()
    serve(
        DaemonSettings(boot, volumes, fstab, rc, socket, group, tuple(args.hook), args.keep_mounts),
        properties,
    )
    return 0

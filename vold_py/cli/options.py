"""The options of `vold-py`'s commands."""

import argparse

from vold_py.defaults import CHECK_TIMEOUT, DEFAULT_FSTAB


def _seconds(text: str) -> float:
    try:
        if 0 <= float(text) < float("inf"):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds")


def _property(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE")
    return name, value


def path(text: str) -> str:
    """An unset shell variable must not turn `--root "$DIR"` into the host's own tree."""
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return text


def _mount_point(text: str) -> str:
    """Android's clients split a message at spaces, so a mount point can hold none."""
    names = [name for name in text.split("/") if name not in ("", ".")]
    if not text.startswith("/") or ".." in names or " " in text or not text.isprintable():
        raise argparse.ArgumentTypeError(f"{text!r} is not an absolute path without spaces or `..`")
    return "/" + "/".join(names)


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON, and nothing else")


def add_socket(parser: argparse.ArgumentParser) -> None:
    text = "the control socket (default: $VOLD_SOCKET, or /run/vold-py/vold.sock)"
    parser.add_argument("--socket", metavar="PATH", type=path, help=text)


def add_root(parser: argparse.ArgumentParser) -> None:
    text = "take every mount point and rc path inside DIR"
    parser.add_argument("--root", metavar="DIR", type=path, default="/", help=text)


def add_prop(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--prop",
        metavar="KEY=VALUE",
        type=_property,
        action="append",
        default=[],
        help="set a property, such as ro.secure=0; may be repeated",
    )


def add_boot(parser: argparse.ArgumentParser) -> None:
    add_root(parser)
    add = parser.add_argument
    text = "take partitions from SOURCE/NAME.img, or from a firmware download"
    add("--images", metavar="SOURCE", type=path, help=text)
    add_prop(parser)
    add(
        "--wait-timeout",
        metavar="SECONDS",
        type=_seconds,
        default=20.0,
        help="how long `wait` lines wait, all together (default: 20)",
    )
    add(
        "--check-timeout",
        metavar="SECONDS",
        type=_seconds,
        default=CHECK_TIMEOUT,
        help=f"how long one checker may run (default: {CHECK_TIMEOUT:.0f})",
    )
    add(
        "--verity-key",
        metavar="FILE",
        help="the key for `verify` (default: /verity_key in the root)",
    )
    add(
        "--avb-key",
        metavar="FILE",
        action="append",
        default=[],
        help="a key that may have signed vbmeta; may be repeated (default: --verity-key)",
    )
    add("--no-encrypt", action="store_true", help="let `forceencrypt` mount in the clear")
    add(
        "--fuse-vfat",
        choices=("ro", "rw", "off"),
        default="ro",
        help="where the kernel has no vfat: ro reads FAT through pyfatfs, and rw writes it through "
        "fusefat (default: ro)",
    )
    add(
        "--log-format",
        choices=("console", "json", "journal"),
        help="of stderr (default: console; a daemon off a terminal has journal or else json)",
    )


def add_table_command(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fstab", metavar="FSTAB", help="the table")
    add_json(parser)
    add_boot(parser)


def add_mount_all(parser: argparse.ArgumentParser) -> None:
    add_table_command(parser)
    phases = parser.add_mutually_exclusive_group()
    for phase, text in (("early", "without"), ("late", "with")):
        help_text = f"only the lines {text} `latemount`"
        phases.add_argument(
            f"--{phase}", dest="phase", action="store_const", const=phase, help=help_text
        )
    parser.add_argument(
        "--dry-run", action="store_true", help="print the plan; needs no privileges"
    )


def add_daemon(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--fstab", metavar="FILE", type=path, help=f"the table (default: {DEFAULT_FSTAB})")
    add("--rc", metavar="FILE", type=path, help="run this rc file's stages")
    add("--allow-exec", action="store_true", help="let the rc file run programs under --root")
    add("--dry-run", action="store_true", help="print the boot step's plan, and exit")
    add(
        "--reload",
        dest="handler",
        action="store_const",
        const="status:reload",
        help="have the daemon that runs with these options reread its tables, and exit",
    )
    add("--log-file", metavar="FILE", type=path, help="append the log there; it may be rotated")
    add_socket(parser)
    add("--group", metavar="NAME", help="the group that may use the socket, besides root")
    add("--no-automount", action="store_true", help="wait for `vdc volume mount`")
    add(
        "--check",
        choices=("always", "dirty", "never"),
        default="always",
        help="when a card gets a full check (default: always)",
    )
    add(
        "--repair",
        choices=("safe", "always", "never"),
        default="safe",
        help="what may be repaired on a card unasked (default: safe, which loses no file)",
    )
    add("--key-dir", metavar="DIR", type=path, help="key files for encrypted and adopted cards")
    add(
        "--auto-dir",
        metavar="DIR",
        type=_mount_point,
        default="/mnt",
        help="where the mount point `auto` lies (default: /mnt)",
    )
    add("--no-secure-dir", action="store_true", help="make, rename and hide nothing on a card")
    add(
        "--hook",
        metavar="PROGRAM",
        action="append",
        default=[],
        help="run it on every change of a volume's state; may be repeated",
    )
    add("--keep-mounts", action="store_true", help="on exit, leave cards for the next daemon")
    add_boot(parser)


def add_fstab(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="the table")
    add_json(parser)
    parser.add_argument("--strict", action="store_true", help="exit 1 on a warning too")


def add_status(parser: argparse.ArgumentParser) -> None:
    add_json(parser)
    add_socket(parser)
    text = "show only the daemon's problems, and exit 1 if one is an error"
    parser.add_argument("--check", action="store_true", help=text)


def add_events(parser: argparse.ArgumentParser) -> None:
    add_socket(parser)
    parser.add_argument("--wait", action="store_true", help="keep trying until the daemon is there")

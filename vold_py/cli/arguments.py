"""The command line of `vold-py`."""

import argparse
import sys
from collections.abc import Callable
from typing import NoReturn

from vold_py import __version__
from vold_py.cli import EXIT_USAGE
from vold_py.defaults import CHECK_TIMEOUT

DEFAULT_FSTAB = "/etc/vold-py/fstab"

_IMAGES = "fstab.phone --root /tmp/phone --images firmware/"
_COMMANDS = {
    "daemon": (
        "run the boot step, then mount cards as they come",
        "sudo vold-py daemon --fstab /etc/vold-py/fstab",
        "sudo vold-py daemon --rc init.phone.rc --root /tmp/phone --images firmware/",
    ),
    "mount-all": (
        "mount the partitions of a table",
        f"vold-py mount-all {_IMAGES} --dry-run",
        f"sudo vold-py mount-all {_IMAGES} --prop ro.boot.slot_suffix=_a",
    ),
    "swapon-all": ("enable the swap lines of a table", f"sudo vold-py swapon-all {_IMAGES}"),
    "umount-all": ("undo mount-all and swapon-all", f"sudo vold-py umount-all {_IMAGES}"),
    "fstab": ("show and lint a table", "vold-py fstab fstab.phone --strict"),
    "status": ("show the running daemon's volumes and mounts", "sudo vold-py status --json"),
    "doctor": ("say what this host lacks, and list its disks", "sudo vold-py doctor"),
    "demo": ("do the whole job on throw-away images", "sudo vold-py demo"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """argparse's own status, 2, is a result of mount_all."""
        self.print_usage(sys.stderr)
        self.exit(EXIT_USAGE, f"{self.prog}: error: {message}\n")


class _Formatter(argparse.RawDescriptionHelpFormatter):
    def __init__(self, prog: str) -> None:
        # With no width given, argparse imports shutil, and with it three compressors.
        super().__init__(prog, max_help_position=30, width=96)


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


def _path(text: str) -> str:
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


def _add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON, and nothing else")


def _add_socket(parser: argparse.ArgumentParser) -> None:
    text = "the control socket (default: $VOLD_SOCKET, or /run/vold-py/vold.sock)"
    parser.add_argument("--socket", metavar="PATH", type=_path, help=text)


def _add_root(parser: argparse.ArgumentParser) -> None:
    text = "take every mount point and rc path inside DIR"
    parser.add_argument("--root", metavar="DIR", type=_path, default="/", help=text)


def _add_boot(parser: argparse.ArgumentParser) -> None:
    _add_root(parser)
    add = parser.add_argument
    add("--images", metavar="DIR", type=_path, help="take partitions from DIR/NAME.img")
    add(
        "--prop",
        metavar="KEY=VALUE",
        type=_property,
        action="append",
        default=[],
        help="set a property, such as ro.secure=0; may be repeated",
    )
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
        help="use of fusefat where the kernel has no vfat (default: ro)",
    )
    add(
        "--log-format",
        choices=("console", "json"),
        help="of stderr (default: console, but json for a daemon that is not on a terminal)",
    )


def _add_table_command(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fstab", metavar="FSTAB")
    _add_json(parser)
    _add_boot(parser)


def _add_mount_all(parser: argparse.ArgumentParser) -> None:
    _add_table_command(parser)
    phases = parser.add_mutually_exclusive_group()
    for phase, text in (("early", "without"), ("late", "with")):
        help_text = f"only the lines {text} `latemount`"
        phases.add_argument(
            f"--{phase}", dest="phase", action="store_const", const=phase, help=help_text
        )
    parser.add_argument(
        "--dry-run", action="store_true", help="print the plan; needs no privileges"
    )


def _add_daemon(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--fstab", metavar="FILE", type=_path, help=f"the table (default: {DEFAULT_FSTAB})")
    add("--rc", metavar="FILE", type=_path, help="run this rc file's stages")
    add("--allow-exec", action="store_true", help="let the rc file run programs under --root")
    add("--dry-run", action="store_true", help="print the boot step's plan, and exit")
    _add_socket(parser)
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
    add("--key-dir", metavar="DIR", type=_path, help="key files for encrypted and adopted cards")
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
    _add_boot(parser)


def _add_fstab(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE")
    _add_json(parser)
    parser.add_argument("--strict", action="store_true", help="exit 1 on a warning too")


_OPTIONS: dict[str, tuple[Callable[[argparse.ArgumentParser], None], ...]] = {
    "daemon": (_add_daemon,),
    "mount-all": (_add_mount_all,),
    "swapon-all": (_add_table_command,),
    "umount-all": (_add_table_command,),
    "fstab": (_add_fstab,),
    "status": (_add_json, _add_socket),
    "doctor": (_add_socket, _add_root),
    "demo": (),
}


def _examples(lines: list[str]) -> str:
    return "examples:\n" + "\n".join(f"  {line}" for line in lines)


def parse(argv: list[str]) -> argparse.Namespace:
    # Abbreviations are off: a later option would make one ambiguous, and break a script.
    parser = _Parser(
        prog="vold-py",
        description="Android's mount_all and vold for plain Linux.",
        epilog=_examples(
            [_COMMANDS[name][1] for name in ("demo", "doctor", "mount-all", "daemon")]
        ),
        formatter_class=_Formatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"vold-py {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in [argv[0]] if argv and argv[0] in _COMMANDS else _COMMANDS:
        summary, *examples = _COMMANDS[name]
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=_examples(examples),
            formatter_class=_Formatter,
            allow_abbrev=False,
        )
        for add_options in _OPTIONS[name]:
            add_options(command)
    return parser.parse_args(argv)

"""The command line of `vold-py`. The man pages and the shells' completion are made from it."""

import argparse
import sys
from collections.abc import Callable, Iterable
from typing import NamedTuple, NoReturn

from vold_py import __version__
from vold_py.cli import EXIT_USAGE, firmware_arguments, options


class Command(NamedTuple):
    summary: str
    handler: str
    """MODULE:FUNCTION in this package, imported only when the command runs."""
    options: tuple[Callable[[argparse.ArgumentParser], None], ...]
    examples: tuple[str, ...]
    needs_root: bool = False


_IMAGES = "fstab.phone --root /tmp/phone --images firmware/"
COMMANDS = {
    "daemon": Command(
        "run the boot step, then mount cards as they come",
        "daemon:run",
        (options.add_daemon,),
        (
            "sudo vold-py daemon --fstab /etc/vold-py/fstab",
            "sudo vold-py daemon --rc init.phone.rc --root /tmp/phone --images firmware/",
        ),
        needs_root=True,
    ),
    "mount-all": Command(
        "mount the partitions of a table",
        "boot:mount_all",
        (options.add_mount_all,),
        (
            f"vold-py mount-all {_IMAGES} --dry-run",
            f"sudo vold-py mount-all {_IMAGES} --prop ro.boot.slot_suffix=_a",
        ),
        needs_root=True,
    ),
    "swapon-all": Command(
        "enable the swap lines of a table",
        "boot:swapon_all",
        (options.add_table_command,),
        (f"sudo vold-py swapon-all {_IMAGES}",),
        needs_root=True,
    ),
    "umount-all": Command(
        "undo mount-all and swapon-all",
        "boot:umount_all",
        (options.add_table_command,),
        (f"sudo vold-py umount-all {_IMAGES}",),
        needs_root=True,
    ),
    "open": Command(
        "mount a firmware download as the phone's tree",
        "firmware:open_",
        (firmware_arguments.add_open,),
        (
            "sudo vold-py open ota.zip /tmp/phone",
            "sudo vold-py open dump/ /tmp/phone --writable --prop ro.hardware=qcom",
        ),
        needs_root=True,
    ),
    "close": Command(
        "undo open",
        "firmware:close",
        (firmware_arguments.add_close,),
        ("sudo vold-py close /tmp/phone",),
        needs_root=True,
    ),
    "inspect": Command(
        "list the partitions of a firmware download",
        "firmware_images:inspect",
        (firmware_arguments.add_inspect,),
        ("vold-py inspect ota.zip",),
    ),
    "extract": Command(
        "write a download's partitions as raw images",
        "firmware_images:extract",
        (firmware_arguments.add_extract,),
        ("vold-py extract ota.zip images/ boot vendor",),
    ),
    "fstab": Command(
        "show and lint a table",
        "fstab:run",
        (options.add_fstab,),
        ("vold-py fstab fstab.phone --strict",),
    ),
    "status": Command(
        "show the running daemon's volumes, mounts and problems",
        "status:run",
        (options.add_status,),
        ("sudo vold-py status --json",),
    ),
    "events": Command(
        "print a line of JSON for each change of a volume",
        "events:run",
        (options.add_events,),
        ("sudo vold-py events --wait",),
    ),
    "doctor": Command(
        "say what this host lacks, and list its disks",
        "doctor:run",
        (options.add_socket, options.add_root),
        ("sudo vold-py doctor",),
    ),
    "demo": Command(
        "do the whole job on throw-away images",
        "demo:run",
        (),
        ("sudo vold-py demo",),
        needs_root=True,
    ),
}
_FIRST_EXAMPLES = ("demo", "doctor", "open", "mount-all", "daemon")


class _Unfitted(argparse.RawDescriptionHelpFormatter):
    """argparse makes one for each option. With no width, it imports shutil and its compressors."""

    def __init__(self, prog: str) -> None:
        super().__init__(prog, width=80)


class _Parser(argparse.ArgumentParser):
    def _fit(self) -> None:
        from vold_py.cli.help import Fitted

        self.formatter_class = Fitted

    def format_usage(self) -> str:
        self._fit()
        return super().format_usage()

    def format_help(self) -> str:
        self._fit()
        return super().format_help()

    def error(self, message: str) -> NoReturn:
        """argparse's own status, 2, is a result of mount_all."""
        self.print_usage(sys.stderr)
        self.exit(EXIT_USAGE, f"{self.prog}: error: {message}\n")


def _examples(lines: Iterable[str]) -> str:
    return "examples:\n" + "\n".join(f"  {line}" for line in lines)


def build(
    names: Iterable[str] = COMMANDS,
) -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """The parser, and that of each of the named commands."""
    # Nothing here is translated, and gettext would load `locale` to find that out.
    vars(argparse)["_"] = lambda message: message
    # Abbreviations are off: a later option would make one ambiguous, and break a script.
    parser = _Parser(
        prog="vold-py",
        description="Android's mount_all and vold for plain Linux.",
        epilog=_examples(COMMANDS[name].examples[0] for name in _FIRST_EXAMPLES),
        formatter_class=_Unfitted,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"vold-py {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    parsers: dict[str, argparse.ArgumentParser] = {}
    for name in names:
        summary, handler, adders, examples, _ = COMMANDS[name]
        parsers[name] = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=_examples(examples),
            formatter_class=_Unfitted,
            allow_abbrev=False,
        )
        for add_options in adders:
            add_options(parsers[name])
        parsers[name].set_defaults(handler=handler)
    return parser, parsers


def parse(argv: list[str]) -> argparse.Namespace:
    if argv[:1] == ["help"]:
        argv = [*argv[1:2], "--help"]
    known = bool(argv) and argv[0] in COMMANDS
    parser, parsers = build(argv[:1] if known else COMMANDS)
    asks = argv and argv[0].startswith("-") and {"-h", "--help", "--version"}.intersection(argv)
    if argv and not (known or asks):
        from vold_py.cli.help import unknown_command

        parser.error(unknown_command(argv, list(COMMANDS)))
    args, unknown = parser.parse_known_args(argv)
    if unknown:
        from vold_py.cli.help import unknown_arguments

        command = parsers[args.command]
        command.error(unknown_arguments(unknown, command))
    return args

"""The entry point of `vold-py`: the one place where a failure becomes an exit status."""

import gc
import importlib
import io
import os
import sys

from vold_py.cli import EXIT_SIGINT, EXIT_SIGPIPE, EXIT_USAGE, arguments, output
from vold_py.errors import FAILURES, UsageError, describe

_HANDLERS = {
    "daemon": ("daemon", "run"),
    "mount-all": ("boot", "mount_all"),
    "swapon-all": ("boot", "swapon_all"),
    "umount-all": ("boot", "umount_all"),
    "fstab": ("fstab", "run"),
    "status": ("status", "run"),
    "doctor": ("doctor", "run"),
    "demo": ("demo", "run"),
}


def main() -> int:
    # Most commands are over too soon to gain anything from collecting.
    gc.disable()
    try:
        return _run()
    finally:
        gc.freeze()


def _run() -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    args = arguments.parse(sys.argv[1:])
    if args.command != "daemon" and getattr(args, "log_format", None) == "json":
        output.complain_as_json()
    module, function = _HANDLERS[args.command]
    try:
        status: int = getattr(importlib.import_module(f"vold_py.cli.{module}"), function)(args)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT_SIGPIPE
    except KeyboardInterrupt:
        return EXIT_SIGINT
    except FAILURES as error:
        print(f"vold-py: {describe(error)}", file=sys.stderr)
        if isinstance(error, UsageError):
            return EXIT_USAGE
        return 255 if args.command == "mount-all" else 1  # There, 1 is a result code.
    return status

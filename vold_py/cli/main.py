"""The entry point of `vold-py`: the one place where a failure becomes an exit status."""

import argparse
import gc
import importlib
import io
import os
import sys

from vold_py.cli import (
    EXIT_SIGINT,
    EXIT_SIGPIPE,
    EXIT_USAGE,
    arguments,
    open_closed_streams,
    output,
)
from vold_py.errors import FAILURES, UsageError, VoldError, describe


def main() -> int:
    # Most commands are over too soon to gain anything from collecting.
    gc.disable()
    try:
        status = _run()
    finally:
        gc.freeze()
    if sys.argv[1:2] == ["mount-all"] and status == 0:
        # Its output is flushed, and taking the interpreter down would only delay the boot.
        sys.stderr.flush()
        os._exit(status)
    return status


def _require_root(args: argparse.Namespace) -> None:
    """Said once, and before anything else that could go wrong for that reason."""
    if not (os.geteuid() and arguments.COMMANDS[args.command].needs_root):
        return
    # A program that asks mount-all for JSON gets its result there, line by line.
    if getattr(args, "dry_run", False) or (args.command == "mount-all" and args.json):
        return
    more = ", or add --dry-run to see the plan" if "dry_run" in args else ""
    raise VoldError(f"{args.command} needs root", hint=f"run it with sudo{more}")


def _run() -> int:
    open_closed_streams()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    args = arguments.parse(sys.argv[1:])
    if args.command != "daemon" and getattr(args, "log_format", None) == "json":
        output.complain_as_json()
    module, function = args.handler.split(":")
    try:
        _require_root(args)
        status: int = getattr(importlib.import_module(f"vold_py.cli.{module}"), function)(args)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT_SIGPIPE
    except KeyboardInterrupt:
        return EXIT_SIGINT
    except FAILURES as error:
        output.fail(describe(error))
        if isinstance(error, UsageError):
            return EXIT_USAGE
        return 255 if args.command == "mount-all" else 1  # There, 1 is a result code.
    return status

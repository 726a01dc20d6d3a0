"""`vold-py open` and `close`."""

import argparse
import shlex
import signal

from vold_py.cli import output
from vold_py.cli.progress import ProgressLine
from vold_py.errors import FAILURES, describe, printable
from vold_py.firmware.entries import Choices, MountEntry, Opened


def open_(args: argparse.Namespace) -> int:
    from vold_py.firmware.opening import open_tree

    for number in (signal.SIGTERM, signal.SIGHUP):  # To clean up, as after Ctrl-C.
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)
    choices = Choices(args.fstab, dict(args.prop), args.writable, args.verify, args.dry_run)
    try:
        with ProgressLine() as progress:
            opened = open_tree(args.source, args.root, choices, progress)
    except FAILURES as error:
        if args.json:
            output.print_json(_as_json(Opened([], "", [], [], [], [describe(error)]), {}))
        raise
    if args.json:
        output.print_json(_as_json(opened, dict(args.prop)))
    else:
        _print_tree(opened)
    _complain(args.source, opened)
    if not (args.json or opened.is_empty):
        closing = f"`vold-py close {shlex.quote(args.root)}` undoes it"
        writes = "with throw-away writes" if args.writable else "read-only"
        done = f"open at {args.root}, {writes}; {closing}"
        print(printable("a dry run: nothing was changed" if args.dry_run else done))
    return int(not opened.is_whole)


def close(args: argparse.Namespace) -> int:
    from vold_py.firmware import closing

    done = "closed" if closing.close(args.root) else "nothing is open at"
    print(printable(f"{done} {args.root}"))
    return 0


def _result(whole: bool) -> str:
    return "NOT_ENCRYPTED" if whole else "FAIL"


def _as_json(opened: Opened, properties: dict[str, str]) -> dict[str, object]:
    entries = [
        entry._asdict()
        | {
            "detail": "; ".join(filter(None, (entry.detail, *entry.warnings))),
            "result": _result(entry.outcome != "failed"),
        }
        for entry in opened.entries
    ]
    slot = {"ro.boot.slot_suffix": opened.slot} if opened.slot else {}
    return {
        "result": _result(opened.is_whole),
        "properties": properties | slot,
        "table": opened.table,
        "unused": opened.unused,
        "warnings": opened.warnings,
        "errors": opened.errors,
        "entries": entries,
    }


def _print_tree(opened: Opened) -> None:
    shown = [e for e in opened.entries if e.mount_point and e.outcome not in ("skipped", "absent")]
    rows = []
    for index, branch in output.tree([entry.mount_point for entry in shown]):
        entry = shown[index]
        detail = "see below" if entry.outcome == "failed" else entry.detail
        rows.append([branch, entry.fs_type, entry.outcome, detail])
    if rows:
        output.print_table(["MOUNT POINT", "TYPE", "OUTCOME", "FROM"], rows)
    absent = dict.fromkeys(e.mount_point for e in opened.entries if e.outcome == "absent")
    facts = {
        "table": opened.table,
        "slot": opened.slot,
        "absent": ", ".join(absent),
        "unused": ", ".join(opened.unused),
    }
    for name, fact in facts.items():
        if fact:
            print(printable(f"{name}: {fact}"))


def _place(entry: MountEntry) -> str:
    return printable(f"{entry.table}:{entry.line}" if entry.line else entry.table)


def _complain(source: str, opened: Opened) -> None:
    """A warning that many lines share, such as that there is no verity here, is given once."""
    source = printable(source)
    warned: dict[str, list[MountEntry]] = {warning: [] for warning in opened.warnings}
    for entry in opened.entries:
        for warning in entry.warnings:
            warned.setdefault(warning, []).append(entry)
    for warning, entries in warned.items():
        place = _place(entries[0]) if len(entries) == 1 and entries[0].line else source
        subject = ", ".join(entry.mount_point for entry in entries)
        output.complain(place, "warning", f"{subject}: {warning}" if subject else warning)
    for entry in opened.entries:
        if entry.outcome == "failed":
            subject = f"{entry.mount_point}: " if entry.mount_point else ""
            place = source if entry.line == 0 and entry.table != entry.source else _place(entry)
            output.complain(place, "error", subject + entry.detail)
    for error in opened.errors:
        output.complain(source, "error", error)

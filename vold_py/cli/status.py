"""`vold-py status`, and `vold-py daemon --reload`."""

import argparse
import json
import sys
from typing import Any

from vold_py.cli import EXIT_NO_DAEMON, output
from vold_py.control.client import Client, cannot_connect, default_socket
from vold_py.errors import VoldError, printable

_TIMEOUT = 30.0

Status = dict[str, Any]


def _ask(path: str, command: str) -> str:
    """Raises OSError if no daemon answers there."""
    client = Client(path, timeout=_TIMEOUT)
    try:
        code, text = client.ask(command)
    finally:
        client.close()
    if code != 200:
        raise VoldError(f"the daemon on {path} answered {code} {text}")
    return text


def fetch(path: str) -> Status:
    status: Status = json.loads(_ask(path, "status"))
    return status


def _kind(row: Status) -> str | None:
    kind: str | None = row["fs_type"] or None
    return f"{kind} (ro)" if kind and row["read_only"] else kind


def print_volumes(status: Status) -> None:
    rows = [
        (
            *(each["label"], each["state"], each["mount_point"], each["disk"], _kind(each)),
            *(output.size(each["size"]), output.size(each["free"]), each["fs_label"] or None),
        )
        for each in status["volumes"]
    ]
    header = ("VOLUME", "STATE", "MOUNT POINT", "DISK", "TYPE", "SIZE", "FREE", "NAME")
    output.print_table(header, rows)
    for each in status["volumes"]:
        changes = (f"repaired: {change}" for change in each.get("repairs", ()))
        for note in filter(None, (each["error"], *each["warnings"], *changes)):
            print(printable(f"{each['label']}: {note}"))
    for each in status.get("passed_over", ()):
        print(printable(f"{each['disk']} is left alone: {each['reason']}"))


def print_mounts(status: Status) -> None:
    mounts = status["mounts"]
    rows = []
    for index, branch in output.tree([each["mount_point"] for each in mounts]):
        each = mounts[index]
        sizes = map(output.size, (each["size"], each["free"]))
        rows.append((branch, each["outcome"], _kind(each), each["device"], *sizes))
    output.print_table(("BOOT MOUNT", "OUTCOME", "TYPE", "DEVICE", "SIZE", "FREE"), rows)
    for each in status["entries"]:
        notes = each["warnings"] if each["outcome"] == "mounted" else [each["detail"]]
        for note in notes:
            print(printable(f"line {each['line']} {each['mount_point']}: {note}"))


def _print_status(status: Status) -> None:
    """A daemon of an earlier release, which still runs after an upgrade, lacks some keys."""
    for section, show in (("volumes", print_volumes), ("entries", print_mounts)):
        if status[section]:
            show(status)
            print()
    output.print_table(("PROPERTY", "VALUE"), status["properties"].items())
    if status.get("problems"):
        print()
        print_problems(status["problems"])


def print_problems(problems: list[Status]) -> None:
    for each in problems:
        print(f"{output.paint(each['severity'], sys.stdout)}: {printable(each['message'])}")


def reload(args: argparse.Namespace) -> int:
    path = args.socket or default_socket()
    try:
        _ask(path, "reload")
    except OSError as error:
        output.fail(cannot_connect(path, error))
        return EXIT_NO_DAEMON
    return 0


def run(args: argparse.Namespace) -> int:
    path = args.socket or default_socket()
    try:
        status = fetch(path)
    except OSError as error:
        output.fail(cannot_connect(path, error))
        return EXIT_NO_DAEMON
    problems = status.get("problems", [])
    if args.json:
        output.print_json(status)
    elif args.check:
        print_problems(problems)
    else:
        _print_status(status)
    return int(args.check and any(each["severity"] == "error" for each in problems))

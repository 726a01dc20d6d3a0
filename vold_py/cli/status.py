"""`vold-py status`."""

import argparse
import json
import sys
from typing import Any

from vold_py.cli import EXIT_NO_DAEMON, output
from vold_py.control.client import Client, cannot_connect, default_socket
from vold_py.errors import VoldError, printable

_TIMEOUT = 30.0

Status = dict[str, Any]


def fetch(path: str) -> Status:
    """Raises OSError if no daemon answers there."""
    client = Client(path, timeout=_TIMEOUT)
    try:
        code, text = client.ask("status")
    finally:
        client.close()
    if code != 200:
        raise VoldError(f"the daemon on {path} answered {code} {text}")
    status: Status = json.loads(text)
    return status


def _kind(row: Status) -> str | None:
    return f"{row['fs_type']}{' (ro)' * row['read_only']}" if row["fs_type"] else None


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
        for note in filter(None, (each["error"], *each["warnings"])):
            print(printable(f"{each['label']}: {note}"))


def print_mounts(status: Status) -> None:
    mounts = status["mounts"]
    rows = []
    for index, branch in output.tree([each["mount_point"] for each in mounts]):
        each = mounts[index]
        sizes = map(output.size, (each["size"], each["free"]))
        rows.append((branch, each["outcome"], _kind(each), each["device"], *sizes))
    output.print_table(("BOOT MOUNT", "OUTCOME", "TYPE", "DEVICE", "SIZE", "FREE"), rows)
    for each in status["entries"]:
        if each["outcome"] != "mounted":
            print(printable(f"line {each['line']} {each['mount_point']}: {each['detail']}"))


def run(args: argparse.Namespace) -> int:
    path = args.socket or default_socket()
    try:
        status = fetch(path)
    except OSError as error:
        print(f"vold-py: {cannot_connect(path, error)}", file=sys.stderr)
        return EXIT_NO_DAEMON
    if args.json:
        print(json.dumps(status, indent=1))
        return 0
    for section, show in (("volumes", print_volumes), ("entries", print_mounts)):
        if status[section]:
            show(status)
            print()
    output.print_table(("PROPERTY", "VALUE"), status["properties"].items())
    return 0

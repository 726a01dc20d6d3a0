"""`vold-py events`."""

import argparse

from vold_py.cli import EXIT_NO_DAEMON, output
from vold_py.control.api import subscribe
from vold_py.control.client import Client, cannot_connect, default_socket


def run(args: argparse.Namespace) -> int:
    path = args.socket or default_socket()
    try:
        lines = subscribe(Client(path, wait=args.wait))
    except OSError as error:
        output.fail(cannot_connect(path, error))
        return EXIT_NO_DAEMON
    for line in lines:
        print(line, flush=True)
    return 0

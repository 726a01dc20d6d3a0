"""The commands, and the exit statuses that they share.

Modules here import lazily, because start-up time is most of a short run.
"""

import os
import sys

EXIT_NO_DAEMON = 4
EXIT_USAGE = 64
EXIT_SIGINT = 130
EXIT_SIGPIPE = 141


def open_closed_streams() -> None:
    """Python makes a closed one None, and the next disk to be opened would get its number."""
    for name in ("stdin", "stdout", "stderr"):
        if getattr(sys, name) is None:
            stream = open(os.devnull, "r+")  # noqa: SIM115
            os.set_inheritable(stream.fileno(), True)
            setattr(sys, name, stream)

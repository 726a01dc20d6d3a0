"""`python -m tests.bench [ROW...]`, with the names in host.ROWS, `hotplug` and `idle`."""

import compileall
import sys

from tests.bench import host, hotplug
from tests.bench.measure import print_header
from tests.harness.guest import run_in_guest
from tests.harness.machine import PROJECT

compileall.compile_dir(PROJECT / "vold_py", quiet=2)
wanted = sys.argv[1:] or [*host.ROWS, "hotplug", "idle"]
print_header()
for name in wanted:
    if name == "idle":
        print(host.idle())
    elif name != "hotplug":
        host.ROWS[name]()
    else:
        hotplug.fetch_peer()
        sys.stdout.flush()
        if status := run_in_guest(["python", "-m", "tests.bench.hotplug"]):
            sys.exit(status)

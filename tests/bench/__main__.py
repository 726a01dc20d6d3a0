"""`python -m tests.bench [ROW...]`, with the names in ROWS, `pulling`, `hotplug` and `idle`."""

import compileall
import os
import subprocess
import sys

from tests.bench import copying, firmware, host, hotplug
from tests.bench.measure import print_header
from tests.harness.machine import PROJECT

ROWS = host.ROWS | copying.ROWS | firmware.ROWS
GUEST_KERNELS = {"pulling": "6.12", "hotplug": "6.1"}

compileall.compile_dir(PROJECT / "vold_py", quiet=2)
wanted = sys.argv[1:] or [*ROWS, "pulling", "hotplug", "idle"]
print_header()
for name in wanted:
    if name == "idle":
        print(host.idle())
    elif name in GUEST_KERNELS:
        if name == "hotplug":
            hotplug.fetch_peer()
        sys.stdout.flush()
        argv = [sys.executable, "-m", "tests.harness.guest", "python", "-m", f"tests.bench.{name}"]
        env = os.environ | {"VOLD_GUEST_KERNEL": GUEST_KERNELS[name]}
        if status := subprocess.call(argv, env=env):
            sys.exit(status)
    else:
        ROWS[name]()

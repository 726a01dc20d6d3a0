"""Run the tests on this kernel and in two guests at once: `python -m tests.harness.runner`.

The guests have Debian's two kernels, and work through one queue from its two ends.
"""

import argparse
import collections
import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.harness import guest
from tests.harness.worker import ticket

PYTEST = ["python", "-m", "pytest", "-q"]
YIELDING = ["nice", "-n", "5"]
"""The host's one worker has the most to do, so on two cores it should get one to itself."""
SLOWEST = 10


def _collect(selection, scratch):
    """This also compiles the tests, which is slow under emulation."""
    listing = scratch / "listing"
    argv = [sys.executable, *PYTEST[1:], "--collect-only", f"--list-into={listing}", *selection]
    done = subprocess.run(argv, capture_output=True, text=True)
    if done.returncode not in (0, 5):  # 5: none of them is for the host.
        sys.exit(done.stdout + done.stderr)
    return json.loads(listing.read_text())


def _commands(places):
    """Each worker that has something to do: its name, its arguments and its environment."""

    def files(*kinds):
        return list(dict.fromkeys(n.partition("::")[0] for n, p in places.items() if p in kinds))

    if on_host := files("host"):
        yield "host", [sys.executable, *PYTEST[1:], *on_host], {}
    for kernel, direction in zip(guest.KERNELS, ([], ["--backwards"]), strict=True):
        if in_guest := files("guest", kernel):
            guest.fetch_kernel(kernel)
            argv = [sys.executable, "-m", guest.__name__, *PYTEST, *direction, *in_guest]
            yield f"guest {kernel}", [*YIELDING, *argv], {"VOLD_GUEST_KERNEL": kernel}


def _start(stack, argv, env, log):
    output = stack.enter_context(open(log, "wb"))  # noqa: SIM115
    streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
    # Not a session, which Linux would give an equal share of the CPU whatever its niceness.
    process = subprocess.Popen(argv, env=os.environ | env, process_group=0, **streams)
    stack.enter_context(process)
    stack.callback(lambda: process.poll() is None and os.killpg(process.pid, signal.SIGINT))
    return process


def _follow(queue, places, workers):
    """Print each outcome as it comes, until the workers have ended."""
    outcomes = {}
    while True:
        over = all(each.poll() is not None for each in workers)
        taken = set(os.listdir(queue))
        for name, place in places.items():
            if name not in outcomes and (path := ticket(queue, name)).name in taken:
                with contextlib.suppress(ValueError):  # It is still running.
                    outcome, seconds, why = json.loads(path.read_text())
                    outcomes[name] = outcome, seconds
                    count = f"{len(outcomes):4}/{len(places)}"
                    print(f"{count} {outcome:7} {place:5} {seconds:5.1f} s {name}")
                    print(why, end="", flush=True)  # Now, in case its guest never ends.
        if over:
            return outcomes
        time.sleep(1)


def _run(places, queue):
    (queue / "wanted").write_text(json.dumps(list(places)))
    with contextlib.ExitStack() as stack:
        workers = {
            name: _start(stack, argv, env | {"VOLD_TEST_QUEUE": str(queue)}, queue / name)
            for name, argv, env in list(_commands(places))
        }
        outcomes = _follow(queue, places, workers.values())
    for name in workers:
        print(f"\n---- {name}\n{(queue / name).read_text(errors='replace').strip()}")
    print("\n---- slowest")
    for name in sorted(outcomes, key=lambda name: -outcomes[name][1])[:SLOWEST]:
        print(f"{outcomes[name][1]:6.1f} s {name}")
    counts = collections.Counter(outcome for outcome, _ in outcomes.values())
    for name in sorted(places.keys() - outcomes.keys()):
        print(f"never finished: {name}")
        counts["failed"] += 1
    print(f"\n{counts['passed']} passed, {counts['failed']} failed, {counts['skipped']} skipped")
    return bool(counts["failed"]) or any(each.returncode for each in workers.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--host", action="store_true", help="only the tests for this kernel")
    parser.add_argument("--guest", action="store_true", help="only the tests for the guests")
    parser.add_argument("--long", action="store_true", help="only the tests marked long")
    args, selection = parser.parse_known_args()
    with tempfile.TemporaryDirectory(prefix="vold-queue-", dir="/var/tmp") as queue:
        places = {
            name: place
            for name, place, is_long in _collect(selection, Path(queue))
            if is_long == args.long and not (args.guest if place == "host" else args.host)
        }
        return _run(places, Path(queue)) if places else "no test is selected"


if __name__ == "__main__":
    sys.exit(main())

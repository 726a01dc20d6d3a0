"""Insert N damaged cards, and count the outcomes. Exits 1 on harm, and 2 with cards left to do.

ext4 runs on this kernel, and the rest in the guest, on the kernel whose f2fs has errors=.
"""

import argparse
import collections
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.differential.trial import Trial
from tests.harness.machine import IN_GUEST
from tests.harness.sandbox import Sandbox

TYPES = ("vfat", "ext4", "exfat", "ext4", "f2fs", "vfat", "ext4", "exfat", "ext4", "vfat")
"""By the card's number. A card in the guest costs several on the host."""
COLUMNS = ("cards", "writable", "read-only", "refused", "repaired", "written", "compared", "harmed")


def load(file):
    return [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []


def to_do(arguments, file, *, in_guest):
    done = {result["number"] for result in load(file)}
    cards = ((TYPES[n % len(TYPES)], n) for n in range(arguments.cards) if n not in done)
    return [(fs_type, n) for fs_type, n in cards if (fs_type != "ext4") == in_guest]


def work(arguments, file, deadline):
    if not (cards := to_do(arguments, file, in_guest=IN_GUEST)):
        return
    with open(os.devnull, "w") as quiet, contextlib.redirect_stdout(quiet), Sandbox() as box:
        trial = Trial(box, arguments.seed)
        for fs_type, number in cards:
            if time.monotonic() > deadline:
                break
            result = trial.run(fs_type, number)
            with open(file, "a") as results:
                print(json.dumps(result), file=results)


def report(results):
    counts = collections.defaultdict(collections.Counter)
    for result in results:
        for row in (result["type"], "all"):
            counts[row].update(["cards", result["outcome"]])
            counts[row].update({key: int(result[key]) for key in COLUMNS[4:7]})
            counts[row]["harmed"] += bool(result["harmed"])
        if result["harmed"]:
            print("harmed:", result)
    print(f"{'':6}", *(f"{column:>9}" for column in COLUMNS))
    for row in (*dict.fromkeys(TYPES), "all"):
        print(f"{row:6}", *(f"{counts[row][column]:9}" for column in COLUMNS))
    return counts["all"]


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.differential", description=__doc__)
    parser.add_argument("cards", type=int, metavar="N")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--results", type=Path, metavar="DIR", help="keep them, and resume from them"
    )
    parser.add_argument("--seconds", type=float, default=3000, help="start no card after this long")
    parser.add_argument("--only", choices=("host", "guest"), help="leave the other cards for later")
    arguments = parser.parse_args()
    deadline = time.monotonic() + arguments.seconds
    with tempfile.TemporaryDirectory(dir="/var/tmp") as scratch:
        folder = (arguments.results or Path(scratch)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        file = folder / f"seed-{arguments.seed}.jsonl"
        if arguments.only != "guest":
            work(arguments, file, deadline)
        if IN_GUEST:
            return 0
        left = 0 if arguments.only == "host" else deadline - time.monotonic()
        if left > 0 and to_do(arguments, file, in_guest=True):
            again = [sys.executable, "-m", "tests.differential", str(arguments.cards)]
            again += [f"--seed={arguments.seed}", f"--results={folder}", f"--seconds={left}"]
            shared = {"VOLD_TEST_QUEUE": str(folder), "VOLD_GUEST_KERNEL": "6.12"}
            guest = [sys.executable, "-m", "tests.harness.guest"]
            subprocess.run([*guest, *again], env=os.environ | shared, check=False)
        total = report([each for each in load(file) if each["number"] < arguments.cards])
    return 1 if total["harmed"] else 2 if total["cards"] < arguments.cards else 0


sys.exit(main())

"""f2fs, XFS, btrfs and NTFS. After a power cut the kernel brings the first three up to date from
their own logs, so anything that a checker finds is more than that, and is never mended unasked."""

import os
import re
import time

from vold_py.errors import BusyError
from vold_py.filesystems.check import Checker
from vold_py.filesystems.repair.verdict import SOUND, UNCLEAN, Reach, Verdict, faulty, listed
from vold_py.kernel import block, syscalls

REPLAYED = "replayed its journal"
_XFS_LOG = "valuable metadata changes in a log"
_UNLINKED = re.compile(r"Unlink \[0x\w+\] - (.*) len\[0x")
_MENDED = re.compile(r"(?m)^\[(?:FIX|ASSERT)\] \(.*?\) +--> (.*)$")
_RELEASE_SECONDS = 10


def replay(checker: Checker, *options: str) -> str:
    """Have the kernel do what it does for any read-only mount. Returns why it would not."""
    checker.before_repair()
    try:
        syscalls.try_filesystem(checker.filesystem.driver, checker.device, "ro", *options)
    except OSError as error:
        checker.before_repair()
        return f"its journal cannot be replayed: {os.strerror(error.errno or 0)}"
    # A child that another thread was starting may hold the filesystem for a moment longer.
    deadline = time.monotonic() + _RELEASE_SECONDS
    while block.is_claimed(checker.device):
        if time.monotonic() > deadline:
            raise BusyError("it came into use while it was being checked")
        time.sleep(0.01)
    return ""


def mend(checker: Checker, reach: Reach) -> Verdict:
    filesystem = checker.filesystem
    changes = []
    found = checker.read(filesystem.inspect)
    if filesystem.name == "xfs" and _XFS_LOG in found.output:
        if reach == Reach.NOTHING:
            return UNCLEAN
        if refusal := replay(checker, *filesystem.card_options):
            return faulty(refusal)
        changes.append(REPLAYED)
        found = checker.read(filesystem.inspect)
    problem, clean = checker.problem_in(found), filesystem.is_clean(checker.device)
    if filesystem.repair and reach >= Reach.ROUTINE and (problem or not clean):
        return _repair(checker, clean)
    if problem:
        names = list(dict.fromkeys(_UNLINKED.findall(found.output)))
        return faulty(problem, names)._replace(changes=tuple(changes))
    return (
        UNCLEAN if reach == Reach.NOTHING and not clean else SOUND._replace(changes=tuple(changes))
    )


def _repair(checker: Checker, clean: bool) -> Verdict:
    """A checkpoint of fsck.f2fs's would cut off what was synced since the last one."""
    changes = [] if clean or replay(checker, *checker.filesystem.card_options) else [REPLAYED]
    problem = ""
    for _ in range(2):  # Dropping one thing can leave the counts of another wrong.
        said = checker.write(checker.filesystem.repair).output
        changes += [f"removed {name}" for name in _UNLINKED.findall(said)]
        changes += [f"mended: {line}" for line in _MENDED.findall(said) if "Unlink" not in line]
        if not (problem := checker.inspect()):
            return Verdict(True, changes=listed(changes))
    return faulty(problem)._replace(changes=listed(changes))

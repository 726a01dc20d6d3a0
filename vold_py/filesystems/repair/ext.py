"""ext2, ext3 and ext4: the kernel replays the journal, and e2fsck's findings decide the rest.

`e2fsck -E journal_only` is no substitute for the kernel, since it goes on to a whole repair as
soon as it has corrected anything. The codes are those of e2fsck's problem log.
"""

import os
import re
from typing import NamedTuple

from vold_py.errors import UnsupportedError
from vold_py.filesystems import superblocks
from vold_py.filesystems.check import CORRECTED, Checker
from vold_py.filesystems.repair.logged import REPLAYED, replay
from vold_py.filesystems.repair.verdict import SOUND, UNCLEAN, Reach, Verdict, faulty, listed
from vold_py.kernel import block
from vold_py.kernel.programs import Completed

_FIRST_PASS = 0x010000
_REMARKS = frozenset(
    {
        *(0x09, 0x2D, 0x34, 0x3B),  # No UUID, copy of the journal's map, hash hint; a test flag.
        *(0x31, 0x32, 0x3C, 0x3D),  # Times in the future.
        *(0x3F, 0x40, 0x05000D, 0x05000F),  # Totals, which the kernel works out anew.
        0x010082,  # A time before 1970, as old kernels wrote it.
        *(0x014006, 0x014007),  # An extent tree could be smaller.
    }
)
_LEAKED = (0x050004, 0x050014)
"""Blocks that are marked in use, and belong to nothing."""
_BOOKKEEPING = _REMARKS | {
    0x010004,  # A deleted inode has no time of deletion.
    0x01000D,  # A count of blocks.
    0x020027,  # An entry does not give its file's type.
    0x030004,  # There is no lost+found.
    0x040003,  # A count of links.
    *range(0x050001, 0x050010),  # Bitmaps and counts.
    *range(0x050014, 0x05001C),
    0x060002,  # Quota usage.
    0x06000D,  # The mark for orphans is set, and there are none.
}
_MOST_LEAKED = 256 << 20
_MOST_NAMES = 50
_CHATTER = r"e2fsck \d|Pass \d|.*\*\*\*\*\*|(.*: )?\d+/\d+ files"
_ANSWER = r" ?[A-Z][\w /+]*\? no$"


class _Finding(NamedTuple):
    code: int
    numbers: dict[str, int]


def mend(checker: Checker, reach: Reach) -> Verdict:
    changes: list[str] = []
    return _mend(checker, reach, changes)._replace(changes=listed(changes))


def _mend(checker: Checker, reach: Reach, changes: list[str]) -> Verdict:
    ext = superblocks.read_ext(checker.device)
    if ext and (ext.needs_replay or ext.has_orphans):
        if reach == Reach.NOTHING:
            return UNCLEAN  # Until the replay, a sound filesystem may look inconsistent.
        refusal = replay(checker, "errors=remount-ro", "nowarn_on_error")
        if not refusal:
            changes.append(REPLAYED if ext.needs_replay else "released files that were deleted")
        elif reach == Reach.LOSSLESS:
            return faulty(refusal)
    problem, findings = _inspect(checker)
    if not problem and reach < Reach.EVERYTHING and checker.filesystem.is_clean(checker.device):
        return SOUND
    if reach <= Reach.LOSSLESS:
        grave = [each for each in findings if each.code not in _BOOKKEEPING]
        if grave or (problem and not findings):
            return faulty(
                problem or "e2fsck has remarks of an unknown kind", _names(checker, grave)
            )
        if leaked := _leaked_data(checker.device, findings):
            return faulty(problem, [f"{leaked} bytes that are in no file"])
    if reach == Reach.NOTHING:
        return faulty(problem) if problem else UNCLEAN
    return _repair(checker, reach, findings, changes)


def _repair(
    checker: Checker, reach: Reach, findings: list[_Finding], changes: list[str]
) -> Verdict:
    names = _names(checker, findings)
    was_clean = checker.filesystem.is_clean(checker.device)
    # Without fixes_only it also rebuilds sound folders and extent trees, in place.
    done = checker.write((*reach.command(checker.filesystem), "-E", "fixes_only"))
    if said := _said(checker, done.output):
        changes += [f"mended or removed {name}" for name in names] + said
    if done.status not in (0, *CORRECTED):
        changes.append(f"e2fsck stopped with status {done.status}")
    elif not was_clean or (done.status and not said):
        changes.append("corrected its counts, and marked it clean")
    if problem := _inspect(checker)[0]:
        return faulty(problem, names)
    if done.status not in (0, *CORRECTED) or not checker.filesystem.is_clean(checker.device):
        return Verdict(False, "its repair did not reach the medium; it may be worn out")
    return SOUND


def _inspect(checker: Checker) -> tuple[str, list[_Finding]]:
    with open(os.memfd_create("findings"), errors="replace") as log:
        command = (*checker.filesystem.inspect, "-E", f"problem_log=/proc/self/fd/{log.fileno()}")
        done = checker._replace(pass_fds=(log.fileno(),)).read(command)
        findings = [
            _Finding(
                int(match[1], 16),
                {key: int(value) for key, value in re.findall(r' (\w+)="(\d+)"', line)},
            )
            for line in log
            if (match := re.match(r'<(?:problem|suppressed) code="(0x\w+)"', line))
        ]
    if done.status not in (0, 4):  # It did not get to the end.
        findings.append(_Finding(0, {}))
    # What it finds before its first pass, such as a journal with work in it, leaves no status.
    early = any(code < _FIRST_PASS and code not in _REMARKS for code, _ in findings)
    if not (done.status or early):
        return "", findings
    said = "\n".join(_said(checker, done.output)[:3])
    return checker.problem_in(Completed(done.status or 4, said)), findings


def _said(checker: Checker, output: str) -> list[str]:
    """Its findings, without its progress, its totals and its answers to itself."""
    lines = (line.removeprefix(f"{checker.device}: ") for line in output.splitlines())
    kept = (re.sub(_ANSWER, "", " ".join(line.split())) for line in lines)
    return [line for line in kept if line and not re.match(_CHATTER, line)]


def _leaked_data(device: str, findings: list[_Finding]) -> int:
    """The bytes that a repair would free, unless they are known to be all zeros."""
    ext = superblocks.read_ext(device)
    spans = []
    for code, numbers in findings:
        if ext and code in _LEAKED:
            first = numbers.get("blk", 0)
            length = (numbers.get("blk2", first) - first) * ext.block_size + ext.cluster_size
            spans.append((first * ext.block_size, length))
    total = sum(length for _, length in spans)
    pieces = (
        block.read_at(device, start + at, min(length - at, 1 << 20))
        for start, length in spans
        for at in range(0, length, 1 << 20)
    )
    return total if total > _MOST_LEAKED or any(piece.strip(b"\0") for piece in pieces) else 0


def _names(checker: Checker, findings: list[_Finding]) -> list[str]:
    """The paths of the inodes that the findings are about, where they still have any."""
    inodes = dict.fromkeys(
        numbers[key]
        for code, numbers in findings
        for key in ("ino", "dir")
        if key in numbers and _FIRST_PASS <= code < 0x050000 and code not in _REMARKS
    )
    wanted = [str(inode) for inode in inodes][:_MOST_NAMES]
    if not wanted:
        return []
    try:
        said = checker.read(("debugfs", "-c", "-n", "-R", f"ncheck {' '.join(wanted)}")).output
    except UnsupportedError:
        said = ""
    paths = {"2": "/"} | dict(re.findall(r"(?m)^(\d+)\t/?(/.*)$", said))
    return sorted((paths.get(n, f"inode {n}") for n in wanted), key=lambda name: name[0] != "/")

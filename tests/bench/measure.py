"""Timing, and the rows of the result."""

import statistics
import subprocess
import time


def timed(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def command(*argv, status=0, **options):
    """A function that runs the command, with as little of our own overhead as can be."""

    def work():
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        assert subprocess.call([str(word) for word in argv], **quiet, **options) == status, argv

    return work


def interleaved(rounds, *trials):
    """Each trial returns its own seconds. Gives their medians, after a round to warm up."""
    times = [[trial() for trial in trials] for _ in range(rounds + 1)][1:]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def print_header():
    print("| Work | vold-py | Against | It took | Ratio | Target |\n|---|---|---|---|---|---|")


def print_row(work, ours, against, theirs, target):
    ratio = ours / theirs
    verdict = f"at most {target}" + ("" if ratio <= target else ", missed")
    times = [f"{seconds * 1000:.{int(seconds < 0.1)}f} ms" for seconds in (ours, theirs)]
    print(f"| {work} | {times[0]} | {against} | {times[1]} | {ratio:.2f} | {verdict} |", flush=True)

"""Half-open ranges of bytes or blocks."""

import bisect
from collections.abc import Iterable

Range = tuple[int, int]


def merged(ranges: Iterable[Range]) -> list[Range]:
    """In order, with those that touch made one."""
    result: list[Range] = []
    for start, end in sorted(ranges):
        if result and start <= result[-1][1]:
            result[-1] = result[-1][0], max(end, result[-1][1])
        elif start < end:
            result.append((start, end))
    return result


def outside(whole: Range, taken: list[Range]) -> list[Range]:
    """The parts of `whole` that `taken`, which is merged, leaves."""
    start, end = whole
    left = []
    for index in range(max(bisect.bisect_left(taken, (start, 0)) - 1, 0), len(taken)):
        first, last = taken[index]
        if first >= end:
            break
        if first > start:
            left.append((start, first))
        start = max(start, last)
    return [*left, (start, end)] if start < end else left


def length(ranges: Iterable[Range]) -> int:
    return sum(end - start for start, end in ranges)


def overlap(ranges: list[Range]) -> bool:
    return length(merged(ranges)) != length(ranges)

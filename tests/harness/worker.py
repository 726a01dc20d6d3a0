"""The pytest plugin that picks the tests for this machine, and shares them out under runner.py.

The queue is a directory. A worker takes a test by making a file named for it, and writes the
outcome there, so that the host and the guests need nothing else in common.
"""

import hashlib
import itertools
import json
import os
from pathlib import Path

import pytest

from tests.harness.machine import IN_GUEST

QUEUE = os.environ.get("VOLD_TEST_QUEUE")
KERNEL = os.environ.get("VOLD_GUEST_KERNEL", "6.1")
_reports = []


def pytest_addoption(parser):
    parser.addoption("--list-into", help="write each test's name and needs to this file")
    parser.addoption("--backwards", action="store_true", help="start at the end of the queue")


def ticket(queue, name):
    return Path(queue, hashlib.sha1(name.encode(errors="replace")).hexdigest())


def _place(item):
    """`host`, `guest`, or the version of the guest's kernel."""
    marker = item.get_closest_marker("guest")
    return marker.kwargs.get("kernel", "guest") if marker else "host"


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if listing := config.getoption("list_into"):
        rows = [
            (each.nodeid, _place(each), bool(each.get_closest_marker("long"))) for each in items
        ]
        Path(listing).write_text(json.dumps(rows))
    places = ("guest", KERNEL) if IN_GUEST else ("host",)
    wanted = set(json.loads(Path(QUEUE, "wanted").read_text())) if QUEUE else None
    here = [e for e in items if _place(e) in places and (wanted is None or e.nodeid in wanted)]
    if config.getoption("backwards"):
        here.reverse()
    here.sort(key=lambda item: _place(item) != KERNEL)  # First what no other worker can do.
    config.hook.pytest_deselected(items=list(set(items) - set(here)))
    items[:] = here


def _take(item):
    try:
        ticket(QUEUE, item.nodeid).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def pytest_runtestloop(session):
    if not QUEUE or session.testsfailed:
        return None
    # pytest must know the next test, to keep the fixtures that the two share.
    for item, following in itertools.pairwise(
        itertools.chain(filter(_take, session.items), [None])
    ):
        _reports.clear()
        item.config.hook.pytest_runtest_protocol(item=item, nextitem=following)
        outcomes = {report.outcome for report in _reports}
        outcome = next(each for each in ("failed", "skipped", "passed") if each in outcomes)
        seconds = sum(report.duration for report in _reports)
        why = "".join(f"{report.longreprtext}\n" for report in _reports if report.failed)
        ticket(QUEUE, item.nodeid).write_text(json.dumps([outcome, seconds, why]))
    return True


def pytest_runtest_logreport(report):
    _reports.append(report)

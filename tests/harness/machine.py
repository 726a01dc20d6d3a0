"""What the machine offers to tests, and small ways to drive it."""

import contextlib
import hashlib
import os
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from vold_py.kernel import programs

PROJECT = Path(__file__).resolve().parents[2]
CORPUS = Path(os.environ.get("VOLD_CORPUS", PROJECT.parent / "shared" / "corpus"))
VOLD_PY = Path(sys.executable).with_name("vold-py")
VDC = Path(sys.executable).with_name("vdc")
IN_GUEST = "VOLD_GUEST_SHARE" in os.environ
PATIENCE = int(os.environ.get("VOLD_PATIENCE", 180 if IN_GUEST else 60))
"""Seconds between looks at whether a wait is hopeless. It guards against hangs alone."""
_MOST_EXTENSIONS = 5


def _work_done():
    seconds = 0.0
    for process in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            seconds += sum(process.cpu_times())
    return seconds


def patience():
    """Yields once for each spell of waiting, for as long as our child processes are at work."""
    yield
    for _ in range(_MOST_EXTENSIONS):
        before = _work_done()
        time.sleep(2)
        if _work_done() == before:
            return
        yield


def patiently(attempt):
    """The result of `attempt()`, which is called again after a time-out while there is progress."""
    for _ in patience():
        try:
            return attempt()
        except (TimeoutError, subprocess.TimeoutExpired) as error:
            last = error
    raise last


def need(available, what):
    """Skip a test that this machine cannot run, except in CI, where that is a failure."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def corpus(pattern):
    """Parameters for a test over real device files, which are not part of the project."""
    absent = pytest.mark.skip(reason="no corpus of device files; VOLD_CORPUS names one")
    found = [pytest.param(path, id=path.stem) for path in sorted(CORPUS.glob(pattern))]
    return found or [pytest.param(None, marks=absent)]


def run(*argv, check=True, timeout=PATIENCE, input=None, **options):
    """Run a program and return its CompletedProcess, with the output as text."""
    words = [str(word) for word in argv]
    program = programs.find(words[0])
    need(program, f"the program {words[0]}")
    feed = [input]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    if input is not None:
        pipes["stdin"] = subprocess.PIPE
    with subprocess.Popen(
        [program, *words[1:]], encoding="utf-8", errors="surrogateescape", **pipes, **options
    ) as process:
        try:
            output = patiently(lambda: process.communicate(feed.pop() if feed else None, timeout))
        finally:
            process.kill()
    done = subprocess.CompletedProcess(process.args, process.returncode, *output)
    assert not check or done.returncode == 0, f"{words}\n{done.stdout}{done.stderr}"
    return done


def vold_py(*argv, **options):
    """Run the command. Whatever its status, it must not show a traceback."""
    done = run(VOLD_PY, *argv, check=False, **options)
    assert "Traceback" not in done.stdout + done.stderr, done.stdout + done.stderr
    return done


def wait_until(condition, what="the condition"):
    """Return the first true value of `condition()`."""
    for _ in patience():
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            if value := condition():
                return value
            time.sleep(0.1 if IN_GUEST else 0.005)
    value = condition()
    assert value, f"gave up waiting for {what}"
    return value


def digest(path):
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha1").hexdigest()


def patch(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)

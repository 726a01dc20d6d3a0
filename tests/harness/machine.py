"""What the machine offers to tests, and small ways to drive it."""

import hashlib
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from vold_py.kernel import programs

PROJECT = Path(__file__).resolve().parents[2]
CORPUS = Path(os.environ.get("VOLD_CORPUS", PROJECT.parent / "shared" / "corpus"))
VOLD_PY = Path(sys.executable).with_name("vold-py")
VDC = Path(sys.executable).with_name("vdc")
IN_GUEST = "VOLD_GUEST_SHARE" in os.environ
PATIENCE = int(os.environ.get("VOLD_PATIENCE", 180 if IN_GUEST else 60))
"""Seconds after which a test gives up waiting. It guards against hangs and measures nothing."""


def need(available, what):
    """Skip a test that this machine cannot run, except in CI, where that is a failure."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def corpus(pattern):
    """Parameters for a test over real device files, which are not part of the project."""
    absent = pytest.mark.skip(reason="no corpus of device files; VOLD_CORPUS names one")
    found = [pytest.param(path, id=path.stem) for path in sorted(CORPUS.glob(pattern))]
    return found or [pytest.param(None, marks=absent)]


def run(*argv, check=True, timeout=PATIENCE, **options):
    """Run a program and return its CompletedProcess, with the output as text."""
    words = [str(word) for word in argv]
    program = programs.find(words[0])
    need(program, f"the program {words[0]}")
    done = subprocess.run(
        [program, *words[1:]],
        capture_output=True,
        encoding="utf-8",
        errors="surrogateescape",
        timeout=timeout,
        check=False,
        **options,
    )
    assert not check or done.returncode == 0, f"{words}\n{done.stdout}{done.stderr}"
    return done


def vold_py(*argv, **options):
    """Run the command. Whatever its status, it must not show a traceback."""
    done = run(VOLD_PY, *argv, check=False, **options)
    assert "Traceback" not in done.stdout + done.stderr, done.stdout + done.stderr
    return done


def wait_until(condition, what="the condition"):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1 if IN_GUEST else 0.005)
    return value


def digest(path):
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha1").hexdigest()


def patch(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)

"""`open` and `extract`, against the tools that unpack first. The page cache has the inputs."""

import contextlib
import os
import shutil
import statistics
import tempfile
import time
from pathlib import Path

import psutil

from tests.bench import firmware_inputs as inputs
from tests.bench.host import sandbox
from tests.bench.measure import command, interleaved, print_row, timed
from tests.harness.images import MIB
from tests.harness.machine import VOLD_PY, digest
from vold_py.images import serving

DUMPER = VOLD_PY.with_name("payload-dumper")
SLOW_ROUNDS = 3
QUICK_ROUNDS = 11


@contextlib.contextmanager
def scratch():
    """On the disk, where users unpack."""
    folder = Path(tempfile.mkdtemp(dir=inputs.CACHE))
    try:
        yield folder
    finally:
        shutil.rmtree(folder)


def read_first_file(system):
    assert (system / inputs.FIRST_FILE).read_text() == "ro.build.id=bench\n"


def read_every_file(system):
    total, buffer = 0, bytearray(MIB)
    for folder, _, names in os.walk(system):
        for name in names:
            with open(f"{folder}/{name}", "rb", buffering=0) as file:
                while count := file.readinto(buffer):
                    total += count
    assert total >= 700 * MIB


@contextlib.contextmanager
def opened(box, source):
    try:
        command(VOLD_PY, "open", source, box.root)()
        yield box.root / "system"
    finally:
        command(VOLD_PY, "close", box.root)()


@contextlib.contextmanager
def mounted(box, image):
    command("mount", "-o", "loop,ro", image, box.root)()
    try:
        yield box.root
    finally:
        command("umount", box.root)()


def to_first_file(box, source):
    started = time.perf_counter()
    with opened(box, source) as system:
        read_first_file(system)
        return time.perf_counter() - started


def server_cost(box):
    """The peak resident size of the server, and the size of all in the tree's state folder."""
    (name,) = (m.source.split(":")[1] for m in box.mounts() if m.source.startswith("vold-py:open"))
    state = f"{serving.HOME}/{name}"
    peak = 0
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if any(file.path.startswith(f"{state}/") for file in process.open_files()):
                status = Path(f"/proc/{process.pid}/status").read_text()
                peak += int(status.partition("VmHWM:")[2].split()[0]) << 10
    assert peak, "no server was found"
    stored = 0
    for folder, folders, names in os.walk(state):
        folders[:] = [each for each in folders if not os.path.ismount(f"{folder}/{each}")]
        stored += sum(os.lstat(f"{folder}/{each}").st_blocks * 512 for each in names)
    return peak, stored


def payload():
    source, _ = inputs.payloads()
    expected = digest(inputs.image())
    digest(source)

    def ours(box):
        started = time.perf_counter()
        with opened(box, source) as system:
            read_first_file(system)
            first = time.perf_counter() - started
            read_every_file(system)
            every = time.perf_counter() - started
            memory, stored = server_cost(box)
        with scratch() as folder:
            extracting = timed(command(VOLD_PY, "extract", source, folder))
            assert digest(folder / "system.img") == expected
        return first, every, extracting, memory, stored

    def theirs(box):
        with scratch() as folder:
            started = time.perf_counter()
            extracting = timed(command(DUMPER, "-o", folder, source))
            with mounted(box, folder / "system.img") as system:
                read_first_file(system)
                first = time.perf_counter() - started
                read_every_file(system)
                return first, time.perf_counter() - started, extracting

    with sandbox() as box:
        rounds = [(*theirs(box), *ours(box)) for _ in range(SLOW_ROUNDS)]
    *times, memory, stored = zip(*rounds, strict=True)
    their_first, their_every, their_extract, first, every, extract = map(statistics.median, times)
    against = "android-payload-dumper, then `mount`"
    print_row("payload.bin to the first file read", first, against, their_first, 0.05)
    print_row("The same, every file read", every, against, their_every, 0.8)
    print_row("`extract`", extract, "android-payload-dumper", their_extract, 0.7)
    missed = "" if max(memory) <= 200 * MIB and max(stored) < MIB else ", missed"
    cost = f"{max(memory) / MIB:.0f} MiB, and {max(stored) >> 10} KiB of disk"
    print(f"| The server, at its peak | {cost} | | | | at most 200 MiB, and no disk{missed} |")


def sparse_image():
    source = inputs.sparse()

    def theirs():
        with scratch() as folder:
            started = time.perf_counter()
            command("simg2img", source, folder / "system.img")()
            with mounted(box, folder / "system.img") as system:
                read_first_file(system)
                return time.perf_counter() - started

    with sandbox() as box:
        ours, peer = interleaved(QUICK_ROUNDS, lambda: to_first_file(box, source), theirs)
    print_row("Sparse image to the first file read", ours, "`simg2img`, then `mount`", peer, 0.5)


def tenfold_payload():
    small, large = inputs.payloads()
    with sandbox() as box:
        trials = (lambda: to_first_file(box, large), lambda: to_first_file(box, small))
        ten, one = interleaved(QUICK_ROUNDS, *trials)
    print_row("A payload ten times the size, first file", ten, "the small one", one, 2)


ROWS = {each.__name__: each for each in (payload, sparse_image, tenfold_payload)}

"""What the gate relies on when it reads the kernel's state."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness import images
from vold_py.kernel.attributes import list_at_once, read_at_once
from vold_py.kernel.looks import SharedLook


def test_no_taker_gets_a_look_that_began_before_it_asked():
    world = set()

    def look():
        seen = frozenset(world)
        os.sched_yield()
        return seen

    def change_and_look(number):
        world.add(number)
        return number in shared.take()

    shared = SharedLook(look)
    with ThreadPoolExecutor(16) as pool:
        assert all(pool.map(change_and_look, range(400)))


def test_a_look_that_is_under_way_is_not_good_enough():
    world, began, go_on = ["old"], threading.Event(), threading.Event()

    def look():
        seen = world[-1]
        began.set()
        go_on.wait()
        return seen

    def change_and_look():
        world.append("new")
        go_on.set()
        return shared.take()

    shared = SharedLook(look)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(shared.take)
        began.wait()
        assert (change_and_look(), first.result()) == ("new", "old")


def test_a_look_that_fails_is_made_again():
    divisors = [1, 0]
    shared = SharedLook(lambda: 1 // divisors.pop())
    with pytest.raises(ZeroDivisionError):
        shared.take()
    assert shared.take() == 1


def test_sysfs_reads_as_it_does_through_python(box, slot):
    slot.insert(images.random_bytes(box.path / os.fsdecode(b"\xe4\xba\x88 \xff.img"), 1))
    folder = f"/sys{slot.device.devpath}"
    for name in ("dev", "size", "loop/backing_file"):
        with open(f"{folder}/{name}", "rb") as file:
            assert read_at_once(f"{folder}/{name}") == file.read() != b""
    assert list_at_once(folder) == sorted(os.listdir(folder))
    assert list_at_once(f"{folder}/loop", "back") == ["backing_file"]
    assert read_at_once(f"{folder}/missing") == read_at_once(folder) == b""
    with pytest.raises(FileNotFoundError):
        list_at_once(f"{folder}/missing")

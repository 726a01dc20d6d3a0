import contextlib
import itertools
import os

import pytest

pytest.register_assert_rewrite("tests.harness")

from tests.harness import images  # noqa: E402
from tests.harness.daemon import Daemon  # noqa: E402
from tests.harness.machine import need  # noqa: E402
from tests.harness.sandbox import Sandbox  # noqa: E402
from vold_py.devices import sysfs  # noqa: E402
from vold_py.kernel import loop  # noqa: E402

pytest_plugins = ["tests.harness.worker"]


@pytest.fixture
def box():
    need(os.geteuid() == 0, "root")
    with Sandbox() as sandbox:
        yield sandbox


@pytest.fixture
def start(box):
    """Starts a daemon in the sandbox: `start(table, *options)`."""
    return lambda *arguments, **choices: Daemon(box, *arguments, **choices)


@pytest.fixture
def slot(box):
    return box.slot()


@pytest.fixture
def card(box):
    """Makes a card's image: `card(fs_type, ...)`, with the choices of `images.make`."""
    names = itertools.count()
    return lambda fs_type="ext4", **more: images.make(
        box.path / f"card{next(names)}.img", fs_type, **more
    )


@pytest.fixture(autouse=True, scope="session")
def _remove_loop_devices_that_mounts_needed():
    """mount-all adds loop devices when none is free and, like losetup, leaves them there empty."""
    before = sysfs.disks("loop")
    yield
    for device in set(sysfs.disks("loop")) - set(before):
        number = int(device.name.removeprefix("loop"))
        with contextlib.suppress(OSError):
            if number < 1000:  # Higher ones are the slots of some other run.
                loop.remove(number)

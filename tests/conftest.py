import os

import pytest

pytest.register_assert_rewrite("tests.harness")

from tests.harness.machine import IN_GUEST, need  # noqa: E402
from tests.harness.sandbox import Sandbox  # noqa: E402


def pytest_collection_modifyitems(config, items):
    """The guest runs the tests marked `guest`, and the host runs all the others."""
    here = [item for item in items if bool(item.get_closest_marker("guest")) == IN_GUEST]
    config.hook.pytest_deselected(items=[item for item in items if item not in here])
    items[:] = here


@pytest.fixture
def box():
    need(os.geteuid() == 0, "root")
    with Sandbox() as sandbox:
        yield sandbox

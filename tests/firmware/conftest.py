import pytest

from tests.harness.phones import Opener


@pytest.fixture
def phone(box):
    return Opener(box)

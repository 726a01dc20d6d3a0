"""A short run of `python -m tests.differential`."""

import pytest

from tests.differential.trial import Trial


@pytest.mark.parametrize(
    ("types", "count"),
    [
        (["ext4"], 20),
        pytest.param(["vfat", "exfat", "f2fs"], 12, marks=pytest.mark.guest(kernel="6.12")),
    ],
)
def test_no_file_of_a_randomly_damaged_card_is_harmed(box, types, count):
    """It goes on past the count until it has met the kinds of card that can be harmed."""
    trial, met = Trial(box), set()
    for number in range(200):
        result = trial.run(types[number % len(types)], number)
        assert result["harmed"] == [], result
        if result["compared"]:
            met |= {result["outcome"], "repaired" if result["repaired"] else "as it was"}
        if number >= count and {"writable", "repaired"} <= met:
            return
    pytest.fail(f"it met only {met}")


def test_the_judge_sees_a_file_that_a_checker_removed(box):
    remove = 'for last; do :; done; debugfs -w -R "rm EMPTY.TXT" "$last" >/dev/null 2>&1'
    box.shim("e2fsck", f'{remove}; exec $real "$@"')
    trial = Trial(box)
    assert any(trial.run("ext4", number)["harmed"] == ["/EMPTY.TXT"] for number in range(20))

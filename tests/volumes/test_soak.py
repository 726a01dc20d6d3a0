from tests.soak import soak


def test_a_short_soak_leaks_and_loses_nothing(box):
    counts = soak(box, 120)
    assert min(counts["kills"], counts["pulled"], counts["read back whole"]) > 0

"""Every job ends, after those that it waits for, whichever of them are stuck for a while."""

import random
import threading

import pytest

from tests.harness.machine import PATIENCE
from vold_py.boot import side_by_side
from vold_py.boot.side_by_side import run_all


@pytest.mark.parametrize("stuck_before_ready", [True, False])
@pytest.mark.parametrize("stuck", [1, 7, 20])
def test_jobs_that_are_stuck_hold_up_no_other(stuck, stuck_before_ready):
    freed, results = threading.Event(), []

    def slow():
        if not stuck_before_ready:
            yield "ready"
        results.append(freed.wait(PATIENCE))

    def quick():
        yield "ready"
        freed.set()

    first = [slow() for _ in range(stuck)]
    for jobs in ([*first, quick()], [quick(), *(slow() for _ in first)]):
        freed.clear()
        run_all(jobs)
    assert results == [True] * 2 * stuck


@pytest.mark.parametrize("seed", range(20))
def test_each_job_ends_once_and_after_those_that_it_waits_for(seed, monkeypatch):
    chance = random.Random(seed)
    monkeypatch.setattr(side_by_side, "_STALL_SECONDS", chance.choice([0.0001, 0.002, 1]))
    ended, order = [threading.Event() for _ in range(chance.randrange(60))], []

    def job(index, needs, pauses):
        for other in needs:
            yield "waiting"
            assert ended[other].wait(PATIENCE)
        for pause in pauses:
            threading.Event().wait(pause)
            yield "ready"
        order.append(index)
        ended[index].set()

    def some(items):
        return chance.sample(items, chance.randrange(min(len(items), 2) + 1))

    run_all([job(n, some(range(n)), some([0, 0, 0.003])) for n in range(len(ended))])
    assert sorted(order) == list(range(len(ended)))


def test_a_failure_is_raised_once_the_others_have_ended():
    done = []

    def job(number):
        yield "ready"
        done.append([1, 2][number])

    with pytest.raises(IndexError):
        run_all(map(job, [2, 0, 1]))
    assert sorted(done) == [1, 2]

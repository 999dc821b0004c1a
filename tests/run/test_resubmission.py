"""Each call with a checkpoint adds to the work, and returns all of it."""

import itertools

import exact
import jobs
import pytest
from harness import assert_estimates

import tdmc

pytestmark = pytest.mark.filterwarnings("ignore::tdmc.AccuracyWarning")


@pytest.fixture(autouse=True)
def _a_clock_that_counts_steps(monkeypatch):
    jobs.count_time_in_steps(monkeypatch)


def crossing(job, path, **options):
    options |= {"horizon": 10} if job is tdmc.probability else {}
    options = {"hits": lambda x: x >= 1, "coordinate": lambda x: x, "rtol": 0.001} | options
    return job(exact.double_well(0.04), -1.0, checkpoint=path, workers=1, rng=0, **options)


@pytest.mark.parametrize(
    ("job", "answer"), [(tdmc.probability, exact.well_hit), (tdmc.passage_time, exact.well_passage)]
)
@pytest.mark.slow
def test_four_calls_halve_the_error_and_a_short_one_keeps_that(job, answer, tmp_path):
    found = [crossing(job, tmp_path / "run.nc", max_seconds=s) for s in (40, 40, 40, 40, 2)]
    for before, after in itertools.pairwise(found):
        assert after.walker_steps > before.walker_steps
        assert after.stderr < 1.02 * before.stderr
    assert found[3].stderr < 0.6 * found[0].stderr
    assert_estimates(found[-1], answer(0.04), precision=0.03)


@pytest.mark.parametrize("less", [{"max_walker_steps": 1e5}, {"rtol": 0.2}, {"max_seconds": 1e-3}])
def test_asking_for_less_returns_all_the_work(less, tmp_path):
    first = crossing(tdmc.probability, tmp_path / "run.nc", rtol=0.03)
    again = crossing(tdmc.probability, tmp_path / "run.nc", **less)
    assert (again.value, again.stderr) == (first.value, first.stderr)


def test_calls_too_short_to_learn_in_still_get_there(tmp_path):
    found = [crossing(tdmc.probability, tmp_path / "run.nc", max_seconds=0.5) for _ in range(12)]
    assert found[0].effective_families < 30
    assert_estimates(found[-1], exact.well_hit(0.04), precision=0.15)


@pytest.mark.slow
def test_a_far_longer_call_learns_more(tmp_path):
    first = crossing(tdmc.probability, tmp_path / "run.nc", max_seconds=1.5)
    later = crossing(tdmc.probability, tmp_path / "run.nc", max_seconds=100)
    assert (later.importance.values != first.importance.values).any()
    assert later.gain > 20
    assert_estimates(later, exact.well_hit(0.04), precision=0.02)

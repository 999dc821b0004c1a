"""Chains in continuous time, against their generators."""

import math

import numpy as np
import published
import pytest
from harness import assert_estimates
from scipy import linalg, stats

import tdmc

ARRIVALS = tdmc.Jumps(lambda n: 2.0, [1])
DECAY = tdmc.Jumps(lambda n: [0.5 * n], [-1])


def average(dynamics, start, observable, **options):
    options = {"horizon": math.pi, "walkers": 100_000, "rng": 0} | options
    return tdmc.expectation(dynamics, start, observable, **options)


def test_the_state_and_the_time_at_any_horizon():
    found = average(ARRIVALS, 0, lambda n, t: [n, n * n, t])
    mean = 2 * math.pi
    assert np.all(abs(found.value[:2] - [mean, mean + mean**2]) < 4 * found.stderr[:2])
    assert np.all(found.stderr < 0.005 * found.value)
    assert found.value[2] == pytest.approx(math.pi, rel=1e-12)


def test_with_no_rate_left_the_state_stays():
    gone = 1 - math.exp(-math.pi / 2)
    assert_estimates(average(DECAY, 3, lambda n: n == 0), gone**3, precision=0.005)


@pytest.mark.parametrize("mark", [lambda rates: rates, tdmc.batched], ids=["traced", "batched"])
def test_a_network_with_reactions_that_switch_off(mark):
    def rates(x):
        return np.stack(
            [0 * x[..., 0], x[..., 0] * (x[..., 0] - 1) / 4, x[..., 1], 0 * x[..., 0]], -1
        )

    changes = [[9, 9], [-2, 1], [2, -1], [7, 7]]
    states, matrix = published.generator(rates, changes, [6, 0], lambda x: False)
    found = average(tdmc.Jumps(mark(rates), changes), [6, 0], lambda x: x, horizon=0.7)
    assert_estimates(found, linalg.expm(0.7 * matrix)[0] @ states, precision=0.005)


@pytest.mark.parametrize("normalize", [False, True])
def test_a_weight_counts_each_jump_and_not_the_last_wait(normalize):
    """Tilted by 1.5 for each arrival, the count is Poisson with 1.5 times the mean."""
    found = average(
        ARRIVALS, 0, lambda n: n, log_weight=lambda x, y: math.log(1.5), normalize=normalize
    )
    assert_estimates(found, 3 * math.pi * (1 if normalize else math.exp(math.pi)), precision=0.02)


def test_sets_are_tested_after_every_jump():
    walk = {"rates": lambda x: [1.0, 2.0], "changes": [[1], [-1]], "start": [2]}
    sets = {"hits": lambda x: x[0] == 4, "avoids": lambda x: x[0] == 0}
    dynamics = tdmc.Jumps(walk["rates"], walk["changes"])
    found = tdmc.probability(dynamics, [2], **sets, walkers=100_000, rng=0)
    assert_estimates(found, published.hit_before(**walk, **sets), precision=0.01)


def test_a_walker_with_no_rate_left_never_hits():
    branching = tdmc.Jumps(lambda n: [n, 2 * n], [1, -1])
    found = tdmc.probability(branching, 1, hits=lambda n: n >= 25, avoids=lambda n: n < 0, rng=0)
    assert_estimates(found, 1 / (2**25 - 1), precision=0.06)


def test_a_rare_count_at_the_horizon_and_its_paths():
    found = tdmc.probability(ARRIVALS, 0, ends_in=lambda n: n >= 35, horizon=4.5, paths=3, rng=0)
    assert_estimates(found, stats.poisson.sf(34, 9), precision=0.06)
    assert len(found.paths) == 3
    for path in found.paths:
        np.testing.assert_array_equal(path.states[:-1], np.arange(len(path.states) - 1))
        assert (path.times[0], path.times[-1]) == (0, 4.5)
        assert (np.diff(path.times) > 0).all()


@pytest.mark.parametrize(("level", "options"), [(3, {}), (16, {"coordinate": "auto"})])
@pytest.mark.parametrize("pace", [1e-3, 1e3])
def test_passage_time_in_any_units(pace, level, options):
    queue = {"rates": lambda x: [pace, 2 * pace * (x[0] > 0)], "changes": [[1], [-1]]}
    event = {"start": [0], "hits": lambda x: x[0] >= level}
    found = tdmc.passage_time(tdmc.Jumps(**queue), **event, **options, rng=0)
    assert_estimates(found, published.mean_time(**queue, **event), precision=0.06)


def test_a_passage_that_may_never_end_is_an_error():
    with pytest.raises(tdmc.ModelError, match=r"infinite: no rate is left .* in state 0"):
        tdmc.passage_time(DECAY, 3, hits=lambda n: n > 5)


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (lambda x: [1, 2.5 - x[0]], r"negative rate for reaction 1 \(which adds \[0, 1\]\).*\[3"),
        (lambda x: [1, 1 / (3 - x[0])], r"infinite rate for reaction 1 .* in state \[3"),
        (lambda x: [np.sqrt(1.5 - x[1]), 1], r"nan .* for reaction 0 .* in state \[.*2"),
        (lambda x: [1, np.log(x[0] - 1)], r"nan .* for reaction 1 .* in state \[0"),
        (lambda x: [1, 1, 1], r"3 rates for the 2 reactions .* in state \[0, 0\]"),
    ],
)
@pytest.mark.parametrize("normalize", [False, True])
def test_a_bad_rate_names_the_reaction_and_the_state(rates, message, normalize):
    with pytest.raises(tdmc.ModelError, match=message):
        average(tdmc.Jumps(rates, [[1, 0], [0, 1]]), [0, 0], np.sum, normalize=normalize)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tdmc.Jumps(lambda n, t: t, [1]), "takes the time"),
        (lambda: tdmc.Jumps(abs, [1, np.nan]), "changes must be"),
        (lambda: tdmc.Jumps(abs, 1), "a row for each reaction"),
        (lambda: average(ARRIVALS, [0, 0], np.sum), "start has shape"),
        (lambda: average(ARRIVALS, 0, abs, horizon=-1), "horizon"),
    ],
)
def test_a_bad_argument(call, message):
    with pytest.raises(tdmc.InputError, match=message):
        call()


def test_a_checkpoint_knows_the_changes(tmp_path):
    options = {"walkers": 100, "checkpoint": tmp_path / "run.nc"}
    average(ARRIVALS, 0, abs, **options)
    with pytest.raises(tdmc.FileError, match="changes is different"):
        average(tdmc.Jumps(lambda n: 2.0, [2]), 0, abs, **options)

"""Data or functions that would be read otherwise than they were meant."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tdmc

WEEKS = pd.date_range("2021-01-03", periods=10, freq="W")
REPORTS = pd.Series([10, 12, 9, 8, 11, 10, 13, 7, 9, 11.0], WEEKS)
CASES = {"dynamics": tdmc.Markov(lambda x, rng: x + rng.poisson(20, 1)), "start": [0]}
CASES |= {"observe": lambda x: stats.poisson(0.5 * x[0] + 0.1), "counters": [0]}
WALK = tdmc.SDE(0, 1, dt=1), 0.0


@pytest.mark.parametrize("job", [tdmc.assimilate, tdmc.Likelihood])
def test_counts_with_no_time_to_count_or_with_too_much(job):
    with pytest.warns(tdmc.AccuracyWarning, match="counters are still 0"):
        job(**CASES, observations=REPORTS)
    gappy = REPORTS.drop(WEEKS[4])
    with pytest.warns(tdmc.AccuracyWarning, match="2021-02-07.*after a gap"):
        job(**CASES, observations=gappy, t0="2020-12-27")
    job(**CASES, observations=gappy.asfreq("W"), t0="2020-12-27")


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (lambda y, x: stats.norm.logpdf(y, 0.9 * x), "the state first"),
        (lambda x, y: stats.norm.pdf(y, x), "Use logpdf"),
    ],
)
def test_a_doubtful_observe_warns(observe, message):
    with pytest.warns(tdmc.AccuracyWarning, match=message):
        tdmc.assimilate(*WALK, [0.5], observe=observe, rng=0)
    tdmc.assimilate(*WALK, [0.5], observe=lambda x, y: np.log(stats.norm.pdf(y, x)), rng=0)


def test_an_online_filter_has_the_same_doubts_at_its_first_row():
    with pytest.warns(tdmc.AccuracyWarning, match="counters are still 0"):
        tdmc.Filter(**CASES, rng=0).update(0, 10)
    online = tdmc.Filter(*WALK, observe=lambda x, y: stats.norm.pdf(y, x), rng=0)
    with pytest.warns(tdmc.AccuracyWarning, match="Use logpdf"):
        online.update(1, 0.5)
    online.update(2, 0.5)


def test_replicate_columns_are_simulated_independently():
    likelihood = tdmc.Likelihood(*WALK, np.zeros((3, 2)), observe=lambda x: stats.norm(x, 2))
    drawn = likelihood.simulate(paths=4000, rng=0)
    errors = (drawn.observations - drawn.states[..., None]).reshape(-1, 2)
    np.testing.assert_allclose(np.cov(errors.T), 4 * np.eye(2), atol=4 * 4 * (2 / 12_000) ** 0.5)


def test_a_distribution_as_the_start_is_explained():
    with pytest.raises(tdmc.InputError, match="draws from it"):
        tdmc.assimilate(WALK[0], stats.norm(), [0.5], observe=tdmc.Gaussian(1))

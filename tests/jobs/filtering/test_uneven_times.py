"""Rows at any times: for chains that jump, and for steps that take their length."""

import numpy as np
import pandas as pd
import pytest
from harness import assert_agrees, mean_and_error
from scipy import linalg, stats

import tdmc

TIMES, COUNTS = np.array([-0.7, 0.4, 0.45, 2.0, 3.5]), np.array([3.0, 6, np.nan, 9, 4])
LEVELS = np.arange(60)
BIRTH_AND_DEATH = tdmc.Jumps(lambda x: [4.0, 0.5 * x], [1, -1])


def observe(x, y):
    return stats.poisson.logpmf(y, 0.8 * x + 0.1)


def exact():
    rates = np.diag(np.full(59, 4.0), 1) + np.diag(0.5 * LEVELS[1:], -1)
    rates -= np.diag(rates.sum(axis=1))
    law = (LEVELS == 2) * 1.0
    for gap, count in zip(np.diff(TIMES, prepend=-1), COUNTS, strict=True):
        law = (
            law
            @ linalg.expm(gap * rates)
            * (1 if np.isnan(count) else np.exp(observe(LEVELS, count)))
        )
    return np.log(law.sum()), law @ LEVELS / law.sum()


def thinned(x, rng, dt):
    kept = np.exp(-0.5 * dt)
    return rng.binomial(x, kept) + rng.poisson(8 * (1 - kept))


@pytest.mark.parametrize("dynamics", [BIRTH_AND_DEATH, tdmc.Markov(thinned, dt=0.5)])
def test_a_birth_and_death_process_seen_through_counts(dynamics):
    options = {"observe": observe, "times": TIMES, "t0": -1, "params": {}}
    runs = [tdmc.assimilate(dynamics, 2, COUNTS, **options, rng=seed) for seed in range(20)]
    found = mean_and_error([[run.log_likelihood, run.mean[-1]] for run in runs])
    assert_agrees(*found, exact(), precision=0.002)


def test_jumps_give_the_same_bits_online_on_threads_and_in_python():
    options = {"observe": observe, "t0": -1, "walkers": 45_000, "rng": 0}
    batch = tdmc.assimilate(BIRTH_AND_DEATH, 2, COUNTS, times=TIMES, workers=2, **options)
    rates = tdmc.batched(lambda x: np.column_stack([np.full(len(x), 4.0), 0.5 * x]))
    for dynamics in BIRTH_AND_DEATH, tdmc.Jumps(rates, [1, -1]):
        online = tdmc.Filter(dynamics, 2, workers=1, **options)
        for time, count in zip(TIMES, COUNTS, strict=True):
            online.update(time, count)
        assert (online.log_likelihood, online.walker_steps) == (
            batch.log_likelihood,
            batch.walker_steps,
        )


def test_increments_integrate_along_the_jumps():
    """One jump from 0 to 1, at a time T with rate 1: the integral up to time 2 is 2 - T."""
    once = tdmc.Jumps(lambda x: [1.0 - x], [1])
    found = [
        tdmc.assimilate(
            once, 0, [1.2], times=[2], observe=tdmc.Increments(0.3), rng=seed
        ).log_likelihood
        for seed in range(10)
    ]
    density = stats.expon.expect(lambda t: stats.norm.pdf(1.2, max(2 - t, 0), 0.3 * 2**0.5))
    assert_agrees(*mean_and_error(np.exp(found)), density, precision=0.005)


def test_a_default_for_dt_stands():
    chain = tdmc.Markov(lambda x, rng, dt=0.25: x + dt, dt=2)
    assert tdmc.expectation(chain, 0.0, abs, horizon=4).value == 0.5


@pytest.mark.parametrize(
    ("index", "times"),
    [
        (pd.RangeIndex(3, name="day"), [0, 1, 2]),
        (pd.Index([0, 1, 2]), [0, 1, 2]),
        (pd.Index([1, 2, 3], name="day"), [1, 2, 3]),
        (None, [0.1, 0.2, 0.3]),
    ],
)
def test_only_the_default_index_numbers_the_rows(index, times):
    clock = tdmc.SDE(1.0, 0, dt=0.1)
    found = tdmc.assimilate(clock, 0.0, pd.Series(np.zeros(3), index), observe=tdmc.Gaussian(5))
    np.testing.assert_allclose([found.times, found.mean], [times, times], atol=1e-12)

"""`probability` with a given importance function, or none."""

import math

import exact
import numpy as np
import pytest
from harness import assert_agrees, assert_estimates, mean_and_error
from scipy import stats

import tdmc
from tdmc._cli.demos import cluster

BROWNIAN = tdmc.SDE(0, 1, dt=0.02)
COIN = tdmc.Markov(lambda x, rng: x + 2 * rng.integers(2) - 1)


def test_the_exact_answers_match_their_published_values():
    assert exact.well_hit(0.04) == pytest.approx(1.98424876e-3, rel=1e-6)
    assert exact.well_hit(0.01) == pytest.approx(8.2916868e-12, rel=1e-5)
    assert exact.well_passage(0.04) == pytest.approx(2476.814, rel=1e-5)
    assert exact.drifted_walk_hit(24) == pytest.approx(1.20315468e-10, rel=1e-5)
    assert exact.tandem_queue_hit(50) / 3.80122e-31 == pytest.approx(1, rel=1e-5)


def uphill(temperature):
    return lambda x: 0.9 * (np.clip(x, -1, 0) ** 2 - 1) ** 2 / (4 * temperature)


@pytest.mark.parametrize("branching", ["ticketed", "plain", tdmc.Branching(every=7)])
def test_hits_within_a_horizon(branching):
    found = tdmc.probability(
        exact.double_well(0.02),
        -1.0,
        hits=lambda x: x >= 1,
        horizon=10,
        log_importance=uphill(0.02),
        walkers=20_000,
        branching=branching,
        rng=0,
    )
    assert_estimates(found, exact.well_hit(0.02), precision=0.05)


def test_brute_force():
    found = tdmc.probability(
        exact.double_well(0.1), -1.0, hits=lambda x: x >= 1, horizon=10, walkers=20_000, rng=0
    )
    assert set(found.samples) == {0, 1}
    assert_estimates(found, exact.well_hit(0.1), precision=0.03)


def test_ends_in():
    found = tdmc.probability(
        BROWNIAN,
        0,
        ends_in=lambda x: x > 6,
        horizon=1,
        log_importance=lambda x, t: -(np.maximum(6 - x, 0) ** 2) / (2 * (1.02 - t)),
        walkers=100_000,
        rng=0,
    )
    assert_estimates(found, stats.norm.sf(6), precision=0.05)


def test_hits_before_avoids():
    found = tdmc.probability(
        **exact.drifted_walk(24), log_importance=lambda x: 24 * x, walkers=2_000_000, rng=0
    )
    assert_estimates(found, exact.drifted_walk_hit(24), precision=0.03)


def test_ends_in_with_avoids_and_avoids_alone():
    options = {"avoids": lambda x: x < 0, "horizon": 10, "walkers": 10**5, "rng": 0}
    catalan = tdmc.probability(COIN, 0, ends_in=lambda x: x == 0, **options)
    assert_estimates(catalan, 42 / 2**10, precision=0.02)
    assert_estimates(tdmc.probability(COIN, 0, **options), math.comb(10, 5) / 2**10, precision=0.01)


def test_a_hit_on_the_last_step_counts():
    found = tdmc.probability(COIN, 0, hits=lambda x: x == 3, horizon=3, walkers=10**5, rng=0)
    assert_estimates(found, 1 / 8, precision=0.01)


def test_the_cluster_agrees_with_the_corrected_table():
    found = cluster.rearrangement(0.4, walkers=5000, rng=0)
    assert_agrees(found.value, np.hypot(found.stderr, 0.03e-3), 8.26e-3, precision=0.04)


def test_sample_paths_follow_the_conditioned_law():
    """Brownian motion that ends above 3 has, half way, half the mean that it ends with."""
    found = tdmc.probability(
        tdmc.SDE(0, 1, dt=0.1),
        0,
        ends_in=lambda x: x > 3,
        horizon=1,
        log_importance=lambda x: 2 * x,
        walkers=200_000,
        paths=300,
        rng=0,
    )
    assert sum(path.weight for path in found.paths) == pytest.approx(found.value)
    assert all(path.states[0] == 0 and path.states[-1] > 3 for path in found.paths)
    np.testing.assert_array_equal(found.paths[0].times, np.arange(11) / 10)
    halfway = mean_and_error([path.states[5] for path in found.paths])
    assert_agrees(*halfway, stats.norm.pdf(3) / stats.norm.sf(3) / 2, precision=0.03)

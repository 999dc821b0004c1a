"""Mean passage times."""

import math

import exact
import numpy as np
import pytest
from harness import assert_estimates

import tdmc


def itself(x):
    return x


def passage(temperature, start=-1.0, **options):
    return tdmc.passage_time(
        exact.double_well(temperature), start, hits=lambda x: x >= 1, rng=0, **options
    )


@pytest.mark.parametrize("temperature", [0.3, 0.1, 0.04, 0.02])
def test_passage_time(temperature):
    found = passage(temperature, coordinate=itself, rtol=0.03)
    assert_estimates(found, exact.well_passage(temperature), precision=0.035)
    assert_estimates(found.reciprocal(), 1 / exact.well_passage(temperature), precision=0.035)


@pytest.mark.parametrize("branching", ["ticketed", tdmc.Branching(every=3)])
def test_passage_time_with_a_given_importance(branching):
    found = passage(
        0.04, log_importance=lambda x: 5 * (np.clip(x, -1, 0) ** 2 - 1) ** 2, branching=branching
    )
    assert_estimates(found, exact.well_passage(0.04), precision=0.06)


def test_passage_time_from_the_top_of_the_barrier():
    """Half of the walkers arrive at once, so this is not one over the steady rate."""
    found = passage(0.04, 0.0, coordinate=itself)
    assert_estimates(found, exact.well_passage(0.04, 0.0), precision=0.06)


def test_passage_time_with_a_slow_hidden_variable():
    """The noise cools over some 500 steps, so the early rate is not the steady one."""
    sde = tdmc.SDE(
        lambda x: np.array([x[0] - x[0] ** 3, 0.2 * (0.04 - x[1])]),
        lambda x: np.array([np.sqrt(2 * x[1]), 0]),
        dt=0.01,
    )
    found = tdmc.passage_time(
        sde, [-1, 0.05], hits=lambda x: x[0] >= 1, coordinate=lambda x: x[0], rng=0
    )
    assert_estimates(found, exact.well_passage(0.04), precision=0.06)


@pytest.mark.parametrize("steering", [{}, {"coordinate": itself}])
def test_passage_time_of_a_drifting_walk(steering):
    chain = tdmc.Markov(lambda x, rng: x + (rng.random() < 0.25), dt=2)
    found = tdmc.passage_time(chain, 0, hits=lambda x: x >= 30, rtol=0.005, rng=0, **steering)
    assert_estimates(found, 240, precision=0.006)
    assert tdmc.passage_time(chain, 30, hits=lambda x: x >= 30, **steering).value == 0


def test_passage_time_out_of_reach():
    with pytest.warns(tdmc.AccuracyWarning, match="No hits"):
        found = passage(0.01, max_walker_steps=1e6)
    assert math.isnan(found.value)
    assert not found.converged


def test_a_steered_passage_time_needs_a_steady_model():
    with pytest.raises(tdmc.InputError, match="depends on the time"):
        passage(1, log_importance=lambda x, t: x)

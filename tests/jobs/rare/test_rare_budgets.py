"""What a rare-event job says when its budget ends it, and which options its advice names."""

import inspect
import math
import re
import warnings

import exact
import numpy as np
import pytest
from harness import assert_estimates

import tdmc


def maier_stein(**options):
    """Its probability is 1.464e-7, on a grid."""

    def drift(x):
        return np.array([x[0] - x[0] ** 3 - 10 * x[0] * x[1] ** 2, -(1 + x[0] ** 2) * x[1]])

    motion = tdmc.SDE(drift, 0.02**0.5, dt=0.02)
    return tdmc.probability(motion, [-1, 0], hits=lambda x: x[0] > 0.5, horizon=10, **options)


def crossing(**options):
    well = exact.double_well(0.04)
    return tdmc.probability(well, -1.0, hits=lambda x: x >= 1, horizon=10, **options)


def passage(**options):
    return tdmc.passage_time(exact.double_well(0.04), -1.0, hits=lambda x: x >= 1, **options)


def warned(call, **options):
    """The result, and each kind of warning with its message."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = call(rng=0, **options)
    assert found.warnings == tuple(str(each.message) for each in caught)
    assert all(each.category in tdmc.AccuracyWarning.__subclasses__() for each in caught)
    return found, {each.category: str(each.message) for each in caught}


def advised(message, option):
    return float(re.findall(rf"{option}=([\d.e+-]*\d)", message)[-1])


@pytest.mark.parametrize(
    ("call", "budget", "options"),
    [
        (maier_stein, {"max_walker_steps": 1e6}, {}),
        (maier_stein, {"max_walker_steps": 1e3}, {}),
        (maier_stein, {"max_walker_steps": 1e5}, {"walkers": 1000}),
        (maier_stein, {"max_walker_steps": 1e5}, {"walkers": 20, "coordinate": "auto"}),
        (maier_stein, {"max_seconds": 1e-6}, {}),
        (crossing, {"max_walker_steps": 1e7}, {"rtol": 0.005, "coordinate": lambda x: x}),
        (passage, {"max_walker_steps": 1e5}, {}),
        (passage, {"max_walker_steps": 1e5}, {"coordinate": "auto"}),
        (passage, {"max_walker_steps": 1e7}, {"rtol": 0.005, "coordinate": "auto"}),
        (passage, {"max_walker_steps": 1e5}, {"log_importance": lambda x: x}),
        (passage, {"max_seconds": 1e-6}, {"coordinate": "auto"}),
    ],
)
def test_a_run_that_its_budget_ends_blames_the_budget_and_not_the_event(call, budget, options):
    found, messages = warned(call, **budget, **options)
    ((option, value),) = budget.items()
    assert not found.converged
    assert f"{option}={value:g} ended the run" in messages[tdmc.BudgetWarning]
    assert advised(messages[tdmc.BudgetWarning], option) > value

    said = " ".join(found.warnings)
    assert "too rare" not in said
    assert "impossible" not in said
    job = tdmc.passage_time if call is passage else tdmc.probability
    assert set(re.findall(r"(\w+)=", said)) <= inspect.signature(job).parameters.keys()
    if options.keys() & {"coordinate", "log_importance"}:
        assert "coordinate" not in said


@pytest.mark.parametrize(
    ("call", "budget", "options"),
    [
        (crossing, 4e6, {"rtol": 0.03}),
        (maier_stein, 1e5, {"walkers": 1000}),
        (passage, 1e7, {"rtol": 0.03, "coordinate": "auto"}),
    ],
)
def test_the_budget_that_is_advised_is_enough_and_not_far_more(call, budget, options):
    _, messages = warned(call, max_walker_steps=budget, **options)
    assert "It needs about" in messages[tdmc.BudgetWarning]
    needed = advised(messages[tdmc.BudgetWarning], "max_walker_steps")
    found, messages = warned(call, max_walker_steps=needed, **options)
    assert tdmc.BudgetWarning not in messages
    assert found.walker_steps > needed / 10


def test_a_short_run_still_gives_what_it_has():
    found, _ = warned(crossing, rtol=0.005, max_walker_steps=1e7)
    assert_estimates(found, exact.well_hit(0.04), precision=0.1)


def test_no_hits_within_the_budget_is_a_doubt_of_the_sample_size():
    found, messages = warned(maier_stein, walkers=100, max_walker_steps=1e6)
    assert found.stderr == math.inf
    assert messages.keys() == {tdmc.SampleSizeWarning}
    assert advised(messages[tdmc.SampleSizeWarning], "walkers") > 100

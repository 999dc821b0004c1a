"""Walkers that are steered only at every few steps."""

import exact
import numpy as np
import pytest
from harness import assert_agrees, mean_and_error

import tdmc
from tdmc._dynamics.base import Process
from tdmc._engine import families, genealogy
from tdmc._engine.pace import Control
from tdmc._jobs.rare.events import Event, named_sets

KEY = np.arange(8, dtype=np.uint64)


def uphill(x):
    return 0.9 * (np.clip(x, -1, 0) ** 2 - 1) ** 2 / 0.16


def crossing(dynamics):
    sets = named_sets(hits=lambda x: x >= 1)
    event = Event(model=Process(dynamics, -1.0), ticks=1000, branching=tdmc.Branching(), sets=sets)
    steered = event.steered_by(uphill, roughness=0.02)
    steered.compile()
    assert steered.stride > 2
    return steered


def samples(problem, first, count):
    return families.follow(problem, KEY, range(first, first + count), 10**6, Control())[:, 0]


def test_it_is_unbiased_and_a_family_depends_only_on_its_number():
    problem = crossing(exact.double_well(0.04))
    found = samples(problem, 0, 20_000)
    assert_agrees(*mean_and_error(found), exact.well_hit(0.04), precision=0.025)
    np.testing.assert_array_equal(samples(problem, 37, 500), found[37:537])
    family, rng = int(np.argmax(found)), np.random.default_rng(0)
    (path,), total = genealogy.lineages(genealogy.Family(problem, KEY, family, 10**6), 1, rng)
    assert total == pytest.approx(found[family], rel=1e-12)
    np.testing.assert_allclose(np.diff(path.times), 0.01)
    assert path.states[:-1].max() < 1 <= path.states[-1]


@pytest.mark.parametrize("step", range(3, 6))
def test_a_fault_is_named_at_whichever_step_it_comes(step):
    broken = tdmc.Markov(lambda x, rng, t: np.where(t == step, np.nan, x + 0.01 * rng.normal()))
    with pytest.raises(tdmc.ModelError, match="nan") as caught:
        samples(crossing(broken), 0, 100)
    assert caught.value.time == step

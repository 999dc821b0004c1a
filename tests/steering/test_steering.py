"""Exploring, fitting and checking, each on its own against an exact answer."""

import math
from dataclasses import replace

import numpy as np
import pytest
from harness import assert_agrees, mean_and_error
from scipy import stats

import tdmc
from tdmc._dynamics.base import Process
from tdmc._engine.pace import Control
from tdmc._jobs.rare.events import Event, named_sets
from tdmc._run.workers import Workers
from tdmc._steering import cells, fitting
from tdmc._steering.checking import missed_share
from tdmc._steering.committor import Transitions
from tdmc._steering.features import Observer
from tdmc._steering.moves import Guide
from tdmc._steering.network import Network
from tdmc._steering.pilot import Pilot
from tdmc._steering.spreading import SpreadPopulation

WALK = tdmc.Markov(lambda x, rng: x + np.where(rng.random() < 0.25, 1, -1))


def flights(dynamics, start, steps=None, **sets):
    event = Event(
        model=Process(dynamics, start),
        ticks=steps,
        branching=tdmc.Branching(),
        sets=named_sets(**sets),
    )
    event.compile()
    observer = Observer(event, event.sets, None, steady=False)

    def fly(size, seed, guide=None):
        key = np.random.SeedSequence(seed).generate_state(8, np.uint64)
        population = SpreadPopulation(
            event, observer, guide, size, 0.7, key, Workers.alone(), Control()
        )
        return Pilot(population, None)

    return fly


def test_cells_are_those_of_the_nearest_centre_and_an_outlier_gets_its_own():
    points = np.random.default_rng(0).normal(size=(3, 2500)).astype(np.float32)
    points[:, 77] = 9
    centres = np.array([5, 2000, 31])
    squares = ((points[:, :, None] - points[:, None, centres]) ** 2).sum(axis=0)
    np.testing.assert_array_equal(cells.around(points, centres), squares.argmin(axis=1))
    assert np.flatnonzero(cells.far_apart(points, 0, 4) == 1).tolist() == [77]


@pytest.mark.parametrize("top", [10, 500])
def test_the_state_model_solves_the_gamblers_ruin_even_where_floats_underflow(top):
    starts, up = np.tile(np.arange(top - 1), 2), np.repeat([True, False], top - 1)
    ends = starts + np.where(up, 1, -1)
    log_weights = np.log(np.where(up, 0.1, 0.9)) - starts * math.log(9)
    going = (ends >= 0) & (ends < top - 1)
    transitions = Transitions(log_weights, going * 1.0, ends == top - 1)
    found = transitions.log_committor(
        np.append(starts, ends.clip(0, top - 2)), np.zeros(top - 1), 0
    )
    place = np.arange(1, top)
    exact = (place - top) * math.log(9) + np.log1p(-(9.0**-place)) - np.log1p(-(9.0**-top))
    np.testing.assert_allclose(found, exact, atol=1e-4)


def test_a_spread_population_is_unbiased():
    fly = flights(tdmc.SDE(0, 1, dt=0.1), [0.0, 0.0], 10, ends_in=lambda x: x[0] > 3.5)
    found = [math.exp(fly(500, seed).population.log_probability) for seed in range(150)]
    assert_agrees(*mean_and_error(found), stats.norm.sf(3.5), precision=0.05)


def test_the_fit_finds_the_committor():
    fly, guide = flights(WALK, 1, hits=lambda x: x >= 20, avoids=lambda x: x <= 0), None
    for size in 500, 4000:
        pilot = fly(size, 0, guide)
        population = pilot.population
        network, interval = fitting.fit(
            pilot.training_set(), population.observer, guide, population.rng
        )
        guide = Guide(network, population.log_probability, interval)
    x = np.arange(1.0, 20)
    errors = network({"margin of hits": x - 20}) - np.log((3**x - 1) / (3**20 - 1))
    assert errors.min() > -0.5
    assert errors.max() < 1


def test_a_pilot_that_resampled_too_seldom_leads_to_one_that_does_so_more_often():
    """Each step changes log h by log 3, so RISE is reached within about five."""
    fly = flights(WALK, 1, 2000, hits=lambda x: abs(x) >= 20, avoids=lambda x: x == 0)
    guide = replace(linear_guide((math.log(3), 0), -20 * math.log(3)), interval=12)
    pilot = fly(20_000, 0, guide)
    population = pilot.population
    assert fitting.fit(pilot.training_set(), population.observer, guide, population.rng)[1] <= 6


def linear_guide(slopes, log_probability):
    """log h rises from the start at slopes[0] to the right, and at slopes[1] to the left."""
    hidden, last = np.array([[1.0, 0], [-1, 0]]), np.array([[*slopes, log_probability]])
    scales = np.array([[-20.0], [20], [np.nan], [0], [1]])
    network = Network(("x 0",), *scales, (hidden, np.eye(2, 3), last), log_probability - 5)
    return Guide(network, log_probability, 1)


def test_the_check_finds_a_route_that_the_guide_lacks_and_passes_one_that_has_it():
    outwards = tdmc.Markov(lambda x, rng: x + np.sign(x) * np.where(rng.random() < 0.25, 1, -1))
    sets = {"hits": lambda x: abs(x) >= 14, "avoids": lambda x: x == 0}
    fly = flights(outwards, lambda rng: 2 * rng.integers(2) - 1, **sets)
    slope = math.log(3)

    def missed(slopes, seed):
        pilot = fly(4000, seed, linear_guide(slopes, -14 * slope))
        return missed_share(pilot.population, 20_000, 0.05)

    assert [missed((slope, slope), seed) for seed in range(8)] == [0] * 8
    assert_agrees(*mean_and_error([missed((slope, 0), s) for s in range(8)]), 0.5, precision=0.1)

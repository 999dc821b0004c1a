"""Molecules that tumble while they wait."""

import numpy as np
import pytest
from harness import assert_estimates
from scipy import stats

import tdmc
from tdmc._dynamics.base import Process
from tdmc._jobs.rare.events import Event, named_sets
from tdmc._steering.features import Observer

DIMER = np.array([[0.0, 0, 0], [2, 0, 0]])


def length(x):
    return np.linalg.norm(x[0] - x[1])


def bond(x):
    return ((length(x) - 3) ** 2 - 1) ** 2 / 4


def stretched(x):
    return length(x) > 4


@pytest.mark.parametrize(
    ("potential", "hits", "free"),
    [
        (bond, stretched, True),
        (lambda x: bond(x) + 1e-3 * x[0] @ x[0], stretched, False),  # in a trap
        (lambda x: bond(x) + 0.01 * (x[0, 2] - x[1, 2]), stretched, False),  # in a field
        (
            lambda x: bond(x) + np.maximum(length(np.array([x[0], DIMER[0]])) - 9, 0),
            stretched,
            False,
        ),
        (bond, lambda x: x[1, 0] - x[0, 0] > 4, False),
    ],
)
def test_only_a_free_molecule_is_described_by_its_distances(potential, hits, free):
    dynamics = tdmc.Langevin(potential, temperature=0.1, dt=0.01, friction=1)
    model = Process(dynamics, DIMER)
    event = Event(model=model, ticks=None, branching=tdmc.Branching(), sets=named_sets(hits=hits))
    event.compile()
    names = Observer(event, event.sets, None, steady=True).names
    assert ("rate of distance 0" in names, "x 0" in names) == (free, not free)


def test_the_time_for_a_dimer_to_stretch():
    temperature, dt = 0.02, 0.01
    edges = np.linspace(1, 4, 601)
    r, variance = (edges[1:] + edges[:-1]) / 2, 4 * temperature * dt
    drifted = r - 2 * dt * (r - 3) * ((r - 3) ** 2 - 1)
    density = stats.norm.pdf(r, drifted[:, None], variance**0.5) * r / drifted[:, None]
    stays = stats.ncx2.cdf(16 / variance, 3, drifted**2 / variance)
    moves = density * (stays / density.sum(axis=1))[:, None]
    exact = dt * np.interp(2, r, np.linalg.solve(np.eye(len(r)) - moves, np.ones(len(r))))
    dimer = tdmc.Langevin(bond, temperature=temperature, dt=dt)
    found = tdmc.passage_time(dimer, DIMER, hits=stretched, coordinate="auto", rtol=0.04, rng=0)
    assert_estimates(found, exact, precision=0.05)
    assert found.importance(DIMER + 50) == pytest.approx(found.importance(DIMER))

"""Rare-event problems, with exact answers from transfer operators and linear solves."""

from functools import cache

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

import tdmc


def _gaussian_chain(mean, spread, low, high):
    """Quadrature nodes on (low, high), and a function from states to their transition weights."""
    points, weights = np.polynomial.legendre.leggauss(8)
    edges = np.linspace(low, high, int((high - low) / spread / 2) + 2)
    half = (edges[1] - edges[0]) / 2
    nodes = (edges[:-1, None] + half * (1 + points)).ravel()
    widths = np.tile(half * weights, len(edges) - 1)
    return nodes, lambda x: stats.norm.pdf(nodes, mean(x)[:, None], spread) * widths


def double_well(temperature):
    return tdmc.Langevin(lambda x: (x**2 - 1) ** 2 / 4, temperature=temperature, dt=0.01)


def _well_operator(temperature, start=-1.0):
    def mean(x):
        return x + 0.01 * (x - x**3)

    spread = np.sqrt(0.02 * temperature)
    nodes, transition = _gaussian_chain(mean, spread, -2.2, 1)
    states = np.append(nodes, start)
    return transition(states), stats.norm.sf(1, mean(states), spread)


@cache
def well_hit(temperature, horizon=10):
    """The chance of going from -1 to 1 or beyond within the horizon."""
    moves, leaves = _well_operator(temperature)
    chance = np.zeros(len(leaves))
    for _ in range(round(horizon / 0.01)):
        chance = leaves + moves @ chance[:-1]
    return chance[-1]


@cache
def well_passage(temperature, start=-1.0):
    moves, leaves = _well_operator(temperature, start)
    moves *= ((1 - leaves) / moves.sum(axis=1))[:, None]  # quadrature must not leak
    return 0.01 * (
        1
        + moves[-1]
        @ np.linalg.solve(np.eye(len(leaves) - 1) - moves[:-1], np.ones(len(leaves) - 1))
    )


def drifted_walk(beta):
    """The arguments of `probability`: above 1.9 before below 0.1."""
    chain = tdmc.Markov(lambda x, rng: x - 0.1 + np.sqrt(0.2 / beta) * rng.normal())
    return {"dynamics": chain, "start": 1.0, "hits": lambda x: x > 1.9, "avoids": lambda x: x < 0.1}


@cache
def drifted_walk_hit(beta):
    spread = np.sqrt(0.2 / beta)
    nodes, transition = _gaussian_chain(lambda x: x - 0.1, spread, 0.1, 1.9)
    inside = np.linalg.solve(
        np.eye(len(nodes)) - transition(nodes), stats.norm.sf(2, nodes, spread)
    )
    return (transition(np.ones(1)) @ inside)[0] + stats.norm.sf(2, 1, spread)


def tandem_queue(size):
    """The arguments of `probability`: `size` customers before none."""

    def step(x, rng):
        first, second = 4.5 * (x[0] > 0), 4.5 * (x[1] > 0)
        u = rng.uniform(0, 1 + first + second)
        return x + np.where(u < 1, [1, 0], np.where(u < 1 + first, [-1, 1], [0, -1]))

    events = {"hits": lambda x: x.sum() >= size, "avoids": lambda x: x.sum() == 0}
    return {"dynamics": tdmc.Markov(step), "start": (1, 0), **events}


@cache
def tandem_queue_hit(size):
    states = [(a, b) for a in range(size) for b in range(size - a) if a + b]
    number = {state: k for k, state in enumerate(states)}
    # Solved for the chance times 4.5^(size - total), which is of order 1 everywhere.
    system, known = sparse.lil_array((len(states), len(states))), np.zeros(len(states))
    for (a, b), k in number.items():
        moves = [((a + 1, b), 1), ((a - 1, b + 1), 4.5 * (a > 0)), ((a, b - 1), 4.5 * (b > 0))]
        system[k, k] = sum(rate for _, rate in moves)
        for state, rate in moves:
            if state in number:
                system[k, number[state]] -= rate * 4.5 ** (sum(state) - a - b)
            elif sum(state) == size:
                known[k] += rate * 4.5
    return spsolve(system.tocsc(), known)[number[1, 0]] * 4.5 ** (1 - size)

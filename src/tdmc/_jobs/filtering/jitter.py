"""The regularised particle filter (Musso, Oudjane and Le Gland 2001): copies are drawn from a
smoothed cloud, and so differ."""

import numpy as np

from tdmc._engine.loop import apply_once
from tdmc._engine.population import Population
from tdmc._engine.selection import Branch
from tdmc._engine.stages import Stage
from tdmc._engine.tally import DONE, EXTINCT
from tdmc._types import Array


class Jittered(Stage):
    """A selection that spreads the copies out, whenever it branches."""

    def __init__(self, selection: Branch) -> None:
        self._selection = selection

    def apply(self, population: Population, shared: Array, record: Array) -> int:
        states, weights = _cloud(population)
        branchings = population.branchings
        apply_once(population, self._selection)
        if not population.count:
            return EXTINCT
        if population.branchings > branchings:
            shifts = displacements(states, weights, population.count, population.generator())
            population["x"] = population["x"].reshape(shifts.shape) + shifts
        return DONE


def _cloud(population: Population) -> tuple[Array, Array]:
    """The flattened states, as the next row will find them; and their weights."""
    states = population["x"].reshape(population.count, -1)
    if population.round:
        states[:, population.problem.request.counters] = 0  # type: ignore[attr-defined]
    return states, population.weights()


def _spread_of(states: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean and covariance."""
    mean = weights @ states
    return mean, (weights * (states - mean).T) @ (states - mean)


def displacements(states: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """For `count` copies. The kernel is Student's with three degrees of freedom, since its few long
    throws find the truth again when that has slipped out of the cloud."""
    draws = rng.standard_normal((count, states.shape[1])) / np.sqrt(rng.chisquare(3, (count, 1)))
    return np.asarray(draws @ _kernel_root(states, weights).T)


def _kernel_root(states: Array, weights: Array) -> Array:
    """A square root of the covariance of the smoothing kernel, by Silverman's rule.

    Components that hold only whole numbers get none.
    """
    free = (states != np.rint(states)).any(axis=0)
    size = max(int(free.sum()), 1)
    # Too few effective walkers would leave no spread along some directions, for good. So flatten
    # the weights until there are twice as many as a covariance needs.
    enough = min(2 * (size + 1), len(weights) / 2)
    for _ in range(50):
        if 1 / (weights @ weights) >= enough:
            break
        weights = weights**0.7 / np.sum(weights**0.7)
    effective = 1 / (weights @ weights)
    width = (4 / (effective * (size + 2))) ** (1 / (size + 4))
    _, covariance = _spread_of(states * free, weights)
    scales = np.sqrt(np.diag(covariance))
    correlation = covariance / np.maximum(np.outer(scales, scales), 1e-300)
    values, vectors = np.linalg.eigh(correlation)
    return np.asarray(width * scales[:, None] * vectors * np.sqrt(np.maximum(values, 0)))

"""Moves that look at the coming observation.

The model is linearised about its likeliest path to the observation y. That gives a normal law
for y, given the state x after any step: r - L (x - reference) is standard normal. Each step draws
its noise given y under that law, and the walker is weighted by the ratio of the noise's densities.
So the weights are exact however poor the linearisation, and for a linear model it is ideal.
"""

from typing import Any

import numpy as np

from tdmc._compiler import Array, Kernel, new_block, read, write
from tdmc._engine.fields import COMMON
from tdmc._engine.population import Population
from tdmc._engine.stages import Stage
from tdmc._jobs.filtering.jitter import cloud, spread_of
from tdmc._jobs.filtering.observations import whitening
from tdmc._jobs.filtering.shared import BEFORE, LAST_STEP, OBSERVED, WHOLE_STEPS
from tdmc._model import Recording

STATE = COMMON.size  # the first slot of the fields that a planning kernel reads and writes
MOST_ROUNDS = 12  # of Gauss and Newton's method. The later ones are damped


def guide_size(components: int, observed: int) -> int:
    """The reference, r and L."""
    return components + observed * (1 + components)


class GuidedKick:
    def __init__(self, recording: Recording, guide: Any) -> None:
        size = recording.model.size
        lines = guide[size:].reshape(-1, 1 + size)
        self.recording, self.reference = recording, guide[:size]
        self.residual, self.slopes = lines[:, 0], lines[:, 1:]

    def __call__(self, mean: Any, spread: Any, *, mixed: bool) -> Any:
        shape = np.shape(mean)
        spread = spread if mixed else np.ravel(spread * np.ones(shape))
        effect = self.slopes @ spread if mixed else self.slopes * spread  # of the noise, on y
        observed, noises = effect.shape
        whiten = whitening(np.eye(observed) + effect @ effect.T)
        miss = self.residual - self.slopes @ (np.ravel(mean) - self.reference)
        # Draw the noise and the observation's error, and correct both for what was observed.
        draws = self.recording.rng.standard_normal(noises + observed)
        surprise = miss - effect @ draws[:noises] - draws[noises:]
        noise = draws[:noises] + ((whiten @ effect).T @ whiten) @ surprise
        squares = np.sum((miss - effect @ noise) ** 2) - np.sum((whiten @ miss) ** 2)
        self.log_weight = squares / 2 + np.sum(np.log(np.diag(whiten)))
        return mean + np.reshape(spread @ noise if mixed else spread * noise, shape)


class PlanGuide(Stage):
    """Fills in `guides` for the steps of each row. `values` begin with the row of round `first`."""

    def __init__(self, problem: Any, guides: Array, values: Array, first: int) -> None:
        self._problem = problem
        self._guides = guides
        self._values = values
        self._first = first

    def apply(self, population: Population, shared: Array, record: Array) -> None:
        y = self._values[population.round - self._first]
        found = plan(self._problem, shared, y, *spread_of(*cloud(population)))
        self._guides[: len(found)] = found


class _LostError(Exception):
    """The reference path has left the states where the model is defined."""


def _run(kernel: Kernel, lines: Array, row: Array) -> Array:
    block = new_block(len(lines), kernel.rows)
    write(block, slice(STATE, STATE + lines.shape[1]), lines)
    if kernel(block, 0, len(lines), row) >= 0:
        raise _LostError
    return read(block, slice(STATE, None), len(lines))


def _linearised(kernel: Kernel, lines: Array, size: int, row: Array) -> tuple[Array, Array]:
    """The kernel's results for each line, and their slopes along its first `size` numbers."""
    scales = np.abs(lines[:, :size])
    nudges = 1e-6 * scales + (1e-9 * scales.max() or 1e-8)
    nudged = np.repeat(lines[:, None], 1 + size, axis=1)
    nudged[:, 1:, :size] += nudges[:, :, None] * np.eye(size)
    found = _run(kernel, nudged.reshape(-1, lines.shape[1]), row).reshape(len(lines), 1 + size, -1)
    return found[:, 0], (found[:, 1:] - found[:, :1]).mT / nudges[:, None]


def plan(problem: Any, row: Array, y: Array, mean: Array, covariance: Array) -> Array:
    """A guide for each step up to a row, for walkers of this mean and covariance. 0 is none."""
    dt, size = problem.model.dynamics.dt, len(mean)
    lengths = np.array([dt] * int(row[WHOLE_STEPS]) + [row[LAST_STEP]] * bool(row[LAST_STEP]))
    timing = np.column_stack([row[BEFORE] + dt * np.arange(len(lengths)), lengths])
    guide = np.zeros((len(lengths), problem.row["guide"].size))
    if not row[OBSERVED] or not len(lengths):
        return guide
    kernel, path = problem.mean_step_kernel, np.tile(mean, (len(lengths) + 1, 1))
    block = new_block(1, kernel.rows)
    walker = block[0, STATE : STATE + size + 2, 0]
    walker[:] = *mean, row[BEFORE], dt
    for step, length in enumerate(lengths, 1):
        walker[-1] = length
        kernel(block, 0, 1, row)  # one that fails leaves the walker where it is
        path[step] = walker[:size]
    for number in range(MOST_ROUNDS):
        try:
            with np.errstate(all="raise", under="ignore"):
                guide, change, settled = _improved(
                    problem, row, y, path, timing, (mean, covariance)
                )
        except (_LostError, FloatingPointError, np.linalg.LinAlgError):
            break
        if settled:
            break
        path = path + change / (1 if number < MOST_ROUNDS / 3 else 2)
    return guide


def _improved(
    problem: Any, row: Array, y: Array, path: Array, timing: Array, start: tuple[Array, Array]
) -> tuple[Array, Array, bool]:
    """The guide about `path`; the change that makes it the likeliest; and whether it is slight."""
    steps, size, seen = len(timing), path.shape[1], np.flatnonzero(~np.isnan(y))
    moved, slopes = _linearised(problem.mean_step_kernel, np.c_[path[:-1], timing], size, row)
    defects, maps = moved[:, :size] - path[1:], slopes[:, :size]
    noises = moved[:, size + 2 :].reshape(steps, size, size)
    (sensed,), (gradient,) = _linearised(problem.sensor_kernel, path[-1:], size, row)
    error = sensed[size + len(y) :].reshape(len(y), len(y))[seen][:, seen]

    # Backwards: the law of y, given the state at each step.
    effects = np.empty((steps + 1, len(seen), size))
    effects[-1] = gradient[size + seen]
    for k in reversed(range(steps)):
        effects[k] = effects[k + 1] @ maps[k]
    pulls = noises @ effects[1:].mT
    misses = (
        y[seen] - sensed[size + seen] - _still_to_come(effects[1:] @ defects[..., None])[..., 0]
    )
    variances = error + _still_to_come(effects[1:] @ pulls)
    lines = np.zeros((steps, len(y), 1 + size))
    whiten = np.linalg.inv(np.linalg.cholesky(variances[1:]))
    lines[:, seen] = whiten @ np.concatenate([misses[1:, :, None], effects[1:]], axis=2)

    # Forwards: the likeliest path, given y.
    offset, pull = start[0] - path[0], start[1] @ effects[0].T
    force = np.linalg.solve(variances[0] + effects[0] @ pull, misses[0] - effects[0] @ offset)
    change = np.concatenate([[offset + pull @ force], defects + pulls @ force])
    for k in range(steps):
        change[k + 1] += maps[k] @ change[k]
    settled = np.abs(lines[:, :, 1:] @ change[1:, :, None]).max() < 0.3
    return np.c_[path[1:], lines.reshape(steps, -1)], change, bool(settled)


def _still_to_come(terms: Array) -> Array:
    """The sums from each step on, and 0 after the last."""
    return np.concatenate([np.cumsum(terms[::-1], axis=0)[::-1], np.zeros_like(terms[:1])])

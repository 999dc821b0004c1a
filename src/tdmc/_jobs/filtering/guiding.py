"""Moves that look at the coming observation.

The model is linearised about its likeliest path to the observation y. That gives a normal law
for y, given the state x after any step: r - L (x - reference) is standard normal. Each step draws
its noise given y under that law, and the walker is weighted by the ratio of the noise's densities.
So the weights are exact however poor the linearisation, and for a linear model it is ideal.
This is the linearised optimal proposal of Doucet, Godsill and Andrieu (2000), over several steps.
"""

from typing import Any, NamedTuple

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
MOST_ROUNDS = 12  # of Gauss and Newton's method. A rough path costs only evenness in the weights
FULL_ROUNDS = 4  # after which its changes are halved, since it may be swinging to and fro
SLIGHT = 0.3  # a change in the path that moves y's law by less, in standard deviations, ends it
NUDGE = 1e-6  # relative, for a slope: far above rounding, and far below any curvature
LEAST_NUDGE = 1e-9  # relative to the largest component, for one that is near 0
NUDGE_AT_ZERO = 1e-8  # if all of them are 0


def guide_size(components: int, observed: int) -> int:
    """The reference, r and L."""
    return components + observed * (1 + components)


class GuidedKick:
    """Draws a step's noise given y, and leaves in `log_weight` what makes up for that."""

    def __init__(self, recording: Recording, guide: Any) -> None:
        size = recording.model.size
        lines = guide[size:].reshape(-1, 1 + size)
        self.recording = recording
        self.reference = guide[:size]
        self.residual = lines[:, 0]
        self.slopes = lines[:, 1:]

    def __call__(self, mean: Any, spread: Any, *, mixed: bool) -> Any:
        """The state after the step. If it is `mixed`, `spread` is a matrix."""
        shape = np.shape(mean)
        if mixed:
            effect = self.slopes @ spread  # of the noise, on y
        else:
            spread = np.ravel(spread * np.ones(shape))
            effect = self.slopes * spread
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
        mean, covariance = spread_of(*cloud(population))
        found = plan(self._problem, shared, y, mean, covariance)
        self._guides[: len(found)] = found


class _UndefinedError(Exception):
    """The reference path has left the states where the model is defined."""


def _run(kernel: Kernel, lines: Array, row: Array) -> Array:
    block = new_block(len(lines), kernel.rows)
    write(block, slice(STATE, STATE + lines.shape[1]), lines)
    if kernel(block, 0, len(lines), row) >= 0:
        raise _UndefinedError
    return read(block, slice(STATE, None), len(lines))


def _linearised(kernel: Kernel, lines: Array, size: int, row: Array) -> tuple[Array, Array]:
    """The kernel's results for each line, and their slopes along its first `size` numbers."""
    scales = np.abs(lines[:, :size])
    nudges = NUDGE * scales + (LEAST_NUDGE * scales.max() or NUDGE_AT_ZERO)
    nudged = np.repeat(lines[:, None], 1 + size, axis=1)
    nudged[:, 1:, :size] += nudges[:, :, None] * np.eye(size)
    found = _run(kernel, nudged.reshape(-1, lines.shape[1]), row).reshape(len(lines), 1 + size, -1)
    return found[:, 0], (found[:, 1:] - found[:, :1]).mT / nudges[:, None]


class _Linear(NamedTuple):
    """The model about a reference path. A step takes a deviation d from that path to
    defect + jacobian d + noise. After the last, y is off its mean by `miss` - `sensitivity` d."""

    defects: Array
    jacobians: Array
    noises: Array  # their covariances
    miss: Array
    sensitivity: Array
    error: Array  # the covariance of y's own noise


class _Forecast(NamedTuple):
    """Given a deviation d at the start or after a step, miss - effect d has this variance."""

    misses: Array
    effects: Array
    variances: Array


def plan(problem: Any, row: Array, y: Array, mean: Array, covariance: Array) -> Array:
    """A guide for each step up to a row, for walkers of this mean and covariance. 0 is none."""
    dt = problem.model.dynamics.dt
    lengths = np.full(int(row[WHOLE_STEPS]), float(dt))
    if row[LAST_STEP]:
        lengths = np.append(lengths, row[LAST_STEP])
    guides = np.zeros((len(lengths), problem.row["guide"].size))
    if not row[OBSERVED] or not len(lengths):
        return guides
    timing = np.column_stack([row[BEFORE] + dt * np.arange(len(lengths)), lengths])
    path = _path_without_noise(problem.mean_step_kernel, row, mean, lengths)
    for number in range(MOST_ROUNDS):
        try:
            with np.errstate(all="raise", under="ignore"):
                model = _about(path, problem, row, y, timing)
                forecast = _forecast(model)
                lines = _whitened(forecast, y)
                change = _likeliest_deviation(model, forecast, mean - path[0], covariance)
                shift = np.abs(lines[:, :, 1:] @ change[1:, :, None]).max()
        except (_UndefinedError, FloatingPointError, np.linalg.LinAlgError):
            break  # any earlier guides are as exact, if less apt
        guides = np.column_stack([path[1:], lines.reshape(len(lengths), -1)])
        if shift < SLIGHT:
            break
        path = path + (change if number < FULL_ROUNDS else change / 2)
    return guides


def _path_without_noise(kernel: Kernel, row: Array, start: Array, lengths: Array) -> Array:
    size = len(start)
    block = new_block(1, kernel.rows)
    walker = block[0, STATE : STATE + size + 2, 0]  # its state, the time, and the step's length
    walker[:size] = start
    walker[size] = row[BEFORE]
    path = [start]
    for length in lengths:
        walker[size + 1] = length
        kernel(block, 0, 1, row)  # one that fails leaves the walker where it is
        path.append(walker[:size].copy())
    return np.array(path)


def _about(path: Array, problem: Any, row: Array, y: Array, timing: Array) -> _Linear:
    """For the entries of y that are not missing. `timing` has each step's start and length."""
    size = path.shape[1]
    seen = np.flatnonzero(~np.isnan(y))
    starts = np.column_stack([path[:-1], timing])
    moved, slopes = _linearised(problem.mean_step_kernel, starts, size, row)
    (sensed,), (gradient,) = _linearised(problem.sensor_kernel, path[-1:], size, row)
    error = sensed[size + len(y) :].reshape(len(y), len(y))
    return _Linear(
        defects=moved[:, :size] - path[1:],
        jacobians=slopes[:, :size],
        noises=moved[:, size + 2 :].reshape(-1, size, size),
        miss=y[seen] - sensed[size + seen],
        sensitivity=gradient[size + seen],
        error=error[seen][:, seen],
    )


def _forecast(model: _Linear) -> _Forecast:
    """Backwards: the law of y, given the state at each step."""
    steps = len(model.defects)
    effects = np.empty((steps + 1, *model.sensitivity.shape))
    effects[-1] = model.sensitivity
    for k in reversed(range(steps)):
        effects[k] = effects[k + 1] @ model.jacobians[k]
    later = effects[1:]
    misses = model.miss - _still_to_come(later @ model.defects[..., None])[..., 0]
    variances = model.error + _still_to_come(later @ (model.noises @ later.mT))
    return _Forecast(misses, effects, variances)


def _whitened(forecast: _Forecast, y: Array) -> Array:
    """After each step, r and L side by side. They are 0 for an entry of y that is missing."""
    whiten = np.linalg.inv(np.linalg.cholesky(forecast.variances[1:]))
    raw = np.concatenate([forecast.misses[1:, :, None], forecast.effects[1:]], axis=2)
    lines = np.zeros((len(raw), len(y), raw.shape[2]))
    lines[:, ~np.isnan(y)] = whiten @ raw
    return lines


def _likeliest_deviation(
    model: _Linear, forecast: _Forecast, offset: Array, covariance: Array
) -> Array:
    """Forwards: the mean path given y, if it starts about `offset` with this `covariance`."""
    misses, effects, variances = forecast
    start_with_y = covariance @ effects[0].T  # these are covariances
    noises_with_y = model.noises @ effects[1:].mT
    variance = variances[0] + effects[0] @ start_with_y
    innovation = np.linalg.solve(variance, misses[0] - effects[0] @ offset)
    first = offset + start_with_y @ innovation
    deviation = np.concatenate([[first], model.defects + noises_with_y @ innovation])
    for k, jacobian in enumerate(model.jacobians):
        deviation[k + 1] += jacobian @ deviation[k]
    return deviation


def _still_to_come(terms: Array) -> Array:
    """The sums from each step on, and 0 after the last."""
    return np.concatenate([np.cumsum(terms[::-1], axis=0)[::-1], np.zeros_like(terms[:1])])

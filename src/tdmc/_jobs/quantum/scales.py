"""A short pilot run, to find the problem's own scales in whatever units it is written."""

import contextlib
import math
from dataclasses import asdict, dataclass, fields

import numpy as np

from tdmc._compiler import Array, read
from tdmc._engine.rows import STATE
from tdmc._errors import Error, InputError
from tdmc._jobs.quantum.diffusion import DT, Diffusion
from tdmc._jobs.quantum.records import ENERGY, GROWTH, LIMITED, SPREAD
from tdmc._jobs.quantum.replica import Replica, step_numbers
from tdmc._run import Run

WALKERS, ROUND, MOST_ROUNDS = 512, 24, 100
# The smallest default step, times the spread of the potential or the kinetic energy per component.
FREE_STEP, GUIDED_STEP = 0.04, 0.002
PILOT = 0  # the purpose of its random key


@dataclass(frozen=True)
class Scales:
    dt: float
    kinetic: float  # energy of the trial function, by its slope
    spread: float  # of the local energy
    relaxation: float  # the time in which the observables forget their past


def _kinetic(pilot: Replica) -> float:
    problem, population = pilot.problem, pilot.population
    if not problem.guided:
        return math.inf
    size = problem.model.size
    drifts = read(population.block, slice(STATE + size, STATE + 2 * size), population.count)
    return float(np.median((problem.masses.ravel() * drifts**2).sum(axis=1)) / 2) or math.inf


def _spread(pilot: Replica) -> float:
    return float(np.median(pilot.records[-ROUND:, SPREAD])) if pilot.step else 0.0


def _natural_step(pilot: Replica) -> float:
    recent = pilot.records[-ROUND:]
    lost_to_walls = np.mean(recent[ROUND // 2 :, GROWTH] - recent[ROUND // 2 :, LIMITED])
    rate = max(_spread(pilot), 2 * lost_to_walls) / FREE_STEP
    if pilot.problem.guided and _kinetic(pilot) < math.inf:
        rate = max(rate, _kinetic(pilot) / pilot.problem.model.size / GUIDED_STEP)
    return float(1 / rate) if rate > 0 else math.inf


def _meets_a_wall(run: Run, pilot: Replica) -> bool:
    recent = pilot.run(pilot.step + 4 * ROUND, lambda: False, run.spend).records[-4 * ROUND :]
    lost_to_walls = np.mean(recent[:, GROWTH] - recent[:, LIMITED])
    return not pilot.problem.guided and bool(lost_to_walls > 0.02 * _spread(pilot))


def find(run: Run, problem: Diffusion, dt: float | None, duration: float | None) -> Scales:
    found = run.remember("scales", lambda: asdict(_find(run, problem, dt, duration)))
    return Scales(*(float(found[field.name]) for field in fields(Scales)))


def _begin(run: Run, problem: Diffusion, step: float) -> Replica:
    return Replica.begin(problem, run.key(PILOT), WALKERS, run.limit, step_numbers(step))


def _begin_gently(run: Run, problem: Diffusion) -> Replica:
    """With a step that is surely short. A start at 0 gives no hint of the unit of length."""
    length = float(np.abs(problem.model.example).max())
    step = 1e-6 * problem.masses.min() * (length or 1.0) ** 2
    for shorter in step * 0.01 ** np.arange(0 if length else 20):
        with contextlib.suppress(Error):
            pilot = _begin(run, problem, shorter)
            intact = pilot.population.count > WALKERS / 4
            if intact and shorter * pilot.row(problem.energy).std() < FREE_STEP / 10:
                return pilot
    return _begin(run, problem, step)


def _find(run: Run, problem: Diffusion, dt: float | None, duration: float | None) -> Scales:
    """If `dt` is not given, lengthen a tiny step until it suits the walkers, as they spread."""
    pilot = _begin(run, problem, dt) if dt else _begin_gently(run, problem)
    step = float(pilot.shared[DT])
    steady = 0  # rounds in a row
    for _ in range(MOST_ROUNDS):
        pilot.set_step(step, _kinetic(pilot), _spread(pilot))
        energy = pilot.run(pilot.step + ROUND, lambda: False, run.spend).records[-ROUND:, ENERGY]
        wanted = dt or _natural_step(pilot)
        sliding = (energy[0] - energy[-1]) * step > FREE_STEP / 2
        steady = steady + 1 if 0.7 < wanted / step < 1.4 and not sliding else 0
        step = min(wanted, 3 * step)
        if steady == 4:
            break
    if wanted > 1e3 * step:
        raise InputError("The potential seems flat, so no step suggests itself. Give dt.")
    if dt is None and _meets_a_wall(run, pilot):
        step /= 4  # the error's series in the root of dt converges slowly
    step = dt or float(f"{step:.1e}")
    pilot.set_step(step, _kinetic(pilot), _spread(pilot))
    longest = 2000 if duration is None else duration / step / 40
    relaxation = step * _relaxation(run, pilot, longest) if problem.observables else 0.0
    return Scales(step, _kinetic(pilot), _spread(pilot), relaxation)


def _relaxation(run: Run, pilot: Replica, longest: float) -> float:
    """In steps: how fast the observables, and the energy, decorrelate along a line of descent."""
    span, estimate = 2, 1.0
    while span <= max(longest, 2):
        correlations = []
        for _ in range(4):
            before = np.column_stack([pilot.observe(), pilot.row(pilot.problem.energy)])
            pilot.tag()
            pilot.run(pilot.step + span, lambda: False, run.spend)
            after = np.column_stack([pilot.observe(), pilot.row(pilot.problem.energy)])
            correlations.append(_correlation(before[pilot.ancestors()], after))
        slowest = float(np.mean(correlations, axis=0).max())
        if slowest < 0.25:
            return max(estimate, span / -math.log(max(slowest, 0.05)))
        estimate, span = span / -math.log(min(slowest, 0.999)), 2 * span
    return min(estimate, longest)


def _correlation(before: Array, after: Array) -> Array:
    """Of ranks, which a rare vast value cannot sway. It is 0 for what does not vary."""
    ranks = []
    for values in (before, after):
        rounded = values.astype(np.float32)  # an exact trial function's energy varies by rounding
        order = np.sort(rounded, axis=0)
        rank = np.transpose(
            [np.searchsorted(*pair) for pair in zip(order.T, rounded.T, strict=True)]
        )
        ranks.append((rank - rank.mean(axis=0)) / (rank.std(axis=0) + 1e-9))
    return np.asarray(np.mean(ranks[0] * ranks[1], axis=0))

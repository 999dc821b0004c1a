"""A short pilot run, to find the problem's own scales in whatever units it is written."""

import math
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from tdmc._engine.pace import Control
from tdmc._errors import InputError, attempt
from tdmc._jobs.quantum import walls
from tdmc._jobs.quantum.diffusion import Diffusion
from tdmc._jobs.quantum.doubts import INDEPENDENT_STRETCHES
from tdmc._jobs.quantum.guided import GuidedDiffusion
from tdmc._jobs.quantum.pilot import BOLD, Pilot
from tdmc._jobs.quantum.replica import NO_STATES
from tdmc._run import Purpose, Run
from tdmc._types import Array

FLAT = 1e3  # times the pilot's last step. If the natural one is longer, it was never caught up with
AT_A_BARE_WALL = 4  # times shorter a step, since the error's series in its root converges slowly
LONGEST_RELAXATION = 2000  # steps, unless a duration is given: it bounds the pilot's cost
REPEATS = 4  # of each measurement of a correlation, to halve its noise
FORGOTTEN = 0.25  # a correlation that is well below 1, and yet well above that noise
LEAST_CORRELATION = 0.05  # that the pilot's walkers can tell from 0


@dataclass(frozen=True)
class Scales:
    dt: float
    kinetic: float  # energy of the trial function, by its slope
    spread: float  # of the local energy
    relaxation: float  # the time in which the observables forget their past


def find(
    run: Run, problem: Diffusion, dt: float | None, duration: float | None
) -> tuple[Diffusion, Scales, Array]:
    """The problem to run, which may know of walls; its scales; and any states to start from."""
    found, _ = run.once(
        problem, "scales", lambda control: _find(run, problem, dt, duration, control.within())
    )
    scales = Scales(*(float(found[field.name]) for field in fields(Scales)))
    if found.get("walled", False):
        problem = _walled(problem, float(found["pocket"]))
    return problem, scales, found.get("states", NO_STATES)


def _walled(problem: Diffusion, sign: float) -> Diffusion:
    """A trial function then guides nothing, and only confines walkers to where it has this sign."""
    pocket = (problem.trial, sign) if isinstance(problem, GuidedDiffusion) else None
    return walls.WalledDiffusion.around(problem, pocket)


def _find(
    run: Run, problem: Diffusion, dt: float | None, duration: float | None, control: Control
) -> dict[str, Any]:
    pilot = Pilot(run, problem, dt, control) if dt else Pilot.begin_gently(run, problem, control)
    pilot.settle(dt)

    pocket = _pocket(run, pilot)
    if pocket:
        problem = _walled(problem, pocket)
        pilot = Pilot(run, problem, dt or pilot.dt / BOLD, control, pilot.sample())
        pilot.settle(dt)

    step = dt or _measured_step(pilot)
    meets_a_wall, knows_the_wall = _walls(run, pilot, step)
    if not dt:
        if meets_a_wall and not knows_the_wall:
            step /= AT_A_BARE_WALL
        step = float(f"{step:.1e}")  # two figures, for the user to read and to repeat
    pilot.set_step(step)

    # The replicas begin where the pilot ended, unless a random start may cover several wells.
    has_one_start = problem.model.start is None
    is_warm = has_one_start and (problem.guided or pocket or pilot.came_from_afar())
    longest = LONGEST_RELAXATION if duration is None else duration / step / INDEPENDENT_STRETCHES
    relaxation = step * _relaxation(pilot, longest) if problem.observables else 0.0
    return asdict(Scales(step, pilot.kinetic(), pilot.spread(), relaxation)) | {
        "walled": int(bool(pocket) or knows_the_wall),
        "pocket": pocket,
        "states": pilot.sample() if is_warm else NO_STATES,
    }


def _pocket(run: Run, pilot: Pilot) -> float:
    """The sign of a trial function that jumps at its node, and so must be run as a wall; or 0."""
    problem = pilot.problem
    if not isinstance(problem, GuidedDiffusion):
        return 0.0
    key = run.key(Purpose.SCALES, 1)
    # The search may stray to where the function fails, and no walker goes.
    sign = attempt(lambda: walls.jump_at_a_node(problem, pilot.sample(), key))
    return 0.0 if isinstance(sign, Exception) else float(sign)


def _measured_step(pilot: Pilot) -> float:
    if not pilot.natural_step() < FLAT * pilot.dt:
        raise InputError("The potential seems flat, so no step suggests itself. Give dt.")
    for _ in range(2):  # a long step distorts what it measures
        pilot.run_a_stretch(min(pilot.natural_step(), pilot.dt))
    return pilot.natural_step()


def _walls(run: Run, pilot: Pilot, step: float) -> tuple[bool, bool]:
    """Whether free walkers meet a hard wall, and whether its place can be read from the model."""
    problem = pilot.problem
    if problem.guided:
        return False, False
    bumps = walls.bumps(problem, pilot.sample(), step, run.key(Purpose.SCALES, 2))
    if not bumps.share:
        return False, False
    walled = problem if isinstance(problem, walls.WalledDiffusion) else _walled(problem, 0)
    return True, walls.knows_its_walls(walled, bumps, step)


def _relaxation(pilot: Pilot, longest: float) -> float:
    """In steps: how fast the observables, and the energy, decorrelate along a line of descent.

    The lag doubles until the slowest of them has forgotten. The decay is taken to be exponential.
    """
    lag = 2
    estimate = 1.0
    while lag <= max(longest, 2):
        correlations = [_autocorrelations(pilot, lag) for _ in range(REPEATS)]
        slowest = float(np.mean(correlations, axis=0).max())
        if slowest < FORGOTTEN:
            return max(estimate, lag / -math.log(max(slowest, LEAST_CORRELATION)))
        estimate = lag / -math.log(min(slowest, 0.999))
        lag *= 2
    return min(estimate, longest)


def _autocorrelations(pilot: Pilot, lag: int) -> Array:
    """Between walkers and their ancestors. They are Spearman's, which a vast value cannot sway."""

    def observe() -> Array:
        return np.column_stack([pilot.replica.observe(), pilot.population["energy"]])

    before = observe()
    pilot.population.mark()
    pilot.run(lag)
    after = observe()
    ancestors = pilot.population.ancestors()
    return np.asarray(np.mean(_standard_ranks(before[ancestors]) * _standard_ranks(after), axis=0))


def _standard_ranks(values: Array) -> Array:
    """Within each column, with a mean of 0 and a spread of 1. They are 0 if it does not vary."""
    rounded = values.astype(np.float32)  # an exact trial function's energy varies by rounding
    ranks = np.transpose([np.searchsorted(np.sort(column), column) for column in rounded.T])
    return np.asarray((ranks - ranks.mean(axis=0)) / (ranks.std(axis=0) + 1e-9))

"""A short pilot run, to find the problem's own scales in whatever units it is written."""

import contextlib
import math
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from tdmc._compiler import Array, read
from tdmc._engine.rows import STATE
from tdmc._errors import Error, InputError
from tdmc._jobs.quantum import walls
from tdmc._jobs.quantum.diffusion import DT, REFERENCE, Diffusion
from tdmc._jobs.quantum.guided import GuidedDiffusion
from tdmc._jobs.quantum.records import ACCEPTANCE, ENERGY, GROWTH, LIMITED, SPREAD
from tdmc._jobs.quantum.replica import Replica, step_numbers
from tdmc._model import attempt
from tdmc._run import Run

WALKERS, ROUND, MOST_ROUNDS = 512, 24, 100
# The smallest default step, times the spread of the potential or the kinetic energy per component.
FREE_STEP, GUIDED_STEP = 0.04, 0.002
BOLD, MOST_REJECTED = 6, 0.07  # times FREE_STEP, for the pilot; and of its guided moves
PATIENCE = 20  # times as many rounds, for walkers that slide down from a far start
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


def _bold_step(pilot: Replica) -> float:
    """As long a step as the pilot can take, which has only to reach the ground state."""
    if pilot.problem.guided:
        rejected = 1 - pilot.records[-ROUND:, ACCEPTANCE].mean()
        step = float(pilot.shared[DT]) * (MOST_REJECTED / max(rejected, 1e-3)) ** 0.5
    else:
        step = _natural_step(pilot) * (BOLD if _slides(pilot, ROUND) else 1)
    return min(step, BOLD * FREE_STEP / (_spread(pilot) or 1e-300))


def _slides(pilot: Replica, steps: int) -> bool:
    """Whether the energy fell in the last steps by a good part of its spread."""
    energies = pilot.records[: pilot.step][-steps:, ENERGY]
    early, late = map(np.median, np.array_split(energies, 2))
    return bool(early - late > 0.25 * _spread(pilot) + 1e-9 * abs(late))


def find(
    run: Run, problem: Diffusion, dt: float | None, duration: float | None
) -> tuple[Diffusion, Scales, Array]:
    """The problem to run, which may know of walls; its scales; and any states to start from."""
    found = run.remember("scales", lambda: _find(run, problem, dt, duration))
    scales = Scales(*(float(found[field.name]) for field in fields(Scales)))
    if found.get("walled", False):
        problem = _walled(problem, float(found["pocket"]))
    return problem, scales, found.get("states", np.zeros(0))


def _walled(problem: Diffusion, sign: float) -> Diffusion:
    return walls.WalledDiffusion(
        problem, (problem.trial, sign) if isinstance(problem, GuidedDiffusion) else None
    )


def _begin(run: Run, problem: Diffusion, step: float, states: Array | None = None) -> Replica:
    return Replica.begin(
        problem, run.key(PILOT), WALKERS, run.limit, step_numbers(step), states=states
    )


def _begin_gently(run: Run, problem: Diffusion) -> Replica:
    """With a step that is surely short. A start at 0 gives no hint of the unit of length."""
    length = float(np.abs(problem.model.example).max())
    step = 1e-6 * problem.masses.min() * (length or 1.0) ** 2
    for shorter in step * 0.01 ** np.arange(0 if length else 20):
        with contextlib.suppress(Error):
            pilot = _begin(run, problem, shorter)
            pilot.run(2 * problem.guided, lambda: False, run.spend)
            intact = (
                pilot.population.count > WALKERS / 4
                and pilot.records[:, ACCEPTANCE].min(initial=1) > 0.5
            )
            if intact and shorter * pilot.row(problem.energy).std() < FREE_STEP / 10:
                return pilot
    return _begin(run, problem, step)


def _round(run: Run, pilot: Replica, step: float) -> None:
    pilot.set_step(step, _kinetic(pilot), _spread(pilot))
    pilot.shared[REFERENCE] = np.median(pilot.row(pilot.problem.energy))
    pilot.run(pilot.step + ROUND, lambda: False, run.spend)


def _settle(run: Run, pilot: Replica, dt: float | None) -> None:
    """Run until nothing changes. Without `dt`, lengthen a tiny step as the walkers spread."""
    step, wanted, rounds = float(pilot.shared[DT]), list[tuple[float, float]](), 0.0
    while rounds < MOST_ROUNDS:
        _round(run, pilot, step)
        sliding = _slides(pilot, 2 * ROUND)
        rounds += 1 if not sliding else 1 / PATIENCE
        step = dt or min(_bold_step(pilot), 3 * step)
        wanted.append((step, dt or _natural_step(pilot)))
        recent = np.array(wanted[-4:])
        if (
            len(recent) == 4
            and (recent.max(0) <= [2, 1.5] * recent.min(0)).all()
            and not _slides(pilot, 4 * ROUND)
        ):
            return
    if sliding:
        raise pilot.hole()


def _find(run: Run, problem: Diffusion, dt: float | None, duration: float | None) -> dict[str, Any]:
    pilot, pocket = _begin(run, problem, dt) if dt else _begin_gently(run, problem), 0.0
    _settle(run, pilot, dt)
    if isinstance(guided := problem, GuidedDiffusion):
        found = attempt(
            lambda: walls.jump_at_a_node(guided, pilot.sample(WALKERS), run.key(PILOT, 1))
        )
        if pocket := 0.0 if isinstance(found, Exception) else found:
            problem = _walled(problem, pocket)
            pilot = _begin(
                run, problem, dt or float(pilot.shared[DT]) / BOLD, pilot.sample(WALKERS)
            )
            _settle(run, pilot, dt)
    if not dt and not _natural_step(pilot) < 1e3 * pilot.shared[DT]:
        raise InputError("The potential seems flat, so no step suggests itself. Give dt.")
    for _ in range(0 if dt else 2):  # a long step distorts what it measures
        _round(run, pilot, min(_natural_step(pilot), float(pilot.shared[DT])))
    step, walled = dt or _natural_step(pilot), bool(pocket)
    if (
        not problem.guided
        and (bumps := walls.bumps(problem, pilot.sample(WALKERS), step, run.key(PILOT, 2))).share
    ):
        known = walls.knows_its_walls(problem if pocket else _walled(problem, 0), bumps, step)
        walled |= known
        step /= 1 if dt or known else 4  # the error's series in the root of dt converges slowly
    step = dt or float(f"{step:.1e}")
    pilot.set_step(step, _kinetic(pilot), _spread(pilot))
    warm = problem.model.start is None and (problem.guided or pocket or _came_from_afar(pilot))
    longest = 2000 if duration is None else duration / step / 40
    relaxation = step * _relaxation(run, pilot, longest) if problem.observables else 0.0
    states = pilot.sample(WALKERS) if warm else np.zeros(0)
    scales = Scales(step, _kinetic(pilot), _spread(pilot), relaxation)
    return asdict(scales) | {"walled": int(walled), "pocket": pocket, "states": states}


def _came_from_afar(pilot: Replica) -> bool:
    """Whether the energy fell from the start. In a well it first rises, as the walkers spread."""
    energies, spreads = pilot.records[:, [ENERGY, SPREAD]].T
    rose = energies.max() - energies[0] > spreads[energies.argmax()] / 4
    return bool(energies[0] - energies[-1] > 3 * _spread(pilot) and not rose)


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

"""A short pilot run, to find the problem's own scales in whatever units it is written."""

import contextlib
import math
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from tdmc._compiler import Array
from tdmc._engine.loop import Records
from tdmc._engine.moves import Move
from tdmc._engine.pace import Control
from tdmc._errors import Error, InputError
from tdmc._jobs.quantum import walls
from tdmc._jobs.quantum.diffusion import REFERENCE, Diffusion, step_numbers
from tdmc._jobs.quantum.guided import GuidedDiffusion
from tdmc._jobs.quantum.replica import NO_STATES, Replica
from tdmc._model import attempt
from tdmc._run import Purpose, Run, SharedOut

WALKERS, ROUND, MOST_ROUNDS = 512, 24, 100
# The smallest default step, times the spread of the potential or the kinetic energy per component.
FREE_STEP, GUIDED_STEP = 0.04, 0.002
BOLD, MOST_REJECTED = 6, 0.07  # times FREE_STEP, for the pilot; and of its guided moves
PATIENCE = 20  # times as many rounds, for walkers that slide down from a far start


@dataclass(frozen=True)
class Scales:
    dt: float
    kinetic: float  # energy of the trial function, by its slope
    spread: float  # of the local energy
    relaxation: float  # the time in which the observables forget their past


class Pilot:
    """A small replica, with the records of all its steps."""

    def __init__(
        self, run: Run, problem: Diffusion, dt: float, control: Control, states: Array = NO_STATES
    ) -> None:
        key = run.key(Purpose.SCALES)
        self.replica = Replica.begin(problem, key, WALKERS, run.limit, step_numbers(dt), 0, states)
        self.problem = problem
        self.population = self.replica.population
        self._control = control
        # A step in machine code is far quicker than sending the walkers anywhere.
        self._move = None if problem.native else SharedOut(problem, _step, run.workers, control)
        self.records: Records = self.replica.run(0, control)

    def run(self, steps: int) -> None:
        fresh = self.replica.run(steps, self._control, move=self._move)
        self.records = {name: np.append(old, fresh[name]) for name, old in self.records.items()}

    def set_step(self, dt: float) -> None:
        self.replica.shared[:] = step_numbers(dt, _kinetic(self), _spread(self))
        self.replica.shared[REFERENCE] = np.median(self.population["energy"])


def _step(problem: Diffusion, steps: int) -> Move:
    return Move(problem.step_kernel, steps)


def _kinetic(pilot: Pilot) -> float:
    problem, population = pilot.problem, pilot.population
    if not problem.guided:
        return math.inf
    drifts = population["force"].reshape(population.count, -1)
    return float(np.median((problem.masses.ravel() * drifts**2).sum(axis=1)) / 2) or math.inf


def _spread(pilot: Pilot) -> float:
    return float(np.median(pilot.records["spread"][-ROUND:])) if pilot.replica.step else 0.0


def _natural_step(pilot: Pilot) -> float:
    lost_to_walls = np.mean(
        (pilot.records["growth"] - pilot.records["limited_energy"])[-ROUND // 2 :]
    )
    rate = max(_spread(pilot), 2 * lost_to_walls) / FREE_STEP
    if pilot.problem.guided and _kinetic(pilot) < math.inf:
        rate = max(rate, _kinetic(pilot) / pilot.problem.model.size / GUIDED_STEP)
    return float(1 / rate) if rate > 0 else math.inf


def _bold_step(pilot: Pilot) -> float:
    """As long a step as the pilot can take, which has only to reach the ground state."""
    if pilot.problem.guided:
        rejected = 1 - pilot.records["acceptance"][-ROUND:].mean()
        step = pilot.replica.dt * (MOST_REJECTED / max(rejected, 1e-3)) ** 0.5
    else:
        step = _natural_step(pilot) * (BOLD if _slides(pilot, ROUND) else 1)
    return min(step, BOLD * FREE_STEP / (_spread(pilot) or 1e-300))


def _slides(pilot: Pilot, steps: int) -> bool:
    """Whether the energy fell in the last steps by a good part of its spread."""
    energies = pilot.records["energy"][-steps:]
    early, late = map(np.median, np.array_split(energies, 2))
    return bool(early - late > 0.25 * _spread(pilot) + 1e-9 * abs(late))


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
    return problem, scales, found.get("states", np.zeros(0))


def _walled(problem: Diffusion, sign: float) -> Diffusion:
    return walls.WalledDiffusion.around(
        problem, (problem.trial, sign) if isinstance(problem, GuidedDiffusion) else None
    )


def _begin_gently(run: Run, problem: Diffusion, control: Control) -> Pilot:
    """With a step that is surely short. A start at 0 gives no hint of the unit of length."""
    length = float(np.abs(problem.model.example).max())
    step = 1e-6 * problem.masses.min() * (length or 1.0) ** 2
    for shorter in step * 0.01 ** np.arange(0 if length else 20):
        with contextlib.suppress(Error):
            pilot = Pilot(run, problem, shorter, control)
            pilot.run(2 if problem.guided else 0)
            intact = (
                pilot.population.count > WALKERS / 4
                and pilot.records["acceptance"].min(initial=1) > 0.5
            )
            if intact and shorter * pilot.population["energy"].std() < FREE_STEP / 10:
                return pilot
    return Pilot(run, problem, step, control)


def _round(pilot: Pilot, step: float) -> None:
    pilot.set_step(step)
    pilot.run(ROUND)


def _settle(pilot: Pilot, dt: float | None) -> None:
    """Run until nothing changes. Without `dt`, lengthen a tiny step as the walkers spread."""
    step, wanted, rounds = pilot.replica.dt, list[tuple[float, float]](), 0.0
    while rounds < MOST_ROUNDS:
        _round(pilot, step)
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
        raise pilot.replica.hole()


def _find(
    run: Run, problem: Diffusion, dt: float | None, duration: float | None, control: Control
) -> dict[str, Any]:
    pilot = Pilot(run, problem, dt, control) if dt else _begin_gently(run, problem, control)
    pocket = 0.0
    _settle(pilot, dt)
    if isinstance(guided := problem, GuidedDiffusion):
        found = attempt(
            lambda: walls.jump_at_a_node(
                guided, pilot.replica.sample(WALKERS), run.key(Purpose.SCALES, 1)
            )
        )
        if pocket := 0.0 if isinstance(found, Exception) else found:
            problem = _walled(problem, pocket)
            pilot = Pilot(
                run, problem, dt or pilot.replica.dt / BOLD, control, pilot.replica.sample(WALKERS)
            )
            _settle(pilot, dt)
    if not dt and not _natural_step(pilot) < 1e3 * pilot.replica.dt:
        raise InputError("The potential seems flat, so no step suggests itself. Give dt.")
    for _ in range(0 if dt else 2):  # a long step distorts what it measures
        _round(pilot, min(_natural_step(pilot), pilot.replica.dt))
    step, walled = dt or _natural_step(pilot), bool(pocket)
    if (
        not problem.guided
        and (
            bumps := walls.bumps(
                problem, pilot.replica.sample(WALKERS), step, run.key(Purpose.SCALES, 2)
            )
        ).share
    ):
        known = walls.knows_its_walls(problem if pocket else _walled(problem, 0), bumps, step)
        walled |= known
        step /= 1 if dt or known else 4  # the error's series in the root of dt converges slowly
    step = dt or float(f"{step:.1e}")
    pilot.set_step(step)
    warm = problem.model.start is None and (problem.guided or pocket or _came_from_afar(pilot))
    longest = 2000 if duration is None else duration / step / 40
    relaxation = step * _relaxation(pilot, longest) if problem.observables else 0.0
    states = pilot.replica.sample(WALKERS) if warm else np.zeros(0)
    scales = Scales(step, _kinetic(pilot), _spread(pilot), relaxation)
    return asdict(scales) | {"walled": int(walled), "pocket": pocket, "states": states}


def _came_from_afar(pilot: Pilot) -> bool:
    """Whether the energy fell from the start. In a well it first rises, as the walkers spread."""
    energies, spreads = pilot.records["energy"], pilot.records["spread"]
    rose = energies.max() - energies[0] > spreads[energies.argmax()] / 4
    return bool(energies[0] - energies[-1] > 3 * _spread(pilot) and not rose)


def _relaxation(pilot: Pilot, longest: float) -> float:
    """In steps: how fast the observables, and the energy, decorrelate along a line of descent."""
    span, estimate = 2, 1.0
    while span <= max(longest, 2):
        correlations = []
        for _ in range(4):
            before = np.column_stack([pilot.replica.observe(), pilot.population["energy"]])
            pilot.population.mark()
            pilot.run(span)
            after = np.column_stack([pilot.replica.observe(), pilot.population["energy"]])
            correlations.append(_correlation(before[pilot.population.ancestors()], after))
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

"""A small replica that finds its own time step as it settles into the ground state."""

import contextlib
import math

import numpy as np

from tdmc._engine.loop import Records
from tdmc._engine.moves import Move
from tdmc._engine.pace import Control
from tdmc._errors import Error
from tdmc._jobs.quantum.diffusion import REFERENCE, Diffusion, step_numbers
from tdmc._jobs.quantum.replica import NO_STATES, Replica
from tdmc._run import Purpose, Run, SharedOut
from tdmc._types import Array

WALKERS = 512  # they give a spread to a few per cent, which is all that a scale needs
STRETCH = 24  # steps between changes of the time step: enough for the median of each half
MOST_STRETCHES = 100  # in which a step that triples can grow by 47 decades
PATIENCE = 20  # times as many stretches, for walkers that slide down from a far start
STEADY_STRETCHES = 4  # in a row, so that a chance lull is not taken for the end

# The smallest default step is the less of these two.
FREE_STEP = 0.04  # over the spread of the local energy: a step changes the weights by a few %
GUIDED_STEP = 0.002  # over the kinetic energy per component. Less, as the error is of first order
BOLD = 6  # times FREE_STEP, for the pilot: as long as the longest default step
MOST_REJECTED = 0.07  # of its guided moves: a little under the share at which a run warns


class Pilot:
    """It keeps the records of all its steps."""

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

    @classmethod
    def begin_gently(cls, run: Run, problem: Diffusion, control: Control) -> "Pilot":
        """With a step that is surely short: it moves a thousandth of the start's size."""
        length = float(np.abs(problem.model.example).max())
        if length:
            return cls(run, problem, 1e-6 * problem.masses.min() * length**2, control)
        # A start at 0 gives no hint of the unit of length, so try 20 decades of it.
        step = 1e-6 * problem.masses.min()
        for shorter in step * 0.01 ** np.arange(20):
            with contextlib.suppress(Error):
                pilot = cls(run, problem, shorter, control)
                pilot.run(2 if problem.guided else 0)
                if pilot._is_gentle():
                    return pilot
        return cls(run, problem, step, control)

    def _is_gentle(self) -> bool:
        return bool(
            self.population.count > WALKERS / 4
            and self.records["acceptance"].min(initial=1) > 0.5
            and self.dt * self.population["energy"].std() < FREE_STEP / 10
        )

    @property
    def dt(self) -> float:
        return self.replica.dt

    def sample(self) -> Array:
        return self.replica.sample(WALKERS)

    def run(self, steps: int) -> None:
        fresh = self.replica.run(steps, self._control, move=self._move)
        self.records = {name: np.append(old, fresh[name]) for name, old in self.records.items()}

    def set_step(self, dt: float) -> None:
        self.replica.shared[:] = step_numbers(dt, self.kinetic(), self.spread())
        self.replica.shared[REFERENCE] = np.median(self.population["energy"])

    def run_a_stretch(self, dt: float) -> None:
        self.set_step(dt)
        self.run(STRETCH)

    def kinetic(self) -> float:
        """The trial function's kinetic energy, by its slope. Infinite if it has none."""
        if not self.problem.guided:
            return math.inf
        drifts = self.population["force"].reshape(self.population.count, -1)
        squares = (self.problem.masses.ravel() * drifts**2).sum(axis=1)
        return float(np.median(squares) / 2) or math.inf

    def spread(self) -> float:
        """Of the local energy, in the last stretch."""
        return float(np.median(self.records["spread"][-STRETCH:])) if self.replica.step else 0.0

    def natural_step(self) -> float:
        """The smallest default step, by the fastest rate that the walkers now show."""
        gaps = self.records["growth"] - self.records["limited_energy"]
        lost_to_walls = np.mean(gaps[-STRETCH // 2 :])
        rate = max(self.spread(), 2 * lost_to_walls) / FREE_STEP
        kinetic = self.kinetic()
        if kinetic < math.inf:
            rate = max(rate, kinetic / self.problem.model.size / GUIDED_STEP)
        return float(1 / rate) if rate > 0 else math.inf

    def _bold_step(self) -> float:
        """As long a step as the pilot can take, which has only to reach the ground state."""
        if self.problem.guided:
            rejected = 1 - self.records["acceptance"][-STRETCH:].mean()
            step = self.dt * (MOST_REJECTED / max(rejected, 1e-3)) ** 0.5
        elif self._slides(1):
            step = self.natural_step() * BOLD
        else:
            step = self.natural_step()
        longest = BOLD * FREE_STEP / (self.spread() or 1e-300)
        return min(step, longest)

    def _slides(self, stretches: int) -> bool:
        """Whether the energy fell in the last stretches by a good part of its spread."""
        energies = self.records["energy"][-stretches * STRETCH :]
        early, late = map(np.median, np.array_split(energies, 2))
        rounding = 1e-9 * abs(late)
        return bool(early - late > 0.25 * self.spread() + rounding)

    def settle(self, dt: float | None) -> None:
        """Run until nothing changes. Without `dt`, lengthen a tiny step as the walkers spread."""
        step = self.dt
        steps: list[float] = []
        natural_steps: list[float] = []
        stretches = 0.0
        while stretches < MOST_STRETCHES:
            self.run_a_stretch(step)
            is_sliding = self._slides(2)
            stretches += 1 / PATIENCE if is_sliding else 1
            step = dt or min(self._bold_step(), 3 * step)
            steps.append(step)
            natural_steps.append(dt or self.natural_step())
            is_steady = _is_steady(steps, factor=2) and _is_steady(natural_steps, factor=1.5)
            if is_steady and not self._slides(STEADY_STRETCHES):
                return
        if is_sliding:
            raise self.replica.hole()

    def came_from_afar(self) -> bool:
        """Whether the energy fell from the start. In a well it first rises, as walkers spread."""
        energies = self.records["energy"]
        spread_at_the_peak = self.records["spread"][energies.argmax()]
        rose = energies.max() - energies[0] > spread_at_the_peak / 4
        fell = energies[0] - energies[-1] > 3 * self.spread()
        return bool(fell and not rose)


def _step(problem: Diffusion, steps: int) -> Move:
    return Move(problem.step_kernel, steps)


def _is_steady(values: list[float], factor: float) -> bool:
    """Whether the last few lie within this factor of one another."""
    recent = np.array(values[-STEADY_STRETCHES:])
    return len(recent) == STEADY_STRETCHES and bool(recent.max() <= factor * recent.min())

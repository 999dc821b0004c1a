"""One population in imaginary time, and the record that it leaves."""

import math
from typing import Any

import numpy as np

from tdmc._compiler.arrays import Array
from tdmc._compiler.kernel import read, write
from tdmc._dynamics.function import fault
from tdmc._engine import lockstep
from tdmc._engine.jit import call, compiled, drive
from tdmc._engine.lockstep import (
    COUNT,
    CULPRIT,
    HIGHEST,
    INVALID,
    LOG_SCALE,
    PAUSED,
    STEP,
    STEPS,
    TOTAL,
    Crowd,
    Population,
    branch,
    moments,
    weigh,
)
from tdmc._engine.reductions import extremes
from tdmc._engine.threads import Pace, Report
from tdmc._engine.walkers import FAMILY
from tdmc._errors import ModelError, PopulationError
from tdmc._jobs.quantum.diffusion import CUTOFF, DT, IN_A_HOLE, REFERENCE, ROOT_DT, Diffusion

# What is recorded at each step. LOG_SIZE is the log of the weight that the population would have,
# had it not been controlled; GROWTH is the energy that its change in this step implies.
LOG_SIZE, GROWTH, ENERGY, SPREAD, LIMITED, ACCEPTANCE, OLDEST, WALLED = range(8)
REFERENCE_MEMORY = 1000  # steps: long, so that following the energy does not bias it
LAGS = 10  # forward walking looks this many frames ahead
KEPT = 32  # values of each observable in each frame, for densities


@compiled
def _measure(crowd: Crowd, record: Array, told: Array, rows: tuple[int, int, int, int]) -> None:
    tally = crowd.tally
    highest, total, count = tally[HIGHEST], tally[TOTAL], tally[COUNT]
    weigh(crowd)
    if tally[COUNT] == 0:
        return
    log_total = tally[HIGHEST] + math.log(tally[TOTAL])
    record[LOG_SIZE], record[WALLED] = tally[LOG_SCALE] + log_total, count - tally[COUNT]
    record[GROWTH] = (highest + math.log(total) - log_total) / told[DT]
    record[ENERGY], record[SPREAD] = moments(crowd, rows[0])
    record[LIMITED], record[ACCEPTANCE] = moments(crowd, rows[1])[0], 1.0
    if rows[2] < crowd.block.shape[1]:  # guided
        record[ACCEPTANCE] = moments(crowd, rows[2])[0]
        record[OLDEST] = extremes(crowd.block, rows[3], int(tally[COUNT]))[1]
    gap = record[LIMITED] - told[REFERENCE]
    sliding = abs(gap) > told[CUTOFF] / 4  # down from a poor start
    told[REFERENCE] += gap if sliding else gap / min(tally[STEP] / 8 + 1, REFERENCE_MEMORY)


@compiled
def _diffuse(
    move: Any,
    crowd: Crowd,
    records: Array,
    told: Array,
    rows: tuple[int, int, int, int],
    until: int,
) -> int:
    tally = crowd.tally
    while tally[STEP] < until:
        status = branch(crowd)
        if status != PAUSED:
            return status
        tally[CULPRIT] = call(move, crowd.block, 0, int(tally[COUNT]), told)
        if tally[CULPRIT] >= 0:
            return INVALID
        tally[STEPS] += tally[COUNT]
        _measure(crowd, records[int(tally[STEP])], told, rows)
        tally[STEP] += 1
    return PAUSED


class Replica:
    """`kinetic` and `spread` set the cutoff. `frame` is the steps between observations."""

    def __init__(
        self,
        problem: Diffusion,
        key: Array,
        walkers: int,
        limit: int,
        dt: float,
        kinetic: float = math.inf,
        spread: float = 0.0,
        frame: int = 0,
    ) -> None:
        self.problem, self.frame, self.told = problem, frame, np.zeros(4)
        self.set_step(dt, kinetic, spread)
        self.population = Population(problem, key, walkers, limit, self.told)
        self._require_life()
        self.told[REFERENCE] = np.median(self.row(problem.energy))
        self.records = np.zeros((0, 8))
        # For forward walking: what each walker's ancestors saw, one to LAGS frames ago.
        self.seen = np.zeros((self.population.count, LAGS, problem.scores.width if frame else 0))
        self.averages: list[Array] = []  # by frame: for each lag from 0, of each observable
        self.kept: list[Array] = []
        self.sizes: list[
            tuple[int, float, float]
        ] = []  # steps, and how far the walkers have spread
        self.tag()

    @property
    def step(self) -> int:
        return int(self.population.tally[STEP])

    def set_step(self, dt: float, kinetic: float, spread: float) -> None:
        """The cutoff lets a walker gain at most a factor e a step beyond what is usual."""
        cutoff = 5 * spread + min(3 * math.sqrt(kinetic / dt), 1 / dt)
        self.told[[DT, ROOT_DT, CUTOFF]] = dt, math.sqrt(dt), cutoff

    def row(self, row: int) -> Array:
        return read(self.population.block, [row], self.population.count)[:, 0]

    def tag(self) -> None:
        write(self.population.block, [FAMILY], np.arange(self.population.count)[:, None])

    def ancestors(self) -> Array:
        """Each walker's ancestor when `tag` was last called."""
        return self.row(FAMILY).astype(np.int64)

    def positions(self) -> Array:
        return self.problem.positions(self.population.block, self.population.count)

    def observe(self) -> Array:
        return self.problem.scores(self.population.block, self.population.count)

    def _require_life(self) -> None:
        if not self.population.count:
            cause = (
                "the trial function is 0" if self.problem.guided else "the potential is infinite"
            )
            raise PopulationError(
                f"Every walker died by step {self.step}, where {cause}. Start elsewhere, or use "
                "more walkers or a smaller dt."
            )

    def run(self, until: int, report: Report) -> "Replica":
        problem, population, pace = self.problem, self.population, Pace()
        rows = problem.energy, problem.limited, problem.acceptance, problem.age
        if until > len(self.records):
            self.records = np.concatenate([self.records, np.zeros((until - len(self.records), 8))])
        while (step := self.step) < until:
            # Sizes are taken some 16 times for each doubling of the run, however long it gets.
            spacing, steps = 2 ** max(step.bit_length() - 5, 3), population.walker_steps
            events = [(step // gap + 1) * gap for gap in (spacing, self.frame) if gap]
            stop = min(until, step + pace.allowance, *events)
            status = drive(
                _diffuse,
                (problem.step_kernel,),
                population.crowd,
                self.records,
                self.told,
                rows,
                stop,
            )
            pace.lap(used_up=self.step == step + pace.allowance)
            if status == INVALID:
                culprit = int(population.tally[CULPRIT])
                raise problem.step_kernel.explain(population.block, culprit, self.told)
            self._require_life()
            if status == lockstep.NO_ROOM:
                population.make_room()
            if self.step == events[0]:
                self._note_size()
                self._refuse_deep_hole()
            if self.frame and self.step == events[-1]:
                self._look_back()
            report(self.step - step, population.walker_steps - steps)
        return self

    def hole(self) -> ModelError:
        lowest = self.positions()[np.argmin(self.row(self.problem.energy))]
        problem = f"drew the walkers down to an energy of {self.records[self.step - 1, ENERGY]:.6g}"
        time = self.step * self.told[DT]
        return fault(
            self.problem.potential, f"{problem}, the lowest of them", time, lowest, IN_A_HOLE
        )

    def _refuse_deep_hole(self) -> None:
        """A singularity passes the cutoff now and then. In a hole the walkers stay beyond it."""
        recent = self.records[self.step - 8 : self.step]
        if np.min(recent[:, LIMITED] - recent[:, ENERGY]) > self.told[CUTOFF] / 4:
            raise self.hole()

    def _note_size(self) -> None:
        """The mean squared distance from the start, and that of the rows from their centre."""
        x, weights = self.positions()[:256], self.population.weights()[:256]
        away, apart = (
            x - self.problem.model.example,
            x - x.mean(axis=min(1, x.ndim - 1), keepdims=True),
        )
        sizes = (
            np.average((d**2).reshape(len(x), -1).sum(axis=1), weights=weights + 1e-300)
            for d in (away, apart)
        )
        self.sizes.append((self.step, *sizes))  # type: ignore[arg-type]

    def _look_back(self) -> None:
        """Weighting an ancestor by its descendants turns the walkers' distribution into psi^2."""
        seen = np.concatenate([self.observe()[:, None], self.seen[self.ancestors()]], axis=1)
        weights = self.population.weights()
        self.averages.append(np.einsum("w,wlo->lo", weights, seen))
        offset = len(self.kept) * 0.6180339887498949 % 1  # fills (0, 1) evenly, frame after frame
        drawn = np.searchsorted(np.cumsum(weights), (np.arange(KEPT) + offset) / KEPT)
        self.kept.append(seen[np.minimum(drawn, len(seen) - 1), -1])
        self.seen = seen[:, :-1]
        self.tag()

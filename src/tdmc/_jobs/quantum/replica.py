"""One population in imaginary time, and the record that it leaves."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from tdmc._compiler import TILE, Array, column, write
from tdmc._engine import lockstep
from tdmc._engine.jit import call, compiled, drive
from tdmc._engine.lockstep import Population
from tdmc._engine.pace import Pace, Report
from tdmc._engine.reductions import extremes
from tdmc._engine.resampling import INVALID, PAUSED, PopulationArrays, branch, moments, weigh
from tdmc._engine.rows import FAMILY, STATE, WEIGHT
from tdmc._engine.tally import COUNT, CULPRIT, HIGHEST, LOG_SCALE, STEP, STEPS, TOTAL
from tdmc._errors import ModelError, PopulationError
from tdmc._jobs.quantum.diffusion import CUTOFF, DT, IN_A_HOLE, REFERENCE, ROOT_DT, Diffusion
from tdmc._jobs.quantum.records import (
    ACCEPTANCE,
    COLUMNS,
    ENERGY,
    GROWTH,
    LIMITED,
    LOG_SIZE,
    OLDEST,
    SPREAD,
    condense,
    thinning_weights,
)
from tdmc._jobs.quantum.sampling import Ancestry, thinned
from tdmc._model import fault
from tdmc._storage import Entry

Rows = tuple[int, int, int, int]  # of the energy, the limited energy, the acceptance and the age
REFERENCE_MEMORY = 1000  # steps: long, so that following the energy does not bias it
LAGS = 10  # forward walking looks this many frames ahead
KEPT = 32  # values of each observable in a frame, for densities


@compiled
def _measure(arrays: PopulationArrays, record: Array, shared: Array, rows: Rows) -> None:
    tally = arrays.tally
    highest, total = tally[HIGHEST], tally[TOTAL]
    weigh(arrays)
    if tally[COUNT] == 0:
        return
    log_total = tally[HIGHEST] + math.log(tally[TOTAL])
    record[LOG_SIZE] = tally[LOG_SCALE] + log_total
    record[GROWTH] = (highest + math.log(total) - log_total) / shared[DT]
    record[ENERGY], record[SPREAD] = moments(arrays, rows[0])
    record[LIMITED], record[ACCEPTANCE] = moments(arrays, rows[1])[0], 1.0
    if rows[2] < arrays.block.shape[1]:  # guided
        record[ACCEPTANCE] = moments(arrays, rows[2])[0]
        record[OLDEST] = extremes(arrays.block, rows[3], int(tally[COUNT]))[1]
    gap = record[LIMITED] - shared[REFERENCE]
    sliding = abs(gap) > shared[CUTOFF] / 4  # down from a poor start
    shared[REFERENCE] += gap if sliding else gap / min(tally[STEP] / 8 + 1, REFERENCE_MEMORY)


@compiled
def _diffuse(
    move: Any, arrays: PopulationArrays, records: Array, shared: Array, rows: Rows, until: int
) -> int:
    tally = arrays.tally
    for k in range(until - int(tally[STEP])):
        status = branch(arrays)
        if status != PAUSED:
            return status
        tally[CULPRIT] = call(move, arrays.block, 0, int(tally[COUNT]), shared)
        if tally[CULPRIT] >= 0:
            return INVALID
        tally[STEPS] += tally[COUNT]
        _measure(arrays, records[k], shared, rows)
        tally[STEP] += 1
    return PAUSED


def step_numbers(dt: float, kinetic: float = math.inf, spread: float = 0.0) -> Array:
    """The numbers that walkers share. The cutoff allows a factor e a step beyond what is usual."""
    shared = np.zeros(4)
    cutoff = 5 * spread + min(3 * math.sqrt(kinetic / dt), 1 / dt)
    shared[[DT, ROOT_DT, CUTOFF]] = dt, math.sqrt(dt), cutoff
    return shared


class Replica:
    """`frame` is the steps between observations. Its records begin at step `first`."""

    def __init__(self, population: Population, shared: Array, frame: int, ancestral: Array) -> None:
        assert isinstance(population.problem, Diffusion)
        self.population, self.problem, self.shared = population, population.problem, shared
        # For forward walking: what each walker's ancestors saw, one to LAGS frames ago.
        self.frame, self.ancestral, self.first = frame, ancestral, self.step
        self.records = np.zeros((0, COLUMNS))
        self.totals, self.oldest = np.zeros(3), 0.0  # before step `first`
        self.averages: list[Array] = []
        self.kept: list[Array] = []
        self.extents: list[Array] = []
        self.is_pilot, self.ancestry = True, cast(Ancestry | None, None)

    @classmethod
    def begin(
        cls,
        problem: Diffusion,
        key: Array,
        walkers: int,
        limit: int,
        shared: Array,
        frame: int = 0,
        states: Array | None = None,
    ) -> "Replica":
        """From the model's start, or from some flattened `states`."""
        block = problem.begin(walkers, key[:3], 0, lockstep.room(walkers), shared)
        if warm := states is not None and len(states) > 0:
            write(
                block,
                slice(STATE, STATE + problem.model.size),
                np.resize(states, (walkers, problem.model.size)),
            )
        if warm or problem.guided:
            problem.prime(block[: -(-walkers // TILE)], walkers, shared)
        population = Population.of(problem, block, key, walkers, limit)
        ancestral = np.zeros((population.count, LAGS, problem.scores.width if frame else 0))
        replica = cls(population, shared.copy(), frame, ancestral)
        replica._require_life()
        replica.shared[REFERENCE] = np.median(replica.row(problem.energy))
        replica.tag()
        return replica

    @classmethod
    def resume(cls, problem: Diffusion, state: Entry) -> "Replica":
        population = Population.resume(problem, state)
        replica = cls(population, state["told"].copy(), int(state["frame"]), state["seen"])
        replica.totals, replica.oldest = state["totals"], float(state["oldest"])
        replica.ancestry = Ancestry.resume(state)
        return replica

    def state(self) -> Entry:
        """All that is needed to carry on, and its `History` from step `first`."""
        width, records = self.ancestral.shape[2], self.records[: self.step - self.first]
        history, totals = condense(records, self.first, self.problem.guided, self.totals)
        own = {
            "told": self.shared,
            "frame": np.array(self.frame),
            "seen": self.ancestral,
            "totals": totals,
            "oldest": np.array(records[:, OLDEST].max(initial=self.oldest)),
            "averages": np.reshape(self.averages, (len(self.averages), LAGS + 1, width)),
            "kept": np.reshape(self.kept, (len(self.kept), KEPT, width)),
            "extents": np.reshape(self.extents, (len(self.extents), 3)),
        }
        ancestry = self.ancestry.state() if self.ancestry else {}
        return self.population.state() | own | ancestry | history

    @property
    def step(self) -> int:
        return int(self.population.tally[STEP])

    def set_step(self, dt: float, kinetic: float, spread: float) -> None:
        self.shared[[DT, ROOT_DT, CUTOFF]] = step_numbers(dt, kinetic, spread)[
            [DT, ROOT_DT, CUTOFF]
        ]

    def row(self, row: int) -> Array:
        return column(self.population.block, row, self.population.count)

    def tag(self) -> None:
        tiles = -(-self.population.count // TILE)
        self.population.block[:tiles, FAMILY] = np.arange(tiles * TILE).reshape(tiles, TILE)

    def ancestors(self) -> Array:
        """Each walker's ancestor when `tag` was last called."""
        return self.row(FAMILY).astype(np.int64)

    def positions(self) -> Array:
        return self.problem.positions(self.population.block, self.population.count)

    def sample(self, count: int) -> Array:
        """So many of the walkers' states, flattened, and drawn by weight."""
        states = self.positions().reshape(self.population.count, -1)
        return np.repeat(*thinned(states, self.population.weights(), count), axis=0)

    def pure_sample(self, settled: int) -> Array:
        nothing = np.zeros((0, 1 + self.problem.model.size))
        return self.ancestry.sample(settled) if self.ancestry else nothing

    def observe(self) -> Array:
        return self.problem.scores(self.population.block, self.population.count)

    def _require_life(self) -> None:
        if not self.population.count:
            guided = self.problem.guided
            cause = "the trial function is 0" if guided else "the potential is infinite"
            raise PopulationError(
                f"Every walker died by step {self.step}, where {cause}. Start elsewhere, or use "
                f"more walkers or a smaller dt{'; or log_trial, if it underflows' * guided}."
            )

    def run(self, until: int, pause: Callable[[], bool], report: Report) -> "Replica":
        problem, population, pace = self.problem, self.population, Pace()
        rows = problem.energy, problem.limited, problem.acceptance, problem.age
        room = np.zeros((until - self.first, COLUMNS))  # untouched pages cost nothing
        room[: len(self.records)], self.records = self.records, room
        while (step := self.step) < until:
            # Sizes are taken some 16 times for each doubling of the run, however long it gets.
            spacing, steps = 2 ** max(step.bit_length() - 5, 3), population.walker_steps
            events = [(step // gap + 1) * gap for gap in (spacing, self.frame) if gap]
            stop = min(until, step + pace.allowance, *events)
            arrays = population.arrays, self.records[step - self.first :], self.shared
            status = drive(_diffuse, (problem.step_kernel,), *arrays, rows, stop)
            pace.lap(used_up=self.step == step + pace.allowance)
            if status == INVALID:
                culprit = int(population.tally[CULPRIT])
                raise problem.step_kernel.explain(population.block, culprit, self.shared)
            self._require_life()
            if status == lockstep.NO_ROOM:
                population.make_room()
            if self.step == events[0]:
                self._note_size()
                if not self.is_pilot:  # which may fall from a far start as fast as into a hole
                    self._refuse_deep_hole()
                    self._renew_sample()
            if self.frame and self.step == events[-1]:
                self._look_back()
            report(self.step - step, population.walker_steps - steps)
            if pause():
                break
        return self

    def hole(self) -> ModelError:
        energies = self.row(self.problem.energy)
        lowest, energy = self.positions()[np.argmin(energies)], self.population.weights() @ energies
        problem = f"drew the walkers down to an energy of {energy:.6g}"
        time, cure = self.step * self.shared[DT], IN_A_HOLE
        if self.problem.guided:
            cure += ". A trial function that is poor there does the same, unless dt is small"
        return fault(self.problem.potential, f"{problem}, the lowest of them", time, lowest, cure)

    def _refuse_deep_hole(self) -> None:
        """A singularity passes the cutoff now and then. In a hole the walkers stay beyond it."""
        recent = self.records[: self.step - self.first][-8:]
        depths = recent[:, LIMITED] - recent[:, ENERGY]
        if len(depths) == 8 and depths.min() > self.shared[CUTOFF] / 4:
            raise self.hole()

    def _note_size(self) -> None:
        """The mean squared distance from the start, and that of the rows from their centre."""
        block, count = self.population.block, min(self.population.count, 256)
        x, weights = self.problem.positions(block, count), column(block, WEIGHT, count) + 1e-300
        away = x - self.problem.model.example
        apart = x - x.mean(axis=min(1, x.ndim - 1), keepdims=True)
        sizes = (
            (weights @ (d * d).reshape(count, -1)).sum() / weights.sum() for d in (away, apart)
        )
        self.extents.append(np.array([self.step, *sizes]))

    def _follow_descent(self) -> None:
        """Hand what is kept for each walker on to its descendants."""
        parents = self.ancestors()
        self.ancestral = self.ancestral.take(parents, axis=0)
        if self.ancestry:
            self.ancestry.origins = self.ancestry.origins[parents]
        self.tag()

    def _renew_sample(self) -> None:
        self._follow_descent()
        weights = self.population.weights()
        if not self.ancestry or self.ancestry.is_ripe(weights, self.step):
            now = self.positions().reshape(len(weights), -1), self.step
            self.ancestry = (
                self.ancestry.renewed(weights, *now) if self.ancestry else Ancestry(*now)
            )

    def _look_back(self) -> None:
        """Weighting an ancestor by its descendants turns the walkers' distribution into psi^2."""
        self._follow_descent()
        ancestral = np.concatenate([self.observe()[:, None], self.ancestral], axis=1)
        weights = self.population.weights()
        self.averages.append(np.einsum("w,wlo->lo", weights, ancestral))
        if thinning_weights(number := self.step // self.frame - 1):
            offset = number * 0.6180339887498949 % 1  # fills (0, 1) evenly, frame after frame
            drawn = np.searchsorted(np.cumsum(weights), (np.arange(KEPT) + offset) / KEPT)
            self.kept.append(ancestral[np.minimum(drawn, len(ancestral) - 1), -1])
        self.ancestral = ancestral[:, :-1]

"""A filter's walkers, and how far through the data they have got."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler import TILE, Array, read, write
from tdmc._compiler.back.interrupts import thread_pool
from tdmc._engine import resampling, tally
from tdmc._engine.jit import drive
from tdmc._engine.lockstep import Population
from tdmc._engine.pace import Pace, Report
from tdmc._engine.rows import FAMILY, STATE
from tdmc._engine.walkers import draw
from tdmc._errors import Error, PopulationError
from tdmc._jobs.filtering import guiding, jitter, loop
from tdmc._jobs.filtering.kernels import Filtering
from tdmc._jobs.filtering.loop import BRANCHED, LOG_LIKELIHOOD, MOMENTS, MOVES, ROW
from tdmc._jobs.filtering.results import Belief
from tdmc._jobs.filtering.rows import Rows
from tdmc._model import columns
from tdmc._run import ThreadedKernel
from tdmc._storage import Entry

WALKERS_PER_THREAD = 20_000  # fewer would not pay for handing them over
SHARED_NUMBERS = 1 << 16  # rows are prepared this many numbers at a time, which stay in the cache
NO_GUIDE, NO_TRAIL = np.zeros((0, 0)), np.zeros((0, 0, 0))


class Particles:
    """`times` holds those of the last `lag` + 1 rows, or the starting time if there are none.

    `ancestors` is the fewest effective ones that a smoothed estimate was seen to have, and its row.
    """

    def __init__(self, problem: Filtering, population: Population, times: Array) -> None:
        self.problem, self.population, self.times = problem, population, times
        self.log_likelihood, self.ancestors = 0.0, (np.inf, 0.0)

    @classmethod
    def begin(
        cls, problem: Filtering, key: Array, sizes: tuple[int, int], row: Array
    ) -> "Particles":
        """`sizes` are the target and the limit, and `row` what walkers share of the first row."""
        return cls(problem, Population.begin(problem, key, *sizes, row), row[[loop.BEFORE]])

    @classmethod
    def resume(cls, problem: Filtering, state: Entry) -> "Particles":
        found = cls(problem, Population.resume(problem, state), state["times"])
        found.log_likelihood = float(state["log_likelihood"])
        first, second = state.get("ancestors", found.ancestors)
        found.ancestors = first, second
        return found

    def state(self) -> Entry:
        own = {"times": self.times, "log_likelihood": np.array(self.log_likelihood)}
        return self.population.state() | own | {"ancestors": np.array(self.ancestors)}

    def copy(self) -> "Particles":
        twin = Particles(self.problem, self.population.copy(), self.times)
        twin.log_likelihood, twin.ancestors = self.log_likelihood, self.ancestors
        return twin

    @property
    def rows(self) -> int:
        return int(self.population.tally[tally.STEP])

    def states(self) -> Array:
        size = self.problem.model.size
        return read(self.population.block, slice(STATE, STATE + size), self.population.count)

    def belief(self, back: int = 0) -> Belief:
        """About the state `back` rows ago."""
        problem, arrays, rows = self.problem, self.population.arrays, self.problem.tracked
        if back:
            rows = (
                problem.history
                + (self.rows - 1 - back) % problem.slots * len(rows)
                + np.arange(len(rows))
            )
        moments = np.transpose([resampling.moments(arrays, row) for row in rows.tolist()])
        table, size = np.concatenate([moments, self._quantiles(rows)]), problem.model.size

        def about(part: Array, shape: tuple[int, ...], **more: Any) -> Belief:
            mean, std, *quantiles = (line.reshape(shape)[()] for line in part)
            return Belief(
                time=float(self.times[-1 - back]),
                mean=mean,
                std=std,
                quantiles=dict(zip(problem.levels.tolist(), quantiles, strict=True)),
                effective_size=float(arrays.tally[tally.TOTAL] ** 2 / arrays.tally[tally.SQUARES]),
                **more,
            )

        parts = columns(problem.shapes).items()
        others = {
            name: about(table[:, size:][:, part], problem.shapes[name]) for name, part in parts
        }
        return about(table[:, :size], problem.model.shape, observables=others)

    def _quantiles(self, rows: Array) -> Array:
        """For each level, the lowest value of each row that has that much weight at or below it."""
        levels, population = self.problem.levels, self.population
        if not len(levels):
            return np.empty((0, len(rows)))
        values = read(population.block, rows, population.count)
        order = np.argsort(values, axis=0)
        reached = np.cumsum(population.weights()[order], axis=0)
        places = [np.searchsorted(column, levels * column[-1]) for column in reached.T]
        return np.take_along_axis(values, np.take_along_axis(order, np.transpose(places), 0), 0)

    def follow(
        self, rows: Rows, first: int, workers: int, pause: Callable[[], bool], report: Report
    ) -> Array:
        """Take in the rows from `first` on, until asked to pause. Gives a record for each.

        A record ends with the quantiles, which need a sort between the calls of the compiled loop.
        """
        problem, size, pace = self.problem, len(self.problem.tracked), Pace(1)
        width = MOMENTS + (4 if problem.slots else 2) * size
        most = 1 if len(problem.levels) else max(SHARED_NUMBERS // problem.guide.stop, 1)
        threads = min(workers, self.population.control.target // WALKERS_PER_THREAD)
        records: list[Array] = []
        with thread_pool(max(threads - 1, 1)) as pool:
            share = partial(ThreadedKernel, pool=pool, workers=threads) if threads > 1 else None
            while first < len(rows.times) and not (records and pause()):
                part = slice(first, first + min(most, pace.allowance, self._rows_to_census()))
                shared = problem.shared(rows, self.times[-1], part)
                records.append(np.zeros((len(shared), width + len(problem.levels) * size)))
                self.go_through(rows, first, shared, records[-1], report, share=share)
                records[-1][-1, width:] = self._quantiles(problem.tracked).ravel()
                self.times = np.append(self.times, rows.times[part])[-max(problem.slots, 1) :]
                self._take_census()
                first += len(shared)
                pace.lap(used_up=len(shared) < most)
        # One at a time, so that the sum is the same however the rows were grouped.
        terms = [np.array([self.log_likelihood]), *(part[:, LOG_LIKELIHOOD] for part in records)]
        self.log_likelihood = float(np.cumsum(np.concatenate(terms))[-1])
        return np.concatenate(records)

    def _last_mark(self) -> int:
        """Walkers are marked after the first row, then a lag later, and then ever more seldom."""
        lag = self.problem.slots - 1
        return 1 + lag * (1 << ((self.rows - 1) // lag).bit_length() >> 1)

    def _rows_to_census(self) -> int:
        if not self.problem.slots or not self.rows:
            return 1 if self.problem.slots else SHARED_NUMBERS
        mark, lag = self._last_mark(), self.problem.slots - 1
        return min(row - self.rows for row in (mark + lag, 2 * mark - 1) if row > self.rows)

    def _take_census(self) -> None:
        """Count the marked walkers that have descendants a lag later, and mark them afresh."""
        if not self.problem.slots:
            return
        block, lag, mark = self.population.block, self.problem.slots - 1, self._last_mark()
        if self.rows - lag in (mark, (mark + 1) // 2):
            self.ancestors = min(self.ancestors, (self._effective_ancestors(), self.rows - lag - 1))
        if self.rows == mark:
            tiles = -(-self.population.count // TILE)
            block[:tiles, FAMILY] = np.arange(tiles * TILE).reshape(tiles, TILE)

    def _effective_ancestors(self) -> float:
        marks = read(self.population.block, [FAMILY], self.population.count)[:, 0].astype(int)
        shares = np.bincount(marks, self.population.weights())
        return float(1 / (shares @ shares))

    def fewest_ancestors(self) -> tuple[float, float]:
        if not self.problem.slots or self.rows - self._last_mark() >= self.problem.slots:
            return self.ancestors
        return min(self.ancestors, (self._effective_ancestors(), self._last_mark() - 1))

    def go_through(
        self,
        rows: Rows,
        first: int,
        shared: Array,
        records: Array,
        report: Report,
        *,
        share: Any = None,
        trail: Array = NO_TRAIL,
    ) -> None:
        """Take in the rows that `shared` describes. `share` spreads a kernel over threads."""
        problem, population = self.problem, self.population
        kernels = problem.kernels(bool(shared[:, loop.LAST_STEP].any()))
        called = tuple(share(k) if share and k.native else k for k in kernels)
        place, guide, end = np.zeros(3, np.int64), NO_GUIDE, len(shared)
        pace, done = Pace(max(len(shared), 16, 200_000 // population.control.target)), 0.0
        while (row := int(place[ROW])) < len(shared):
            status = resampling.PAUSED
            if (problem.guided or problem.jitter) and not place[BRANCHED]:
                status, guide = self._prepare(shared[row], rows.values[first + row])
                place[BRANCHED], end = status == resampling.PAUSED, row + 1
            if status == resampling.PAUSED:
                arrays = population.arrays, problem.layout, shared[:end], guide, records, trail
                status = drive(loop.advance, called, *arrays, place, pace.allowance)
            pace.lap(used_up=place[ROW] < end)
            report(-done + (done := _rows_done(shared, place)), 0)
            if status == resampling.NO_ROOM:
                population.make_room()
            elif status != resampling.PAUSED:
                y = rows.values[first + place[ROW]].reshape(rows.shape)
                error = self._explain(status, kernels, shared[place[ROW]], y)
                raise (
                    rows.blame(first + int(place[ROW]), error)
                    if isinstance(error, Error)
                    else error
                )

    def _prepare(self, row: Array, y: Array) -> tuple[int, Array]:
        """Branch if that is due, with any jitter; and plan any guide."""
        problem, population = self.problem, self.population
        states, weights = self.states(), population.weights()
        states[:, problem.counters] *= not self.rows
        branchings = population.tally[tally.BRANCHINGS]
        if (status := resampling.branch(population.arrays)) != resampling.PAUSED:
            return status, NO_GUIDE
        if problem.jitter and population.tally[tally.BRANCHINGS] > branchings:
            rng, copies = np.random.default_rng(int(draw(population.stream) * 2**52)), self.states()
            copies += jitter.displacements(states, weights, len(copies), rng)
            write(population.block, slice(STATE, STATE + copies.shape[1]), copies)
        if not problem.guided:
            return status, NO_GUIDE
        return status, guiding.plan(problem, row, y, *jitter.spread_of(states, weights))

    def _explain(
        self, status: int, kernels: tuple[Any, ...], row: Array, y: Array
    ) -> BaseException:
        if status == loop.UNEXPLAINED:
            return PopulationError(
                f"No walker can explain the observation {np.array2string(y, threshold=8)}: it lies "
                "beyond what any of them allows. If it is a mistake, replace it by nan. If not, "
                "use more walkers, a noisier model or a wider start. To search over parameters, "
                "use Likelihood, which gives -inf here."
            )
        if status == resampling.EXTINCT:
            return PopulationError(
                "The population died out in branching. Use more walkers, or systematic resampling."
            )
        culprit, block = int(self.population.tally[tally.CULPRIT]), self.population.block
        return kernels[status - loop.BAD_MOVE].explain(block, culprit, row)  # type: ignore[no-any-return]


def _rows_done(shared: Array, place: Array) -> float:
    row, steps = int(place[ROW]), int(place[MOVES])
    return float(row + (steps and min(steps / (shared[row, loop.WHOLE_STEPS] + 1), 1)))

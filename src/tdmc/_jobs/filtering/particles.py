"""A filter's walkers, and how far through the data they have got."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler import Array, read
from tdmc._compiler.back.interrupts import thread_pool
from tdmc._engine import resampling, tally
from tdmc._engine.jit import drive
from tdmc._engine.lockstep import Population
from tdmc._engine.pace import Pace, Report
from tdmc._engine.rows import STATE
from tdmc._errors import Error, PopulationError
from tdmc._jobs.filtering import kernels
from tdmc._jobs.filtering.kernels import LOG_LIKELIHOOD, MOMENTS, Filtering
from tdmc._jobs.filtering.results import Belief
from tdmc._jobs.filtering.rows import Rows
from tdmc._model import evaluate
from tdmc._run import ThreadedKernel
from tdmc._storage import Entry

WALKERS_PER_THREAD = 20_000  # fewer would not pay for handing them over
JUMPING_TOGETHER = 64  # walkers, who all wait for the one with the most jumps
SHARED_NUMBERS = 1 << 16  # rows are prepared this many numbers at a time, which stay in the cache


class Particles:
    """`times` holds those of the last `lag` + 1 rows, or the starting time if there are none."""

    def __init__(
        self, problem: Filtering, population: Population, times: Array, total: float
    ) -> None:
        self.problem, self.population = problem, population
        self.times, self.log_likelihood = times, total

    @classmethod
    def resume(cls, problem: Filtering, state: Entry) -> "Particles":
        population = Population.resume(problem, state)
        return cls(problem, population, state["times"], float(state["log_likelihood"]))

    def state(self) -> Entry:
        own = {"times": self.times, "log_likelihood": np.array(self.log_likelihood)}
        return self.population.state() | own

    def copy(self) -> "Particles":
        return Particles(self.problem, self.population.copy(), self.times, self.log_likelihood)

    @property
    def rows(self) -> int:
        return int(self.population.tally[tally.STEP])

    def belief(self, back: int = 0) -> Belief:
        """About the state `back` rows ago."""
        problem, arrays = self.problem, self.population.arrays
        shape, size = problem.model.shape, problem.model.size
        first = problem.history + (self.rows - 1 - back) % problem.slots * size if back else STATE
        mean, std = np.transpose([resampling.moments(arrays, first + k) for k in range(size)])
        levels = zip(problem.levels.tolist(), self._quantiles(first), strict=True)
        return Belief(
            time=float(self.times[-1 - back]),
            mean=mean.reshape(shape)[()],
            std=std.reshape(shape)[()],
            quantiles={level: values.reshape(shape)[()] for level, values in levels},
            effective_size=float(arrays.tally[tally.TOTAL] ** 2 / arrays.tally[tally.SQUARES]),
        )

    def _quantiles(self, first_row: int) -> Array:
        levels, size, population = self.problem.levels, self.problem.model.size, self.population
        if not len(levels):
            return np.empty((0, size))
        values = read(population.block, slice(first_row, first_row + size), population.count)
        return kernels.weighted_quantiles(values, population.weights(), levels)

    def stale(self) -> bool:
        """Whether a component that began with a continuous spread is down to a few values."""
        model, population = self.problem.model, self.population
        if model.start is None:
            return False
        inputs = {"rng": np.random.default_rng(0), "t": 0.0}
        draws = np.array([evaluate(model.start, inputs).flatten() for _ in range(8)], dtype=float)
        continuous = np.diff(np.sort(draws, axis=0), axis=0).all(axis=0) & (draws[0] % 1 != 0)
        columns = read(population.block, STATE + np.flatnonzero(continuous), population.count).T
        weights, fewest = population.weights(), min(population.control.target / 100, 30)
        shares = (np.bincount(np.unique(x, return_inverse=True)[1], weights) for x in columns)
        return any(1 / (share @ share) < fewest for share in shares)

    def follow(
        self, rows: Rows, first: int, workers: int, pause: Callable[[], bool], report: Report
    ) -> Array:
        """Take in the rows from `first` on, until asked to pause. Gives a record for each.

        A record ends with the quantiles, which need a sort between the calls of the compiled loop.
        """
        problem, size, pace = self.problem, self.problem.model.size, Pace(1)
        width = MOMENTS + (4 if problem.slots else 2) * size
        most = 1 if len(problem.levels) else max(SHARED_NUMBERS // problem.numbers.stop, 1)
        threads = min(workers, self.population.control.target // WALKERS_PER_THREAD)
        records: list[Array] = []
        with thread_pool(max(threads - 1, 1)) as pool:
            while first < len(rows.times) and not (records and pause()):
                part = slice(first, first + min(most, pace.allowance))
                shared = rows.shared(
                    problem.model.dynamics, self.times[-1], problem.observation, part
                )
                records.append(np.zeros((len(shared), width + len(problem.levels) * size)))
                self._go_through(shared, records[-1], rows, first, (pool, threads), report)
                records[-1][-1, width:] = self._quantiles(STATE).ravel()
                self.times = np.append(self.times, rows.times[part])[-max(problem.slots, 1) :]
                first += len(shared)
                pace.lap(used_up=len(shared) < most)
        # One at a time, so that the sum is the same however the rows were grouped.
        terms = [np.array([self.log_likelihood]), *(part[:, LOG_LIKELIHOOD] for part in records)]
        self.log_likelihood = float(np.cumsum(np.concatenate(terms))[-1])
        return np.concatenate(records)

    def _go_through(
        self, shared: Array, records: Array, rows: Rows, first: int, threads: Any, report: Report
    ) -> None:
        problem, population, move = self.problem, self.population, self.problem.step_kernel
        jumps = problem.model.dynamics._keeps_time
        off_grid = shared[:, kernels.LAST_STEP].any() and not jumps
        by_status = {
            kernels.BAD_MOVE: move,
            kernels.BAD_LAST_MOVE: problem.last_step_kernel if off_grid else move,
            kernels.BAD_OBSERVATION: problem.observing_kernel,
        }
        share = partial(ThreadedKernel, pool=threads[0], workers=threads[1])
        called = tuple(share(k) if threads[1] > 1 and k.native else k for k in by_status.values())
        window = jumps * (JUMPING_TOGETHER if all(k.native for k in called) else 2**40)
        layout = (
            problem.model.size,
            problem.history,
            problem.slots,
            problem.model.dynamics.dt,
            window,
        )
        place, pace = np.zeros(2, dtype=np.int64), Pace(max(len(shared), 16))
        while place[0] < len(shared):
            done, arrays = _rows_done(shared, place), (population.arrays, shared, records, place)
            status = drive(kernels.advance, called, *arrays, layout, pace.allowance)
            pace.lap()
            report(_rows_done(shared, place) - done, 0)
            if status == resampling.NO_ROOM:
                population.make_room()
            elif status in by_status:
                culprit = int(population.tally[tally.CULPRIT])
                error = by_status[status].explain(population.block, culprit, shared[place[0]])
                raise (
                    rows.blame(first + int(place[0]), error) if isinstance(error, Error) else error
                )
            elif status != resampling.PAUSED:
                raise rows.blame(first + int(place[0]), _loss(status))


def _rows_done(shared: Array, place: Array) -> float:
    row, steps = place.tolist()
    return float(row + (steps and min(steps / (shared[row, kernels.WHOLE_STEPS] + 1), 1)))


def _loss(status: int) -> Error:
    if status == kernels.UNEXPLAINED:
        return PopulationError(
            "No walker can explain the observation. If it is a mistake, replace it by nan. If not, "
            "use more walkers, a noisier model or a wider start."
        )
    return PopulationError(
        "The population died out in branching. Use more walkers, or systematic resampling."
    )

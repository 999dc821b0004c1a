"""The particle filter. `assimilate` feeds it many rows at once, through the same code."""

import copy
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from tdmc._compiler.arrays import Array
from tdmc._compiler.kernel import read
from tdmc._dynamics.base import Dynamics
from tdmc._dynamics.model import Model
from tdmc._engine import lockstep
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.jit import drive
from tdmc._engine.lockstep import Population
from tdmc._engine.rules import Branching, as_branching
from tdmc._engine.threads import Pace, Shared
from tdmc._engine.walkers import STATE
from tdmc._errors import Error, InputError, PopulationError, whole
from tdmc._jobs.filtering import engine
from tdmc._jobs.filtering.clock import Clock
from tdmc._jobs.filtering.engine import EFFECTIVE, LOG_LIKELIHOOD, MOMENTS, Filtering
from tdmc._jobs.filtering.observations import Observation, as_observation
from tdmc._jobs.filtering.results import Belief
from tdmc._jobs.filtering.rows import Rows, numeric
from tdmc._jobs.run import Run, Seed

WALKERS_PER_THREAD = 20_000  # fewer would not pay for handing them over
TOLD_NUMBERS = 1 << 18  # rows are prepared this many numbers at a time


class Filter:
    """Track a hidden state as observations arrive. The options are those of `assimilate`.

    After an update, `mean`, `std`, `quantiles` and `effective_size` describe the state at `time`,
    and `log_likelihood` covers all observations so far. An update that fails changes nothing.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        start: Any,
        *,
        observe: Any,
        t0: Any = 0,
        time_unit: str | None = None,
        walkers: int = 10_000,
        lag: int = 0,
        quantiles: Sequence[float] = (),
        branching: str | Branching = "ticketed",
        max_population: int = MAX_POPULATION,
        rng: Seed = None,
        workers: int | None = None,
    ) -> None:
        self._model, self._observation = Model(dynamics, start), as_observation(observe)
        self._clock, self._branching = (
            Clock(dynamics, t0, time_unit),
            as_branching(branching, controlled=True),
        )
        self._model.walkers = self._target = whole("walkers", walkers)
        self._lag, self._levels = (
            whole("lag", lag, least=0),
            numeric("quantiles", quantiles).ravel(),
        )
        if not ((self._levels > 0) & (self._levels < 1)).all():
            raise InputError(f"quantiles must lie between 0 and 1, not {quantiles!r}.")
        self._run = Run(self._model, rng, workers, False, max_population)
        self._problem: Filtering | None = None  # waits for the shape of an observation
        self._population: Population | None = None
        self._recent: list[float] = []  # the times of the last `lag` + 1 rows
        self._rows, self._trapped = 0, False
        self.time, self.log_likelihood = self._clock.start, 0.0

    def update(self, time: Any, observation: Any, *, inputs: Any = None) -> Belief:
        """Move on to `time` and take in an observation, in which nan marks what is missing.

        `inputs` goes to each model function that has a parameter of that name.
        """
        values = numeric("observation", observation)
        if self._problem is not None and np.isnan(values).all():
            values = np.full(self._problem.shape, np.nan)
        trial = self._copy()
        given = None if inputs is None else [inputs]
        trial._advance(Rows([time], trial._clock.read([time]), values[None], given, self._rows))
        vars(self).update(vars(trial))
        return self._belief()

    def forecast(self, horizon: float, *, inputs: Any = None) -> Belief:
        """The state `horizon` from now, if nothing more is observed. The filter stays as it is."""
        ahead, time = self._copy(), self.time + numeric("horizon", horizon).reshape(-1)
        if len(time) != 1 or not time[0] >= self.time:
            raise InputError(f"horizon must be zero or a positive number, not {horizon!r}.")
        shape = self._model.shape if self._problem is None else self._problem.shape
        if self._problem is None:
            ahead._observation = Observation()
        given = None if inputs is None else [inputs]
        ahead._advance(Rows(time, time, np.full((1, *shape), np.nan), given, None), quiet=True)
        return ahead._belief()

    def smoothed(self) -> tuple[Belief, ...]:
        """The state at each of the last `lag` + 1 rows, oldest first, given all rows so far."""
        rows = range(self._rows - len(self._recent), self._rows)
        first = self._problem.history if self._problem and self._lag else STATE
        return tuple(
            self._belief(first + row % (self._lag + 1) * self._model.size, time)
            for row, time in zip(rows, self._recent, strict=True)
        )

    @property
    def states(self) -> Array:
        """The walkers' states, along the first axis."""
        population = self._present()
        return population.problem.positions(population.block, population.count)

    @property
    def weights(self) -> Array:
        """The walkers' weights, which add up to 1."""
        return self._present().weights()

    mean = property(lambda self: self._belief().mean)
    std = property(lambda self: self._belief().std)
    quantiles = property(lambda self: self._belief().quantiles)
    effective_size = property(lambda self: self._belief().effective_size)

    @property
    def walker_steps(self) -> int:
        return 0 if self._population is None else self._population.walker_steps

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._run.warnings

    def __repr__(self) -> str:
        return (
            f"Filter at time {self.time:g} after {self._rows} rows: "
            f"log-likelihood {self.log_likelihood:.2f}"
        )

    def _copy(self) -> "Filter":
        twin = copy.copy(self)
        twin._clock = copy.copy(self._clock)
        twin._population = None if self._population is None else self._population.copy()
        return twin

    def _present(self) -> Population:
        if self._population is not None:
            return self._population
        problem = Filtering(self._model, self._branching, Observation(), 0, (), None, engine.INPUTS)
        return Population(
            problem, self._run.key(), self._target, self._run.limit, np.array([self.time])
        )

    def _belief(self, first_row: int = STATE, time: float | None = None) -> Belief:
        population, shape = self._present(), self._model.shape
        crowd, rows = population.crowd, range(first_row, first_row + self._model.size)
        mean, std = np.transpose([lockstep.moments(crowd, row) for row in rows])
        levels = zip(self._levels.tolist(), self._quantiles(population, first_row), strict=True)
        return Belief(
            time=self.time if time is None else time,
            mean=mean.reshape(shape)[()],
            std=std.reshape(shape)[()],
            quantiles={level: values.reshape(shape)[()] for level, values in levels},
            effective_size=population.tally[lockstep.TOTAL] ** 2
            / population.tally[lockstep.SQUARES],
        )

    def _quantiles(self, population: Population, first_row: int = STATE) -> Array:
        if not len(self._levels):
            return np.empty((0, self._model.size))
        rows = slice(first_row, first_row + self._model.size)
        values = read(population.block, rows, population.count)
        return engine.weighted_quantiles(values, population.weights(), self._levels)

    def _prepare(self, rows: Rows) -> None:
        """Check the rows, and build the kernels and the walkers if these are the first."""
        rows.check(self._clock, self.time, self._observation)
        if self._problem is None:
            told = rows.told(self._clock, self.time, self._observation, slice(1))
            rows.lend_examples(self._model)
            settings = self._branching, self._observation, self._lag, rows.shape, rows.input_shape
            self._problem = Filtering(self._model, *settings, told.shape[1])
            key, limit = self._run.key(), self._run.limit
            self._population = Population(self._problem, key, self._target, limit, told[0])
        rows.match(self._problem.shape, self._problem.input_shape)

    def _advance(self, rows: Rows, *, quiet: bool = False) -> tuple[Array, Array]:
        """Take in the rows. Gives a record and the quantiles for each."""
        self._prepare(rows)
        assert self._problem is not None
        population, size, count = self._present(), self._model.size, len(rows.times)
        records = np.zeros((count, MOMENTS + (4 if self._lag else 2) * size))
        quantiles = np.empty((count, len(self._levels), size))
        # Quantiles need a sort, which is done between the calls of the compiled loop.
        chunk = 1 if len(self._levels) else max(TOLD_NUMBERS // self._problem.numbers.stop, 1)
        threads = min(self._run.workers, self._target // WALKERS_PER_THREAD)
        with ThreadPoolExecutor(max(threads - 1, 1)) as pool:
            for first in range(0, count, chunk):
                part = slice(first, first + chunk)
                told = rows.told(self._clock, self.time, self._observation, part)
                self._go_through(told, records[part], rows, first, pool, threads)
                quantiles[part], self.time = (
                    self._quantiles(population),
                    float(rows.times[part][-1]),
                )
        # One at a time, so that the sum is the same however the rows were grouped.
        self.log_likelihood = float(
            np.cumsum([self.log_likelihood, *records[:, LOG_LIKELIHOOD]])[-1]
        )
        self._rows += count
        self._recent = [*self._recent, *rows.times[-self._lag - 1 :].tolist()][-self._lag - 1 :]
        if not quiet:
            self._judge(rows, records[:, EFFECTIVE])
        return records, quantiles

    def _go_through(
        self, told: Array, records: Array, rows: Rows, first: int, pool: Any, threads: int
    ) -> None:
        problem, population = self._problem, self._present()
        assert problem is not None
        move = problem.step_kernel
        kernels = {
            engine.BAD_MOVE: move,
            engine.BAD_LAST_MOVE: problem.last_step_kernel
            if told[:, engine.LAST_STEP].any()
            else move,
            engine.BAD_OBSERVATION: problem.observing_kernel
            if told[:, engine.OBSERVED].any()
            else move,
        }
        called = tuple(
            Shared(kernel, pool, threads) if threads > 1 and kernel.native else kernel
            for kernel in kernels.values()
        )
        layout = self._model.size, problem.history, problem.slots, self._model.dynamics.dt
        place, pace = np.zeros(2, dtype=np.int64), Pace()
        while place[0] < len(told):
            done = int(place[0])
            status = drive(
                engine.advance,
                called,
                population.crowd,
                told,
                records,
                place,
                layout,
                pace.allowance,
            )
            pace.lap()
            self._run.bar.advance(int(place[0]) - done)
            if status == lockstep.NO_ROOM:
                population.make_room()
            elif status in kernels:
                culprit = int(population.tally[lockstep.CULPRIT])
                error = kernels[status].explain(population.block, culprit, told[place[0]])
                raise rows.blame(first + int(place[0]), error)
            elif status != lockstep.PAUSED:
                raise rows.blame(first + int(place[0]), _loss(status))

    def _judge(self, rows: Rows, effective: Array) -> None:
        collapsed = np.flatnonzero(
            effective < max(min(self._target / 100, 30), min(1.5, self._target / 2))
        )
        if len(collapsed):
            first, later = collapsed[0], len(collapsed) - 1
            self._run.doubt(
                f"The effective sample size collapsed to {effective[first]:.1f} of {self._target} "
                f"{rows.where(first)}{f', and {later} more times' if later else ''}. The results "
                "near there, and the log-likelihood, are unreliable. Look for an outlier, or use "
                "more walkers or a noisier model."
            )
        if self._present().trapped and not self._trapped:
            self._trapped = True
            self._run.doubt(lockstep.TRAP)


def _loss(status: int) -> Error:
    if status == engine.UNEXPLAINED:
        return PopulationError(
            "No walker can explain the observation. If it is a mistake, replace it by nan. If not, "
            "use more walkers, a noisier model or a wider start."
        )
    return PopulationError(
        "The population died out in branching. Use more walkers, or systematic resampling."
    )

"""A filter's walkers, and how far through the data they have got."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler import read
from tdmc._compiler.back.interrupts import thread_pool
from tdmc._engine.collectors import Moments, moments
from tdmc._engine.loop import Loop, Records
from tdmc._engine.moves import Move, MoveUntil
from tdmc._engine.pace import Control
from tdmc._engine.population import Population, room_for
from tdmc._engine.selection import Weigh, new_population
from tdmc._engine.stages import Stage
from tdmc._errors import Error, PopulationError
from tdmc._jobs.filtering.ancestors import Census
from tdmc._jobs.filtering.jitter import Jittered
from tdmc._jobs.filtering.kernels import Filtering
from tdmc._jobs.filtering.planning import PlanGuide
from tdmc._jobs.filtering.results import Belief
from tdmc._jobs.filtering.rows import Rows
from tdmc._jobs.filtering.shared import BEFORE, LAST_STEP, TIME, WHOLE_STEPS
from tdmc._jobs.filtering.stages import FixedLag, LastStep, Observe, RestartCounters, WholeSteps
from tdmc._model import columns
from tdmc._run import ThreadedKernel, require_memory
from tdmc._storage import Entry
from tdmc._types import Array, Shape

WALKERS_PER_THREAD = 20_000  # fewer would not pay for handing them over
SHARED_NUMBERS = 1 << 16  # rows are prepared this many numbers at a time, which stay in the cache
Share = Callable[[Any], Any]  # spreads a kernel over threads


def _unshared(kernel: Any) -> Any:
    return kernel


class Particles:
    """`times` holds those of the last `lag` + 1 rows, or the starting time if there are none."""

    def __init__(self, problem: Filtering, population: Population, times: Array) -> None:
        self.problem = problem
        self.population = population
        self.times = times
        self.log_likelihood = 0.0
        self.census = Census(problem.request.lag)
        self.data = 0  # a digest of the rows so far, if a checkpoint has to check them

    @classmethod
    def begin(
        cls, problem: Filtering, key: Array, walkers: int, limit: int, row: Array
    ) -> "Particles":
        """`row` is what the walkers share of the first row."""
        numbers = problem.fields.size * room_for(walkers)
        require_memory(numbers, walkers=walkers, lag=problem.request.lag)
        return cls(problem, new_population(problem, key, walkers, limit, row), row[[BEFORE]])

    @classmethod
    def resume(cls, problem: Filtering, state: Entry) -> "Particles":
        found = cls(problem, Population.resume(problem, state), state["times"])
        found.log_likelihood = float(state["log_likelihood"])
        if "ancestors" in state:  # format 1 took no census
            found.census.fewest = tuple(state["ancestors"].tolist())
        return found

    def state(self) -> Entry:
        own = {"times": self.times, "log_likelihood": self.log_likelihood, "data": self.data}
        own["ancestors"] = self.census.fewest
        return self.population.state() | {name: np.asarray(value) for name, value in own.items()}

    def copy(self) -> "Particles":
        twin = Particles(self.problem, self.population.copy(), self.times)
        twin.log_likelihood = self.log_likelihood
        twin.census.fewest = self.census.fewest
        return twin

    @property
    def rows(self) -> int:
        """How many it has taken in."""
        return self.population.round

    def belief(self, back: int = 0) -> Belief:
        """About the state `back` rows ago."""
        problem, population = self.problem, self.population
        slots = problem.tracked
        if back:
            history = problem.slots("history").reshape(problem.fields["history"].shape)
            slots = history[(self.rows - 1 - back) % len(history)]
        levels = problem.request.levels
        found = [moments(population.block, population.tally, slot) for slot in slots.tolist()]
        table = np.concatenate([np.transpose(found), quantiles(population, slots, levels)])

        def about(part: Array, shape: Shape, **more: Any) -> Belief:
            mean, std, *by_level = (line.reshape(shape)[()] for line in part)
            return Belief(
                time=float(self.times[-1 - back]),
                mean=mean,
                std=std,
                quantiles=dict(zip(levels.tolist(), by_level, strict=True)),
                effective_size=population.effective_size,
                **more,
            )

        of_state, of_others = np.hsplit(table, [problem.model.size])
        parts = columns(problem.shapes).items()
        others = {name: about(of_others[:, part], problem.shapes[name]) for name, part in parts}
        return about(of_state, problem.model.shape, observables=others)

    def summaries(self) -> list[Stage]:
        """The collectors for all that a filter reports of each row."""
        problem, request = self.problem, self.problem.request
        stages: list[Stage] = [Moments(problem.tracked)]
        if request.lag:
            history = problem.fields["history"].first
            stages += [FixedLag(history, request.lag + 1, problem.tracked), self.census]
        if len(request.levels):
            stages.append(_Quantiles(problem.tracked, request.levels))
        return stages

    def follow(self, rows: Rows, part: range, threads: int, control: Control) -> Records:
        """Take in some of the rows, until asked to pause. Gives all that is recorded of each."""
        most = max(SHARED_NUMBERS // self.problem.row.size, 1)
        depth = self.problem.request.lag + 1
        found: list[Records] = []
        with self._threads(threads) as share:
            for first in part[::most]:
                chunk = slice(first, min(first + most, part.stop))
                shared = self.problem.shared(rows, self.times[-1], chunk)
                found.append(self.go_through(rows, first, shared, self.summaries(), control, share))
                terms = found[-1]["log_growth"]
                self.times = np.append(self.times, rows.times[first:][: len(terms)])[-depth:]
                # One at a time, so that the sum is the same however the rows were grouped.
                self.log_likelihood = float(np.cumsum(np.append(self.log_likelihood, terms))[-1])
                if control.should_pause():
                    break
        return {name: np.concatenate([each[name] for each in found]) for name in found[0]}

    @contextlib.contextmanager
    def _threads(self, most: int) -> Iterator[Share]:
        threads = min(most, self.population.target // WALKERS_PER_THREAD)
        if threads < 2 or not self.problem.stepping.in_step:  # jumps go in small groups
            yield _unshared
            return
        with thread_pool(threads - 1) as pool:
            threaded = partial(ThreadedKernel, pool=pool, threads=threads)
            yield lambda kernel: threaded(kernel) if kernel.native else kernel

    def go_through(
        self,
        rows: Rows,
        first: int,
        shared: Array,
        collectors: Sequence[Stage],
        control: Control,
        share: Share = _unshared,
    ) -> Records:
        """Take in the rows from `first` on that `shared` describes."""
        population, began = self.population, self.rows
        stages = self._stages(shared, rows.values[first : first + len(shared)], share)
        loop = Loop(population, [*stages, *collectors])
        try:
            records = loop.run(len(shared), control, shared)
            if not population.count:
                row = first + self.rows - began
                raise _extinction(loop.stage, rows.values[row].reshape(rows.shape))
        except Error as error:
            raise rows.blame(first + self.rows - began, error) from None
        return records

    def _stages(self, shared: Array, values: Array, share: Share) -> list[Stage]:
        """The bootstrap filter of Gordon, Salmond and Smith (1993): resample, move, weigh."""
        problem, request = self.problem, self.problem.request
        selection, weighing = problem.selections(self.population.target)
        stages: list[Stage] = [Jittered(selection) if request.jitter else selection]
        if request.counters:
            stages.append(RestartCounters(problem.slots("x")[request.counters]))
        moves = self._moves(shared, share)
        if isinstance(steps := moves[0], WholeSteps) and request.guided:
            stages.insert(0, PlanGuide(problem, steps.guides, values, self.rows))
        stages += moves
        if problem.shapes:
            stages.append(Move(share(problem.summarising_kernel), step=False))
        integrals = problem.slots("integrals").tolist() if "integrals" in problem.fields else []
        return [*stages, Observe(share(problem.observing_kernel), integrals), weighing]

    def _moves(self, shared: Array, share: Share) -> list[Stage]:
        problem = self.problem
        if not problem.stepping.in_step:
            return [MoveUntil(problem.step_kernel, problem.fields["clock"].first, TIME)]
        guide_size = problem.row["guide"].size
        most = int(shared[:, WHOLE_STEPS].max()) + 1 if guide_size else 0
        steps = WholeSteps(share(problem.step_kernel), problem.model.dynamics.dt, guide_size, most)
        if not np.count_nonzero(shared[:, LAST_STEP]):
            return [steps]
        return [steps, LastStep(share(problem.last_step_kernel), steps)]


def _extinction(stage: Stage, y: Array) -> PopulationError:
    if not isinstance(stage, Weigh):
        return PopulationError(
            "The population died out in branching. Use more walkers, or systematic resampling."
        )
    return PopulationError(
        f"No walker can explain the observation {np.array2string(y, threshold=8)}: it lies "
        "beyond what any of them allows. If it is a mistake, replace it by nan. If not, "
        "use more walkers, a noisier model or a wider start. To search over parameters, "
        "use Likelihood, which gives -inf here."
    )


def quantiles(population: Population, slots: Array, levels: Array) -> Array:
    """For each level, the lowest value of each slot that has that much weight at or below it."""
    if not len(levels):
        return np.empty((0, len(slots)))
    values = read(population.block, slots, population.count)
    order = np.argsort(values, axis=0)
    reached = np.cumsum(population.weights()[order], axis=0)
    places = [np.searchsorted(column, levels * column[-1]) for column in reached.T]
    return np.take_along_axis(values, np.take_along_axis(order, np.transpose(places), 0), 0)


class _Quantiles(Stage):
    def __init__(self, slots: Array, levels: Array) -> None:
        self._slots = slots
        self._levels = levels
        self.records = {"quantiles": (len(levels), len(slots))}

    def apply(self, population: Population, shared: Array, record: Array) -> None:
        record[:] = quantiles(population, self._slots, self._levels).ravel()

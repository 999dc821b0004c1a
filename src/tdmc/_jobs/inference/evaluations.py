"""Run several searches side by side, and share their runs of the filter among the workers.

A search is a generator. It yields points and a number of walkers, and is sent their
log-likelihoods. A checkpoint keeps those by their number, so a search resumes by being run again.
Stored checkpoints therefore rest on the order in which the points are asked for.
"""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from tdmc._engine.pace import Control
from tdmc._errors import InputError, ModelError, PopulationError
from tdmc._jobs.inference.problem import LikelihoodProblem
from tdmc._jobs.inference.space import Space
from tdmc._run import EachItem, Options, OutOfBudgetError, Purpose, Run
from tdmc._run.task import Once
from tdmc._types import Array

Found = TypeVar("Found")
Search: TypeAlias = Generator[tuple[Array, int], Array, Found]

# Impossible data get from this down to twice it, as fewer rows are explained: that gives a search
# a way out. A model that raises an error gets less still.
IMPOSSIBLE = -1e100
FAILED = 3 * IMPOSSIBLE
IMPOSSIBLE_GAP = 5  # below the lowest possible value. It makes a spread large, and leaves it finite
LEDGER = "scores"  # the name under which a checkpoint keeps the log-likelihoods
ROUNDS_AHEAD = 20  # that the progress bar expects, since no search knows how many are left


class Query(NamedTuple):
    """One run of the filter."""

    point: Array
    walkers: int
    key: Array


class LogMean(NamedTuple):
    value: float
    stderr: float


def evaluate(space: Space, query: Query, problem: LikelihoodProblem, control: Control) -> Array:
    """The log-likelihood at a point, as a line of one number."""
    try:
        found = problem.evaluate(space.parameters(query.point), query.key, query.walkers, control)
    except InputError:
        raise
    except (ModelError, ArithmeticError, ValueError, AssertionError):
        return np.array([FAILED])
    explained = found.rows / len(problem.data.times)
    return np.array([max(found.log_likelihood, IMPOSSIBLE * (2 - explained))])


def log_mean(values: Array) -> LogMean:
    """The log of the mean of some likelihoods, given their logs. It is they that are unbiased."""
    if values.max() <= IMPOSSIBLE:
        return LogMean(-math.inf, math.inf)
    ratios = np.exp(values - values.max())
    stderr = ratios.std(ddof=1) / ratios.mean() / math.sqrt(len(values))
    return LogMean(float(values.max() + np.log(ratios.mean())), float(stderr))


def noise_of(values: Array) -> float:
    """The standard deviation of some log-likelihoods at one point."""
    possible = values[values > IMPOSSIBLE]
    if not len(possible):
        return math.inf
    return float(np.maximum(values, possible.min() - IMPOSSIBLE_GAP).std(ddof=1))


def repeat(point: Array, count: int, walkers: int) -> Search[Array]:
    return (yield np.tile(point, (count, 1)), walkers)


class Evaluator:
    """Answers searches. When time runs out, its methods raise `OutOfBudgetError`."""

    def __init__(self, run: Run, problem: LikelihoodProblem, space: Space) -> None:
        self.run = run
        self.problem = problem
        self.space = space
        self.count = 0  # of the filter's runs so far
        self.failures: list[Array] = []  # the points at which the model raised an error
        self._keys = np.random.default_rng(run.key(Purpose.LIKELIHOODS)).bit_generator

    @property
    def walkers(self) -> int:
        """The Likelihood's own."""
        return self.problem.request.walkers

    def check_the_start(self) -> None:
        """An error at the starting values is the model's own, so it is raised."""
        run = self.run
        if run.checkpoint.ledger(LEDGER):
            return  # an earlier call got past this

        def check(control: Control) -> dict[str, Any]:
            self._run_filter(self.space.start, control.within())
            return {}

        (work,) = run.complete(self.problem, {"start": Once(check)}, kept=False)
        if not work.finished:
            raise OutOfBudgetError
        run.walker_steps -= work.walker_steps  # or a resumed call would report another cost

    def together(self, label: str, searches: Sequence[Search[Found]]) -> list[Found]:
        """What each search returns. In each round, all that have not ended ask for points."""
        found: dict[int, Found] = {}
        answers: dict[int, Any] = dict.fromkeys(range(len(searches)))
        self.run.bar.restart(label, 0)
        while True:
            asked = {}
            for k, values in answers.items():
                try:
                    asked[k] = searches[k].send(values)
                except StopIteration as end:
                    found[k] = end.value
            if not asked:
                return [found[k] for k in range(len(searches))]
            queries = [
                Query(point, walkers, self._keys.random_raw(8))
                for points, walkers in asked.values()
                for point in points
            ]
            values = self._log_likelihoods(queries)
            ends = np.cumsum([len(points) for points, _ in asked.values()])
            answers = dict(zip(asked, np.split(values, ends[:-1]), strict=True))

    def _log_likelihoods(self, queries: list[Query]) -> Array:
        bar = self.run.bar
        bar.total = bar.done + ROUNDS_AHEAD * len(queries)
        task = EachItem(partial(evaluate, self.space), queries, first=self.count)
        (work,) = self.run.complete(self.problem, {LEDGER: task})
        self.count += work.count
        values = np.ravel(work.logs.get("lines", ()))
        self.failures += [queries[k].point for k in np.flatnonzero(values == FAILED)]
        if not work.finished:
            raise OutOfBudgetError
        return values

    def repeated(self, points: Sequence[Array], count: int, walkers: int) -> list[Array]:
        """So many log-likelihoods at each point."""
        return self.together("Scoring", [repeat(point, count, walkers) for point in points])

    def nothing_possible(self) -> PopulationError:
        message = (
            "No values were found at which the data are possible. Use more walkers, a better "
            "start, or an observe that allows for outliers."
        )
        if self.failures:
            message += f" The model fails at {self.last_failure()}"
        return PopulationError(message)

    def last_failure(self) -> str:
        """Where it was, and the error if that comes again."""
        point = self.failures[-1]
        where = self.space.describe(point)
        try:
            self._run_filter(point, Control())
        except Exception as error:
            return f"{where}: {error}"
        return f"{where}."

    def _run_filter(self, point: Array, control: Control) -> None:
        self.problem.evaluate(self.space.parameters(point), self.run.key(), self.walkers, control)


@contextmanager
def evaluating(
    job: str,
    given: LikelihoodProblem,
    space: Space,
    options: Options,
    fixed: dict[str, Any],
    **extendable: Any,
) -> Iterator[Evaluator]:
    """Start a run. `fixed` and `extendable` are as in `Run.describe`."""
    problem = given.traced_for(space.base)
    run = Run(problem.model, options)
    data = {"observations": {"digest": problem.data.digest(len(problem.data.times))}}
    with run.describe(job, problem, problem.request.fixed | data | fixed, **extendable):
        yield Evaluator(run, problem, space)


def closing_lines(failures: int, warnings: Sequence[str]) -> list[str]:
    """Of a printed fit or posterior."""
    lines = [f"{failures} runs failed, and were taken as impossible"] if failures else []
    return lines + [f"Warning: {warning}" for warning in warnings]

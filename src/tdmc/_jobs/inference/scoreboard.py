"""Run several searches side by side, and share their calls of the likelihood among the workers.

A search is a generator. It yields points and a number of walkers, and is sent their
log-likelihoods. The checkpoint keeps those, so a search resumes by being run again.
"""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np

from tdmc._compiler import Array
from tdmc._engine.pace import Control
from tdmc._errors import InputError, ModelError, PopulationError
from tdmc._jobs.inference.scoring import Scoring
from tdmc._jobs.inference.space import Space
from tdmc._run import EachItem, Options, OutOfBudgetError, Purpose, Run

Found = TypeVar("Found")
Search: TypeAlias = Generator[tuple[Array, int], Array, Found]
# Impossible data score from this down to twice it, as fewer rows are explained: that gives a search
# a way out. A model that raises an error scores lower still.
IMPOSSIBLE = -1e100
FAILED = 3 * IMPOSSIBLE


def score(
    space: Space, item: tuple[Array, int, Array], problem: Scoring, control: Control
) -> Array:
    """The log-likelihood at a point, as a line of one number."""
    point, walkers, key = item
    try:
        total, rows = problem.score(space.parameters(point), key, walkers, control)
    except InputError:
        raise
    except (ModelError, ArithmeticError, ValueError, AssertionError):
        return np.array([FAILED])
    explained = rows / len(problem.data.times)
    return np.array([max(total, IMPOSSIBLE * (2 - explained))])


def log_mean(values: Array) -> tuple[float, float]:
    """The log of the mean of some likelihoods, given their logs; and its standard error."""
    if values.max() <= IMPOSSIBLE:
        return -math.inf, math.inf
    ratios = np.exp(values - values.max())
    error = ratios.std(ddof=1) / ratios.mean() / math.sqrt(len(values))
    return float(values.max() + np.log(ratios.mean())), float(error)


def noise_of(values: Array) -> float:
    """The spread of some log-likelihoods at one point. Impossible ones count as 5 too low."""
    possible = values[values > IMPOSSIBLE]
    lowest = possible.min() - 5 if len(possible) else math.nan
    return float(np.nan_to_num(np.maximum(values, lowest).std(ddof=1), nan=math.inf))


class Scoreboard:
    def __init__(self, run: Run, problem: Scoring, space: Space) -> None:
        self.run, self.problem, self.space = run, problem, space
        self._count = 0  # of the calls so far, by which the checkpoint numbers them
        self._keys = np.random.default_rng(run.key(Purpose.LIKELIHOODS)).bit_generator
        self.failures: list[Array] = []  # the points at which the model raised an error

    def together(self, label: str, searches: Sequence[Search[Found]]) -> list[Found]:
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
            items = [
                (p, n, self._keys.random_raw(8)) for points, n in asked.values() for p in points
            ]
            self.run.bar.total = self.run.bar.done + 20 * len(items)  # no one knows how many remain
            values = self._scores(items)
            self.failures += [items[k][0] for k in np.flatnonzero(values == FAILED)]
            ends = np.cumsum([len(points) for points, _ in asked.values()])
            answers = dict(zip(asked, np.split(values, ends[:-1]), strict=True))

    def _scores(self, items: list[tuple[Array, int, Array]]) -> Array:
        task = EachItem(partial(score, self.space), items, self._count)
        self._count += len(items)
        (work,) = self.run.complete(self.problem, {"scores": task})
        if not work.finished:
            raise OutOfBudgetError
        return np.ravel(work.logs.get("lines", ()))

    def repeated(self, points: Sequence[Array], count: int, walkers: int) -> list[Array]:
        return self.together("Scoring", [repeat(point, count, walkers) for point in points])

    def nothing_possible(self) -> PopulationError:
        why = (
            f" The model fails at {self.why_it_failed(self.failures[-1])}" if self.failures else ""
        )
        return PopulationError(
            "No values were found at which the data are possible. Use more walkers, a better "
            f"start, or an observe that allows for outliers.{why}"
        )

    def why_it_failed(self, point: Array) -> str:
        parameters = self.space.parameters(point)
        where = self.space.describe(point)
        try:
            self.problem.score(parameters, self.run.key(), self.problem.request.walkers, Control())
        except Exception as error:
            return f"{where}: {error}"
        return f"{where}."


@contextmanager
def open_board(
    job: str, given: Scoring, space: Space, options: Options, fixed: dict[str, Any], **more: Any
) -> Iterator[Scoreboard]:
    """Start a run. An error at the starting values is the model's own, and is raised."""
    problem = given.traced_for(space.base)
    request, run = problem.request, Run(problem.model, options)
    data = {"observations": {"digest": problem.data.digest(len(problem.data.times))}}
    with run.describe(job, problem, request.fixed | data | fixed, **more):
        problem.score(space.parameters(space.start), run.key(), request.walkers, Control())
        yield Scoreboard(run, problem, space)


def repeat(point: Array, count: int, walkers: int) -> Search[Array]:
    return (yield np.tile(point, (count, 1)), walkers)

"""Weighted averages over the paths of a Markov chain."""

import itertools
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tdmc._advice import about, any_of
from tdmc._compiler import pieces
from tdmc._compiler.loops import DISCONTINUOUS, needed
from tdmc._dynamics.base import Dynamics, Process
from tdmc._engine import genealogy
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.kernels import Walker
from tdmc._engine.paths import Paths
from tdmc._engine.population import Population
from tdmc._engine.problem import compiled_part
from tdmc._engine.rules import Branching, as_branching
from tdmc._engine.selection import TICKET_BIAS, Branch, Weigh, tickets_are_biased
from tdmc._engine.stages import Stage
from tdmc._errors import BiasWarning, InputError, PopulationError, SampleSizeWarning, whole
from tdmc._model import Function, ModelFunction, Params
from tdmc._run import (
    Options,
    PopulationTask,
    Run,
    Seed,
    replica_sizes,
    require_memory,
    run_families,
)
from tdmc._statistics import FEW_FAMILIES, MANY_FAMILIES, Estimate, Path, distrust, ratio, summarise
from tdmc._storage import FilePath
from tdmc._types import Array

REPLICAS = 16  # enough for their spread to give the error bar to within a fifth


@dataclass(frozen=True, eq=False, kw_only=True)
class Average(Paths):
    observable: ModelFunction
    horizon: float
    may_be_controlled: bool = True

    @classmethod
    def of(
        cls, model: Process, observable: Any, log_weight: Any, horizon: float, **how: Any
    ) -> "Average":
        weight = None if log_weight is None else ModelFunction("log_weight", log_weight, ("x", "y"))
        return cls(
            model=model,
            ticks=model.dynamics._steps("horizon", horizon),
            horizon=float(horizon),
            observable=ModelFunction("observable", observable),
            weight=weight,
            **how,
        )

    def score(self, walker: Walker) -> list[Any]:
        return [walker.recording.finite(self.observable, self.stepping.state(walker))]

    @compiled_part
    def has_jumps(self) -> bool:
        """Whether the observable may be constant over all that was seen, and differ elsewhere."""
        (values,) = self.score(self.walker())
        return any(node.op in DISCONTINUOUS for node in needed(pieces(values)).values())

    def shaped(self, columns: Array) -> Any:
        (shape,) = self.scores.shapes
        return columns.reshape(shape) if shape else float(columns[0])

    def runaway_advice(self) -> tuple[str, str]:
        cause, remedy = super().runaway_advice()
        if self.controlled or not self.may_be_controlled:
            return cause, remedy
        return cause, f"{remedy}, or control the population with normalize=True"

    def advice(self, walkers: float) -> str:
        steer = "steer them with log_importance" if self.importance is None else "steer them better"
        return any_of(f"use walkers={about(walkers)}", steer)


def expectation(
    dynamics: Dynamics,
    start: Any,
    observable: Function,
    *,
    horizon: float,
    log_weight: Function | None = None,
    log_importance: Function | None = None,
    walkers: int = 10_000,
    normalize: bool = False,
    replicas: int | None = None,
    max_seconds: float | None = None,
    params: Params = None,
    branching: str | Branching = "ticketed",
    max_population: int = MAX_POPULATION,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate `E[observable(x at horizon) * exp(sum of log_weight(x, y) over the steps)]`.

    Each of the `walkers` starts an independent family, and the estimate is unbiased.
    `log_importance(x)` makes walkers multiply where it rises, and leaves the average unchanged.

    With `normalize=True` the result is divided by the mean weight, and the population is held near
    `walkers`. It is then split into independent `replicas`, whose spread gives the error bar.
    """
    model = Process(dynamics, start, params)
    walkers = whole("walkers", walkers)
    rule = as_branching(branching, controlled=normalize)
    problem = Average.of(
        model, observable, log_weight, horizon, branching=rule, controlled=normalize
    )
    options = Options(
        rng=rng,
        max_population=max_population,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
        max_seconds=max_seconds,
    )
    return solve(problem.steered_by(log_importance), walkers, replicas, options)


def solve(problem: Average, walkers: int, replicas: int | None, options: Options) -> Estimate:
    run = Run(problem.model, options)
    fixed = {"horizon": problem.horizon, "normalize": bool(problem.controlled)}
    if problem.controlled:
        usual = min(REPLICAS, max(walkers // 2, 1))
        sizes = replica_sizes(problem, walkers, replicas, usual, least=1)
        fixed |= {"walkers": walkers, "replicas": len(sizes)}
        with run.describe("expectation", problem, fixed):
            return run.finish(_controlled(run, problem, sizes))
    if replicas is not None:
        raise InputError("Independent families need no replicas. They go with normalize=True.")
    with run.describe("expectation", problem, fixed, walkers=walkers):
        return run.finish(_independent(run, problem, walkers))


def _unknown(run: Run, problem: Average) -> Estimate:
    nothing = np.full(problem.scores.width, math.nan)
    return Estimate(
        value=problem.shaped(nothing),
        stderr=problem.shaped(np.full_like(nothing, math.inf)),
        walker_steps=run.walker_steps,
        warnings=run.warnings,
    )


def _independent(run: Run, problem: Average, walkers: int) -> Estimate:
    if run.budget.seconds == math.inf:  # or else time may well run out first
        require_memory(2 * walkers * problem.scores.width, walkers=walkers)
    run.bar.restart("Families", walkers)
    samples, _ = run_families(run, problem, run.key(), range(walkers))
    count = len(samples)
    if count < walkers:
        reached = f"after {count:,} of {walkers:,} families"
        run.doubt_the_budget(reached, walkers / count if count else math.nan)
    if not count:
        return _unknown(run, problem)
    summary = summarise(samples)
    seen = summary.effective > 0
    weakest = int(np.argmin(np.where(seen, summary.effective, np.inf)))
    if not seen.any():
        run.doubt(
            f"None of the {count:,} families scored, which does not show that the average is 0. "
            + problem.advice(MANY_FAMILIES * count),
            SampleSizeWarning,
        )
    elif doubt := distrust(samples[:, weakest], summary.effective[weakest], problem.hand_steered):
        run.doubt(f"{doubt.reason} {problem.advice(doubt.factor * count)}", doubt.kind)
    elif not summary.stderr.any() and problem.has_jumps:
        run.doubt(
            f"All {count:,} families gave the same value, so the error bar is 0 only if all "
            "must. If another outcome is merely rare, find its chance with probability.",
            SampleSizeWarning,
        )
    return Estimate(
        value=problem.shaped(summary.mean),
        stderr=problem.shaped(np.where(seen, summary.stderr, np.inf)),
        walker_steps=run.walker_steps,
        warnings=run.warnings,
        samples=samples.reshape(count, *problem.scores.shapes[0]),
        effective_families=float(summary.effective[weakest]),
        largest_share=float(summary.largest_share[weakest]),
        _freedom=problem.shaped(summary.freedom),
    )


class _ToTheHorizon(PopulationTask):
    def stages(self, problem: Average, population: Population) -> Sequence[Stage]:
        return [
            Branch(problem.branching, self.target),
            problem.move_of_a_round(),
            Weigh(),
        ]

    def shared(self, problem: Average, rounds: range) -> Array:
        return problem.ends_of_rounds(rounds, len(self.units))


class _Replica(NamedTuple):
    log_weight: float  # of all its walkers
    mean: Array  # of each score
    scorers: Array  # the effective number of walkers that carry each mean

    @classmethod
    def of(cls, problem: Average, population: Population) -> "_Replica":
        logs = population.log_weights()
        total = float(np.logaddexp.reduce(logs, initial=-np.inf))
        terms = np.exp(logs - total)[:, None] * problem.scores(population)
        scorers = summarise(terms).effective if len(terms) else np.zeros(terms.shape[1])
        return cls(total + math.log(population.target), terms.sum(axis=0), scorers)


def _controlled(run: Run, problem: Average, sizes: list[int]) -> Estimate:
    assert problem.ticks is not None
    rounds = range(problem.stepping.rounds(problem.ticks))
    tasks = {
        f"replica_{k}": _ToTheHorizon(key=run.key(k), target=size, limit=run.limit, units=rounds)
        for k, size in enumerate(sizes)
    }
    run.bar.restart("Steps", len(sizes) * len(rounds))
    works = run.complete(problem, tasks)
    # Only those before the first that is unfinished, since a replica that dies out ends soon.
    populations = [work.live for work in itertools.takewhile(lambda work: work.finished, works)]
    if len(populations) < len(sizes):
        share = sum(work.count for work in works) / max(len(sizes) * len(rounds), 1)
        reached = f"when {len(populations)} of {len(sizes)} replicas had reached the horizon"
        run.doubt_the_budget(reached, 1 / share if share else math.nan)
    if not populations:
        return _unknown(run, problem)
    if any(tickets_are_biased(problem.branching, population) for population in populations):
        run.doubt(TICKET_BIAS, BiasWarning)
    replicas = [_Replica.of(problem, population) for population in populations]
    return _weighted_mean(run, problem, replicas, sum(sizes))


def _weighted_mean(run: Run, problem: Average, replicas: list[_Replica], walkers: int) -> Estimate:
    log_weights, means, scorers = map(np.array, zip(*replicas, strict=True))
    if not np.isfinite(log_weights).any():
        raise PopulationError(
            f"Every walker died under {problem.weight or problem.importance} before the horizon. "
            f"{problem.advice(10 * walkers)} A shorter horizon also keeps more alive."
        )
    value, stderr, shares = ratio(log_weights, means)
    effective, seen = 1 / (shares**2).sum(), means.any(axis=0)
    if effective < max(len(replicas) / 3, 3):
        few = len(replicas) < REPLICAS / 2 and effective > len(replicas) / 2
        more = f"use replicas={REPLICAS}" if few else f"use walkers={about(10 * walkers)}"
        run.doubt(
            f"In effect only {effective:.1f} of the {len(replicas)} replicas carry the estimate, "
            f"so its error bar cannot be trusted. {any_of(more, 'a shorter horizon')}",
            SampleSizeWarning,
        )
    fewest = scorers.sum(axis=0)[seen].min(initial=np.inf)
    if fewest < FEW_FAMILIES:
        run.doubt(
            f"In effect only {fewest:.1f} walkers score, so the error bar cannot be trusted. "
            + problem.advice(walkers * MANY_FAMILIES / fewest),
            SampleSizeWarning,
        )
    if not seen.any():
        message = (
            f"The observable was 0 for every walker. {problem.advice(MANY_FAMILIES * walkers)}"
        )
        run.doubt(message, SampleSizeWarning)
    return Estimate(
        value=problem.shaped(value),
        stderr=problem.shaped(np.where(seen, stderr, np.inf)),
        walker_steps=run.walker_steps,
        warnings=run.warnings,
        effective_families=float(effective),
        largest_share=float(shares.max()),
        _freedom=max(effective - 1, 1),
    )


def family(
    dynamics: Dynamics,
    start: Any,
    *,
    horizon: float,
    log_weight: Function | None = None,
    log_importance: Function | None = None,
    params: Params = None,
    branching: str | Branching = "ticketed",
    max_population: int = MAX_POPULATION,
    rng: Seed = None,
) -> tuple[Path, ...]:
    """One starting walker and all its descendants: a path for each, from its birth to its end.

    A path's weight is what it would add to `expectation` of 1, so 0 if it died on the way.
    """
    model = Process(dynamics, start, params)
    how = {"branching": as_branching(branching, controlled=False), "may_be_controlled": False}
    problem = Average.of(model, lambda x: 1.0, log_weight, horizon, **how).steered_by(
        log_importance
    )
    run = Run(model, Options(rng=rng, max_population=max_population))
    return tuple(genealogy.branches(genealogy.Family(problem.compile(), run.key(), 0, run.limit)))

"""Weighted averages over the paths of a Markov chain."""

from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler import Array, Value, pieces
from tdmc._compiler.loops import DISCONTINUOUS, needed
from tdmc._dynamics.base import Dynamics, Process
from tdmc._engine import genealogy
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.lockstep import TICKET_BIAS, Population
from tdmc._engine.problem import Problem, Walker
from tdmc._engine.rules import Branching, as_branching
from tdmc._errors import InputError, PopulationError, whole
from tdmc._model import Function, ModelFunction, Params
from tdmc._run import Options, Plan, Run, Seed, replica_count, run_families, run_segments
from tdmc._statistics import FEW_FAMILIES, Estimate, Path, distrust, ratio, summarise
from tdmc._storage import Entry, FilePath

REPLICAS = 16


class Average(Problem):
    def __init__(
        self, model: Process, observable: Any, log_weight: Any, horizon: float, rule: Branching
    ) -> None:
        steps, self.horizon = model.dynamics._steps("horizon", horizon), float(horizon)
        super().__init__(model, steps, rule)
        self.observable = ModelFunction("observable", observable)
        if log_weight is not None:
            self.weight = ModelFunction("log_weight", log_weight, ("x", "y"))

    def score(self, walker: Walker) -> list[Value]:
        recording, state = walker.recording, walker.state
        values = recording.call(self.observable, state, None)
        recording.require_finite(values, self.observable, state, "Give it a finite value there")
        self.shape = np.shape(values)
        self.jumps = any(node.op in DISCONTINUOUS for node in needed(pieces(values)).values())
        return pieces(values, recording.graph)

    def shaped(self, columns: Array) -> Any:
        return columns.reshape(self.shape) if self.shape else float(columns[0])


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
    model, walkers = Process(dynamics, start, params), whole("walkers", walkers)
    rule = as_branching(branching, controlled=normalize)
    problem = Average(model, observable, log_weight, horizon, rule)
    problem.controlled = normalize
    options = Options(max_population, rng, workers, executor, checkpoint, progress)
    return solve(problem.steered_by(log_importance), walkers, replicas, options)


def solve(problem: Average, walkers: int, replicas: int | None, options: Options) -> Estimate:
    run = Run(problem.model, options)
    fixed = {"horizon": problem.horizon, "normalize": bool(problem.controlled)}
    if problem.controlled:
        count = replica_count(replicas, min(REPLICAS, max(walkers // 2, 1)), walkers, least=1)
        with run.describe("expectation", problem, fixed | {"walkers": walkers, "replicas": count}):
            return run.finish(_controlled(run, problem, walkers, count))
    if replicas is not None:
        raise InputError("Independent families need no replicas. They go with normalize=True.")
    with run.describe("expectation", problem, fixed, walkers=walkers):
        return run.finish(_independent(run, problem, walkers))


def _independent(run: Run, problem: Average, walkers: int) -> Estimate:
    run.bar.restart("Families", walkers)
    samples = run_families(run, problem, run.key(), 0, walkers)
    summary = summarise(samples)
    seen = summary.effective > 0
    weakest = int(np.argmin(np.where(seen, summary.effective, np.inf)))
    if not seen.any():
        run.doubt(
            f"None of the {walkers:,} families scored, which does not show that the average is 0. "
            "Use more walkers, or steer them with log_importance."
        )
    elif reason := distrust(samples[:, weakest], summary.effective[weakest], problem.hand_steered):
        run.doubt(f"{reason} Use more walkers, or a better log_importance.")
    elif problem.jumps and not summary.stderr.any():
        run.doubt(
            f"All {walkers:,} families gave the same value, so the error bar is 0 only if all "
            "must. If another outcome is merely rare, find its chance with probability."
        )
    return Estimate(
        value=problem.shaped(summary.mean),
        stderr=problem.shaped(np.where(seen, summary.stderr, np.inf)),
        walker_steps=run.walker_steps,
        warnings=run.warnings,
        samples=samples.reshape(walkers, *problem.shape),
        effective_families=float(summary.effective[weakest]),
        largest_share=float(summary.largest_share[weakest]),
        _freedom=problem.shaped(summary.freedom),
    )


def _segment(
    key: Array, size: int, limit: int, problem: Problem, state: Entry | None, *rest: Any
) -> Entry:
    population = (
        Population.resume(problem, state) if state else Population.begin(problem, key, size, limit)
    )
    population.advance(*rest)
    return population.state()


def _summary(problem: Average, state: Entry) -> tuple[float, Array, Array, bool]:
    """A replica's log-weight, mean score, effective scorers, and whether its tickets are biased."""
    population = Population.resume(problem, state)
    logs, scores = population.log_weights(), problem.scores(population.block, population.count)
    total = float(np.logaddexp.reduce(logs, initial=-np.inf))
    terms = np.exp(logs - total)[:, None] * scores
    scorers = summarise(terms).effective if len(terms) else np.zeros(terms.shape[1])
    return (
        total + np.log(population.control.target),
        terms.sum(axis=0),
        scorers,
        population.tickets_biased,
    )


def _controlled(run: Run, problem: Average, walkers: int, replicas: int) -> Estimate:
    sizes = [(walkers + k) // replicas for k in range(replicas)]
    segments = (partial(_segment, run.key(k), size, run.limit) for k, size in enumerate(sizes))
    plans = {f"replica_{k}": Plan(segment, problem.rounds) for k, segment in enumerate(segments)}
    results = [_summary(problem, state) for state in run_segments(run, problem, plans)]
    logs, means, scorers, tickets_biased = map(np.array, zip(*results, strict=True))
    if not np.isfinite(logs).any():
        raise PopulationError(
            f"Every walker died under {problem.weight or problem.importance} before the horizon. "
            "Use more walkers, a shorter horizon, or a log_importance that keeps them alive."
        )
    value, stderr, shares = ratio(logs, means)
    effective = 1 / (shares**2).sum()
    if tickets_biased.any():
        run.doubt(TICKET_BIAS)
    if effective < max(replicas / 3, 3):
        run.doubt(
            f"In effect only {effective:.1f} of the {replicas} replicas carry the estimate, so its "
            "error bar cannot be trusted. Use more walkers, or a shorter horizon."
        )
    fewest = scorers.sum(axis=0)[means.any(axis=0)].min(initial=np.inf)
    if fewest < FEW_FAMILIES:
        run.doubt(
            f"In effect only {fewest:.1f} walkers score, so the error bar cannot be trusted. Use "
            "more walkers, or a log_importance."
        )
    if not means.any():
        run.doubt("The observable was 0 for every walker. Use more walkers, or a log_importance.")
    return Estimate(
        value=problem.shaped(value),
        stderr=problem.shaped(np.where(means.any(axis=0), stderr, np.inf)),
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
    rule = as_branching(branching, controlled=False)
    problem = Average(Process(dynamics, start, params), lambda x: 1.0, log_weight, horizon, rule)
    run = Run(problem.model, Options(max_population, rng))
    return tuple(genealogy.branches(problem.steered_by(log_importance), run.key(), run.limit))

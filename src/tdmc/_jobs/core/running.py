"""Run replicas of a user's algorithm."""

import itertools
import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from tdmc._advice import about
from tdmc._dynamics.base import Process
from tdmc._engine.families import MAX_POPULATION
from tdmc._engine.selection import TICKET_BIAS, tickets_are_biased
from tdmc._errors import BiasWarning, InputError, RoundingWarning, SampleSizeWarning, whole
from tdmc._jobs.core.algorithm import Algorithm, by_names, example_result, require_free_name
from tdmc._jobs.core.outcome import Collected, Outcome
from tdmc._jobs.core.population import Replica
from tdmc._jobs.core.rounds import Rounds
from tdmc._jobs.core.stages import Branch, Collect, Select, Step, UserStage
from tdmc._model import Model, ModelFunction, Params
from tdmc._run import Options, Run, Seed, Work, replica_sizes
from tdmc._storage import FilePath
from tdmc._types import Array, Shape

REPLICAS = 16  # their spread then gives the error bar to about a fifth of itself
ENDLESS = 2**40  # rounds, for an algorithm that stops by itself


def run(
    start: Any,
    stages: Sequence[UserStage],
    *,
    fields: Mapping[str, Any] | None = None,
    shared: Mapping[str, Any] | None = None,
    rounds: int | None = None,
    walkers: int = 16_000,
    replicas: int | None = None,
    max_seconds: float | None = None,
    params: Params = None,
    max_population: int = MAX_POPULATION,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Outcome:
    """Take walkers from `start` through the `stages`, round after round.

    `fields` names what each walker carries besides its state `x`, with its first value or a
    function that gives it. `shared` names numbers that belong to a whole replica, with their first
    values. The `walkers` are split into independent `replicas`, by default 16. Each ends after
    `rounds`, or when a `Select` stops it.
    """
    problem = _algorithm(start, _labelled(stages), fields or {}, shared or {}, params)
    if rounds is None and not any(isinstance(stage, Select) for stage in stages):
        raise InputError("Give the number of rounds, or a Select that calls population.stop().")
    rounds = None if rounds is None else whole("rounds", rounds)
    walkers = whole("walkers", walkers)
    sizes = replica_sizes(problem, walkers, replicas, REPLICAS, least=1)
    problem.require_no_unseen_names()
    options = Options(
        rng=rng,
        max_population=max_population,
        workers=workers,
        executor=executor,
        checkpoint=checkpoint,
        progress=progress,
        max_seconds=max_seconds,
    )
    job = Run(problem.model, options)
    fixed = {"walkers": walkers, "replicas": len(sizes), "rounds": rounds}
    with job.describe("core.run", problem, fixed):
        units = range(rounds or ENDLESS)
        tasks = {
            f"replica_{k}": Rounds(key=job.key(k), walkers=size, limit=job.limit, units=units)
            for k, size in enumerate(sizes)
        }
        job.bar.restart("Rounds", len(sizes) * rounds if rounds else math.inf)
        return job.finish(_outcome(job, problem, job.complete(problem, tasks), walkers))


# What the user said.


def _labelled(stages: Sequence[UserStage]) -> dict[str, UserStage]:
    is_list = isinstance(stages, Sequence) and len(stages) > 0
    if not is_list or not all(isinstance(stage, UserStage) for stage in stages):
        kinds = "Step, Move, Weigh, Branch, Select and Collect"
        raise InputError(f"stages must be a list of the stages {kinds}, not {stages!r}.")
    return {f"stages[{k}]": stage for k, stage in enumerate(stages)}


def _algorithm(
    start: Any,
    stages: Mapping[str, UserStage],
    fields: Mapping[str, Any],
    shared: Mapping[str, Any],
    params: Params,
) -> Algorithm:
    steps = [stage for stage in stages.values() if isinstance(stage, Step)]
    if any(step._dynamics is not steps[0]._dynamics for step in steps):
        raise InputError("Every Step must follow the same dynamics. Write any other as a Move.")
    model = Process(steps[0]._dynamics, start, params) if steps else Model(start, params)
    examples = model.example_data  # of each name that a function may take
    for option, given in (("fields", fields), ("shared", shared)):
        if not isinstance(given, Mapping):
            raise InputError(f"{option} must map names to their first values, not be {given!r}.")

    for name, value in shared.items():
        require_free_name(name, examples)
        examples[name] = _numbers(f"shared[{name!r}]", value)

    initial: dict[str, Array | ModelFunction] = {}
    for name, value in fields.items():
        require_free_name(name, examples)
        label = f"fields[{name!r}]"
        if callable(value):
            initial[name] = function = by_names(model, label, value)
            examples[name] = example_result(model, function)
        else:
            initial[name] = examples[name] = _numbers(label, value)

    collected: dict[str, Shape] = {}
    for label, stage in stages.items():
        if isinstance(stage, Collect):
            require_free_name(stage._name, examples | collected)
            function = by_names(model, label, stage._function)
            collected[stage._name] = example_result(model, function).shape

    first = {name: examples[name] for name in shared}
    return Algorithm(model=model, stages=stages, initial=initial, shared=first, collected=collected)


def _numbers(label: str, value: Any) -> Array:
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not array.size or np.isnan(array).any():
        raise InputError(f"{label} must be a number or an array of them, not {value!r}.")
    return array


# What came of it.


def _outcome(job: Run, problem: Algorithm, works: list[Work], walkers: int) -> Outcome:
    # Only those before the first that is unfinished, or the quick ones would be favoured.
    finished = list(itertools.takewhile(lambda work: work.finished, works))
    if len(finished) < len(works):
        share = sum(work.count / len(work.task.units) for work in works) / len(works)
        is_known = len(finished) > 0 or (share > 0 and len(works[0].task.units) < ENDLESS)
        reached = f"when {len(finished)} of {len(works)} replicas had finished"
        job.doubt_the_budget(reached, 1 / share if is_known else math.nan)
    weight = _last(finished, "log_weight", None, ())
    collected = {
        name: _last(finished, f"log_weight.{name}", f"mean.{name}", shape)
        for name, shape in problem.collected.items()
    }
    if finished:
        _doubt(job, problem, finished, {"the total weight": weight, **collected}, walkers)
    for name, each in collected.items():
        if not each.fits_a_float:
            held = f"The total of {name} is beyond the range of a float. Its .log() is right."
            job.doubt(held, RoundingWarning)
    common = {"walker_steps": job.walker_steps, "warnings": job.warnings}
    common["converged"] = len(finished) == len(works)
    return Outcome(
        log_weight=weight.log_total(common),
        totals={name: each.total(common) for name, each in collected.items()},
        means={name: each.mean(common) for name, each in collected.items()},
        records=_records(problem, works),
        walkers=_walkers(problem, [work.live for work in finished]),
        walker_steps=job.walker_steps,
        warnings=job.warnings,
    )


def _last(works: list[Work], log_weight: str, mean: str | None, shape: Shape) -> Collected:
    """The last entries of these logs. With no `mean`, it is that of the number 1."""
    log_weights = np.full(len(works), -np.inf)
    means = np.zeros((len(works), *shape))
    for k, work in enumerate(works):
        logs = work.logs[log_weight]
        reached_last_round = work.live.stopped or len(logs) == len(work.task.units)
        if reached_last_round and logs[-1] > -np.inf:
            log_weights[k] = logs[-1]
            means[k] = 1.0 if mean is None else work.logs[mean][-1]
    return Collected(log_weights, means)


def _doubt(
    job: Run,
    problem: Algorithm,
    works: list[Work],
    collected: Mapping[str, Collected],
    walkers: int,
) -> None:
    rules = [stage._branching for stage in problem.stages.values() if isinstance(stage, Branch)]
    if any(tickets_are_biased(rule, work.live.walkers) for rule in rules for work in works):
        job.doubt(TICKET_BIAS, BiasWarning)
    more = f"Try walkers={about(10 * walkers)}."
    for name, each in collected.items():
        effective = each.effective_replicas
        if not effective:
            unseen = f"Every replica gave 0 for {name}, which does not show that it is 0."
            job.doubt(f"{unseen} {more}", SampleSizeWarning)
        elif effective < len(works) / 3:  # as for a controlled expectation
            job.doubt(
                f"In effect only {effective:.1f} of the {len(works)} replicas carry {name}, so its "
                f"error bar cannot be trusted. {more}",
                SampleSizeWarning,
            )


def _records(problem: Algorithm, works: list[Work]) -> dict[str, Array]:
    rounds = max(len(work.logs.get("log_weight", ())) for work in works)

    def padded(log: str, shape: Shape) -> Array:
        table = np.full((len(works), rounds, *shape), np.nan)
        for line, work in zip(table, works, strict=True):
            if work.logs:
                line[: len(work.logs[log])] = work.logs[log]
        return table

    records = {"log_weight": padded("log_weight", ())}
    shared = padded("shared", (problem.shared_layout.size,))
    for name, field in problem.shared_layout.items():
        records[name] = shared[..., field.slots].reshape(len(works), rounds, *field.shape)
    return records | {
        name: padded(f"mean.{name}", each) for name, each in problem.collected.items()
    }


def _walkers(problem: Algorithm, replicas: list[Replica]) -> dict[str, Array]:
    populations = [replica.walkers for replica in replicas]
    found = {}
    for name in problem.settable:
        nobody = np.zeros((0, *problem.fields[name].shape))
        found[name] = np.concatenate([nobody, *(each[name] for each in populations)])
    found["x"] = problem.model.typed(found["x"])
    log_weights = np.concatenate([np.zeros(0), *(each.log_weights() for each in populations)])
    found["log_weight"] = log_weights - math.log(max(len(populations), 1))
    found["replica"] = np.repeat(np.arange(len(populations)), [each.count for each in populations])
    return found

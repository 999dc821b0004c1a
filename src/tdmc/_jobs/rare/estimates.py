"""From the families' samples to a probability, its warnings, observables and paths."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from tdmc._advice import about, any_of
from tdmc._engine import genealogy
from tdmc._errors import ModelWarning, RoundingWarning, SampleSizeWarning
from tdmc._jobs.rare.events import Event, Request
from tdmc._model import columns
from tdmc._run import Purpose, Run, Sampled, doubt_if_unconverged
from tdmc._statistics import MANY_FAMILIES, Estimate, Path, distrust, from_logarithm, summarise
from tdmc._statistics.independent import Distrust
from tdmc._steering.table import Importance
from tdmc._types import Array


def report(
    run: Run, result: Sampled, request: Request, path_cost: float = 0, *, starved: bool = False
) -> Estimate:
    """`path_cost` is the steps in an unsteered path, if these families were steered. They are
    `starved` if the budget cut short the learning of their steering."""
    paths = _sample_paths(run, result, request.paths)
    estimate = _estimate(run, result, request, starved)
    observables = _conditional(estimate, result.problem, result.samples)
    estimate = _in_plain_units(run, estimate, result.log_unit)
    if 0 < estimate.stderr < math.inf:
        path_cost = path_cost or result.walker_steps / result.count
        # In this order, since the square of the error may underflow.
        plain_paths = (1 - estimate.value) / estimate.stderr * estimate.value / estimate.stderr
        estimate = replace(
            estimate, gain=max(plain_paths, 0) * path_cost / max(run.walker_steps, 1)
        )
    paths = tuple(replace(path, weight=estimate.value / len(paths)) for path in paths)
    return replace(estimate, paths=paths, observables=observables)


def _in_plain_units(run: Run, scaled: Estimate, log_unit: float) -> Estimate:
    """From units of exp(`log_unit`). If a float cannot hold the result, its logarithm is kept."""
    if not log_unit or not scaled.value > 0:
        return scaled
    log = math.log(scaled.value) + log_unit
    error = scaled.stderr / scaled.value
    if log > math.log(Event.least_weight):
        assert scaled.samples is not None
        value = math.exp(log)
        samples = scaled.samples / scaled.value * value
        return replace(scaled, value=value, stderr=error * value, samples=samples)
    run.doubt(
        f"The probability is {from_logarithm(log, error)}, which is too small for a float, so "
        "value and stderr are 0. Use .log() for its logarithm, with an error bar.",
        RoundingWarning,
    )
    zero = replace(scaled, value=0.0, stderr=0.0, samples=None)
    return replace(zero, warnings=run.warnings, _logarithm=(log, error))


def _estimate(run: Run, result: Sampled, request: Request, starved: bool) -> Estimate:
    problem = result.problem
    samples = result.samples[:, 0]
    count = result.count
    importance = problem.importance if isinstance(problem.importance, Importance) else None
    unknown = Estimate(
        value=math.nan,
        stderr=math.inf,
        walker_steps=run.walker_steps,
        converged=False,
        samples=samples,
        effective_families=0.0,
        importance=importance,
        _freedom=1.0,
        _bounds=(0.0, 1.0),
    )
    if not count:
        doubt_if_unconverged(run, result, request.goal)
        return replace(unknown, warnings=run.warnings)
    summary = summarise(result.samples[:, :1])
    value = float(summary.mean[0])
    effective = float(summary.effective[0])
    highest = 1.0
    if result.settled_at_start:
        stderr = 0.0
    elif value:
        # If every path succeeded, the interval still leaves room for 3 failures in as many.
        stderr = float(summary.stderr[0]) or (1.5 / count if value == 1 else 0.0)
        doubt = distrust(samples, effective, problem.hand_steered)
        doubt_the_error_bar(run, result, request, doubt, stderr / value)
        doubt_if_unconverged(run, result, request.goal)
    else:
        stderr = math.inf
        if problem.importance is None:
            highest = min(3 / count, 1.0)  # the rule of three
        _doubt_no_hits(run, result, request, starved)
    return replace(
        unknown,
        value=value,
        stderr=stderr,
        warnings=run.warnings,
        converged=result.converged and stderr < math.inf,
        effective_families=effective,
        largest_share=float(summary.largest_share[0]),
        _freedom=float(summary.freedom[0]),
        _bounds=(0.0, highest),
    )


def doubt_the_error_bar(
    run: Run, result: Sampled, request: Request, doubt: Distrust | None, error: float
) -> None:
    """Warn of any `doubt` in a result that has this relative `error`, and say what would help."""
    if doubt is None:
        return
    # To ask for more is of no use to a run that could not finish what it was asked.
    more = request.goal.more(result.count, doubt.factor, error) if result.converged else ""
    run.doubt(f"{doubt.reason} {any_of(more, request.better_steering)}", doubt.kind)


def _doubt_no_hits(run: Run, result: Sampled, request: Request, starved: bool) -> None:
    count = result.count
    says_little = f"No hits in {count:,} families say little of the event"
    if not result.converged and not result.gave_up:
        in_all = run.walker_steps + (result.shortfall - 1) * result.walker_steps
        run.doubt_the_budget(f"before any hit. {says_little}", in_all / max(run.walker_steps, 1))
        return
    if starved and not result.gave_up:
        run.doubt_the_budget(f"before it had learned to steer. {says_little}")
        return
    was_steered = result.problem.importance is not None or run.walker_steps > result.walker_steps
    if was_steered:
        advice = any_of(request.better_steering)
        advice += " Steering cannot help if it hangs on one unlikely draw, such as a random start."
    else:
        more = f"use at least walkers={about(MANY_FAMILIES * count)}"
        advice = any_of("leave out walkers, so that the steering is learned", more)
    message = f"No hits in {count:,} families: the event is too rare, or impossible. {advice}"
    run.doubt(message, SampleSizeWarning)


def _conditional(estimate: Estimate, event: Event, samples: Array) -> dict[str, Estimate]:
    """Each observable's sum over the event's, with the error of the linearised ratio."""
    results = {}
    for name, part in columns(event.shapes).items():
        sums = samples[:, 1:][:, part]
        shape = event.shapes[name]
        value = np.full(shape, math.nan)
        stderr = np.full(shape, math.inf)
        if estimate.value > 0:
            value = sums.mean(axis=0) / estimate.value
            stderr = summarise(sums - value * samples[:, :1]).stderr / estimate.value
        results[name] = replace(
            estimate,
            value=value.reshape(shape)[()],
            stderr=stderr.reshape(shape)[()],
            samples=None,
            gain=math.nan,
            importance=None,
            _bounds=(-math.inf, math.inf),
        )
    return results


def _sample_paths(run: Run, result: Sampled, count: int) -> tuple[Path, ...]:
    """Draw families in proportion to their samples, then walkers within them likewise."""
    samples = result.samples[:, 0]
    if not count or not samples.any():
        return ()
    rng = np.random.default_rng(run.key(Purpose.SAMPLE_PATHS))
    chosen = Counter(rng.choice(len(samples), count, p=samples / samples.sum()))
    paths = []
    for number, draws in chosen.items():
        family = genealogy.Family(
            result.problem, result.key, int(number), run.limit, result.log_unit
        )
        drawn, total = genealogy.lineages(family, draws, rng)
        if not np.isclose(total, samples[number], rtol=1e-6, atol=0):
            message = "No paths were kept: these dynamics do not repeat a path from its seed."
            run.doubt(message, ModelWarning)
            return ()
        paths += drawn
    return tuple(paths)

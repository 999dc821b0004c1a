"""From the families' samples to a probability, its warnings, observables and paths."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from tdmc._compiler import Array
from tdmc._engine import genealogy
from tdmc._jobs.rare.events import Event
from tdmc._model import columns
from tdmc._run import Goal, Run, Sampled, doubt_if_unconverged
from tdmc._statistics import Estimate, Path, distrust, from_logarithm, summarise
from tdmc._steering.table import Importance

PATHS = 4  # the purpose of their random key


def report(run: Run, result: Sampled, goal: Goal, paths: int, path_cost: float = 0) -> Estimate:
    drawn = _sample_paths(run, result, paths)
    estimate = _estimate(run, result, goal)
    observables = _conditional(estimate, result.problem, result.samples)
    estimate = _in_plain_units(run, estimate, result.problem.log_scale)
    if 0 < estimate.stderr < math.inf:
        path_cost = path_cost or result.walker_steps / len(result.samples)
        brute_force = (1 - estimate.value) / estimate.stderr * estimate.value / estimate.stderr
        gain = max(brute_force, 0) * path_cost / max(run.walker_steps, 1)
        estimate = replace(estimate, gain=gain)
    drawn = tuple(replace(path, weight=estimate.value / len(drawn)) for path in drawn)
    return replace(estimate, paths=drawn, observables=observables)


def _in_plain_units(run: Run, scaled: Estimate, log_scale: float) -> Estimate:
    """From units of exp(`log_scale`). If a float cannot hold the result, its logarithm is kept."""
    if not log_scale or not scaled.value > 0:
        return scaled
    log, error = math.log(scaled.value) + log_scale, scaled.stderr / scaled.value
    if log > math.log(Event.least_weight):
        assert scaled.samples is not None
        value = math.exp(log)
        samples = scaled.samples / scaled.value * value
        return replace(scaled, value=value, stderr=error * value, samples=samples)
    run.doubt(
        f"The probability is {from_logarithm(log, error)}, which is too small for a float, so "
        "value and stderr are 0. Use .log() for its logarithm, with an error bar."
    )
    zero = replace(scaled, value=0.0, stderr=0.0, samples=None)
    return replace(zero, warnings=run.warnings, _logarithm=(log, error))


def _estimate(run: Run, result: Sampled, goal: Goal) -> Estimate:
    problem, samples, count = result.problem, result.samples[:, 0], len(result.samples)
    summary = summarise(result.samples[:, :1]) if count else None
    value, stderr, highest = float(summary.mean[0]) if summary else math.nan, math.inf, 1.0
    if summary and not result.walker_steps and problem.model.start is None:
        stderr = 0.0  # the start itself settles it
    elif summary and value:
        # If every path succeeded, the interval still leaves room for 3 failures in as many.
        stderr = float(summary.stderr[0]) or (1.5 / count if value == 1 else 0.0)
        if reason := distrust(samples, summary.effective[0], problem.hand_steered):
            run.doubt(f"{reason} Use more walkers, a smaller rtol, or a better coordinate.")
    elif summary:
        advice = "Leave out walkers, so that the steering is learned"
        if problem.importance is None:
            highest = min(3 / count, 1.0)
        if problem.importance is not None or run.walker_steps > result.walker_steps:
            advice = (
                "Give a coordinate that rises on the way to it. Steering cannot help if it hangs "
                "on one unlikely draw, such as a random start"
            )
        run.doubt(f"No hits in {count:,} families: the event is too rare, or impossible. {advice}.")
    if value != 0:
        doubt_if_unconverged(run, result, goal)
    return Estimate(
        value=value,
        stderr=stderr,
        walker_steps=run.walker_steps,
        warnings=run.warnings,
        converged=result.converged and stderr < math.inf,
        samples=samples,
        effective_families=float(summary.effective[0]) if summary else 0.0,
        largest_share=float(summary.largest_share[0]) if summary else math.nan,
        importance=problem.importance if isinstance(problem.importance, Importance) else None,
        _freedom=float(summary.freedom[0]) if summary else 1.0,
        _bounds=(0.0, highest),
    )


def _conditional(estimate: Estimate, event: Event, samples: Array) -> dict[str, Estimate]:
    """Each observable's sum over the event's, with the error of the linearised ratio."""
    results = {}
    for name, part in columns(event.shapes).items():
        sums, shape = samples[:, 1:][:, part], event.shapes[name]
        value, stderr = np.full(shape, math.nan), np.full(shape, math.inf)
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
    problem, key, samples = result.problem, result.key, result.samples[:, 0]
    if not count or not samples.any():
        return ()
    rng, paths = np.random.default_rng(run.key(PATHS)), []
    chosen = Counter(rng.choice(len(samples), count, p=samples / samples.sum()))
    for family, draws in chosen.items():
        drawn, total = genealogy.lineages(problem, key, int(family), run.limit, draws, rng)
        if not np.isclose(total, samples[family], rtol=1e-6, atol=0):
            run.doubt("No paths were kept: these dynamics do not repeat a path from its seed.")
            return ()
        paths += drawn
    return tuple(paths)

"""Error bars for independent samples, and the signs that they cannot be trusted."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tdmc._errors import AccuracyWarning, HeavyTailWarning, SampleSizeWarning
from tdmc._types import Array

BLOCK = 1 << 15  # samples at a time, so that no temporary array is as large as the samples
FEW_FAMILIES = 30  # the usual least for a mean to be nearly normal
MANY_FAMILIES = 100  # enough to know the error bar itself to about a tenth
SHORTEST_TAIL = 5  # samples, to which two parameters can still be fitted


@dataclass(frozen=True)
class Summary:
    """Each field has an entry for each column of the samples."""

    mean: Array
    stderr: Array
    effective: Array  # the number of equal samples that would carry the sum as evenly
    largest_share: Array
    freedom: Array  # the degrees of freedom in `stderr`, by Satterthwaite's rule


def _blocks(samples: Array) -> Iterator[Array]:
    return (samples[k : k + BLOCK] for k in range(0, len(samples), BLOCK))


def summarise(samples: Array) -> Summary:
    count = len(samples)
    largest = np.maximum(-samples.min(axis=0), samples.max(axis=0))
    scale = np.where(largest > 0, largest, 1.0)  # the square of 1e-200 would underflow
    mean = sum((block / scale).sum(axis=0) for block in _blocks(samples)) / count
    size, second, fourth = np.zeros((3, samples.shape[1]))
    for block in _blocks(samples):
        squares = (block / scale - mean) ** 2
        size += np.abs(block / scale).sum(axis=0)
        second += squares.sum(axis=0)
        fourth += (squares**2).sum(axis=0)
    with np.errstate(all="ignore"):
        stderr = np.where(count > 1, scale * np.sqrt(second / count / (count - 1)), math.inf)
        effective = np.nan_to_num(size**2 / (second + count * mean**2))
        noise = np.maximum(fourth / second**2 - 1 / count, 0)  # the variance's relative variance
        freedom = np.fmax(np.fmin(2 / noise, count - 1), 1)
        return Summary(mean * scale, stderr, effective, largest / scale / size, freedom)


def tail_indices(samples: Array) -> tuple[float, float, int]:
    """Two estimates of k, where P(|sample| > s) falls as s^(-1/k), and how many samples they use.

    Each has its own false alarms. Hill's is high for a broad but exponential tail, which is what a
    good importance leaves. The generalised Pareto fit of Zhang and Stephens (2009) is high where
    the largest samples are nearly equal.
    """
    count = np.count_nonzero(samples)
    tail = int(min(count / 5, 3 * math.sqrt(count)))  # as in Vehtari and others (2024)
    peaks = np.zeros(0)
    for block in _blocks(samples):
        peaks = np.sort(np.concatenate([peaks, np.abs(block)]))[-tail - 1 :]
    excesses = (peaks[1:] - peaks[0]) / (peaks[-1] or 1.0)
    quartile = excesses[tail // 4] if tail >= SHORTEST_TAIL else 0.0
    if not quartile or quartile < 1e-9 * excesses[-1]:
        return 0.0, 0.0, 1  # too few, or mostly equal
    hill = np.log(peaks[1:] / peaks[0]).mean()
    return float(hill), _pareto_shape(excesses, quartile), tail


def _pareto_shape(excesses: Array, quartile: float) -> float:
    """Zhang and Stephens average a grid of rates by their profile likelihood.

    The `excesses` are in order, and `quartile` is their first.
    """
    points = 30 + int(math.sqrt(len(excesses)))
    rates = 1 / excesses[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excesses).mean(axis=1)
    log_likelihoods = len(excesses) * (np.log(-rates / shapes) - shapes - 1)
    rate = np.average(rates, weights=np.exp(log_likelihoods - log_likelihoods.max()))
    return float(np.log1p(-rate * excesses).mean())


class Distrust(NamedTuple):
    reason: str
    kind: type[AccuracyWarning]
    factor: float  # times as many samples should remove it


def distrust(samples: Array, effective: float, hand_steered: bool = False) -> Distrust | None:
    """Why the error bar of these samples cannot be trusted, if it cannot."""
    untrusted = "so the error bar cannot be trusted."
    if effective < FEW_FAMILIES:
        reason = f"In effect only {effective:.1f} families carry the estimate, {untrusted}"
        return Distrust(reason, SampleSizeWarning, MANY_FAMILIES / max(effective, 1))
    hill, pareto, count = tail_indices(samples)
    index = min(hill, pareto)
    # Past 0.5 the variance is infinite. Many families earn the benefit of the doubt.
    allowance = (1 + index) / math.sqrt(count) if effective >= MANY_FAMILIES else 0.0
    heavy = index > 0.5 + allowance
    # Nothing checks a hand-written importance for neglected routes, and a tail that lacks their
    # huge families can look bounded. Its breadth is the only sign. The limit is that of Vehtari
    # and others (2024), but no lower than good importances reach.
    if hand_steered and hill > np.clip(1 - 1 / math.log10(effective), 0.6, 0.7):
        heavy = True
        index = hill
    if not heavy:
        return None
    reason = f"A few rare families are far larger than the rest (tail index {index:.2f})"
    return Distrust(f"{reason}, {untrusted}", HeavyTailWarning, 10)  # to see a decade more of it


def ratio(log_weights: Array, values: Array) -> tuple[Array, Array, Array]:
    """The weighted mean of the lines of `values`, its jackknife error, and the lines' shares."""

    def shares(logs: Array) -> Array:
        weights = np.exp(logs - logs.max())
        return np.asarray(weights / weights.sum())

    count = len(values)
    mean = shares(log_weights) @ values
    if np.isfinite(log_weights).sum() < 2:
        return mean, np.full_like(mean, math.inf), shares(log_weights)
    without = [shares(np.delete(log_weights, k)) @ np.delete(values, k, 0) for k in range(count)]
    return mean, np.sqrt((count - 1) * np.var(without, axis=0)), shares(log_weights)

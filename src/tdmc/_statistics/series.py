"""Means of correlated series. Each array has a line per replica, and a column per time."""

import math
from dataclasses import dataclass

import numpy as np

from tdmc._types import Array

MOST_POINTS = 8192  # longer series are averaged in blocks first, which loses nothing that matters
FEWEST_POINTS = 4  # for two pairs of autocovariances
SETTLING_BLOCKS = 200  # which place the end of a transient to half a per cent of the run
DRIFT = 6  # standard errors. That is many, since the less of two noisy errors is used


@dataclass(frozen=True)
class Mean:
    value: float
    stderr: float
    freedom: float  # in `stderr`
    memory: float  # in columns: the integrated autocorrelation time, 1 + 2 sum of correlations
    reach: int  # in columns: the lag beyond which no correlation can be seen

    @classmethod
    def unknown(cls) -> "Mean":
        return cls(value=np.nan, stderr=np.inf, freedom=1.0, memory=1.0, reach=1)


def _blocked(series: Array, most: int) -> tuple[Array, int]:
    """The means of at `most` so many blocks, and their size."""
    size = math.ceil(series.shape[1] / most)
    usable = series[:, series.shape[1] % size :]
    return usable.reshape(len(series), -1, size).mean(axis=2), size


def mean(series: Array, weights: Array | None = None) -> Mean:
    """The error sums the autocovariances as far as Geyer's (1992) initial monotone sequence."""
    weights = np.ones_like(series) if weights is None else weights / weights.mean()
    value = float(np.mean(weights * series))
    residuals = weights * (series - value)
    blocks, size = _blocked(residuals, MOST_POINTS)
    if blocks.shape[1] < FEWEST_POINTS:
        return Mean(value, stderr=np.inf, freedom=1.0, memory=1.0, reach=1)
    if not residuals.any():
        return Mean(value, stderr=0.0, freedom=1.0, memory=1.0, reach=1)

    covariances = _autocovariances(blocks)
    pairs = np.minimum.accumulate(covariances[::2] + covariances[1::2])
    pairs = pairs[pairs > 0]
    lags = max(4 * len(pairs) - 1, 1)  # that are summed, on both sides of 0
    # Noise could make the sum negative, so an anticorrelation may at most halve the variance.
    total = max(2 * pairs.sum() - covariances[0], covariances[0] / 2)
    # Each autocovariance is low by the variance of the mean that was taken off.
    variance = total / max(blocks.size - lags, 1)
    return Mean(
        value,
        stderr=float(np.sqrt(variance)),
        freedom=max(blocks.size / lags, 1.0),
        memory=variance * residuals.size / np.mean(residuals**2),
        reach=2 * len(pairs) * size,
    )


def _autocovariances(residuals: Array) -> Array:
    """At an even number of lags from 0, pooled over the lines."""
    length = residuals.shape[1]
    power = np.abs(np.fft.rfft(residuals, 2 * length)) ** 2
    return np.fft.irfft(power.sum(axis=0))[: length - length % 2] / residuals.size


def settling(series: Array) -> int:
    """The columns to discard: from a twentieth to a half of them.

    That is twice White's (1997) MSER cut, since a transient outlasts its visibility.
    """
    length = series.shape[1]
    (blocks,), size = _blocked(series.mean(axis=0, keepdims=True), SETTLING_BLOCKS)
    tails = (blocks[cut:] for cut in range(len(blocks) // 4 + 1))
    cut = int(np.argmin([tail.var() / len(tail) for tail in tails]))
    return int(np.clip(2 * (cut + 1) * size, length // 20, length // 2))


def drifts(series: Array) -> bool:
    """Whether the first third of the series differs from the last by more than chance would."""
    third = series.shape[1] // 3
    if third < FEWEST_POINTS:
        return False
    early = series[:, :third]
    late = series[:, -third:]
    # The error of a drifting series is inflated by the drift, so take it from the calmer end.
    calmer = min(mean(early).stderr, mean(late).stderr)
    return bool(abs(early.mean() - late.mean()) > DRIFT * np.sqrt(2) * calmer)

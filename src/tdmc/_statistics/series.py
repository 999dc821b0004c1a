"""Means of correlated series. Each array has a line per replica, and a column per time."""

from dataclasses import dataclass

import numpy as np

from tdmc._types import Array

MOST_POINTS = 8192  # longer series are averaged in blocks first, which loses nothing that matters


@dataclass(frozen=True)
class Mean:
    value: float
    stderr: float
    freedom: float  # in `stderr`
    memory: float  # in columns: the integrated autocorrelation time, 1 + 2 sum of correlations
    reach: int  # in columns: the lag beyond which no correlation can be seen


def _blocked(series: Array, most: int) -> tuple[Array, int]:
    size = -(-series.shape[1] // most)
    usable = series[:, series.shape[1] % size :]
    return usable.reshape(len(series), -1, size).mean(axis=2), size


def mean(series: Array, weights: Array | None = None) -> Mean:
    """The error sums the autocovariances as far as Geyer's (1992) initial monotone sequence."""
    weights = np.ones_like(series) if weights is None else weights / weights.mean()
    value = float(np.mean(weights * series))
    residuals = weights * (series - value)
    blocks, size = _blocked(residuals, MOST_POINTS)
    length, count = blocks.shape[1], blocks.size
    if length < 4 or not residuals.any():
        return Mean(value, np.inf if length < 4 else 0.0, 1.0, 1.0, 1)
    power = np.abs(np.fft.rfft(blocks, 2 * length)) ** 2
    covariances = np.fft.irfft(power.sum(axis=0))[: length - length % 2] / count
    pairs = np.minimum.accumulate(covariances[::2] + covariances[1::2])
    pairs = pairs[pairs > 0]
    lags = max(4 * len(pairs) - 1, 1)
    # Each autocovariance is low by the variance of the mean that was taken off.
    variance = max(2 * pairs.sum() - covariances[0], covariances[0] / 2) / max(count - lags, 1)
    memory = variance * residuals.size / np.mean(residuals**2)
    return Mean(
        value, float(np.sqrt(variance)), max(count / lags, 1.0), memory, 2 * len(pairs) * size
    )


def settling(series: Array) -> int:
    """The columns to discard: twice White's MSER cut, since a transient outlasts its visibility."""
    blocks, size = _blocked(series.mean(axis=0, keepdims=True), 200)
    tails = (blocks[0, cut:] for cut in range(blocks.shape[1] // 4 + 1))
    cut = int(np.argmin([tail.var() / len(tail) for tail in tails]))
    return min(max(2 * (cut + 1) * size, series.shape[1] // 20), series.shape[1] // 2)


def drifts(series: Array) -> bool:
    """Whether the first third of the series differs from the last by more than chance would."""
    third = series.shape[1] // 3
    if third < 4:
        return False
    difference = series[:, :third].mean() - series[:, -third:].mean()
    # The error of a drifting series is inflated by the drift, so take it from the calmer end.
    calmer = min(mean(series[:, :third]).stderr, mean(series[:, -third:]).stderr)
    return bool(abs(difference) > 6 * np.sqrt(2) * calmer)

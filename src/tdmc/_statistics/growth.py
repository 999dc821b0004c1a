"""The rate at which a controlled population would have grown.

Controlling a population biases it by about 1 / walkers. Weighting each moment by how much the
population would have grown in the recent past undoes that (Umrigar, Nightingale and Runge, 1993).
"""

from dataclasses import replace

import numpy as np

from tdmc._statistics import series
from tdmc._statistics.series import Mean
from tdmc._types import Array


def recent_growth(log_sizes: Array, ends: Array, window: int) -> Array:
    """A weight for each replica at each of `ends`."""
    logs = log_sizes[:, ends] - log_sizes[:, ends - window]
    return np.asarray(np.exp(logs - logs.max()))


def usable_window(log_sizes: Array, ends: Array, window: int, variance: float = 1) -> int:
    """Shortened until the logarithms of the weights have no more than this `variance`."""
    while window and np.log(recent_growth(log_sizes, ends, window) + 1e-300).var() > variance:
        window = window * 2 // 3
    return window


def mean_rate(rates: Array, dt: float, weights: Array | None = None) -> Mean:
    """The factors exp(rate * dt) are averaged, and not their logarithms."""
    centre = np.median(rates)
    factor = series.mean(np.exp(dt * (rates - centre)), weights)
    value = centre + np.log(factor.value) / dt
    return replace(factor, value=float(value), stderr=factor.stderr / factor.value / abs(dt))

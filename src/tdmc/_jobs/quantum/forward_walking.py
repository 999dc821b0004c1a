"""Averages under psi^2, by forward walking (Liu, Kalos and Chester 1974).

What a walker observed some frames ago counts as much as its descendants now weigh. At a lag of 0
that gives the mixed average, and as the lag grows it tends to the pure one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdmc._jobs.quantum.doubts import INDEPENDENT_STRETCHES, ROUNDING, DoubtsAtStep
from tdmc._jobs.quantum.records import History, thinning_weights
from tdmc._jobs.quantum.replica import LAGS
from tdmc._statistics import Mean, recent_growth, series
from tdmc._types import Array

FEWEST_FRAMES = 8  # for a mean and its autocovariances
SIGNIFICANT = 4  # standard errors, which chance seldom reaches even among many components


class Averages(NamedTuple):
    pure: list[Mean]  # one for each component of each observable
    mixed: list[Mean]
    draws: Array  # under psi^2: a line for each draw, a column for each component
    weights: Array  # of the draws

    @classmethod
    def unknown(cls, components: int) -> "Averages":
        means = [Mean.unknown()] * components
        return cls(means, means, np.zeros((0, components)), np.zeros(0))


def averages(
    histories: Sequence[History], frame: int, settled: int, window: int, doubts: DoubtsAtStep
) -> Averages:
    """A `frame` is so many steps, or 0 if nothing is observed. The first `settled` steps are
    discarded, and the correction for a finite population looks back a `window` of steps."""
    frames, _, components = histories[0].averages.shape
    if not frame:
        return Averages.unknown(components)
    first = LAGS + math.ceil(max(settled, window + 1) / frame)
    if frames - first < FEWEST_FRAMES:
        shortfall = (first + FEWEST_FRAMES) * frame * doubts.dt / doubts.duration
        doubts.too_short("the run is too short for any average under psi^2", shortfall)
        return Averages.unknown(components)

    # Its axes are the component, the lag, the replica and the frame.
    observed = np.array([history.averages for history in histories]).transpose(3, 2, 0, 1)
    first = max(first, *(LAGS + series.settling(component[0]) for component in observed))
    first = min(first, frames - FEWEST_FRAMES)
    ends = frame * np.arange(first + 1, frames + 1) - 1
    log_sizes = np.array([history.log_sizes for history in histories])

    def correction(lag: int) -> Array:
        return recent_growth(log_sizes, ends, window + lag * frame)

    def means(values: Array, weights: Array) -> list[Mean]:
        return [series.mean(component[:, first:], weights) for component in values]

    pure = means(observed[:, LAGS], correction(LAGS))
    mixed = means(observed[:, 0], correction(0))
    late_changes = means(observed[:, LAGS] - observed[:, LAGS // 2], correction(LAGS))
    _doubt_the_errors(pure, len(ends) * len(histories), doubts)
    if any(map(_falls_short, pure, mixed, late_changes)):
        doubts.too_short(
            "forward walking has not converged, so observables lie short of their psi^2 averages"
        )
    return Averages(pure, mixed, *_draws(histories, first, correction(LAGS)))


def _doubt_the_errors(pure: Sequence[Mean], frames: int, doubts: DoubtsAtStep) -> None:
    memories = [mean.memory for mean in pure if mean.stderr > ROUNDING * abs(mean.value)]
    shortfall = INDEPENDENT_STRETCHES * max(memories, default=0) / frames
    if shortfall > 1:
        text = "the run is too short to trust the error bars of the observables"
        doubts.too_short(text, shortfall)


def _falls_short(pure: Mean, mixed: Mean, late: Mean) -> bool:
    """Whether the longest lag leaves more than the error bar undone.

    `late` is the change over the second half of the lags. If the approach to psi^2 is exponential,
    the changes form a geometric series, whose remainder is late^2 / (early - late).
    """
    early_less_late = abs(pure.value - mixed.value - 2 * late.value)
    remainder = late.value**2 / max(early_less_late, abs(late.value), 1e-300)
    return abs(late.value) > SIGNIFICANT * late.stderr and remainder > pure.stderr


def _draws(histories: Sequence[History], first: int, correction: Array) -> tuple[Array, Array]:
    """The values that were kept from the frame `first` on, and their weights."""
    counts = thinning_weights(np.arange(len(histories[0].averages)))
    discarded = np.count_nonzero(counts[:first])
    kept = np.array([history.kept[discarded:] for history in histories])
    _, _, in_a_frame, components = kept.shape
    by_frame = (correction * counts[first:])[:, counts[first:] > 0]
    weights = np.repeat(by_frame.ravel(), in_a_frame)
    return kept.reshape(-1, components), weights / weights.sum()

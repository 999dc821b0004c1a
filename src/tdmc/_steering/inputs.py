"""Choose which of a walker's features a network reads, and on what scale."""

import math
from collections.abc import Sequence

import numpy as np

from tdmc._steering import cells
from tdmc._steering.network import is_time
from tdmc._types import Array

MOST_MOVES = 10_000  # that are looked at: plenty for covariances and mean steps
END_PART = 20  # a feature's steps are compared over the lowest and highest twentieth of its values
LEAST_STEP_RATIO = 10  # between those ends. A network copes with less on the plain scale
LEAST_OWN_VARIANCE = 1e-8  # as a share of a feature's. Less is rounding, in single precision


def choose_inputs(features: Array, names: Sequence[str]) -> tuple[list[int], list[float]]:
    """The lines of `features` to read, and the pole of each: see `network.warped`.

    The first half of each line is from the starts of moves, and the second from their ends.
    A feature that has a pole is read twice: plainly, which a pole of nan stands for, and with it.
    """
    starts, ends = np.split(features, 2, axis=1)
    spacing = starts.shape[1] // MOST_MOVES + 1
    starts = starts[:, ::spacing]
    ends = ends[:, ::spacing]
    independent = _independent(cells.standardised(np.hstack([starts, ends])))
    plain = independent or [0]  # a network needs an input, even if all are constant
    lines = list(plain)
    poles = [math.nan] * len(plain)
    for k in plain:
        if is_time(names[k]):
            continue
        pole = _pole(starts[k], abs(ends[k] - starts[k]), features[k].min(), features[k].max())
        if not math.isnan(pole):
            lines.append(k)
            poles.append(pole)
    return lines, poles


def _pole(values: Array, steps: Array, lowest: float, highest: float) -> float:
    """Where a feature's steps would vanish, if they grow tenfold along its range, as a price's do.

    Its logarithm, from there, then moves at an even pace. Otherwise this is nan.
    """
    order = np.argsort(values, kind="stable")
    count = len(values) // END_PART + 1
    both_ends = [(steps[end].mean(), values[end].mean()) for end in (order[:count], order[-count:])]
    (small_step, slow_end), (large_step, fast_end) = sorted(both_ends)
    if not large_step > LEAST_STEP_RATIO * small_step > 0:
        return math.nan
    edge = lowest if slow_end < fast_end else highest
    outwards = -1 if slow_end < fast_end else 1
    # A straight line through the two steps reaches 0 this far beyond the slow end.
    to_zero = abs(fast_end - slow_end) * small_step / (large_step - small_step)
    to_edge = abs(slow_end - edge)
    # The pole must lie clear of every value, even after rounding, or a logarithm would be infinite.
    rounding = 1e-12 * (highest - lowest + abs(edge))
    return float(edge + outwards * max(to_zero - to_edge, to_edge / 10, rounding))


def _independent(points: Array) -> list[int]:
    """The features that are not a linear function of those before them, by Cholesky's steps."""
    unexplained = np.cov(points, bias=True).reshape(len(points), -1)
    kept = []
    for k in range(len(points)):
        if unexplained[k, k] > LEAST_OWN_VARIANCE:
            kept.append(k)
            unexplained = unexplained - np.outer(unexplained[k], unexplained[k]) / unexplained[k, k]
    return kept

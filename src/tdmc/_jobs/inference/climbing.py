"""From a poor start to near a maximum, by Hansen's evolution strategy, CMA-ES.

It uses only the order of the values, so neither their noise nor their scale misleads it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tdmc._compiler import Array
from tdmc._jobs.inference.scoreboard import IMPOSSIBLE, Search, noise_of

MOST_RESTARTS = 3
TOO_NOISY = 3.0  # a climb that ends among such values may only have lost its way
REPEATS = 2  # of the centre, in each generation


@dataclass
class Summit:
    """`trace` has a line for each generation: the log-likelihood of its centre, and that centre."""

    point: Array
    covariance: Array
    noise: float
    trace: Array


def climb(
    start: Array, scales: Array, log_prior: Callable[[Array], Array], walkers: int, seed: Array
) -> Search[Summit]:
    """Towards the maximum of the log-likelihood plus `log_prior`."""
    rng, traces = np.random.default_rng(seed), []
    for _ in range(1 + MOST_RESTARTS):
        summit = yield from _climb_once(start, scales, log_prior, walkers, rng)
        traces.append(summit.trace)
        if summit.noise < TOO_NOISY:
            break
        if summit.trace[-1, 0] <= IMPOSSIBLE:
            scales = 2 * scales
        elif (
            len(traces) > 1 and traces[-1][-5:, 0].mean() < traces[-2][-5:, 0].mean() + summit.noise
        ):
            break
        start = summit.point
    summit.trace = np.concatenate(traces)
    return summit


def _climb_once(
    start: Array,
    scales: Array,
    log_prior: Callable[[Array], Array],
    walkers: int,
    rng: np.random.Generator,
) -> Search[Summit]:
    from cmaes import CMA

    size, seed = len(start), int(rng.integers(2**31))
    brood = 2 * (4 + int(3 * np.log(size)))  # twice the usual, against the noise
    strategy, window = CMA(np.zeros(size), 0.5, seed=seed, population_size=brood), 4 + size // 2
    centres, repeats, heights, clouds = [], [], [], []
    for _ in range(100 + 30 * size):
        steps = np.array([strategy.ask() for _ in range(brood)])
        points = start + scales * np.concatenate([steps, [strategy.mean] * REPEATS])
        values = yield points, walkers
        scores = values + np.maximum(np.nan_to_num(log_prior(points), nan=-np.inf), IMPOSSIBLE)
        strategy.tell(list(zip(steps, -scores[:brood], strict=True)))
        centres.append(points[-1])
        repeats.append(values[brood:])
        heights.append([scores[brood:].max(), np.median(scores[:brood])])
        clouds.append(points[:brood] - points[-1])
        spreads = [noise_of(pair) for pair in repeats[-window:] if pair.max() > IMPOSSIBLE]
        noise = float(np.sqrt(np.mean(np.square(spreads or [np.inf]))))
        if len(heights) >= 2 * window and _has_settled(np.array(heights), window, noise, size):
            break
    cloud = np.concatenate(clouds[-window:])
    trace = np.column_stack([np.max(repeats, axis=1), centres])
    return Summit(np.mean(centres[-3:], axis=0), cloud.T @ cloud / len(cloud), noise, trace)


def _has_settled(heights: Array, window: int, noise: float, size: int) -> bool:
    """Whether the centre has stopped rising, and the brood about it is nearly as good."""
    (before, _), (now, brood) = (np.median(heights[-k:][:window], 0) for k in (2 * window, window))
    if now <= IMPOSSIBLE:
        return bool(now <= before)
    noise = min(noise, abs(now))
    return bool(now - before < 0.3 + noise / np.sqrt(window) and now - brood < 1 + size / 2 + noise)

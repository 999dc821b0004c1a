"""The profile likelihood: the best that the others can do, at each value of one parameter."""

import math
from dataclasses import dataclass

import numpy as np

from tdmc._compiler import Array
from tdmc._jobs.inference.scoreboard import Scoreboard, Search, log_mean, noise_of, repeat
from tdmc._jobs.inference.surface import Peak, refine
from tdmc._run import Purpose

DEEPEST = 4.5  # the fall to follow it to, which allows levels up to HIGHEST_LEVEL
HIGHEST_LEVEL = 0.995
MOST_POINTS, FURTHEST = 20, 20.0  # on each side; and in the logarithm of a bounded parameter
TOO_NOISY = 2.5


@dataclass(frozen=True, eq=False)
class Profile:
    """`log_likelihoods` at `values` of one parameter, and a smooth `curve` through them.

    The curve has a line for each of many values: the value and the log-likelihood.
    """

    values: Array
    log_likelihoods: Array
    curve: Array
    bounds: tuple[float, float]

    def interval(self, level: float) -> tuple[float, float]:
        """Where it lies within Wilks's margin of its top, or else as far as the bound."""
        from scipy.special import ndtri

        values, heights = self.curve.T
        margins = heights - heights.max() + ndtri((1 + level) / 2) ** 2 / 2
        inside, ends = np.flatnonzero(margins >= 0), list(self.bounds)
        for side, (k, outside) in enumerate(
            [(inside[0], inside[0] - 1), (inside[-1], inside[-1] + 1)]
        ):
            if 0 <= outside < len(values):
                ends[side] = float(np.interp(0, margins[[outside, k]], values[[outside, k]]))
        return ends[0], ends[1]


@dataclass(frozen=True, eq=False)
class Maximum:
    """What profiles start from."""

    point: Array
    root: Array
    widest: Array
    height: float
    noise: float
    walkers: int


def _one_side(
    top: Maximum, k: int, sign: int, bounded: bool, seed: Array
) -> Search[tuple[list[list[float]], bool]]:
    """Points and their heights, outwards; and whether the filter held as far as was needed."""
    covariance, rng = top.root @ top.root.T, np.random.default_rng(seed)
    direction = covariance[k] / covariance[k, k]
    others = np.linalg.svd(top.root[k : k + 1])[2][1:].T  # they leave the parameter alone
    peak, stride = Peak(top.point, top.root @ others), 0.6 * math.sqrt(covariance[k, k])
    found, last, noise, walkers = list[list[float]](), top.height, top.noise, top.walkers
    for _ in range(MOST_POINTS):
        guess, seed = (
            Peak(peak.point + sign * stride * direction, peak.root),
            rng.integers(2**62, size=4),
        )
        moved = yield from refine(guess, top.widest, noise, walkers, 0.08, 8, seed)
        values = yield from repeat(moved.point, int(np.clip((noise / 0.12) ** 2, 8, 48)), walkers)
        height, noise = log_mean(values)[0], min(noise_of(values), TOO_NOISY)
        # A filter that degenerates gives values that are too low, and so an interval too narrow.
        if noise > 1.5 and height > -math.inf and top.height - last < 2.5:
            if walkers < 8 * top.walkers:
                walkers, noise = min(int(walkers * 2 * noise), 8 * top.walkers), 1.0
                continue
            if noise == TOO_NOISY and top.height - height < 3 * DEEPEST:
                return found, False
        if last - height > 1.5 + (top.height - last) / 2:  # too long a stride to draw a curve over
            found.append([moved.point[k], max(height, top.height - 3 * DEEPEST)])
            stride, noise = stride * 0.4, noise if height > -math.inf else top.noise
            continue
        found.append([moved.point[k], height])
        if top.height - height > DEEPEST or (
            bounded and abs(moved.point[k] - top.point[k]) > FURTHEST
        ):
            break
        direction = (direction + (moved.point - peak.point) / (sign * stride)) / 2
        stride *= 2 if last - height < 0.25 and len(found) > 1 else 1
        peak, last = moved, height
    return found, True


def find_profiles(board: Scoreboard, top: Maximum, places: list[int]) -> dict[str, Profile]:
    space = board.space
    sides = [
        _one_side(top, k, sign, space.bounded[k], board.run.key(Purpose.PROFILES, k, 1 + sign))
        for k in places
        for sign in (-1, 1)
    ]
    found, profiles = board.together("Profiles", sides), {}
    for k, (below, left), (above, right) in zip(places, found[::2], found[1::2], strict=True):
        if not (left and right):
            board.run.doubt(
                f"The filter grows too noisy to follow the profile of {space.labels[k]} to one "
                "side, so its interval may run to the bound there. Use more walkers, or guide them."
            )
        along, heights = np.transpose(sorted([*below, [top.point[k], top.height], *above]))
        fine = np.interp(np.linspace(0, len(along) - 1, 20 * len(along)), range(len(along)), along)
        values, smooth = (
            space.values(np.outer(u, np.ones(len(top.point))))[:, k] for u in (along, fine)
        )
        curve = np.column_stack([smooth, _smoothed(along, heights, fine, top.noise)])
        order = 1 if values[0] < values[-1] else -1
        bounds = float(space.low[k]), float(space.high[k])
        profiles[space.labels[k]] = Profile(
            values[::order], heights[::order], curve[::order], bounds
        )
    return profiles


def _smoothed(along: Array, heights: Array, fine: Array, noise: float) -> Array:
    """By parabolas through the nearest few points, as Ionides and others (2017) do."""
    ranks, found = np.arange(len(along)), []
    trust = 1 / (1 + np.maximum(heights.max() - heights - DEEPEST, 0) ** 2)
    for place in fine:
        distances = (ranks - np.interp(place, along, ranks)) / (1 + min(noise, 0.5))
        weights = trust * np.exp(-(distances**2) / 4)
        terms = np.vander((along - place) / np.ptp(along), 3) * weights[:, None]
        found.append(np.linalg.lstsq(terms, heights * weights)[0][-1])
    return np.array(found)

"""The profile likelihood: the best that the others can do, at each value of one parameter."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tdmc._advice import about, any_of
from tdmc._errors import DegeneracyWarning
from tdmc._jobs.inference.evaluations import Evaluator, Search, log_mean, noise_of, repeat
from tdmc._jobs.inference.space import Space
from tdmc._jobs.inference.surface import Quadratic, refine
from tdmc._run import Purpose
from tdmc._types import Array

HIGHEST_LEVEL = 0.995  # of an interval. Its ends lie 3.9 below the maximum
DEEPEST = 4.5  # the fall to follow a profile to: a little beyond those ends
FLOOR = 3 * DEEPEST  # a point that falls further is far outside any interval
MATTERS_MOST = 2.5  # a fall a little beyond 1.92, where a 95 % interval ends
MOST_POINTS = 20  # on each side
FURTHEST = 20.0  # in the logarithm of a bounded parameter, which is then as good as at its bound
FIRST_STRIDE = 0.6  # standard errors, which puts several points within an interval
SLIGHT_FALL = 0.25  # over a stride, after which the next is doubled
SHORTENING = 0.4  # of a stride that fell too far
TOLERANCE = 0.08  # in the log-likelihood, for the other parameters: small beside 1.92
MOST_ROUNDS = 8  # for them. The last point gives a close guess
HEIGHT_ERROR = 0.12  # to aim for at each point, by repeating the filter
FEWEST_REPEATS = 8  # with fewer, the noise could not be judged
MOST_REPEATS = 48
NOISY = 1.5  # a log-likelihood that scatters by more is worth more walkers
TOO_NOISY = 2.5  # and by more than this, the mean of a few likelihoods is mostly too low
MOST_WALKERS = 8  # times those at the maximum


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
        """Where it lies within Wilks's (1938) margin of its top, or else as far as the bound."""
        from scipy.special import ndtri

        values, heights = self.curve.T
        margins = heights - heights.max() + ndtri((1 + level) / 2) ** 2 / 2

        def crossing(inside: int, outside: int, bound: float) -> float:
            if not 0 <= outside < len(values):
                return bound
            return float(np.interp(0, margins[[outside, inside]], values[[outside, inside]]))

        first, last = np.flatnonzero(margins >= 0)[[0, -1]]
        low, high = self.bounds
        return crossing(first, first - 1, low), crossing(last, last + 1, high)


@dataclass(frozen=True, eq=False)
class Maximum:
    """What profiles start from. Saved fits hold it, by these names.

    point, root: as in `Quadratic`. widest: as in `refine`.
    height, noise: the log-likelihood there, and its standard deviation with so many `walkers`.
    """

    point: Array
    root: Array
    widest: Array
    height: float
    noise: float
    walkers: int


class _Side(NamedTuple):
    """`points` are pairs, outwards: the parameter's coordinate, and the log-likelihood."""

    points: list[list[float]]
    was_too_noisy: bool


def _one_side(top: Maximum, k: int, sign: int, bounded: bool, key: Array) -> Search[_Side]:
    """Move coordinate `k` outwards by strides, and fit the others again after each."""
    rng = np.random.default_rng(key)
    covariance = top.root @ top.root.T
    direction = covariance[k] / covariance[k, k]  # the regression of the others on it
    others = np.linalg.svd(top.root[k : k + 1])[2][1:].T  # the directions that leave it alone
    stride = FIRST_STRIDE * math.sqrt(covariance[k, k])
    last = Quadratic(top.point, top.root @ others)
    last_height = top.height
    noise = top.noise
    walkers = top.walkers
    most_walkers = MOST_WALKERS * top.walkers
    points: list[list[float]] = []
    for _ in range(MOST_POINTS):
        moved = yield from refine(
            Quadratic(last.point + sign * stride * direction, last.root),
            widest=top.widest,
            noise=noise,
            walkers=walkers,
            tolerance=TOLERANCE,
            rounds=MOST_ROUNDS,
            seed=rng.integers(2**62, size=4),
        )
        repeats = int(np.clip((noise / HEIGHT_ERROR) ** 2, FEWEST_REPEATS, MOST_REPEATS))
        values = yield from repeat(moved.point, repeats, walkers)
        height = log_mean(values).value
        noise = min(noise_of(values), TOO_NOISY)
        is_possible = height > -math.inf
        fallen_before = top.height - last_height

        # A filter that degenerates gives values that are too low, and so an interval too narrow.
        if noise > NOISY and is_possible and fallen_before < MATTERS_MOST:
            if walkers < most_walkers:
                walkers = min(int(walkers * 2 * noise), most_walkers)
                noise = 1.0
                continue
            if noise == TOO_NOISY and top.height - height < FLOOR:
                return _Side(points, was_too_noisy=True)

        fall = last_height - height
        if fall > 1.5 + fallen_before / 2:  # too long a stride to draw a curve over
            points.append([moved.point[k], max(height, top.height - FLOOR)])
            stride *= SHORTENING
            if not is_possible:
                noise = top.noise
            continue

        points.append([moved.point[k], height])
        is_at_bound = bounded and abs(moved.point[k] - top.point[k]) > FURTHEST
        if top.height - height > DEEPEST or is_at_bound:
            break
        direction = (direction + (moved.point - last.point) / (sign * stride)) / 2
        if fall < SLIGHT_FALL and len(points) > 1:
            stride *= 2
        last = moved
        last_height = height
    return _Side(points, was_too_noisy=False)


def find_profiles(evaluator: Evaluator, top: Maximum, places: list[int]) -> dict[str, Profile]:
    """Of the coordinates at these `places`, by label."""
    space = evaluator.space
    searches = [
        _one_side(top, k, sign, space.bounded[k], evaluator.run.key(Purpose.PROFILES, k, 1 + sign))
        for k in places
        for sign in (-1, 1)
    ]
    sides = evaluator.together("Profiles", searches)
    profiles = {}
    for k, below, above in zip(places, sides[::2], sides[1::2], strict=True):
        label = space.labels[k]
        if below.was_too_noisy or above.was_too_noisy:
            evaluator.run.doubt(
                f"The filter grows too noisy to follow the profile of {label} to one side, so its "
                f"interval may run to the bound there. {_less_noise(evaluator, top)}",
                DegeneracyWarning,
            )
        points = [*below.points, [top.point[k], top.height], *above.points]
        profiles[label] = _profile(space, k, points, top.noise)
    return profiles


def _less_noise(evaluator: Evaluator, top: Maximum) -> str:
    problem = evaluator.problem
    enough = top.walkers * (TOO_NOISY / NOISY) ** 2
    guide = "use guided=True" if problem.request.could_guide(problem.model) else None
    return any_of(f"use at least walkers={about(enough)} in the Likelihood", guide)


def _profile(space: Space, k: int, points: list[list[float]], noise: float) -> Profile:
    def values_at(coordinates: Array) -> Array:
        return space.values(np.outer(coordinates, np.ones(len(space.labels))))[:, k]

    coordinates, heights = np.transpose(sorted(points))
    count = len(points)
    fine = np.interp(np.linspace(0, count - 1, 20 * count), range(count), coordinates)
    curve = np.column_stack([values_at(fine), _smoothed(coordinates, heights, fine, noise)])
    values = values_at(coordinates)
    order = 1 if values[0] < values[-1] else -1  # an upper bound alone reverses the coordinate
    bounds = float(space.low[k]), float(space.high[k])
    return Profile(values[::order], heights[::order], curve[::order], bounds)


def _smoothed(coordinates: Array, heights: Array, fine: Array, noise: float) -> Array:
    """By local quadratic regression, as Ionides and others (2017) do. Nearness goes by rank."""
    ranks = np.arange(len(coordinates))
    bandwidth = 1 + min(noise, 0.5)
    too_deep = np.maximum(heights.max() - heights - DEEPEST, 0)
    relevance = 1 / (1 + too_deep**2)
    found = []
    for place in fine:
        distances = (ranks - np.interp(place, coordinates, ranks)) / bandwidth
        weights = relevance * np.exp(-(distances**2) / 4)
        terms = np.vander((coordinates - place) / np.ptp(coordinates), 3) * weights[:, None]
        found.append(np.linalg.lstsq(terms, heights * weights)[0][-1])
    return np.array(found)

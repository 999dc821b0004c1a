"""From near a maximum to the maximum, by response surfaces (Box and Wilson 1951).

Each round draws points about the centre, fits a quadratic to their noisy log-likelihoods, takes
Newton's step, and reshapes the spread of the points to suit the curvature.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tdmc._jobs.inference.evaluations import IMPOSSIBLE, Search
from tdmc._types import Array

# The log-likelihood should fall over the points by enough to show above the noise, and by little
# enough to be quadratic. These bound its curvature, in units of their spread.
LEAST_CURVATURE = 0.25
MOST_CURVATURE = 1.0
SHRINKAGE = 0.7  # after a round in which no quadratic fits
# A noisy curvature must not reshape the points at once, so each axis changes within these factors.
MOST_NARROWING = 0.3
MOST_WIDENING = 2.0
# Between these factors, the shape has stopped changing.
SLIGHT_NARROWING = 0.6
SLIGHT_WIDENING = 1.9
PATIENCE = 6  # rounds, after which an axis that still widens is taken to be flat
LEAST_POSSIBLE = 0.75  # of a round's points. With fewer, they lie across an edge
EDGE_ROUNDS = 3  # across an edge, after which the maximum is taken to lie on it
REWEIGHTINGS = 3  # of the least squares
MAD_TO_STD = 1.4826  # for a normal law


@dataclass
class Quadratic:
    """The log-likelihood falls by about z.z / 2 at `point` + `root` z."""

    point: Array
    root: Array
    converged: bool = True


class _Regression(NamedTuple):
    """The slope and minus the curvature at 0; and the standard deviation of the residuals."""

    slope: Array
    curvature: Array
    misfit: float


def refine(
    guess: Quadratic,
    *,
    widest: Array,
    noise: float,
    walkers: int,
    tolerance: float,
    rounds: int,
    seed: Array,
) -> Search[Quadratic]:
    """Move in the span of the guess's root, until less than `tolerance` is left to gain.

    Where the likelihood is flat, each coordinate's spread is held to `widest`.
    """
    rng = np.random.default_rng(seed)
    size = guess.root.shape[1]
    # A round has three points for every two terms of the quadratic, in mirrored pairs.
    pairs = max((size + 1) * (size + 2) * 3 // 8, 6 * size)
    aim = float(np.clip(noise, LEAST_CURVATURE, MOST_CURVATURE))
    centre = guess.point
    root = guess.root * np.sqrt(aim)
    points = np.empty((0, len(centre)))
    values = np.empty(0)
    edge_rounds = 0
    for number in range(rounds if size else 0):
        draws = rng.standard_normal((pairs, size))
        fresh = centre + np.concatenate([draws, -draws]) @ root.T
        latest = yield fresh, walkers
        points = np.concatenate([points, fresh])
        values = np.append(values, latest)

        # At an edge of what is possible there is no quadratic, so close in on the best points.
        is_across_edge = np.count_nonzero(latest > IMPOSSIBLE) < LEAST_POSSIBLE * len(latest)
        if is_across_edge:
            edge_rounds += 1
        is_on_edge = edge_rounds >= EDGE_ROUNDS
        if is_across_edge or is_on_edge:
            best = np.argsort(-latest)[: pairs // 2]
            centre = fresh[best].mean(axis=0)
            root = root * SHRINKAGE
            if is_on_edge and np.ptp(latest[best]) < tolerance + 2 * noise:
                return Quadratic(centre, guess.root)
            continue

        relative = root / widest[:, None]
        z = np.linalg.lstsq(relative, ((points - centre) / widest).T)[0].T
        # Earlier points count if they might have been drawn now: |z|^2 is then chi-squared.
        is_near = np.sum(z**2, axis=1) < size + 3 * np.sqrt(2 * size)
        usable = is_near & (values > IMPOSSIBLE)
        slope, curvature, misfit = _regress(z[usable], values[usable])
        slope_error = misfit / np.sqrt(np.count_nonzero(usable))

        ridge = aim * relative.T @ relative  # which holds the spread to `widest`
        curvatures, axes = np.linalg.eigh(curvature + ridge)
        curvatures = np.maximum(curvatures, aim / MOST_WIDENING**2)
        step = axes @ (slope @ axes / curvatures)
        gain = slope @ step / 2
        gain_by_chance = np.sum(slope_error**2 / curvatures) / 2
        trust_radius = np.sqrt(2 + size / 2)  # about as far as the points reach
        centre = centre + root @ step * min(1, trust_radius / (np.linalg.norm(step) + 1e-300))

        if misfit > 1.5 * noise + 0.2:  # more than the noise explains: the region is too wide
            aim *= SHRINKAGE
        factors = np.clip(np.sqrt(aim / curvatures), MOST_NARROWING, MOST_WIDENING)
        root = root @ axes * factors

        is_at_top = max(gain - 2 * gain_by_chance, gain_by_chance) < tolerance
        is_narrow_enough = factors.min() > SLIGHT_NARROWING
        is_wide_enough = factors.max() < SLIGHT_WIDENING or number >= PATIENCE
        if is_at_top and is_narrow_enough and is_wide_enough:
            return Quadratic(centre, root / np.sqrt(aim))
    return Quadratic(centre, root / np.sqrt(aim), converged=not size)


def _regress(z: Array, values: Array) -> _Regression:
    """A quadratic, by iteratively reweighted least squares. Outliers count less."""
    size = z.shape[1]
    first, second = np.triu_indices(size)
    terms = np.column_stack([np.ones(len(z)), z, z[:, first] * z[:, second]])
    freedom = max(len(z) - terms.shape[1], 1)
    values = values - np.median(values)
    far_below = 4 * np.median(np.abs(values)) + 1  # a filter's outliers are all too low
    weights = 1 / np.maximum(1, -values / far_below)
    for _ in range(REWEIGHTINGS):
        coefficients = np.linalg.lstsq(terms * weights[:, None], values * weights)[0]
        residuals = (values - terms @ coefficients) * np.sqrt(len(z) / freedom)
        misfit = MAD_TO_STD * np.median(np.abs(residuals)) + 1e-12
        weights = np.minimum(1, 3 * misfit / (np.abs(residuals) + 1e-300))
    upper = np.zeros((size, size))
    upper[first, second] = coefficients[1 + size :]
    return _Regression(coefficients[1 : 1 + size], -(upper + upper.T), float(misfit))

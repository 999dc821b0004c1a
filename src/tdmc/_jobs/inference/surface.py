"""From near a maximum to the maximum, by fitting parabolas to the noisy values about it."""

from dataclasses import dataclass

import numpy as np

from tdmc._compiler import Array
from tdmc._jobs.inference.scoreboard import IMPOSSIBLE, Search


@dataclass
class Peak:
    """The log-likelihood falls by about z.z / 2 at `point` + `root` z."""

    point: Array
    root: Array
    settled: bool = True


def refine(
    peak: Peak,
    widest: Array,
    noise: float,
    walkers: int,
    tolerance: float,
    rounds: int,
    seed: Array,
) -> Search[Peak]:
    """Move in the span of `root`, until less than `tolerance` is left to gain.

    Where the likelihood is flat, each coordinate's spread is held to `widest`.
    """
    rng, size = np.random.default_rng(seed), peak.root.shape[1]
    drop = float(
        np.clip(noise, 0.25, 1)
    )  # the curvature to aim for: enough to show above the noise
    centre, root = peak.point, peak.root * np.sqrt(drop)
    points, values = np.empty((0, len(centre))), np.empty(0)
    edges, half = 0, max((size + 1) * (size + 2) * 3 // 8, 6 * size)
    for _ in range(rounds if size else 0):
        draws = rng.standard_normal((half, size))
        fresh = centre + np.concatenate([draws, -draws]) @ root.T
        points, values = np.concatenate([points, fresh]), np.append(values, (yield fresh, walkers))
        z = np.linalg.lstsq(root / widest[:, None], ((points - centre) / widest).T)[0].T
        near = np.sum(z**2, axis=1) < size + 3 * np.sqrt(2 * size)
        usable = near & (values > IMPOSSIBLE)
        latest = values[-2 * half :]
        # At an edge of what is possible there is no parabola, so close in on the best points.
        if (at_edge := np.count_nonzero(latest > IMPOSSIBLE) < 1.5 * half) or edges > 2:
            best, edges = np.argsort(-latest)[: half // 2], edges + at_edge
            centre, root = fresh[best].mean(axis=0), root * 0.7
            if edges > 2 and np.ptp(latest[best]) < tolerance + 2 * noise:
                return Peak(centre, peak.root)
            continue
        slope, curvature, misfit = _parabola(z[usable], values[usable])
        error = misfit / np.sqrt(np.count_nonzero(usable))  # of each slope
        limit = drop * (root / widest[:, None]).T @ (root / widest[:, None])
        bends, axes = np.linalg.eigh(curvature + limit)
        bends = np.maximum(bends, drop / 4)
        step = axes @ (slope @ axes / bends)
        gain, unsure = slope @ step / 2, np.sum(error**2 / bends) / 2
        centre = centre + root @ step * min(
            1, np.sqrt(2 + size / 2) / (np.linalg.norm(step) + 1e-300)
        )
        if misfit > 1.5 * noise + 0.2:  # no parabola fits so wide a region
            drop *= 0.7
        factors = np.clip(np.sqrt(drop / bends), 0.3, 2)
        root = root @ axes * factors
        if (
            max(gain - 2 * unsure, unsure) < tolerance
            and factors.min() > 0.6
            and (factors.max() < 1.9 or len(values) > 12 * half)
        ):
            return Peak(centre, root / np.sqrt(drop))
    return Peak(centre, root / np.sqrt(drop), settled=not size)


def _parabola(z: Array, values: Array) -> tuple[Array, Array, float]:
    """The slope and minus the curvature at 0, and the spread about them. Outliers count less."""
    size, (first, second) = z.shape[1], np.triu_indices(z.shape[1])
    terms = np.column_stack([np.ones(len(z)), z, z[:, first] * z[:, second]])
    values = values - np.median(values)
    weights = 1 / np.maximum(1, -values / (4 * np.median(np.abs(values)) + 1))
    for _ in range(3):
        found = np.linalg.lstsq(terms * weights[:, None], values * weights)[0]
        residuals = (values - terms @ found) * np.sqrt(len(z) / max(len(z) - len(found), 1))
        misfit = 1.4826 * np.median(np.abs(residuals)) + 1e-12
        weights = np.minimum(1, 3 * misfit / (np.abs(residuals) + 1e-300))
    upper = np.zeros((size, size))
    upper[first, second] = found[1 + size :]
    return found[1 : 1 + size], -(upper + upper.T), float(misfit)

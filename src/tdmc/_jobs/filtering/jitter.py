"""The regularised particle filter: copies are drawn from a smoothed cloud, and so differ."""

import numpy as np

from tdmc._compiler import Array


def spread_of(states: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean and covariance."""
    mean = weights @ states
    return mean, (weights * (states - mean).T) @ (states - mean)


def displacements(states: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """For `count` copies. The kernel is Student's with three degrees of freedom, since its few long
    throws find the truth again when that has slipped out of the cloud."""
    draws = rng.standard_normal((count, states.shape[1])) / np.sqrt(rng.chisquare(3, (count, 1)))
    return np.asarray(draws @ _kernel_root(states, weights).T)


def _kernel_root(states: Array, weights: Array) -> Array:
    """A square root of the covariance of the smoothing kernel, by Silverman's rule.

    Components that hold only whole numbers get none.
    """
    free = (states != np.rint(states)).any(axis=0)
    size = max(int(free.sum()), 1)
    # Too few effective walkers would leave no spread along some directions, for good.
    for _ in range(50):
        if 1 / (weights @ weights) >= min(2 * (size + 1), len(weights) / 2):
            break
        weights = weights**0.7 / np.sum(weights**0.7)
    effective, covariance = 1 / (weights @ weights), spread_of(states * free, weights)[1]
    width = (4 / (effective * (size + 2))) ** (1 / (size + 4))
    scales = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.maximum(np.outer(scales, scales), 1e-300))
    return np.asarray(width * scales[:, None] * vectors * np.sqrt(np.maximum(values, 0)))

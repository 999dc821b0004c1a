"""Lines of NumPy on a state of four numbers."""

import numpy as np
from scipy import special

MATRIX = np.array([[2.0, -1, 0, 0], [-1, 2, -1, 0], [0, -1, 2, -1], [0, 0, -1, 2]])


def assigned(x):
    y = np.zeros_like(x)
    y[0] = x[1]
    y[1:3] += x[[3, 0]] ** 2
    y[-1] -= 1.5
    z = x.copy()
    z[::2] *= y[1::2]
    z[z < 0] = 0.25
    np.add.at(z, [0, 0, 2], x[:3])
    return z + y


def branching(x):
    if x[0] > 0 and x[1] < 0.5:
        return np.sqrt(x[0]) * max(x[2], x[3], 0.1)
    if x[0] < -1 or not x[2] > 0:
        return np.log(x[0] ** 2) + min(x)
    return 3.0 if x[3] > x[1] else np.log(x[2])


def indexed_by_state(x):
    y, k = x.copy(), np.argmax(x)
    y[k] = y[k - 1] * np.choose(k, [1, 2, 3, 4]) + MATRIX[1][k]
    return y


def viewed(x):
    y, k = x.copy().reshape(2, 2), np.argmax(x[:2])
    row, first = y[k], y[k][:1]
    y[k] += x[2:] ** 2
    seen = row.copy()
    y[0, 0] = x[3]
    y *= 2
    return seen + row + first


def stored_in_a_mask(x):
    mask, blank, numbers = x > 0, np.zeros_like(x > 0), np.zeros_like(x)
    mask[0], blank[1], numbers[:] = np.floor(x[1]), np.floor(x[2]), mask
    numbers[2] = x[0]
    return x * mask + ~blank + numbers


def pair_energy(x):
    points = x.reshape(2, 2)
    gaps = np.linalg.norm(points[:, None] - points[None], axis=-1) + np.eye(2)
    return np.sum(np.triu(1 / (1 + gaps), 1))


IDIOMS = {
    "arithmetic": lambda x: (2 - x) * x / (3 + x**2) - (+x) + 2 / (1 + abs(x)),
    "powers": lambda x: (x**2 + 1) ** np.array([-1.5, 0.5, 2.5, 0.3]) + x**3 + 2.0**x + x**0,
    "remainders": lambda x: x % 0.7 + x // 0.3 + np.round(x, 1) + np.sign(x) + round(x[0]),
    "slices": lambda x: x[1:] * x[:-1] + x[::-1][:3] + x[[0, 0, 2]] + x[np.arange(4) > 0],
    "unpacking": lambda x: np.array([10 * (x[1] - x[0]), x[0] * x[2], 1.0]),
    "list": lambda x: [x[0] * b for b in x],
    "array of components": lambda x: np.exp(np.array([x[0], x[1] * 2])) @ np.array([x[2], 3]),
    "norm of a list": lambda x: np.linalg.norm([x[0], x[1]]) + np.mean([x[0], x[2]]),
    "broadcasting": lambda x: (x[:, None] - x[None, :] * np.arange(4)).sum(axis=0),
    "reductions": lambda x: np.array([x.sum(), x.prod(), x.mean(), x.max(), np.min(x), sum(x)]),
    "moments": lambda x: np.var(x, ddof=1) + x.std() + np.average(x, weights=[1, 2, 3, 4]),
    "axes": lambda x: x.reshape(2, 2).max(axis=1, keepdims=True) - np.mean(x.reshape(2, 2), 0),
    "counts": lambda x: np.sum(x > 0) + np.count_nonzero(x < 1) + (x > 0).mean() + (x > 0).any(),
    "logic": lambda x: ((x > 0) & (x < 1) | ~(x > -1)) ^ np.all(x < 1.5),
    "extremes of conditions": lambda x: ~np.max(x > 1) * 2.0 + (np.min(x > -1) | (x[0] > 0)),
    "conversion": lambda x: float(x[0] > 0) + int(x[1] > 0) + (3 * x).astype(int),
    "running": lambda x: np.cumsum(x) + np.cumprod(x) + np.cumsum(x > 0) + np.diff(x, prepend=0),
    "matmul": lambda x: MATRIX @ x + x @ MATRIX * (x @ x) + np.dot(MATRIX, x) + x.dot(x),
    "matrices": lambda x: np.trace(x.reshape(2, 2).T @ x.reshape(2, 2)) + np.outer(x, x)[1],
    "einsum": lambda x: np.einsum("i,ij,j", x, MATRIX, x) + np.linalg.det(MATRIX + np.diag(x)),
    "cross": lambda x: np.cross(x[:3], x[1:]),
    "norms": lambda x: np.array([np.linalg.norm(x, order) for order in (None, 1, 2, 3, np.inf)]),
    "least norm": lambda x: np.linalg.norm(x.reshape(2, 2), axis=1).min(),
    "least root": lambda x: np.minimum(np.sqrt(x[0] + 2.5), np.sqrt(x[1] + 2.6)),
    "factors": lambda x: 3 * -(x * 0.5) * 7 + 1e200 * (1e200 * (x * 1e-300)) * 1e-100,
    "where": lambda x: np.where(x > 0, np.log(x), np.sqrt(-x)),
    "select": lambda x: np.select([x < -1, x < 1], [x, x**2], 7),
    "clip": lambda x: np.clip(x, -0.5, 1) + x.clip(0, None) + np.clip(x[0], x[1], 5),
    "roll": lambda x: (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8,
    "stack": lambda x: np.stack([x, x**2]).sum(0) + np.concatenate([x[2:], [1.0], x[:1]]),
    "stack of scalars": lambda x: np.stack([x[0], x[1]]) + np.hstack([x[2], 1.0]),
    "pad and tile": lambda x: np.pad(x, 2) + np.tile(x, 2) + np.repeat(x, 2),
    "asarray": lambda x: np.sin(np.asarray(x)) * np.atleast_1d(x[0]),
    "sort": np.sort,
    "interp": lambda x: np.interp(x, [-1, -0.2, 0, 0.4, 1.5], [3, 1, 4, 1, 5]),
    "searchsorted": lambda x: (
        np.searchsorted(np.cumsum(x**2), [0.5, 2]) + np.searchsorted([0, 1], x[0])
    ),
    "polyval": lambda x: np.polyval([1, 0, -2, 3], x) + np.sinc(x) + np.deg2rad(x),
    "special": lambda x: special.expit(x) + special.ndtr(x) + special.log_expit(x) + special.erf(x),
    "logs": lambda x: np.logaddexp(x, x[0]) + special.logit(0.5 + np.sin(x) / 3),
    "entropy": lambda x: special.xlogy(np.maximum(x, 0), np.maximum(x, 0)),
    "assignment": assigned,
    "view": viewed,
    "boolean assignment": stored_in_a_mask,
    "if": branching,
    "index": indexed_by_state,
    "distance matrix": pair_energy,
}

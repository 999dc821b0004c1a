"""From a pilot's slices to a table of log h, where h is the chance of the event.

h at the start of a slice is the mean of what is scored in it, plus h at its end. That mean is taken
near each point of a grid, working back from the horizon, or over and over if there is none.
"""

import itertools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce

import numpy as np
from scipy import linalg, sparse
from threadpoolctl import ThreadpoolController

from tdmc._compiler.arrays import Array
from tdmc._engine.importance import locate
from tdmc._learning.pilot import Pilot, Slice

SAMPLES_PER_KNOT = 30
MOST_KNOTS, MOST_KNOTS_PER_AXIS = 2600, 64
STIFFNESS = 3.0  # the samples that it takes to be believed about a kink of size 1 in log h
TENSION = 0.03  # the same for a slope, so that the table levels off where there are no samples
DOUBT = 1.0  # the samples' worth of belief that a correction is not needed
FLOOR = 12.0  # how far log h may lie below its value at the start
STEEPEST = 3.0  # the fall in log h over one typical step, unless VOUCHED samples say otherwise
VOUCHED = 5
REGION = 0.2  # of each axis: how far apart two routes must be for each to keep its own flow
TRICKLE = 1e-4  # a share of the flow that is too small to be worth keeping
MOST_ROUNDS, SWEEPS = 10, 500
TINY = 1e-300
_LIBRARIES, _LOCK = ThreadpoolController(), threading.Lock()


@contextmanager
def _one_thread() -> Iterator[None]:
    """BLAS threads only slow such small sums, and their number would change the rounding."""
    with _LOCK, _LIBRARIES.limit(limits=1, user_api="blas"):
        yield


class Grid:
    """Evenly spaced knots where the paths to the event go, as many as `samples` can support."""

    def __init__(self, z: Array, traffic: Array, samples: float, strides: Array) -> None:
        knots = min(samples / SAMPLES_PER_KNOT, MOST_KNOTS) ** (1 / z.shape[1])
        count = int(np.clip(knots, 6, MOST_KNOTS_PER_AXIS))
        self.axes = tuple(_axis(column, traffic, count) for column in z.T)
        self.shape = tuple(map(len, self.axes))
        self.size = int(np.prod(self.shape))
        spacings = np.array([axis[1] - axis[0] for axis in self.axes])
        drops = STEEPEST * spacings / np.maximum(strides, 1e-3 * spacings)
        self._ramps = [drop * np.arange(n) for drop, n in zip(drops, self.shape, strict=True)]
        self._tents = [
            linalg.toeplitz(np.maximum(REGION - np.arange(n) / n, 0)) / REGION for n in self.shape
        ]
        self._penalty = _banded(STIFFNESS * self._roughness(2) + TENSION * self._roughness(1))

    def _roughness(self, order: int) -> sparse.sparray:
        def along(axis: int) -> sparse.sparray:
            steps = sparse.csr_array(np.diff(np.eye(self.shape[axis]), order, axis=0))
            factors = [sparse.eye_array(n) for n in self.shape]
            factors[axis] = steps.T @ steps
            return reduce(sparse.kron, factors)

        return sum(map(along, range(len(self.shape))))

    def weights(self, z: Array) -> sparse.csr_array:
        """The matrix that interpolates from the knots to the points `z`."""
        knots, weights = np.zeros((len(z), 1), dtype=np.int32), np.ones((len(z), 1))
        for axis, column in zip(self.axes, z.T, strict=True):
            cell, fraction = locate(axis, column[:, None])
            knots = knots * len(axis) + cell.astype(np.int32)
            knots = np.hstack([knots, knots + 1])
            weights = np.hstack([weights * (1 - fraction), weights * fraction])
        lines = np.arange(len(z) + 1, dtype=np.int32) * knots.shape[1]
        return sparse.csr_array((weights.ravel(), knots.ravel(), lines), (len(z), self.size))

    def neighbours(self) -> sparse.sparray:
        """The matrix that averages over each knot's neighbours."""
        laplacian = self._roughness(1)
        return (
            sparse.eye_array(self.size) - sparse.diags_array(1 / laplacian.diagonal()) @ laplacian
        )

    def regional(self, flows: Array) -> Array:
        """The flow through the region about each knot."""
        flows = flows.reshape(self.shape)
        for axis, tent in enumerate(self._tents):
            flows = (flows.swapaxes(axis, -1) @ tent).swapaxes(axis, -1)
        return flows.ravel()

    def nearest(self, z: Array) -> Array:
        places = (sum(locate(axis, column)) for axis, column in zip(self.axes, z.T, strict=True))
        return np.asarray(
            np.ravel_multi_index([np.rint(p).astype(np.int64) for p in places], self.shape)
        )

    def without_cliffs(self, values: Array, counts: Array) -> Array:
        """Raise the knots that few samples vouch for, wherever they fall away too steeply.

        A pilot that misses a rare move sees no chance at all. Walkers must not be killed for that.
        """
        raised = values.reshape(self.shape)
        for axis, ramp in enumerate(self._ramps):
            line = raised.swapaxes(axis, -1)
            from_below = np.maximum.accumulate(line + ramp, axis=-1) - ramp
            from_above = np.maximum.accumulate((line - ramp)[..., ::-1], axis=-1)[..., ::-1] + ramp
            raised = np.maximum(from_below, from_above).swapaxes(axis, -1)
        return np.where(counts < VOUCHED, raised.ravel(), values)

    def smoother(self, counts: Array) -> Callable[[Array], Array]:
        """Whittaker's smoother: it follows knots that have many samples, and bridges the rest."""
        system = self._penalty.copy()
        system[0] += counts + 1e-9
        factor = linalg.cholesky_banded(system, lower=True, check_finite=False)
        solve = partial(linalg.lapack.dpbtrs, factor, lower=True)  # cho_solve_banded is far slower
        return lambda values: solve(counts * values + 1e-9 * values.min())[0]


def _axis(values: Array, traffic: Array, count: int) -> Array:
    low, high = np.quantile(values, [1e-4, 1 - 1e-4], weights=traffic, method="inverted_cdf")
    margin = (high - low) / 8
    low, high = max(low - margin, values.min()), min(high + margin, values.max())
    if high - low <= 1e-9 * abs(high):
        return np.array([low, low + max(abs(low), 1.0)])
    if high - low < 1.5 * count and (values == np.rint(values)).all():
        return np.arange(np.floor(low), np.ceil(high) + 1)
    return np.linspace(low, high, count)


def _banded(matrix: sparse.sparray) -> Array:
    entries = sparse.tril(matrix).tocoo()
    entries.sum_duplicates()
    bands = np.zeros((np.max(entries.row - entries.col) + 1, matrix.shape[0]))
    bands[entries.row - entries.col, entries.col] = entries.data
    return bands


def _grid(pilot: Pilot, samples: int) -> Grid:
    z = np.concatenate([piece.starts for piece in pilot.slices])
    squares = [
        np.mean((p.ends - p.starts[p.parents]) ** 2 / (p.steps * p.elapsed[:, None]), axis=0)
        for p in pilot.slices
        if len(p.ends)
    ]
    strides = np.sqrt(np.mean(squares, axis=0)) if squares else np.zeros(z.shape[1])
    if pilot.guide is None:
        return Grid(z, np.ones(len(z)), samples, strides)
    time, guide = pilot.problem.model.dynamics._time, pilot.guide.importance
    logs = np.concatenate(
        [p.log_weights + guide.at(*p.starts.T, t=time(p.step)) for p in pilot.slices]
    )
    # The guide's idea of the traffic, and where it really arrived, which may be by a new route.
    expected = np.exp(logs - logs.max())
    arrived = np.concatenate(
        [np.exp(p.log_weights - pilot.log_scored) * p.scored for p in pilot.slices]
    )
    return Grid(z, expected / expected.sum() + arrived / (arrived.sum() + TINY), samples, strides)


def _effective(to_knots: sparse.csc_array, flows: Array) -> Array:
    """How many samples carry the flow through each knot."""
    return np.asarray((to_knots @ flows) ** 2 / (to_knots @ flows**2 + TINY))


def _step_back(
    grid: Grid, piece: Slice, later: Array | None, log_scored: float
) -> tuple[Array, Array]:
    """log h at the start of a slice, from that at its end; and the samples behind each knot.

    Means are weighted as the walkers are. The sum of weight times h then stays the same from slice
    to slice, so that a coarse grid cannot conjure up a chance that is not there.
    """
    to_starts, to_ends = grid.weights(piece.starts), grid.weights(piece.ends)
    to_knots, floor = to_starts.T, log_scored - FLOOR  # transposing costs more than a product
    weights = np.exp(piece.log_weights - log_scored)
    # The last slice has nothing after it, so its own h must do for the copies removed within it.
    values, elapsed = (np.full(grid.size, floor), 0) if later is None else (later, piece.elapsed)
    from_later = elapsed * (to_ends @ values)
    cut_short = np.any(elapsed < 1)  # if no copy was, the targets stay as they are
    for attempt in range(rounds := 12 if later is None else 4):
        if attempt == 0 or cut_short:
            carried = piece.shares * np.exp(from_later + (1 - elapsed) * (to_ends @ values))
            targets = (
                piece.scored + np.bincount(piece.parents, carried, len(weights)) + np.exp(floor)
            )
            wanted = to_knots @ (weights * targets) + TINY
        found = to_knots @ (weights * np.exp(to_starts @ values)) + TINY
        if attempt == 0 or later is None:
            evidence = _effective(to_knots, weights * np.maximum(targets - 3 * np.exp(floor), 0))
            counts = np.maximum(evidence, np.minimum(_effective(to_knots, weights * targets), 0.1))
            smooth = grid.smoother(counts)
        if attempt < rounds - 1:
            values = smooth(
                grid.without_cliffs((values + np.log(wanted / found)).clip(floor, 0), evidence)
            )
        else:
            values = values + np.log(wanted / found) * counts / (counts + DOUBT)
        values = grid.without_cliffs(values.clip(floor, 0), evidence)
    # Smoothing a logarithm loses flow, most of all on a route with few samples. Left to add up over
    # the slices, that would hide the route from the estimate.
    found, trickle = to_knots @ (weights * np.exp(to_starts @ values)), TRICKLE * wanted.sum()
    loss = (grid.regional(wanted) + trickle) / (grid.regional(found) + trickle)
    values = (values + np.log(loss)).clip(floor, 0)
    excess = weights @ np.exp(to_starts @ values) / (weights @ targets)
    return np.clip(values - np.log(excess), floor, 0), counts


@_one_thread()
def with_horizon(pilot: Pilot, count: int) -> tuple[Grid, Array]:
    """A table with a line for each end of `count` slices. The last ones may not have been run."""
    grid, floor = _grid(pilot, pilot.size), pilot.log_scored - FLOOR
    lines, later = [], None
    for piece in reversed(pilot.slices):
        later, counts = _step_back(grid, piece, later, pilot.log_scored)
        lines.append((later, counts))
    values, counts = np.array(lines[::-1]).transpose(1, 0, 2)
    # Each line borrows from its neighbours in time, which matters most where it has few samples.
    pooled, weights = _blur(values * counts), _blur(counts)
    table = [grid.smoother(n)(line / (n + TINY)) for line, n in zip(pooled, weights, strict=True)]
    table += table[-1:] * (count + 1 - len(table))
    return grid, np.clip(table, floor, 0).reshape(-1, *grid.shape)


def _blur(lines: Array) -> Array:
    padded = np.pad(lines, ((1, 1), (0, 0)), mode="edge")
    return np.asarray(lines + (padded[2:] + padded[:-2]) / 2)


def _levelled(grid: Grid, piece: Slice) -> Array:
    """Weights that average 1 near each knot, so that early and late slices count alike."""
    near, weights = grid.nearest(piece.starts), np.exp(piece.log_weights)
    return np.asarray(weights * np.bincount(near)[near] / np.bincount(near, weights)[near])


@_one_thread()
def timeless(pilot: Pilot, lifetime: float) -> tuple[Grid, Array]:
    """One table for all times. A score `lifetime` steps ahead counts for 1 / e of its worth."""
    slices, floor = pilot.slices, pilot.log_scored - FLOOR
    grid = _grid(pilot, sum(len(piece.starts) for piece in slices))
    to_starts = grid.weights(np.concatenate([piece.starts for piece in slices]))
    to_ends = grid.weights(np.concatenate([piece.ends for piece in slices]))
    weights = np.concatenate([_levelled(grid, piece) for piece in slices])
    scored = np.concatenate([piece.scored for piece in slices]) + np.exp(floor)
    offsets = itertools.accumulate((len(piece.starts) for piece in slices), initial=0)
    parents = np.concatenate([p.parents + k for p, k in zip(slices, offsets, strict=False)])
    shares = np.concatenate([p.shares * np.exp(-p.steps * p.elapsed / lifetime) for p in slices])
    from_parents = to_starts[parents].T.tocsr()
    # A knot that was hardly visited follows its neighbours, or it would be a dead end for them.
    trust = np.minimum(np.ones(len(weights)) @ to_starts / VOUCHED, 1)
    borrowed = sparse.diags_array(1 - trust) @ grid.neighbours()

    values = np.zeros(grid.size)
    for _ in range(MOST_ROUNDS):
        # h is the present fit times a correction that is linear between knots. Solving for that
        # overstates a steep h, but less and less as the correction becomes flat.
        present, carried = np.exp(to_starts @ values), shares * np.exp(to_ends @ values)
        scale = trust / ((weights * present) @ to_starts + TINY)
        source = scale * ((weights * scored) @ to_starts)
        moves = from_parents @ sparse.diags_array(weights[parents] * carried) @ to_ends
        moves = sparse.diags_array(scale) @ moves + borrowed
        correction, ceiling = np.zeros(grid.size), np.exp(-values)
        for _sweep in range(SWEEPS):
            correction = np.minimum(source + moves @ correction, ceiling)
        flows = weights * (scored + np.bincount(parents, carried, len(weights))) / present
        counts = _effective(to_starts.T, flows)
        corrected = np.maximum(values + np.log(correction + TINY), floor)
        before, values = values, np.clip(grid.smoother(counts)(corrected), floor, 0)
        if np.average(np.abs(values - before), weights=np.minimum(counts, 10) + TINY) < 0.05:
            break
    return grid, values.reshape(grid.shape)

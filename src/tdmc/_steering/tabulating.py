"""A fitted network as a table over time and a few features."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from tdmc._steering.cells import log_sums
from tdmc._steering.features import Observer, of_time
from tdmc._steering.learned import is_tabular
from tdmc._steering.moves import Moves
from tdmc._steering.network import Network
from tdmc._types import Array

MOST_KNOTS = 16_000  # in all: 128 kB, which stays in the cache while walkers look it up
FEWEST_PER_AXIS = 4
MOST_PER_AXIS = 96
MOVES_PER_KNOT = 20  # where a knot's value is a mean over the moves near it
HALVINGS = 5  # of the last interval of time, where only the last state counts and h changes fast


def tabulate(network: Network, moves: Moves, observer: Observer) -> tuple[list[Array], Array]:
    """The axes, with the time first if there is a horizon, and log h on their grid.

    If the network reads more than those, this is the mean of h over the states near each knot.
    """
    horizon = observer.horizon
    features = dict(zip(observer.names, moves.starts, strict=False))
    is_exact = is_tabular(network, observer.table_axes)
    knots = MOST_KNOTS if is_exact else min(MOST_KNOTS, len(moves) / MOVES_PER_KNOT)
    dimensions = len(observer.table_axes) + (1 if horizon else 0)
    count = int(np.clip(knots ** (1 / dimensions), FEWEST_PER_AXIS, MOST_PER_AXIS))

    axes = {name: _axis(features[name], count) for name in observer.table_axes}
    if horizon:
        halvings = HALVINGS if is_exact and observer.at_horizon else 0
        axes = {"time": _time_axis(horizon, count // 2, halvings)} | axes
    if is_exact:
        return list(axes.values()), _at_knots(network, axes, horizon)
    return list(axes.values()), _mean_near_knots(network, axes, features, moves.log_weights)


def _axis(values: Array, count: int) -> Array:
    low, high = values.min(), values.max()
    if high - low <= 1e-9 * abs(high):  # a constant, but an axis needs two knots
        return np.array([low, low + max(abs(low), 1.0)])
    if high - low < 1.5 * count and (values == np.rint(values)).all():
        return np.arange(low, high + 1)  # a knot for each whole number is worth a few more
    return np.linspace(low, high, count)


def _time_axis(horizon: float, intervals: int, halvings: int) -> Array:
    even = np.linspace(0, horizon, intervals + 1)
    late = horizon - even[1] / 2 ** np.arange(1, halvings + 1)
    return np.union1d(even, late)


def _at_knots(network: Network, axes: Mapping[str, Array], horizon: float | None) -> Array:
    grids = np.meshgrid(*axes.values(), indexing="ij")
    features = {name: grid.ravel() for name, grid in zip(axes, grids, strict=True)}
    features |= of_time(features.get("time"), horizon)
    return network(features).reshape(grids[0].shape)


def _mean_near_knots(
    network: Network, axes: Mapping[str, Array], features: Mapping[str, Array], log_weights: Array
) -> Array:
    """A knot that no state is near takes the value of the nearest knot that has some."""
    shape = [len(axis) for axis in axes.values()]
    size = math.prod(shape)
    midpoints = {name: (axis[1:] + axis[:-1]) / 2 for name, axis in axes.items()}
    places = [np.searchsorted(midpoints[name], features[name]) for name in axes]
    knots = np.ravel_multi_index(places, shape)
    log_flows = log_sums(knots, log_weights + network(features), size).reshape(shape)
    log_masses = log_sums(knots, log_weights, size).reshape(shape)
    _, visited = ndimage.distance_transform_edt(np.isinf(log_masses), return_indices=True)
    return np.asarray(log_flows[tuple(visited)] - log_masses[tuple(visited)])

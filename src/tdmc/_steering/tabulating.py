"""A fitted network as a table over time and a few features."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from tdmc._compiler import Array
from tdmc._steering.cells import log_sums
from tdmc._steering.features import Observer, of_time
from tdmc._steering.learned import is_tabular
from tdmc._steering.moves import Moves
from tdmc._steering.network import Network

KNOTS, MOST_KNOTS_PER_AXIS = 16_000, 96
HALVINGS = 5  # of the last interval of time, where only the last state counts


def tabulate(
    network: Network, moves: Moves, observer: Observer, along: Sequence[str]
) -> tuple[list[Array], Array]:
    """The axes, with the time first if there is a horizon, and log h on their grid.

    If the network reads more than those, this is the mean of h over the states near each knot.
    """
    names, horizon = observer.names, observer.horizon
    features, exact = dict(zip(names, moves.starts, strict=False)), is_tabular(network, along)
    knots = KNOTS if exact else min(KNOTS, len(moves.scored) / 20)
    count = int(np.clip(knots ** (1 / (len(along) + bool(horizon))), 4, MOST_KNOTS_PER_AXIS))
    axes = [_axis(features[name], count) for name in along]
    if horizon:
        times = np.linspace(0, horizon, count // 2 + 1)
        halvings = HALVINGS * (exact and observer.at_horizon)
        last = horizon - times[1] / 2 ** np.arange(1, halvings + 1)
        along, axes = ["time", *along], [np.union1d(times, last), *axes]
    shape = [len(axis) for axis in axes]
    if exact:
        grid = dict(zip(along, map(np.ravel, np.meshgrid(*axes, indexing="ij")), strict=True))
        return axes, network(grid | of_time(grid.get("time"), horizon)).reshape(shape)
    places = [
        np.searchsorted((axis[1:] + axis[:-1]) / 2, features[name])
        for name, axis in zip(along, axes, strict=True)
    ]
    nearest, size = np.ravel_multi_index(places, shape), math.prod(shape)
    flows = log_sums(nearest, moves.log_weights + network(features), size).reshape(shape)
    masses = log_sums(nearest, moves.log_weights, size).reshape(shape)
    _, visited = ndimage.distance_transform_edt(np.isinf(masses), return_indices=True)
    return axes, flows[tuple(visited)] - masses[tuple(visited)]


def _axis(values: Array, count: int) -> Array:
    low, high = values.min(), values.max()
    if high - low <= 1e-9 * abs(high):
        return np.array([low, low + max(abs(low), 1.0)])
    if high - low < 1.5 * count and (values == np.rint(values)).all():
        return np.arange(low, high + 1)
    return np.linspace(low, high, count)

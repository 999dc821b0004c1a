"""The free parameters as one point, whose bounds are removed by a logarithm or a logit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdmc._compiler import Array
from tdmc._errors import InputError
from tdmc._model import Parameters, columns

FURTHEST = 30.0  # a logit beyond which the value would round to its bound
INSIDE = 1e-3  # of the range: where a start on a bound is moved to


class Space:
    """`option` names the argument that gave the `bounds`."""

    def __init__(self, known: Parameters | None, bounds: Any, option: str) -> None:
        if known is None:
            raise InputError("The Likelihood has no parameters. Make it with params={...}.")
        if not isinstance(bounds, Mapping) or not bounds:
            raise InputError(
                f"{option} must have an entry for each free parameter, not be {bounds!r}."
            )
        known.refuse_unknown(bounds, option)
        self.option, self.shapes = option, {name: known.arrays[name].shape for name in bounds}
        self.base = known.changed({name: known.arrays[name].astype(float) for name in bounds})
        self.places = columns(self.shapes)
        self.labels = [
            name + f"[{', '.join(map(str, index))}]" * bool(shape)
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]
        self.low, self.high = np.hstack(
            [_ends(name, bounds[name], self.shapes[name]) for name in bounds]
        )
        above, below = np.isfinite(self.low), np.isfinite(self.high)
        self.bounded, self._both, self._sign = (
            above | below,
            above & below,
            np.where(above, 1.0, -1.0),
        )
        self._edge = np.where(above, self.low, np.where(below, self.high, 0.0))
        self._width = np.where(self._both, self.high - self.low, 1.0)
        self.start = self.point({})
        self.scales = np.where(self.bounded, 1.0, np.maximum(np.abs(self.start), 1.0))

    def point(self, params: Mapping[str, Any]) -> Array:
        given = self.base.changed(params).arrays
        values = np.concatenate([given[name].ravel() for name in self.shapes])
        for k in np.flatnonzero((values < self.low) | (values > self.high) | np.isinf(values)):
            raise InputError(
                f"{self.labels[k]} starts at {values[k]:g}, but its entry in {self.option} allows "
                f"only {self.low[k]:g} to {self.high[k]:g}. Change one of them."
            )
        share = self._sign * (values - self._edge) / self._width
        share = np.where(share == 0, INSIDE, np.where(self._both & (share == 1), 1 - INSIDE, share))
        with np.errstate(all="ignore"):
            return np.where(
                self.bounded, np.log(share / np.where(self._both, 1 - share, 1)), values
            )

    def values(self, points: Array) -> Array:
        """Along the last axis."""
        growth = np.exp(np.clip(points, -10 * FURTHEST, np.where(self._both, 1, 10) * FURTHEST))
        distance = self._width * growth / (1 + self._both * growth)
        return np.where(self.bounded, self._edge + self._sign * distance, points)

    def log_slope(self, points: Array) -> Any:
        """Of the values along the point, summed: what turns one's density into the other's."""
        return np.sum(self.bounded * (points - 2 * self._both * np.logaddexp(0, points)), axis=-1)

    def named(self, values: Array) -> dict[str, Array]:
        """Along the last axis."""
        lead = values.shape[:-1]
        return {n: values[..., at].reshape(lead + self.shapes[n]) for n, at in self.places.items()}

    def describe(self, point: Array) -> str:
        pairs = zip(self.labels, self.values(point), strict=True)
        return ", ".join(f"{label} = {value:.4g}" for label, value in pairs)

    def parameters(self, point: Array) -> Parameters:
        return self.base.with_arrays(self.named(self.values(point)))


def _ends(name: str, bounds: Any, shape: tuple[int, ...]) -> Array:
    try:
        pairs = zip(bounds, (-np.inf, np.inf), strict=True)
        ends = np.array(
            [np.broadcast_to(far if end is None else end, shape) for end, far in pairs], float
        )
    except (TypeError, ValueError):
        ends = np.zeros(2)
    if not np.all(ends[0] < ends[1]):
        raise InputError(f"The bounds of {name} must be a pair (low, high), not {bounds!r}.")
    return ends.reshape(2, -1)

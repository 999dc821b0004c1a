"""The free parameters as one point, whose bounds are removed by a logarithm or a logit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdmc._errors import InputError
from tdmc._model import Parameters, columns
from tdmc._types import Array, Shape

FURTHEST = 30.0  # a logit beyond which the value would round to its bound
FURTHEST_LOGARITHM = 300.0  # its exponential can still be squared
INSIDE = 1e-3  # of the range: where a start on a bound is moved to


def label(name: str, index: tuple[int, ...]) -> str:
    """Of one number of a parameter, such as "rates[0]"."""
    return f"{name}[{', '.join(map(str, index))}]" if index else name


class Space:
    """A point has a coordinate for each free number: the logit of its place between two bounds,
    the logarithm of its distance from one, or else the number itself.

    `option` names the argument that gave the `bounds`. `base` has all of the parameters, `start`
    is their point, and `scales` are a first guess at how far each coordinate may have to move.
    """

    def __init__(self, known: Parameters | None, bounds: Any, option: str) -> None:
        if known is None:
            raise InputError("The Likelihood has no parameters. Make it with params={...}.")
        if not isinstance(bounds, Mapping) or not bounds:
            raise InputError(
                f"{option} must have an entry for each free parameter, not be {bounds!r}."
            )
        known.refuse_unknown(bounds, option)
        self.option = option
        self.shapes = {name: known.arrays[name].shape for name in bounds}
        self.base = known.changed({name: known.arrays[name].astype(float) for name in bounds})
        self.places = columns(self.shapes)
        self.labels = [
            label(name, index) for name, shape in self.shapes.items() for index in np.ndindex(shape)
        ]
        ends = [_ends(name, bounds[name], shape) for name, shape in self.shapes.items()]
        self.low, self.high = np.hstack(ends)
        has_low = np.isfinite(self.low)
        has_high = np.isfinite(self.high)
        self.bounded = has_low | has_high
        self._has_both = has_low & has_high
        self._highest = np.where(self._has_both, FURTHEST, FURTHEST_LOGARITHM)
        # A distance is taken from the lower bound if there is one, and otherwise from the upper.
        self._origin = np.select([has_low, has_high], [self.low, self.high], 0.0)
        self._sign = np.where(has_low, 1.0, -1.0)
        self._width = np.where(self._has_both, self.high - self.low, 1.0)
        self.start = self.point({})
        self.scales = np.where(self.bounded, 1.0, np.maximum(np.abs(self.start), 1.0))

    def point(self, params: Mapping[str, Any]) -> Array:
        given = self.base.changed(params).arrays
        values = np.concatenate([given[name].ravel() for name in self.shapes])
        is_outside = (values < self.low) | (values > self.high) | np.isinf(values)
        if is_outside.any():
            k = int(np.argmax(is_outside))
            raise InputError(
                f"{self.labels[k]} starts at {values[k]:g}, but its entry in {self.option} allows "
                f"only {self.low[k]:g} to {self.high[k]:g}. Change one of them."
            )
        share = self._sign * (values - self._origin) / self._width
        share[share == 0] = INSIDE
        share[self._has_both & (share == 1)] = 1 - INSIDE
        with np.errstate(all="ignore"):
            odds = share / np.where(self._has_both, 1 - share, 1)
            return np.where(self.bounded, np.log(odds), values)

    def values(self, points: Array) -> Array:
        """Along the last axis."""
        odds = np.exp(np.minimum(np.maximum(points, -FURTHEST_LOGARITHM), self._highest))
        distance = self._width * odds / (1 + self._has_both * odds)
        return np.where(self.bounded, self._origin + self._sign * distance, points)

    def bound(self, k: int, sign: int) -> float:
        """What the number at place `k` tends to, as its coordinate goes up or down by `sign`."""
        return float(self.high[k] if sign * self._sign[k] > 0 else self.low[k])

    def log_jacobian(self, points: Array) -> Any:
        """Up to a constant. It turns a log-density of the values into one of the points."""
        terms = points - 2 * self._has_both * np.logaddexp(0, points)
        return np.sum(self.bounded * terms, axis=-1)

    def named(self, values: Array) -> dict[str, Array]:
        """Along the last axis."""
        leading = values.shape[:-1]
        return {
            name: values[..., place].reshape(leading + self.shapes[name])
            for name, place in self.places.items()
        }

    def describe(self, point: Array) -> str:
        pairs = zip(self.labels, self.values(point), strict=True)
        return ", ".join(f"{name} = {value:.4g}" for name, value in pairs)

    def parameters(self, point: Array) -> Parameters:
        return self.base.with_arrays(self.named(self.values(point)))


def _ends(name: str, bounds: Any, shape: Shape) -> Array:
    """A line of lower bounds, and a line of upper ones."""
    refusal = InputError(f"The bounds of {name} must be a pair (low, high), not {bounds!r}.")
    try:
        low, high = bounds
        lows = np.broadcast_to(-np.inf if low is None else low, shape)
        highs = np.broadcast_to(np.inf if high is None else high, shape)
        ends = np.array([lows, highs], float)
    except (TypeError, ValueError):
        raise refusal from None
    if not np.all(ends[0] < ends[1]):
        raise refusal
    return ends.reshape(2, -1)

"""An importance function given by a table over time and a few coordinates."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tdmc._compiler import Table, Value, entries, real
from tdmc._engine.steering import Steering
from tdmc._errors import InputError
from tdmc._model import NOT_FINITE, Function, ModelFunction, Recording, State, all_finite, fault
from tdmc._types import Array

MOST_COORDINATES = 4  # each doubles the corners that a look-up reads


def record_coordinates(
    recording: Recording, coordinate: ModelFunction, state: State, wanted: Value = True
) -> list[Value]:
    values = [real(z) for z in entries(recording.call(coordinate, state, None, wanted=wanted))]
    if not 1 <= len(values) <= MOST_COORDINATES:
        cure = f"Return 1 to {MOST_COORDINATES} numbers that measure progress towards the event"
        raise fault(coordinate, f"gave {len(values)} numbers", 0, recording.model.example, cure)
    holds = np.logical_or(all_finite(values), np.logical_not(wanted))
    recording.check(holds, coordinate, NOT_FINITE, state, "Give it a finite value there")
    return values


def locate(axis: Array, value: Any) -> tuple[Any, Any]:
    """The cell of a rising axis that holds `value`, and how far along the cell it lies."""
    # The position, in cells, is piecewise linear in the value. It bends where the spacing changes,
    # so an even axis takes one product, and none takes a search.
    slopes = 1 / (axis[1:] - axis[:-1])
    bends = np.flatnonzero(abs(slopes[1:] / slopes[:-1] - 1) > 1e-6) + 1
    slope = slopes[0]
    position = (value - axis[0]) * slope
    for k in bends:
        position = position + np.maximum(value - axis[k], 0.0) * (slopes[k] - slope)
        slope = slopes[k]
    position = np.minimum(np.maximum(position, 0.0), len(axis) - 1.0)
    cell = np.minimum(np.floor(position), len(axis) - 2.0)
    return cell, position - cell


def _strides(axes: Sequence[Array]) -> list[int]:
    return [math.prod(map(len, axes[k + 1 :])) for k in range(len(axes))]


def interpolate(
    entry: Callable[[Any, int], Any], axes: Sequence[Array], point: Sequence[Any]
) -> Any:
    """Multilinear, and flat beyond the ends. `point` may hold numbers, arrays or nodes.

    `entry(corner, shift)` reads the flattened table at the sum of those two.
    """
    strides = _strides(axes)
    cells, fractions = zip(*map(locate, axes, point), strict=True)
    corner = sum(cell * stride for cell, stride in zip(cells, strides, strict=True))

    def blend(depth: int, shift: int) -> Any:
        if depth == len(axes):
            return entry(corner, shift)
        low = blend(depth + 1, shift)
        high = blend(depth + 1, shift + strides[depth])
        return low + fractions[depth] * (high - low)

    return blend(0, 0)


class Importance(Steering):
    """A table of log P(event | coordinate, time). Pass it as `log_importance` to reuse it.

    values: the table. Its first axis is time, unless `times` is None, and then each coordinate.
    times, axes: the points of the table, which is flat beyond them. Even spacing is the fastest.

    One that was learned from more than the coordinates steers by the whole state, and its table
    is a summary. With no coordinate, that runs along the event's margin, which is 0 at its edge.
    """

    _stored: tuple[str, ...] = ("values", "axes", "times")

    def __init__(
        self,
        coordinate: Function | None,
        values: ArrayLike,
        *,
        axes: Sequence[ArrayLike],
        times: ArrayLike | None = None,
    ) -> None:
        self.coordinate = coordinate
        self.values = np.array(values, dtype=float)
        self.axes = tuple(np.array(axis, dtype=float) for axis in axes)
        self.times = None if times is None else np.array(times, dtype=float)
        self._grid = self.axes if self.times is None else (self.times, *self.axes)
        rising = all(a.ndim == 1 and len(a) > 1 and (np.diff(a) > 0).all() for a in self._grid)
        if not rising or self.values.shape != tuple(map(len, self._grid)):
            raise InputError("An Importance needs rising axes, and a value at each point.")
        if not np.isfinite(self.values).all():
            raise InputError("The values of an Importance must be finite.")
        self.values.flags.writeable = False

    def at(self, *coordinates: ArrayLike, t: ArrayLike = 0.0) -> Any:
        """The table's log-importance at given coordinates and time. Arrays broadcast."""
        point = self._point([np.asarray(z, dtype=float) for z in coordinates], np.asarray(t))
        entry = self.values.take
        return interpolate(lambda index, shift: entry(index.astype(int) + shift), self._grid, point)

    def __call__(self, x: Any, t: Any = 0.0) -> Any:
        """The log-importance of one state."""
        return interpolate(self._table.near, self._grid, self._point(self._coordinates(x, t), t))

    def _coordinates(self, x: Any, t: Any) -> list[Value]:
        if "v" in self._function.needs:
            raise InputError("This coordinate needs velocities. Work it out, and use .at().")
        if "params" in self._function.needs:
            raise InputError("This coordinate needs params. Work it out, and use .at().")
        inputs = {"x": x, "t": t}
        if self._function.batched:
            inputs = {name: np.asarray(value)[None] for name, value in inputs.items()}
        return entries(self._function(inputs))

    def _record(self, recording: Recording, state: State, wanted: Value) -> Value:
        point = self._point(record_coordinates(recording, self._function, state, wanted), state.t)
        return interpolate(self._table.near, self._grid, point)

    def _numbers(self) -> list[Array]:
        return [self.values, *self.axes]

    def _point(self, coordinates: list[Any], t: Any) -> list[Any]:
        if len(coordinates) != len(self.axes):
            raise InputError(f"{self} has {len(self.axes)} coordinates, not {len(coordinates)}.")
        return coordinates if self.times is None else [t, *coordinates]

    @property
    def _function(self) -> ModelFunction:
        if self.coordinate is None:
            raise InputError("This Importance came from a file. Set its `coordinate` to use it.")
        return ModelFunction("coordinate", self.coordinate)

    @cached_property
    def _table(self) -> Table:
        return Table(self.values, sum(_strides(self._grid)))

    def plot(self) -> Any:
        """A Matplotlib figure of the table."""
        from tdmc._plots.estimates import importance_figure

        return importance_figure(self.times, self.axes, self.values, self._labels)

    @property
    def _labels(self) -> tuple[str, ...]:
        return tuple(f"coordinate {k}" for k in range(len(self.axes)))

    def __repr__(self) -> str:
        spans = [f"{axis[0]:.3g} to {axis[-1]:.3g}" for axis in self.axes]
        time = "" if self.times is None else f", time {self.times[0]:g} to {self.times[-1]:g}"
        return f"Importance({self._labels[0].removesuffix(' 0')} {' by '.join(spans)}{time})"

"""A small neural network for log h, where h is the chance of the event.

Its loops are compiled because, on matrices this small, NumPy's calls take far longer than their
arithmetic. They run in single precision; the kernels that steer walkers run in double.
"""

import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tdmc._compiler import Value
from tdmc._compiler.routines import compiled, reordered
from tdmc._types import Array

BATCH = 128  # points at a time. It is a constant so that the loops over it become vector code

Arrays = tuple[Array, ...]  # one for each layer


@reordered
def forward(layers: Arrays, activations: Arrays) -> None:
    """From the first of the `activations` to the rest, for a batch."""
    for depth, layer in enumerate(layers):
        before = activations[depth]
        after = activations[depth + 1]
        is_rectified = depth < len(layers) - 1
        least = np.float32(0 if is_rectified else -np.inf)
        for unit in range(len(layer)):
            for k in range(BATCH):
                after[unit, k] = 0
            for source in range(len(before)):
                weight = layer[unit, source]
                for k in range(BATCH):
                    after[unit, k] += weight * before[source, k]
            for k in range(BATCH):
                after[unit, k] = max(after[unit, k], least)


@compiled
def _predict(layers: Arrays, activations: Arrays, points: Array, outputs: Array) -> None:
    for first in range(0, len(outputs), BATCH):
        count = min(BATCH, len(outputs) - first)
        for feature in range(len(points)):
            for k in range(count):
                activations[0][feature, k] = points[feature, first + k]
        forward(layers, activations)
        for k in range(count):
            outputs[first + k] = activations[-1][0, k]


def new_activations(layers: Arrays) -> Arrays:
    """A line for each unit, and a last one that stays 1, for the biases."""
    sizes = [layer.shape[1] for layer in layers]
    return tuple(np.ones((size, BATCH), np.float32) for size in (*sizes, 1))


def predict(layers: Arrays, points: Array) -> Array:
    """`points` has a line for each input."""
    single = tuple(layer.astype(np.float32) for layer in layers)
    outputs = np.empty(points.shape[1])
    _predict(single, new_activations(layers), np.ascontiguousarray(points, np.float32), outputs)
    return outputs


def is_time(name: str) -> bool:
    """Whether a feature is the time or the log of the time left."""
    return "time" in name


def warped(feature: Value, pole: float) -> Value:
    """The log of its distance from `pole`, or the feature itself if that is nan."""
    return feature if math.isnan(pole) else np.log(abs(feature - pole))


@dataclass(frozen=True, eq=False)
class Network:
    """Layers of rectified linear units. Each layer's last column is its bias.

    It reads each input, or the log of its distance from a pole if that is not nan, from `means` and
    in units of `spreads`. It is flat beyond the range that it was fitted on, from `lowest` to
    `highest`, and stays between `floor` and 0.
    """

    inputs: tuple[str, ...]
    lowest: Array
    highest: Array
    poles: Array
    means: Array
    spreads: Array
    layers: Arrays
    floor: float

    @property
    def dimensions(self) -> int:
        """Its inputs other than the time."""
        return sum(not is_time(name) for name in self.inputs)

    def _centred(self, features: Mapping[str, Value]) -> Iterator[Value]:
        numbers = np.transpose([self.lowest, self.highest, self.poles, self.means]).tolist()
        for name, (low, high, pole, mean) in zip(self.inputs, numbers, strict=True):
            yield warped(np.minimum(np.maximum(features[name], low), high), pole) - mean

    def __call__(self, features: Mapping[str, Array]) -> Array:
        lines = np.array(list(self._centred(features))) / self.spreads[:, None]
        return np.clip(predict(self.layers, lines), self.floor, 0.0)

    def record(self, features: Mapping[str, Value]) -> Value:
        """The same for one walker, whose features may be nodes."""

        def affine(layer: Array, values: Sequence[Value]) -> list[Value]:
            return [sum(map(operator.mul, line, values), line[-1]) for line in layer.tolist()]

        first, *middle, last = self.layers
        first = first / np.append(self.spreads, 1.0)  # which saves the kernel those divisions
        values = list(self._centred(features))
        for layer in first, *middle:
            values = [np.maximum(value, 0.0) for value in affine(layer, values)]
        (log_h,) = affine(last, values)
        return np.minimum(np.maximum(log_h, self.floor), 0.0)

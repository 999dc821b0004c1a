"""Fit a network's weights by Adam (Kingma and Ba 2015), with decoupled weight decay (Loshchilov and
Hutter 2019).

The network gives log h, but it is h that must be the mean of the targets: the mean of their logs
would be far too low wherever a few moves carry the flow. So the gradient of the loss, with respect
to log h, is h - exp(target), as in a Poisson regression.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from tdmc._compiler.routines import compiled, reordered
from tdmc._steering.network import BATCH, Arrays, forward, new_activations, predict
from tdmc._types import Array

WIDTHS = 16, 16  # of the hidden layers. They are small since steered walkers pay for them
LEAST_STEPS = 300  # in a turn, besides a pass over the points, so that a small fit settles too
RATE = 0.02  # at its peak. It is high for Adam, since there are so few steps
WARM_UP = 20  # steps, while Adam's moments rest on few gradients
DECAY = 0.1  # of the weights on penalised inputs, relative to the rate
# The newest gradient's share in Adam's running moments: 1 - beta, in the paper.
NEW_IN_MEAN = 0.1
NEW_IN_SQUARE = 0.01
EPSILON = 1e-6
LEAST_MEAN = 1e-15  # less is set to 0, or it would decay into subnormal numbers, which are slow
# Bounds on the logs of an error's two terms, so that one wild move cannot throw the weights.
MOST_OUTPUT = 2.0
MOST_TARGET = 4.0


class Examples(NamedTuple):
    """An entry for the start of each move."""

    chances: Array  # in proportion to which it is drawn
    targets: Array  # the log h that it led to
    expected: Array  # the log of the mean of exp(targets), over its cell


@reordered
def _backward(layers: Arrays, activations: Arrays, errors: Arrays, gradients: Arrays) -> None:
    """Backpropagation: from the last of the `errors` to the rest, and to the `gradients`."""
    for depth, layer in reversed(tuple(enumerate(layers))):
        before = activations[depth]
        earlier = errors[depth]
        error = errors[depth + 1]
        for source in range(len(before)):
            for unit in range(len(layer)):
                gradient = np.float32(0)
                for k in range(BATCH):
                    gradient += error[unit, k] * before[source, k]
                gradients[depth][unit, source] = gradient
        hidden_units = len(before) - 1 if depth else 0  # the inputs and the bias need no error
        for source in range(hidden_units):
            for k in range(BATCH):
                earlier[source, k] = 0
            for unit in range(len(layer)):
                weight = layer[unit, source]
                for k in range(BATCH):
                    earlier[source, k] += weight * error[unit, k]
            for k in range(BATCH):
                earlier[source, k] = earlier[source, k] if before[source, k] > 0 else np.float32(0)


@compiled
def _descend(
    arrays: Any, adam: Array, table: Array, batches: Array, scale: float, decay: Array
) -> None:
    """A step for each batch of lines of `table`, which has the inputs, `targets` and `expected`."""
    layers, gradients, activations, errors = arrays
    weights, gradient, mean, square = adam[0], adam[1], adam[2], adam[3]
    for step in range(len(batches)):
        batch = batches[step]
        for k in range(BATCH):
            for feature in range(table.shape[1] - 2):
                activations[0][feature, k] = table[batch[k], feature]
        forward(layers, activations)

        for k in range(BATCH):
            target = table[batch[k], -2]
            expected = table[batch[k], -1]
            output = scale * activations[-1][0, k]
            log_unit = min(output, expected)
            found = math.exp(min(output - log_unit, MOST_OUTPUT))
            wanted = math.exp(min(target - log_unit, MOST_TARGET))
            errors[-1][0, k] = found - wanted
        _backward(layers, activations, errors, gradients)

        up_then_down = min((step + 1) / WARM_UP, 1 - step / len(batches))
        bias_correction = (1 - (1 - NEW_IN_SQUARE) ** (step + 1)) ** 0.5
        rate = RATE * up_then_down * bias_correction
        for k in range(len(weights)):
            mean[k] += NEW_IN_MEAN * (gradient[k] - mean[k])
            square[k] += NEW_IN_SQUARE * (gradient[k] * gradient[k] - square[k])
            direction = mean[k] / (math.sqrt(square[k]) + EPSILON)
            weights[k] -= rate * (direction + decay[k] * weights[k])
            mean[k] = mean[k] if abs(mean[k]) > LEAST_MEAN else 0


def _as_layers(flat: Array, shapes: list[tuple[int, int]]) -> Arrays:
    """Views of `flat`."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    parts = np.split(flat, ends[:-1])
    return tuple(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True))


class Trainer:
    """`points` has a line for each standardised input, and `penalised` says whose weights decay."""

    def __init__(
        self, points: Array, penalised: list[bool], log_probability: float, rng: np.random.Generator
    ) -> None:
        self._points = points
        self._rng = rng
        # log h is centre + scale * output, so outputs from -2 to 2 span the way to the event.
        self._centre = log_probability / 2
        self._scale = max(-log_probability / 4, 1.0)

        sizes = [len(points), *WIDTHS, 1]
        shapes = [(units, sources + 1) for sources, units in pairwise(sizes)]
        count = sum(map(math.prod, shapes))
        self._adam = np.zeros((4, count), np.float32)  # weights, gradients, and their two moments
        self._layers = _as_layers(self._adam[0], shapes)
        self._gradients = _as_layers(self._adam[1], shapes)
        for layer in self._layers[:-1]:
            layer[:] = rng.normal(0, layer.shape[1] ** -0.5, layer.shape)
        self._activations = new_activations(self._layers)
        self._errors = new_activations(self._layers)
        self._decay = np.zeros(count, np.float32)
        of_first_layer = _as_layers(self._decay, shapes)[0]
        of_first_layer[:, :-1] = DECAY * np.array(penalised)

    def predict(self) -> Array:
        """log h at every point."""
        return self._centre + self._scale * predict(self._layers, self._points)

    def train(self, examples: Examples, *, last: bool) -> None:
        """Make h the mean of exp(targets). The examples are for the first of the points.

        An error counts in units of h or of exp(expected), whichever is less, so that rare states
        are fitted as closely as common ones.
        """
        count = len(examples.chances)
        steps = LEAST_STEPS + count // BATCH
        if last:
            steps *= 2  # the earlier turns only have to make good cells
        inputs = self._points[:, :count]
        columns = *inputs, examples.targets - self._centre, examples.expected - self._centre
        table = np.stack(columns, axis=1, dtype=np.float32)
        batches = self._batches(examples.chances, steps)
        self._adam[2:] = 0
        arrays = self._layers, self._gradients, self._activations, self._errors
        _descend(arrays, self._adam, table, batches, self._scale, self._decay)

    def _batches(self, chances: Array, steps: int) -> Array:
        """Systematic resampling, shuffled. The offsets keep rounding from changing the count."""
        totals = np.cumsum(chances)
        draws_per_chance = (steps * BATCH - 1e-6) / totals[-1]
        drawn_so_far = np.floor(totals * draws_per_chance + 1 - 1e-7).astype(np.int64)
        draws = np.repeat(np.arange(len(totals)), np.diff(drawn_so_far, prepend=0))
        return self._rng.permutation(draws).reshape(steps, BATCH)

    def result(self) -> Arrays:
        """The layers, scaled to give log h."""
        *hidden, last = (layer.astype(float) for layer in self._layers)
        last *= self._scale
        last[0, -1] += self._centre
        return *hidden, last

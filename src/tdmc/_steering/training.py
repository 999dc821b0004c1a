"""Fit a network's weights by Adam (Kingma and Ba, 2015)."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from tdmc._compiler import Array
from tdmc._engine.jit import compiled, reordered
from tdmc._steering.network import BATCH, Arrays, forward, new_activations, predict

WIDTHS = 16, 16
LEAST_STEPS, RATE = 300, 0.02  # a turn takes so many steps, and one pass over the points
DECAY = 0.1  # of the weights on doubted inputs, relative to the rate


@reordered
def _backward(layers: Arrays, activations: Arrays, errors: Arrays, slopes: Arrays) -> None:
    for depth in range(len(layers) - 1, -1, -1):
        layer, before = layers[depth], activations[depth]
        earlier, error = errors[depth], errors[depth + 1]
        for source in range(len(before)):
            for unit in range(len(layer)):
                slope = np.float32(0)
                for k in range(BATCH):
                    slope += error[unit, k] * before[source, k]
                slopes[depth][unit, source] = slope
        for source in range(len(before) - 1 if depth else 0):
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
    arrays: Any, adam: Array, lessons: Array, batches: Array, scale: float, decay: Array
) -> None:
    layers, slopes, activations, errors = arrays
    weights, slope, mean, square = adam[0], adam[1], adam[2], adam[3]
    for step in range(len(batches)):
        batch = batches[step]
        for k in range(BATCH):
            for feature in range(lessons.shape[1] - 2):
                activations[0][feature, k] = lessons[batch[k], feature]
        forward(layers, activations)
        for k in range(BATCH):
            target, guess = lessons[batch[k], -2], lessons[batch[k], -1]
            output = scale * activations[-1][0, k]
            unit = min(output, guess)
            # Bounded, so that one wild move cannot throw the weights.
            found, wanted = min(output - unit, 2.0), min(target - unit, 4.0)
            errors[-1][0, k] = math.exp(found) - math.exp(wanted)
        _backward(layers, activations, errors, slopes)
        pace = (
            RATE * min((step + 1) / 20, 1 - step / len(batches)) * (1 - 0.99 ** (step + 1)) ** 0.5
        )
        for k in range(len(weights)):
            mean[k] += 0.1 * (slope[k] - mean[k])
            square[k] += 0.01 * (slope[k] * slope[k] - square[k])
            weights[k] -= pace * (mean[k] / (math.sqrt(square[k]) + 1e-6) + decay[k] * weights[k])
            mean[k] = mean[k] if abs(mean[k]) > 1e-15 else 0  # subnormal numbers are slow


class Trainer:
    """`points` has a line for each standardised feature. log h is `centre + scale * output`."""

    def __init__(
        self, points: Array, doubted: list[bool], log_probability: float, rng: np.random.Generator
    ) -> None:
        self.points, self.rng = points, rng
        self.centre, self.scale = log_probability / 2, max(-log_probability / 4, 1.0)
        sizes = [len(points), *WIDTHS, 1]
        shapes = [(units, sources + 1) for sources, units in pairwise(sizes)]
        bounds = list(pairwise(np.cumsum([0, *map(math.prod, shapes)])))
        self.adam = np.zeros((4, bounds[-1][1]), np.float32)  # weights, slopes, and their moments
        self.layers, self.slopes = (
            tuple(line[a:b].reshape(shape) for (a, b), shape in zip(bounds, shapes, strict=True))
            for line in self.adam[:2]
        )
        for layer in self.layers[:-1]:
            layer[:] = rng.normal(0, layer.shape[1] ** -0.5, layer.shape)
        self.activations, self.errors = new_activations(self.layers), new_activations(self.layers)
        self.decay = np.zeros(bounds[-1][1], np.float32)
        self.decay[: bounds[0][1]].reshape(shapes[0])[:, :-1] = DECAY * np.array(doubted)

    def predict(self) -> Array:
        return self.centre + self.scale * predict(self.layers, self.points)

    def train(self, chances: Array, targets: Array, guesses: Array, *, last: bool) -> None:
        """Make h the mean of exp(`targets`), on the first points, drawn with the given `chances`.

        An error counts in units of h or of exp(`guesses`), whichever is less.
        """
        steps = (LEAST_STEPS + len(chances) // BATCH) * (1 + last)
        count, totals = steps * BATCH, np.cumsum(chances)
        passed = np.floor(totals * ((count - 1e-6) / totals[-1]) + 1 - 1e-7).astype(np.int64)
        draws = np.repeat(np.arange(len(totals)), np.diff(passed, prepend=0))
        batches = self.rng.permutation(draws).reshape(steps, BATCH)
        lines = *self.points[:, : len(chances)], targets - self.centre, guesses - self.centre
        lessons = np.stack(lines, axis=1, dtype=np.float32)
        self.adam[2:] = 0
        arrays = self.layers, self.slopes, self.activations, self.errors
        _descend(arrays, self.adam, lessons, batches, self.scale, self.decay)

    def result(self) -> Arrays:
        """The layers, scaled to give log h."""
        *hidden, last = (layer.astype(float) for layer in self.layers)
        last *= self.scale
        last[0, -1] += self.centre
        return *hidden, last

"""A function of measured numbers, expanded in their errors: the delta method.

Each measurement keeps a term of its own, so one that occurs twice, as in a / (a + b), adds to or
cancels itself. The numbers are decimals, which hold 1e-400, and the p in 1 - p when p is 1e-20.
"""

import decimal
import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from tdmc._types import Array

Formula = Callable[..., Any]
DIGITS = 50  # more would slow logarithms and powers
ROUNDING = Decimal(10) ** (3 - DIGITS)  # of one operation, with two digits to spare
# With no traps, 1 / 0 and 0 / 0 give what they give in NumPy.
CONTEXT = decimal.Context(DIGITS, decimal.ROUND_HALF_EVEN, -(10**15), 10**15, traps=[])

ln = np.frompyfunc(Decimal.ln, 1, 1)
_from_float = np.frompyfunc(CONTEXT.create_decimal_from_float, 1, 1)
_from_text = np.frompyfunc(Decimal, 1, 1)
_is_finite = np.frompyfunc(Decimal.is_finite, 1, 1)


def decimals(floats: Any) -> Array:
    return np.asarray(_from_float(np.asarray(floats, float)[..., None]))


def is_finite(numbers: Array) -> Array:
    return np.asarray(_is_finite(numbers), bool)


class Measurement(NamedTuple):
    """An estimate that arithmetic did not make. Those that share a seed may be correlated."""

    name: str
    seeds: tuple[str, ...]
    walker_steps: int


class Rule(NamedTuple):
    """A function and its derivatives, which are given the operands and then the result.

    `slopes` has an entry for each operand. `curvatures` has one for each pair, in either order,
    whose second derivative is not 0.
    """

    function: Formula
    slopes: Sequence[Formula]
    curvatures: Mapping[tuple[int, int], Formula] = {}


@dataclass(frozen=True)
class Expansion:
    """Each array has the estimate's shape, and one more axis. Compute with them under CONTEXT.

    value, rounding: the value, and a bound on its rounding error. Their last axis has one entry.
    effects: for each measurement, its standard error times the first derivative by it.
    bends: its variance times the second derivative. They only show when the effects mislead.
    freedoms: its degrees of freedom, as floats.

    An entry depends on just one entry of each measurement, since broadcasting always lines up the
    last axes. So the correlations within an array do not matter.
    """

    measurements: tuple[Measurement, ...]
    value: Array
    rounding: Array
    effects: Array
    bends: Array
    freedoms: Array

    @classmethod
    def exact(cls, value: Array) -> "Expansion":
        none = value[..., :0]
        return cls((), value, decimals(np.zeros(value.shape[:-1])), none, none, none.astype(float))

    @classmethod
    def measured(cls, what: Measurement, value: Array, stderr: Array, freedom: Any) -> "Expansion":
        zeros = decimals(np.zeros(value.shape[:-1]))
        freedoms = np.asarray(freedom, float)[..., None] + np.zeros(value.shape)
        return cls((what,), value, zeros, stderr + zeros, zeros, freedoms)

    def groups(self) -> list[list[int]]:
        """The places of the measurements, in groups that are independent of each other."""
        group_of: dict[str, list[int]] = {}
        for place, measurement in enumerate(self.measurements):
            linked = {k for seed in measurement.seeds for k in group_of.get(seed, ())}
            group = sorted(linked | {place})
            group_of |= {seed: group for k in group for seed in self.measurements[k].seeds}
        return list({group[0]: group for group in group_of.values()}.values())

    def _variances(self) -> tuple[Array, Array]:
        """Of each group, with its degrees of freedom.

        Within a group the errors add, which is the most that any correlation can make of them.
        """
        groups = self.groups()
        order = [place for group in groups for place in group]
        starts = np.cumsum([0, *map(len, groups)])[:-1]
        errors = np.add.reduceat(abs(self.effects[..., order]), starts, axis=-1)
        return errors * errors, np.minimum.reduceat(self.freedoms[..., order], starts, axis=-1)

    def stderr(self) -> Array:
        if not self.measurements:
            return self.rounding
        stderr = np.sqrt(self._variances()[0].sum(axis=-1, keepdims=True))
        return np.where(is_finite(stderr) & is_finite(self.value), stderr, decimals(math.inf))

    def freedom(self) -> Array:
        """By the formula of Welch (1947) and Satterthwaite (1946)."""
        variances, freedoms = self._variances()
        shares = (variances / variances.sum(axis=-1, keepdims=True)).astype(float)
        combined = 1 / np.sum(shares**2 / freedoms, axis=-1)
        return np.asarray(np.where(np.isnan(combined), freedoms.min(axis=-1), combined))

    _stored = ("text",)  # a file holds it as JSON, since netCDF has no such numbers

    @property
    def text(self) -> str:
        arrays = self.value, self.rounding, self.effects, self.bends, self.freedoms
        return json.dumps([self.measurements, *(array.tolist() for array in arrays)], default=str)

    @classmethod
    def from_text(cls, text: str) -> "Expansion":
        listed, *texts, freedoms = json.loads(text)
        measurements = tuple(Measurement(name, tuple(seeds), cost) for name, seeds, cost in listed)
        value, rounding, effects, bends = (np.asarray(_from_text(each)) for each in texts)
        return cls(measurements, value, rounding, effects, bends, np.array(freedoms))


def expand(rule: Rule, operands: Sequence[Expansion]) -> Expansion:
    """The chain rule."""
    values = [operand.value for operand in operands]
    value = rule.function(*values)
    measurements = tuple(dict.fromkeys(m for operand in operands for m in operand.measurements))
    place_of = {measurement: place for place, measurement in enumerate(measurements)}
    places = [[place_of[m] for m in operand.measurements] for operand in operands]
    shape = (*value.shape[:-1], len(measurements))
    effects = _Sum(shape)
    bends = _Sum(shape)
    freedoms = np.zeros(shape)
    rounding = ROUNDING * abs(value)
    for operand, derivative, own in zip(operands, rule.slopes, places, strict=True):
        if operand.measurements:
            slope = derivative(*values, value)
            effects.add(own, slope * operand.effects)
            bends.add(own, slope * operand.bends)
            freedoms[..., own] = operand.freedoms
            rounding = rounding + abs(slope) * operand.rounding
    for (i, j), derivative in rule.curvatures.items():
        shared, in_i, in_j = np.intersect1d(places[i], places[j], return_indices=True)
        if shared.size:
            products = operands[i].effects[..., in_i] * operands[j].effects[..., in_j]
            bends.add(shared, (1 if i == j else 2) * derivative(*values, value) * products)
    value = _without_noise(value, rounding)
    return Expansion(measurements, value, rounding, effects.total(), bends.total(), freedoms)


class _Sum:
    """Terms that cancel give 0, rather than what their rounding leaves."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._sum = np.full(shape, Decimal(0))
        self._size = np.full(shape, Decimal(0))

    def add(self, places: Any, terms: Array) -> None:
        self._sum[..., places] += terms
        self._size[..., places] += abs(terms)

    def total(self) -> Array:
        return _without_noise(self._sum, ROUNDING * self._size)


def _without_noise(numbers: Array, rounding: Array) -> Array:
    is_noise = (abs(numbers) < rounding) & is_finite(rounding)
    return np.where(is_noise, decimals(0), numbers)

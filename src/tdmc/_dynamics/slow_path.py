"""Call a function that was not traced: walker by walker, or all at once if it is batched."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tdmc._compiler.arrays import Array
from tdmc._dynamics.function import ModelFunction, fault, place
from tdmc._errors import Error

Shape = tuple[int, ...]
Inputs = dict[str, Any]


def fits(found: Shape, wanted: Shape) -> bool:
    return found == wanted or math.prod(found) == math.prod(wanted) == 1


def wrong_shape(function: ModelFunction, found: Shape, wanted: Shape, inputs: Inputs) -> Error:
    needed = f"shape {wanted}" if wanted else "a single number"
    cure = f"It must return {needed}"
    if not wanted:
        cure += ": sum over the components, or use np.any or np.all"
    return fault(function, f"returned shape {found}", inputs["t"], inputs.get("x"), cure)


def evaluate(function: ModelFunction, inputs: Inputs) -> Array:
    """One call, with anything that goes wrong tied to its time and state."""
    time, state = inputs["t"], inputs.get("x")
    if function.batched:
        time, state = time[0], None if state is None else state[0]
    try:
        result = np.asarray(function(inputs))
    except Exception as error:
        domain = isinstance(error, ValueError) and str(error).startswith(("math ", "expected a "))
        if isinstance(error, ArithmeticError) or domain:
            cure = "Check its domain, and use a smaller dt if the state has blown up"
            raise fault(function, f"raised {error!r}", time, state, cure) from error
        which = ", the first of a batch" if function.batched else ""
        error.add_note(f"Raised by {function} {place(time, state)}{which}.")
        raise
    if result.dtype.kind not in "biuf":
        found = repr(result.item()) if result.size == 1 else f"an array of {result.dtype}"
        raise fault(function, f"returned {found}", time, state, "It must return real numbers")
    return result


class SlowCall:
    """Maps a table of arguments to a table of results, with a line for each walker.

    The columns are: whether the result is wanted, each input in `shapes`, and three random words.
    """

    def __init__(
        self,
        function: ModelFunction,
        shapes: Mapping[str, Shape],
        whole: Mapping[str, np.dtype[Any]],
        result_shape: Shape,
    ) -> None:
        self.function, self.shapes, self.whole = function, shapes, whole
        self.result_shape = result_shape

    def __call__(self, table: Array) -> Array:
        columns, column = {}, 1
        wanted = table[:, 0] == 1
        for name, shape in self.shapes.items():
            part = table[:, column : column + math.prod(shape)]
            if name in self.whole:  # a broken state is reported by the kernel, with its cause
                wanted &= np.isfinite(part).all(axis=1)
            columns[name], column = part.reshape(-1, *shape), column + part.shape[1]
        inputs = {name: part[wanted] for name, part in columns.items()}
        for name, dtype in self.whole.items():
            if dtype.kind != "f" and (inputs[name] == np.rint(inputs[name])).all():
                inputs[name] = inputs[name].astype(dtype)
        results = np.full((len(table), math.prod(self.result_shape)), np.nan)
        if wanted.any():
            with np.errstate(all="ignore"):
                found = self.values(inputs, table[wanted, column:].copy().view(np.uint64))
            results[wanted] = found.reshape(len(found), -1)
        return results

    def values(self, inputs: Inputs, seeds: Array) -> Array:
        return self.call(inputs, seeds, self.result_shape)

    def call(self, inputs: Inputs, seeds: Array, shape: Shape) -> Array:
        if self.function.batched:
            return self._all_at_once(inputs, seeds, shape)
        rng = np.random.Generator(np.random.SFC64(0))
        results = []
        for seed, *values in zip(seeds, *inputs.values(), strict=True):
            one = dict(zip(inputs, values, strict=True))
            if len(seed):
                one["rng"] = _reseed(rng, seed)
            result = evaluate(self.function, one)
            if result.shape != shape and not fits(result.shape, shape):
                raise wrong_shape(self.function, result.shape, shape, one)
            results.append(result.reshape(shape).copy())  # it may reuse its own buffer
        return np.array(results)

    def _all_at_once(self, inputs: Inputs, seeds: Array, shape: Shape) -> Array:
        first = {name: values[0] for name, values in inputs.items()}
        if seeds.size:
            inputs = {**inputs, "rng": _reseed(np.random.Generator(np.random.SFC64(0)), seeds[0])}
        result = evaluate(self.function, inputs)
        if result.shape[:1] != (len(seeds),) or not fits(result.shape[1:], shape):
            raise wrong_shape(self.function, result.shape, (len(seeds), *shape), first)
        return np.array(result.reshape(len(seeds), *shape))


class SlowGradient(SlowCall):
    """The gradient of a scalar function by central differences.

    `scale` is a length over which the function is smooth, so that any units will do.
    """

    scale: float = 1.0
    precision: float = float(np.finfo(float).eps)  # of the function's results

    def values(self, inputs: Inputs, seeds: Array) -> Array:
        x = inputs["x"].reshape(len(seeds), -1).astype(float)
        steps = self.precision ** (1 / 3) * np.maximum(self.scale, 1e-3 * np.abs(x))
        slopes = np.empty_like(x)
        for k in range(x.shape[1]):
            above, below = x.copy(), x.copy()
            above[:, k] += steps[:, k]
            below[:, k] -= steps[:, k]
            width = above[:, k] - below[:, k]
            high, low = (
                self.call({**inputs, "x": side.reshape(inputs["x"].shape)}, seeds, ()).astype(float)
                for side in (above, below)
            )
            slopes[:, k] = (high - low) / width
        return slopes


def _reseed(rng: np.random.Generator, words: Array) -> np.random.Generator:
    state = {"state": [*words.tolist(), 1]}
    fresh = {"bit_generator": "SFC64", "state": state, "has_uint32": 0, "uinteger": 0}
    rng.bit_generator.state = fresh
    return rng

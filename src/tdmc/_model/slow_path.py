"""Call a function that was not traced: walker by walker, or all at once if it is batched."""

import copy
import math
import traceback
from collections.abc import Mapping
from typing import Any

import numpy as np

from tdmc._compiler import Array
from tdmc._compiler.front.rehearsal import Rehearsal
from tdmc._errors import Error
from tdmc._model.arguments import refuse_units
from tdmc._model.function import ModelFunction, fault, place

Shape = tuple[int, ...]
Shapes = Mapping[str, Shape]
Inputs = dict[str, Any]
# Of a coordinate's size: the least length to scale a difference to, lest it be lost in rounding.
LEAST_SCALE = 1e-3


def fits(found: Shape, wanted: Shape) -> bool:
    return found == wanted or math.prod(found) == math.prod(wanted) == 1


def wrong_shape(function: ModelFunction, found: Shape, wanted: Shape, inputs: Inputs) -> Error:
    needed = f"shape {wanted}" if wanted else "a single number"
    cure = f"It must return {needed}"
    if not wanted:
        cure += ": sum over the components, or use np.any or np.all"
        if found == np.shape(inputs.get("x", 0))[:1] and not function.batched:
            cure += ". start is one walker's state: for many, give a function start(rng)"
    return fault(function, f"returned shape {found}", inputs["t"], inputs.get("x"), cure)


def _raised_by_a_draw(error: Exception) -> bool:
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return str(frame.f_globals.get("__name__")).startswith("numpy.random")


def _is_outside_a_domain(error: Exception) -> bool:
    """The `math` module says so in other words since Python 3.14."""
    from_math = isinstance(error, ValueError) and str(error).startswith(("math ", "expected a "))
    return from_math or isinstance(error, ArithmeticError)


def evaluate(function: ModelFunction, inputs: Inputs) -> Array:
    """One call, with anything that goes wrong tied to its time and state."""
    time = inputs["t"]
    state = inputs.get("x")
    if function.batched:
        time = time[0]
        state = None if state is None else state[0]
    try:
        result = function(inputs)
    except Exception as error:
        if _is_outside_a_domain(error):
            cure = "Check its domain, and use a smaller dt if the state has blown up"
            raise fault(function, f"raised {error!r}", time, state, cure) from error
        if isinstance(error, ValueError) and _raised_by_a_draw(error):
            problem = f"asked for a draw with arguments that NumPy refuses ({error})"
            cure = "Keep its arguments in their valid range"
            raise fault(function, problem, time, state, cure) from error
        which = ", the first of a batch" if function.batched else ""
        error.add_note(f"Raised by {function} {place(time, state)}{which}.")
        raise
    return _as_numbers(function, result, time, state)


def _as_numbers(function: ModelFunction, result: Any, time: Any, state: Any) -> Array:
    refuse_units(function, result)
    try:
        result = np.asarray(result)
    except ValueError:
        cure = "It must return one array"
        raise fault(function, "returned parts of uneven shape", time, state, cure) from None
    if result.dtype.kind not in "biuf":
        found = repr(result.item()) if result.size == 1 else f"an array of {result.dtype}"
        raise fault(function, f"returned {found}", time, state, "It must return real numbers")
    return np.asarray(result)


class SlowCall:
    """Maps a table of arguments to a table of results, with a line for each walker.

    The columns are: whether the result is wanted, each input in `shapes`, and three random words.
    The numbers of `params` count as one input.
    """

    def __init__(
        self,
        function: ModelFunction,
        shapes: Shapes,
        states: list[str],
        dtype: Any,
        result: Shape,
        parameters: Any,
    ) -> None:
        self.parameters = parameters
        self.function = function
        self.shapes = shapes
        self.states = states  # the names of the inputs that are states
        self.dtype = dtype  # of a state
        self._needs_dtype = dtype.kind == "b"
        self.result_shape = result
        self.rehearsing = False  # whether the draws are made up, to compare with a trace

    def __call__(self, table: Array) -> Array:
        columns = {}
        column = 1
        wanted = table[:, 0] == 1
        for name, shape in self.shapes.items():
            part = table[:, column : column + math.prod(shape)]
            # A broken state is reported by the kernel, with its cause.
            if name in (*self.states, "v"):
                wanted &= np.isfinite(part).all(axis=1)
            columns[name] = part.reshape(-1, *shape)
            column += part.shape[1]
        inputs = {name: part[wanted] for name, part in columns.items()}
        results = np.full((len(table), math.prod(self.result_shape)), np.nan)
        if wanted.any():
            seeds = table[wanted, column:].copy().view(np.uint64)
            with np.errstate(all="ignore"):
                found = self.values(inputs, seeds)
            results[wanted] = found.reshape(len(found), -1)
        return results

    def values(self, inputs: Inputs, seeds: Array) -> Array:
        return self.call(inputs, seeds, self.result_shape)

    def call(self, inputs: Inputs, seeds: Array, shape: Shape | None) -> Array:
        """Whole numbers go in as floats, as on the fast path, unless the function needs integers.

        Integers would wrap round, and truncate what is stored among them, without a word.
        """
        if "params" in inputs:
            return self._call_with_params(inputs, seeds, shape)
        run = self._all_at_once if self.function.batched else self._one_by_one
        if not self._needs_dtype:
            try:
                return run({name: a.astype(float) for name, a in inputs.items()}, seeds, shape)
            except (TypeError, IndexError):
                whole = all((inputs[name] % 1 == 0).all() for name in self.states)
                if self.dtype.kind == "f" or not whole:
                    raise
                self._needs_dtype = True
        states = {name: inputs[name].astype(self.dtype) for name in self.states}
        if any((states[name] != inputs[name]).any() for name in states):
            self._needs_dtype = False
            return self.call(inputs, seeds, shape)
        with np.errstate(over="raise"):
            return run(inputs | states, seeds, shape)

    def _call_with_params(self, inputs: Inputs, seeds: Array, shape: Shape | None) -> Array:
        params = self.parameters.unpacked(inputs["params"][0])  # they are the same for all
        others = {name: values for name, values in inputs.items() if name != "params"}
        twin = copy.copy(self)
        twin.function = self.function.given(params, velocities="v" in self.shapes)
        found = twin.call(others, seeds, shape)
        self._needs_dtype = twin._needs_dtype
        return found

    def _one_by_one(self, inputs: Inputs, seeds: Array, shape: Shape | None) -> Array:
        rng: Any = np.random.Generator(np.random.SFC64(0)) if seeds.size else None
        results = []
        for seed, *values in zip(seeds, *inputs.values(), strict=True):
            one = dict(zip(inputs, values, strict=True))
            if len(seed):
                one["rng"] = Rehearsal() if self.rehearsing else reseed(rng, seed)
            result = evaluate(self.function, one)
            shape = result.shape if shape is None else shape
            if not fits(result.shape, shape):
                raise wrong_shape(self.function, result.shape, shape, one)
            results.append(result.reshape(shape).copy())  # it may reuse its own buffer
        return np.array(results)

    def _all_at_once(self, inputs: Inputs, seeds: Array, shape: Shape | None) -> Array:
        first = {name: values[0] for name, values in inputs.items()}
        if seeds.size:
            rng = np.random.Generator(np.random.SFC64(0))
            inputs = {**inputs, "rng": reseed(rng, seeds[0])}
        result = evaluate(self.function, inputs)
        shape = result.shape[1:] if shape is None else shape
        if result.shape[:1] != (len(seeds),) or not fits(result.shape[1:], shape):
            raise wrong_shape(self.function, result.shape, (len(seeds), *shape), first)
        return np.asarray(result.reshape(len(seeds), *shape).copy())


def step_lengths(x: Any, scale: float, order: int, precision: float) -> Any:
    """For central differences. They balance the error of the formula against that of rounding."""
    steps = precision ** (1 / (2 + order)) * np.maximum(scale, LEAST_SCALE * np.abs(x))
    return (x + steps) - x  # as they will be after rounding


class SlowDerivatives(SlowCall):
    """A scalar function's derivatives by central differences, after its value (0 for order 1).

    `scale` is a length over which the function is smooth, so that any units will do.
    """

    order = 1
    scale = 1.0
    precision = float(np.finfo(float).eps)  # of the function's results

    def values(self, inputs: Inputs, seeds: Array) -> Array:
        x = inputs["x"].reshape(len(seeds), -1)
        steps = step_lengths(x, self.scale, self.order, self.precision)

        def shifted(shift: Array) -> Array:
            moved = (x + shift).reshape(inputs["x"].shape)
            return self.call({**inputs, "x": moved}, seeds, ()).astype(float)

        def along_each_axis(sign: int) -> Array:
            return np.transpose([shifted(sign * steps * axis) for axis in np.eye(x.shape[1])])

        centre = shifted(0 * x) if self.order == 2 else np.zeros(len(x))
        high = along_each_axis(1)
        low = along_each_axis(-1)
        slopes = (high - low) / (2 * steps)
        if self.order == 1:
            return np.column_stack([centre, slopes])
        curvatures = (high + low - 2 * centre[:, None]) / steps**2
        return np.column_stack([centre, slopes, curvatures])


def reseed(rng: np.random.Generator, words: Array) -> np.random.Generator:
    """Set an SFC64 generator to three words and a counter. That is quicker than making one."""
    state = {"state": [*words.tolist(), 1]}
    fresh = {"bit_generator": "SFC64", "state": state, "has_uint32": 0, "uinteger": 0}
    rng.bit_generator.state = fresh
    return rng

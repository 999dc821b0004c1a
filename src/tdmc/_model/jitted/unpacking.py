"""Write the code that turns a line of a `SlowCall`'s table into a call, and stores its result."""

# mypy: allow-untyped-defs, allow-untyped-decorators, allow-untyped-calls

import math
from functools import partial
from typing import Any

import numpy as np
from numba.core import types
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic, is_jitted, overload, register_jitable

from tdmc._model.jitted import draws, kinds
from tdmc._model.jitted.refusal import RefusedError
from tdmc._model.joined import JoinedFunction
from tdmc._model.slow_path import Shape, SlowCall


class Unpacking:
    """`lines` prepare the arguments, and `call` is an expression. Both read `names`.

    They also have `line`, an array `spare` of the same size, and `words` for a generator.
    """

    def __init__(self, slow: SlowCall, function: Any, integers: bool) -> None:
        self.lines: list[str] = []
        self.names: dict[str, Any] = {"seeded": draws.seeded, "holds": _holds}
        self.columns = 1
        self.last_state = 0
        texts = {}
        for name, shape in slow.shapes.items():
            if name == "params":
                texts[name] = self._record(slow.parameters.arrays)
            elif integers and name in slow.states:
                texts[name] = self._whole(shape, slow.dtype)
            else:
                texts[name] = self._floats(shape)
            self.columns += math.prod(shape)
            if name in (*slow.states, "v"):
                self.last_state = self.columns
        if "rng" in slow.function.needs:
            texts["rng"] = self._generator()
        self.call = self._call(slow, function, texts)

    def _part(self, array: str, size: int) -> str:
        return f"{array}[{self.columns}:{self.columns + size}]"

    def _floats(self, shape: Shape) -> str:
        if not shape:
            return f"line[{self.columns}]"
        part = self._part("line", math.prod(shape))
        return part if len(shape) == 1 else f"{part}.reshape({shape})"

    def _whole(self, shape: Shape, dtype: Any) -> str:
        self.names["whole"] = np.bool_ if dtype.kind == "b" else np.int64
        self.lines += [f"if not holds(whole, {self._part('line', math.prod(shape))}): return False"]
        return f"{self._floats(shape)}.astype(whole)" if shape else f"whole({self._floats(shape)})"

    def _record(self, arrays: dict[str, Any]) -> str:
        """Each parameter has its own type, and starts where it would as floats."""
        fields = {}
        size = 0
        for name, array in arrays.items():
            first = self.columns + size
            # Numba's records cannot hold an array of bools. A function that reads one is refused.
            if array.dtype.kind != "b" or not array.ndim:
                fields[name] = (array.dtype, array.shape), 8 * size
                self.lines += [
                    f"field_{first} = spare[{first}:].view(np.{array.dtype.type.__name__})",
                    f"for k in range({array.size}): field_{first}[k] = line[{first} + k]",
                ]
            size += array.size
        layout: Any = {
            "names": list(fields),
            "formats": [form for form, _ in fields.values()],
            "offsets": [offset for _, offset in fields.values()],
            "itemsize": 8 * size,
        }
        self.names["record"] = np.dtype(layout)
        return f"{self._part('spare', size)}.view(record)[0]"

    def _generator(self) -> str:
        self.lines += [
            f"for k in range(3): words[k] = np.float64(line[{self.columns} + k]).view(np.int64)"
        ]
        self.columns += 3
        return "seeded(words)"

    def _call(self, slow: SlowCall, function: Any, texts: dict[str, str]) -> str:
        fixed = function if isinstance(function, partial) else partial(function)
        if not is_jitted(fixed.func):
            raise RefusedError("it is not a plain function of your own")
        self.names["function"] = fixed.func
        for key, value in [*enumerate(fixed.args), *fixed.keywords.items()]:
            self.names[f"fixed_{key}"] = value

        def written(*args: str, **named: str) -> str:
            leading = [f"fixed_{k}" for k in range(len(fixed.args))]
            named = {key: f"fixed_{key}" for key in fixed.keywords} | named
            return ", ".join([*leading, *args, *map("=".join, named.items())])

        call = f"function({slow.function(texts, written)})"
        if isinstance(slow.function, JoinedFunction):
            self.lines.append(f"parts = {call}")
            self.names |= {"flattened": _flattened, "concatenate": np.concatenate}
            parts = (f"flattened(parts[{k}])" for k in range(len(slow.function.results)))
            return f"concatenate(({', '.join(parts)}))"
        return call if slow.function.index is None else f"{call}[{slow.function.index}]"


@register_jitable
def _flattened(part):
    return np.asarray(part).astype(np.float64).ravel()


@register_jitable
def _holds(whole, values):
    for value in values:  # noqa: SIM110
        if not abs(value) < 2.0**62 or whole(value) != value:
            return False
    return True


def deliver(result, shape, found, lane):
    """Store a result in a column of `found`, and say whether it had the right shape."""


@overload(deliver)
def _deliver(result, shape, found, lane):
    def of_number(result, shape, found, lane):
        found[0, lane] = result
        return len(found) == 2

    def of_array(result, shape, found, lane):
        if result.size != len(found) - 1 or (result.size > 1 and result.shape != shape):
            return False
        for k, value in enumerate(result.flat):
            found[k, lane] = value
        return True

    def of_sequence(result, shape, found, lane):
        return deliver(np.asarray(result), shape, found, lane)

    if isinstance(result, types.Optional):
        return lambda result, shape, found, lane: deliver(_present(result), shape, found, lane)
    if kinds.matches(result, kinds.SCALAR):
        return of_number
    if isinstance(result, types.Array) and kinds.matches(result.dtype, kinds.SCALAR):
        return of_array
    if isinstance(result, types.List | types.BaseTuple):
        return of_sequence
    raise RefusedError(f"it returns {kinds.describe(result)}")


@intrinsic
def _present(typing_context, optional):
    """Raises if the value is None."""

    def generate(context, builder, signature, values):
        return impl_ret_borrowed(context, builder, optional.type, values[0])

    return optional.type(optional.type), generate

"""`x[x > 0]` and `x[:k]`: arrays whose length differs between walkers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tdmc._compiler.front.arrays import Traced, as_array, pieces, require, shape_of
from tdmc._compiler.graph import CannotMergeError, Value, same


class Selection(Traced):
    """Those of the rows of `rows` for which `mask` holds. A `listed` one stands for a list."""

    def __init__(self, rows: Any, mask: Any, *, listed: bool = False) -> None:
        self.rows, self.mask, self.listed = as_array(rows), as_array(mask), listed

    def __str__(self) -> str:
        return "an array whose length depends on the state"

    shape = property(lambda self: (self.count(), *self.rows.shape[1:]))
    ndim = property(lambda self: self.rows.ndim)
    size = property(lambda self: self.count() * math.prod(self.rows.shape[1:]))

    def __len__(self) -> int:
        raise self.refusal()

    def refusal(self) -> CannotMergeError:
        return CannotMergeError(
            f"the compiler does not know this use of {self}", "Use np.where(mask, a, b)"
        )

    def count(self) -> Value:
        return np.sum(self.mask)

    def spread_mask(self) -> Any:
        return np.broadcast_to(
            np.reshape(self.mask, (-1,) + (1,) * (self.ndim - 1)), self.rows.shape
        )

    def filled(self, value: Any) -> Any:
        return np.where(self.spread_mask(), self.rows, value)

    def has_mask(self, mask: Any) -> bool:
        ours, theirs = pieces(self.mask), pieces(mask)
        return len(ours) == len(theirs) and all(map(same, ours, theirs))

    def operand(self, value: Any) -> Any:
        """What goes with all the rows, for a value that goes with the selected ones."""
        if isinstance(value, Selection):
            if value.listed or value.ndim != self.ndim or not value.has_mask(self.mask):
                raise self.refusal()
            return value.rows
        if self.listed or (len(shape_of(value)) >= self.ndim and shape_of(value)[0] != 1):
            raise self.refusal()
        return value

    def each(self, function: Callable[..., Any], *operands: Any) -> "Selection":
        """What the other rows hold must not fail a check, such as that an index is in range."""
        return Selection(function(*map(self.operand, operands)), self.mask)

    def astype(self, dtype: Any) -> "Selection":
        return self.each(lambda rows: rows.astype(dtype), self)

    def position(self, rank: Value) -> Value:
        """Of the selected row with that many before it."""
        return np.sum(np.cumsum(self.mask) <= rank)

    def reduce(self, name: str, axis: Any = None, keepdims: bool = False, **options: Any) -> Any:
        axes = range(self.ndim) if axis is None else np.arange(self.ndim)[np.ravel(axis)]
        function = getattr(np, name)
        if 0 not in axes:
            return Selection(
                function(self.rows, axis=axis, keepdims=keepdims, **options), self.mask
            )
        return function(
            self.rows, axis=axis, keepdims=keepdims, where=self.spread_mask(), **options
        )


def _norm(x: Selection, axis: Any = None, keepdims: bool = False) -> Any:
    return np.sqrt((x * x).reduce("sum", axis, keepdims))


def _arg_best(name: str, worst: float) -> Callable[[Selection], Value]:
    def rule(x: Selection) -> Value:
        if x.ndim > 1:
            raise x.refusal()
        require(x.count() > 0, f"took the {name} of nothing", ValueError("The array is empty."))
        return np.sum(x.mask[: getattr(np, name)(x.filled(worst))])

    return rule


def _dot(a: Any, b: Any) -> Any:
    if np.ndim(b) != 1:
        raise (a if isinstance(a, Selection) else b).refusal()
    return np.sum(a * b, axis=-1)


def _median(x: Selection) -> Value:
    ordered, count = np.sort(x.filled(math.inf), axis=None), x.size
    middle = (
        ordered[np.maximum(count - 1, 0) // 2] + ordered[np.minimum(count // 2, x.rows.size - 1)]
    )
    return np.where((count > 0) & ~np.any(np.isnan(x)), middle / 2, math.nan)


def _sort(x: Selection) -> Selection:
    if x.ndim > 1:
        raise x.refusal()
    return Selection(np.sort(x.filled(math.nan)), np.arange(len(x.rows)) < x.count())


REDUCTIONS = {"sum", "prod", "min", "max", "amin", "amax", "mean", "var", "std", "any", "all"}
BY_ENTRY = {
    "where",
    "clip",
    "round",
    "around",
    "isclose",
    "sinc",
    "nan_to_num",
    "zeros_like",
    "ones_like",
    "full_like",
}
OTHERS: dict[str, Callable[..., Any]] = {
    "copy": lambda x, order="K": Selection(np.copy(x.rows), x.mask),
    "count_nonzero": lambda x: np.sum(x != 0),
    "cumsum": lambda x: Selection(np.cumsum(x.filled(0)), np.ravel(x.spread_mask())),
    "argmin": _arg_best("argmin", math.inf),
    "argmax": _arg_best("argmax", -math.inf),
    "ndim": lambda x: x.ndim,
    "shape": lambda x: x.shape,
    "size": lambda x: x.size,
    "norm": _norm,
    "dot": _dot,
    "matmul": _dot,
    "median": _median,
    "sort": _sort,
}


def call(function: Any, args: Any, options: dict[str, Any]) -> Any:
    """One of NumPy's functions, with a selection among its arguments."""
    chosen, name = next(arg for arg in args if isinstance(arg, Selection)), function.__name__
    if name in REDUCTIONS and len(args) <= 2:
        return chosen.reduce(name, *args[1:], **options)
    if name in OTHERS:
        return OTHERS[name](*args, **options)
    if (name in BY_ENTRY and (name != "where" or len(args) == 3)) or isinstance(function, np.ufunc):
        target = options.pop("out", [None])[0]
        result = chosen.each(lambda *rows: function(*rows, **options), *args)
        if target is not None:
            target[:] = result
        return result if target is None else target
    raise chosen.refusal()

"""The named numbers of `params=`. Kernels read them as they run, so they can change at no cost."""

import difflib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from tdmc._compiler import Array, Graph, elementwise, integer, leaves, parameter
from tdmc._errors import InputError
from tdmc._model.arguments import real_array

Params = Mapping[str, Any] | None
LARGEST_INTEGER = 2**53  # kernels read every parameter as a float, which is exact up to this


class UnknownParameterError(InputError, KeyError):
    def __str__(self) -> str:
        return str(self.args[0])


class Values(dict[str, Any]):
    """What a model's function is given as `params`."""

    def __missing__(self, name: object) -> Any:
        raise UnknownParameterError(
            f"The model reads params[{name!r}], which was not given. {self.hint(name)}"
        )

    def hint(self, name: object) -> str:
        near = difflib.get_close_matches(str(name), self, 1)
        if near:
            return f"Did you mean {near[0]!r}?"
        return f"It has {', '.join(map(repr, self)) or 'none'}."


class Parameters:
    """`line` holds all their numbers, one after another."""

    def __init__(self, given: Any) -> None:
        names = list(given.keys()) if hasattr(given, "keys") else None  # a pandas Series will do
        if names is None or not all(isinstance(name, str) for name in names):
            raise InputError(
                f"params must map names to numbers, as in {{'beta': 2.0}}, not be {given!r}."
            )
        self._hold({name: _array(name, given[name]) for name in names})

    def _hold(self, arrays: dict[str, Array]) -> None:
        """`line` goes by the sorted names, and `values` keeps the order that the user gave."""
        self.arrays = {name: arrays[name] for name in sorted(arrays)}
        self.line = np.concatenate([(), *(array.ravel() for array in self.arrays.values())])
        self.values = Values({name: array[()] for name, array in arrays.items()})

    def refuse_unknown(self, names: Iterable[Any], option: str) -> None:
        for name in names:
            if name not in self.values:
                hint = self.values.hint(name)
                raise UnknownParameterError(
                    f"{option} names {name!r}, which is no parameter. {hint}"
                )

    def changed(self, given: Any) -> "Parameters":
        """With other values for some. A float stays one."""
        arrays = Parameters(given).arrays
        self.refuse_unknown(arrays, "params")
        for name, array in arrays.items():
            known = self.arrays[name]
            if array.shape != known.shape:
                raise InputError(f"params[{name!r}] has shape {known.shape}, not {array.shape}.")
            if known.dtype.kind == "f" and array.dtype.kind != "f":
                arrays[name] = _array(name, array.astype(float))
        return self.with_arrays(arrays)

    def with_arrays(self, arrays: Mapping[str, Array]) -> "Parameters":
        """The same, for arrays that need no check."""
        twin = object.__new__(Parameters)
        twin._hold({name: arrays.get(name, self.arrays[name]) for name in self.values})
        return twin

    def with_floats(self, names: Iterable[str]) -> "Parameters":
        floats = {name: _array(name, self.arrays[name].astype(float)) for name in names}
        return self.with_arrays(floats)

    @property
    def form(self) -> list[tuple[str, tuple[int, ...], str]]:
        """All that a kernel depends on."""
        return [
            (name, self.arrays[name].shape, self.arrays[name].dtype.kind) for name in self.values
        ]

    def _places(self) -> Iterator[tuple[str, int, Array]]:
        """Each name, where its numbers begin in the line, and its array."""
        first = 0
        for name, array in self.arrays.items():
            yield name, first, array
            first += array.size

    def places(self, names: Iterable[str]) -> Array:
        """Of these parameters' numbers, in the line."""
        found = {name: first + np.arange(array.size) for name, first, array in self._places()}
        return np.concatenate([found[name] for name in names])

    def _in_order(self, found: dict[str, Any]) -> Values:
        return Values({name: found[name] for name in self.values})

    def unpacked(self, line: Array) -> Values:
        """The values that another line holds."""
        found = {}
        for name, first, array in self._places():
            numbers = line[first : first + array.size]
            found[name] = numbers.reshape(array.shape).astype(array.dtype)[()]
        return self._in_order(found)

    def nodes(self, graph: Graph) -> Values:
        """The values as a function is given them while it is traced."""
        found = {}
        for name, first, array in self._places():
            values = leaves(graph, parameter, first, array.shape)
            if array.dtype.kind == "b":
                values = values != 0
            elif array.dtype.kind == "i":
                values = elementwise(integer, values)
            if array.ndim:
                values.writeable = False
            found[name] = values
        return self._in_order(found)

    def settings(self) -> dict[str, Any]:
        return {f"params[{name!r}]": array for name, array in self.arrays.items()}


def plain(value: Any) -> Any:
    """A Python number, or a copy of an array."""
    return np.array(value) if np.ndim(value) else np.asarray(value).item()


def _array(name: str, value: Any) -> Array:
    """A read-only copy, of bools, 64-bit integers or floats."""
    array = real_array(f"params[{name!r}]", value)
    if array is None or np.isnan(array).any():
        raise InputError(
            f"params[{name!r}] must be a number or an array of them, and not nan, but is {value!r}."
        )
    if array.dtype.kind in "iu" and np.abs(array.astype(float)).max() > LARGEST_INTEGER:
        raise InputError(f"params[{name!r}] is an integer above 2**53. Give it as a float.")
    array = array.astype({"b": bool, "f": float}.get(array.dtype.kind, np.int64))
    array.flags.writeable = False
    return array

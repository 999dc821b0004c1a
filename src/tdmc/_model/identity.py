"""Tell one function from another in a checkpoint, which outlasts the process and its software.

A traced function is known by its trace. Another version of this package, of SciPy or of Python may
trace it differently, so it is also known as an untraced one is: by its values at a few states, and
by the numbers written in it or near it. The numbers catch what the values miss, such as the
threshold of a distant event.
"""

import itertools
import platform
from collections.abc import Callable, Iterator
from functools import cache
from importlib import metadata
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

from tdmc._compiler.back.cache import fingerprint
from tdmc._compiler.back.native import host
from tdmc._errors import PACKAGE
from tdmc._model.digests import condensed, text_digest, unevenly_weighted
from tdmc._model.function import ModelFunction
from tdmc._model.inventory import (
    MOST_NUMBERS,
    NUMBERS,
    constants_in,
    inventory,
    is_private,
    is_users,
    parts_of,
)
from tdmc._model.paths import VECTOR
from tdmc._model.reading import Reading
from tdmc._model.readings import Readings

DEPTH = 5  # how far to look from a function
PARTS = 64  # into which a trace's floats are summed
ROUNDING = 1e-11  # of a float that another processor has worked out, with room to spare
PYTHON = ".".join(platform.python_version_tuple()[:2])
Identity = dict[str, Any]
Constants = Callable[[Any], list[Any]]  # what to keep of a constant in a function's code


def identities(readings: Readings) -> dict[str, Identity]:
    """By the functions' names. It suits JSON."""
    by_name: dict[str, dict[object, Reading]] = {}
    for reading in readings:  # of two for one function, the first was for data that were refused
        function = reading.function
        by_name.setdefault(function.name, {})[id(function.function), function.index] = reading
    found = {name: _looks(function, []) for name, function in readings.watched.items()}
    for name, parts in by_name.items():
        group = list(parts.values())
        if all(reading.verdict.path == VECTOR for reading in group):
            found[name] = _recorded(group)
            if not readings.changes(name):  # or else its looks are those of another model
                found[name] |= _looks(group[0].function, group[0].probe.answers())
        else:
            readings.require_unchanged(name)
            found[name] = _looks(group[0].function, group[0].probe.answers()) | _frozen(group[0])
    return found


def is_identity(entry: Any) -> bool:
    return isinstance(entry, dict) and ("values" in entry or "outline" in entry)


def same_function(saved: Identity, given: Identity) -> bool:
    if "outline" in saved and "outline" in given:
        if saved["outline"] == given["outline"]:
            tolerance = ROUNDING * (1 + given["count"] / PARTS)
            return np.allclose(saved["floats"], given["floats"], 0, tolerance)
        if saved["tracer"] == given["tracer"]:
            return False
    if "values" not in saved or "values" not in given:
        return False
    exact = [key for key in saved if key.startswith(("constants", "code on", "frozen by"))]
    if any(saved[key] != given[key] for key in exact if key in given):
        return False
    if "constants" not in saved and saved["numbers"] not in np.ravel(given["numbers"]):
        return False  # from format 1 or 2
    return _same_values(saved["values"], given["values"])


def _same_values(saved: list[float], given: list[float]) -> bool:
    first, second = np.array(saved, dtype=float), np.array(given, dtype=float)
    sizes = np.sort(np.abs(np.append(first[np.isfinite(first)], 0.0)))
    noise = 1e-10 * sizes[len(sizes) // 2]  # such as a force that should be 0
    return first.shape == second.shape and np.allclose(first, second, 1e-7, noise, equal_nan=True)


@cache
def _tracer() -> str:
    """All that a trace depends on, besides the function."""
    versions = [metadata.version(name) for name in ("numpy", "scipy", "numba")]
    return text_digest([fingerprint(Path(PACKAGE)), PYTHON, versions, host()])


def _recorded(group: list[Reading]) -> Identity:
    outlines = [next(iter(reading.traces.values())).outline() for reading in group]
    floats = np.hstack([line for _, line in outlines])
    # By logarithms, so that a constant of 1e-34 counts as much as any other. None is below -745.
    sizes = np.sign(floats) * (750 + np.log(np.where(floats == 0, 1.0, np.abs(floats))))
    return {
        "tracer": _tracer(),
        "outline": text_digest([outline for outline, _ in outlines]),
        "floats": condensed(unevenly_weighted(sizes), PARTS),
        "count": len(floats),
    }


def _frozen(reading: Reading) -> Identity:
    """What Numba has read, which it finds wherever the function keeps it."""
    constants = sorted(jitted.constants for jitted in reading.jitted.values())
    return {f"frozen by {_tracer()}": constants[0]} if constants else {}


def _looks(bound: ModelFunction, values: list[float]) -> Identity:
    function, private = bound.function, not bound.batched
    facts = inventory(function, "", private=private)
    code = sorted(str(fact) for name, fact in facts.items() if name.startswith("the code"))
    return {
        "values": values,
        "numbers": [_numbers_in(function, private, rule) for rule in AS_IN_FORMAT_2],
        "constants": _numbers_in(function, private, _on_any_python),
        f"code on Python {PYTHON}": text_digest(code),
    }


def _without_slices(constant: Any) -> list[Any]:
    return [constant] if isinstance(constant, int | float | tuple) else []


def _with_slices(constant: Any) -> list[Any]:
    parts = constant if isinstance(constant, tuple) else [constant]
    has_slice = any(isinstance(part, slice) for part in parts)
    return _on_any_python(constant) if has_slice else _without_slices(constant)


AS_IN_FORMAT_2 = _without_slices, _with_slices  # as Python 3.14 wrote them, and as older ones did


def _on_any_python(constant: Any) -> list[Any]:
    """Python 3.14 makes one constant of a slice, and adds a True and a False to any() and all()."""
    if isinstance(constant, slice):
        constant = constant.start, constant.stop, constant.step
    if isinstance(constant, tuple | frozenset):
        return [number for part in constant for number in _on_any_python(part)]
    return [constant] if type(constant) in (int, float) else []


def _numbers_in(function: Any, private: bool, constants: Constants) -> str:
    """`private` takes in names with an underscore."""

    def words(thing: Any, name: str, depth: int) -> Iterator[str]:
        if isinstance(thing, NUMBERS):
            yield from _rounded(np.asarray(thing), name)
        elif depth:
            for key, part in (parts_of(thing) | _written_in(thing, constants)).items():
                if private or not is_private(key):
                    yield from words(part, f"{name}.{key}", depth - 1)

    return text_digest(sorted(itertools.islice(words(function, "", DEPTH), MOST_NUMBERS)))


def _written_in(thing: Any, constants: Constants) -> dict[str, Any]:
    """Each is named by its value, since compilers order them freely."""
    if not isinstance(thing, FunctionType) or not is_users(thing):
        return {}
    kept = (part for constant in constants_in(thing.__code__) for part in constants(constant))
    return {f"={value!r}": value for value in kept}


def _rounded(array: Any, name: str) -> Iterator[str]:
    """An array is summed, and a number rounded, to suit other processors."""
    if array.dtype.kind in "biuf":
        values = np.nan_to_num(array.astype(float), nan=0.5, posinf=1e30, neginf=-1e30)
        yield f"{name}{array.shape}{np.sum(unevenly_weighted(values)):.9e}"

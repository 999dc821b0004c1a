"""Everything that a function names, piece by piece, so that a difference can be given a name."""

import hashlib
from collections import deque
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from tdmc._compiler import Array
from tdmc._model.identity import condensed, global_names, is_users, parts_of

MOST_PARTS = 20_000


def _package(thing: Any) -> str:
    name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", "")
    return str(name).partition(".")[0]


def _outline(thing: Any) -> Any:
    """Of code, what it does, and not where it stands in its file."""
    if isinstance(thing, CodeType):
        return thing.co_code, thing.co_names, [_outline(part) for part in thing.co_consts]
    return sorted(map(repr, thing)) if isinstance(thing, frozenset) else thing


def _numbers(array: Array) -> list[float]:
    """Weighted unevenly, so that a change of order shows."""
    weights = 1 + np.arange(array.size) * 0.6180339887498949 % 1
    return condensed(np.real(array).ravel() * weights)


def inventory(function: Any, label: str, *, private: bool) -> dict[str, list[float] | str]:
    """Its code, numbers and words, by name. `private` takes in names with an underscore."""
    home = _package(function.func if isinstance(function, partial) else function)

    def belongs(thing: Any) -> bool:
        """The model's own package counts, even if it is installed."""
        return is_users(thing) or (_package(thing) == home and home not in ("tdmc", "numpy"))

    found: dict[str, list[float] | str] = {}
    waiting, seen = deque([(label, function, frozenset[str]())]), dict[int, Any]()
    while waiting and len(seen) + len(found) < MOST_PARTS:
        name, thing, names = waiting.popleft()
        thing = getattr(thing, "py_func", thing) if _package(type(thing)) == "numba" else thing
        if isinstance(thing, int | float | np.number | np.ndarray):
            if np.asarray(thing).dtype.kind in "biufc":
                found[name] = _numbers(np.asarray(thing))
            continue
        if isinstance(thing, str):
            found[name] = repr(thing) if private else ""  # an outside code's paths may differ
            continue
        if id(thing) in seen:
            continue
        seen[id(thing)] = thing
        if isinstance(thing, FunctionType) and belongs(thing):
            outline = repr(_outline(thing.__code__)).encode()
            found[f"the code of {name}"] = hashlib.sha256(outline).hexdigest()[:8]
            names = frozenset(global_names(thing.__code__))
        if isinstance(thing, ModuleType):
            parts = {key: vars(thing).get(key) for key in sorted(names) if belongs(thing)}
        else:
            parts = parts_of(thing, belongs)
        for key, part in parts.items():
            if key[:1] != "=" and (private or key == "__call__" or key[:1] != "_"):
                waiting.append((f"{name}.{key}", part, names))
    return found

"""Look through what a function names: its constants, variables, containers and objects.

No such search is complete, since a function may also read a file or the environment. So a traced
function is known by its trace, and this serves where there is no trace to compare.
"""

import argparse
import contextlib
import dis
import itertools
import math
import sys
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache, partial
from types import (
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np

from tdmc._model.digests import condensed, text_digest, unevenly_weighted

MOST_PARTS, MOST_NUMBERS = 20_000, 100_000  # a search must stay quick beside the job
NUMBERS = int | float | np.number | np.ndarray
NOT_USERS = {*sys.stdlib_module_names, "tdmc"}
Facts = dict[str, list[float] | str]
Belongs = Callable[[Any], bool]  # whether to look into a function, a class or a module


def is_users(thing: Any) -> bool:
    """Not a library's, whose numbers change with its version and as it works."""
    module = thing if isinstance(thing, ModuleType) else sys.modules.get(thing.__module__)
    if module is None or module.__name__ == "__main__":
        return True
    folder = getattr(module, "__file__", None) or sys.base_prefix
    installed = "site-packages" in folder or "dist-packages" in folder
    return not installed and _package(module) not in NOT_USERS


def _package(thing: Any) -> str:
    name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", "")
    return str(name).partition(".")[0]


def global_names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from global_names(constant)


@lru_cache(maxsize=1024)
def _operands(code: CodeType, *opnames: str) -> list[Any]:
    found = []
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, CodeType):
            found += _operands(instruction.argval, *opnames)
        elif instruction.opname in opnames:
            found.append(instruction.argval)
    return found


def constants_in(code: CodeType) -> list[Any]:
    return _operands(code, "LOAD_CONST", "LOAD_SMALL_INT", "RETURN_CONST")


def parts_of(thing: Any, belongs: Belongs = is_users) -> dict[str, Any]:
    """What `thing` holds or names, but for the constants in its code."""
    if isinstance(thing, tuple | list | Mapping):
        items = thing.items() if isinstance(thing, Mapping) else enumerate(thing)
        return {str(key): part for key, part in items if isinstance(key, str | int | tuple)}
    if isinstance(thing, set | frozenset):
        return {repr(part): part for part in thing if isinstance(part, int | float | tuple)}
    if isinstance(thing, SimpleNamespace | argparse.Namespace):
        return vars(thing)
    if isinstance(thing, partial):
        return {"func": thing.func, "args": thing.args, **thing.keywords}
    if isinstance(thing, MethodType):
        return {"func": thing.__func__, "self": thing.__self__}
    if isinstance(thing, FunctionType):
        return _variables(thing, belongs) if belongs(thing) else {}
    if isinstance(thing, property):
        return {"func": thing.fget}
    kind = thing if isinstance(thing, type) else type(thing)
    classes = [each for each in reversed(kind.__mro__) if belongs(each)]
    return _attributes(thing, classes) if classes else _numbers_of_table(thing)


def _variables(function: FunctionType, belongs: Belongs) -> dict[str, Any]:
    code = function.__code__
    parts = {name: function.__globals__.get(name) for name in _operands(code, "LOAD_GLOBAL")}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it has no value yet
            parts[name] = cell.cell_contents
    for name, module in list(parts.items()):
        if isinstance(module, ModuleType) and belongs(module):
            parts[name] = {key: vars(module).get(key) for key in global_names(code)}
    return parts | {"defaults": function.__defaults__, "keywords": function.__kwdefaults__}


def _attributes(thing: Any, classes: list[type]) -> dict[str, Any]:
    held: dict[str, Any] = {}
    for owner in (*classes, thing):
        held |= getattr(owner, "__dict__", {})
    for name, part in held.items():
        if isinstance(part, MemberDescriptorType):  # a slot
            held[name] = getattr(thing, name, None)
    return {name: part for name, part in held.items() if name == "__call__" or name[:2] != "__"}


def _numbers_of_table(thing: Any) -> dict[str, Any]:
    """Of a pandas table, or another library's array."""
    with contextlib.suppress(Exception):
        if hasattr(thing, "__array__") and math.prod(thing.shape) <= MOST_NUMBERS:
            array = np.asarray(thing)
            return parts_of(array.ravel().tolist()) if array.dtype == object else {"values": array}
    return {}


def is_private(name: str) -> bool:
    """An outside code may keep its scratch space under such a name."""
    return name.startswith("_") and name != "__call__"


def reachable(function: Any, label: str, *, private: bool) -> Iterator[tuple[str, Any]]:
    """Each part with its dotted name, the nearest first. The model's own package counts as the
    user's, even if it is installed."""
    home = _package(function.func if isinstance(function, partial) else function)

    def belongs(thing: Any) -> bool:
        return is_users(thing) or (_package(thing) == home and home not in ("tdmc", "numpy"))

    waiting = deque([(label, function, frozenset[str]())])
    seen: dict[int, Any] = {}
    while waiting:
        name, thing, names_in_code = waiting.popleft()
        if _package(type(thing)) == "numba":
            thing = getattr(thing, "py_func", thing)
        if isinstance(thing, NUMBERS | str):
            yield name, thing
            continue
        if id(thing) in seen:
            continue
        seen[id(thing)] = thing
        yield name, thing
        if isinstance(thing, FunctionType) and belongs(thing):
            yield f"the code of {name}", thing.__code__
            names_in_code = frozenset(global_names(thing.__code__))
        if isinstance(thing, ModuleType):
            parts = {key: vars(thing).get(key) for key in sorted(names_in_code) if belongs(thing)}
        else:
            parts = parts_of(thing, belongs)
        for key, part in parts.items():
            if private or not is_private(key):
                waiting.append((f"{name}.{key}", part, names_in_code))


def inventory(function: Any, label: str, *, private: bool) -> Facts:
    """Its code, numbers and words, each by name, so that a difference can be named."""
    facts: Facts = {}
    for name, part in itertools.islice(reachable(function, label, private=private), MOST_PARTS):
        if isinstance(part, CodeType):
            facts[name] = code_digest(part)
        elif isinstance(part, str) and private:  # an outside code's paths may differ by worker
            facts[name] = repr(part)
        elif isinstance(part, int | float):
            facts[name] = [float(part)]
        elif isinstance(part, NUMBERS) and np.asarray(part).dtype.kind in "biufc":
            facts[name] = condensed(unevenly_weighted(np.real(np.asarray(part))))
    return facts


@lru_cache(maxsize=1024)
def code_digest(code: CodeType) -> str:
    """Of what it does, and not of where it stands in its file. It depends on Python's version."""

    def spelling(constant: Any) -> Any:
        if isinstance(constant, CodeType):
            return code_digest(constant)
        return sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant

    return text_digest((code.co_code, code.co_names, list(map(spelling, code.co_consts))))

"""Notice when a function draws from a generator of its own, which tracing would freeze."""

import pickle
import random
import sys
from collections.abc import Callable
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from tdmc._model.identity import global_names

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_LIBRARIES = ("builtins", "numpy", "scipy", "tdmc")
_MOST_OBJECTS = 2000  # this search is a safety net; a test on repeated results backs it up


def _references(thing: Any) -> list[Any]:
    owner = thing if isinstance(thing, FunctionType | type) else None
    if str(getattr(owner, "__module__", "")).partition(".")[0] in _LIBRARIES:
        return []
    if isinstance(thing, FunctionType):
        used = [thing.__globals__.get(name) for name in global_names(thing.__code__)]
        names = list(global_names(thing.__code__))
        modules = [vars(other) for other in used if isinstance(other, ModuleType)]
        used += [module.get(name) for module in modules for name in names]
        return [*used, thing.__closure__, thing.__defaults__, thing.__kwdefaults__]
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, dict | list | tuple):
        return list(thing.values() if isinstance(thing, dict) else thing)[:100]
    if isinstance(thing, ModuleType):
        return []
    if isinstance(thing, type):
        return [dict(vars(thing)), thing.__bases__]
    if isinstance(thing, MethodType):
        return [thing.__self__, thing.__func__]
    try:
        return (
            [thing.cell_contents] if type(thing).__name__ == "cell" else [vars(thing), type(thing)]
        )
    except (TypeError, ValueError):
        return [getattr(thing, "__self__", None)]


def _generators(function: Any) -> list[Any]:
    found, seen = [function], {id(function)}
    for thing in found:
        if len(found) < _MOST_OBJECTS:
            fresh = {id(other): other for other in _references(thing) if id(other) not in seen}
            seen |= fresh.keys()
            found += fresh.values()
    usable = (thing for thing in found if not isinstance(thing, random.SystemRandom))
    return [thing for thing in usable if isinstance(thing, _GENERATORS)]


def moves_a_generator(function: Any, run: Callable[[], object]) -> bool:
    """Whether `run` changes a global generator, or one that `function` can reach."""
    generators = _generators(function)

    def states() -> bytes:
        shared = np.random.get_state(), random.getstate()  # noqa: NPY002
        return pickle.dumps((shared, generators))

    for _ in range(3):  # another thread may have been the one that drew
        before = states()
        run()
        if states() == before:
            return False
    return True


def asks_for_entropy(run: Callable[[], object]) -> bool:
    """Whether `run` makes a generator without a seed, which then asks the system for one."""
    asked: list[str] = []
    if sys.gettrace() is not None:
        return False  # a debugger is at work, and must be left alone
    wanted = random.SystemRandom.getrandbits.__code__
    sys.settrace(lambda frame, event, _: asked.append(event) if frame.f_code is wanted else None)
    try:
        run()
    finally:
        sys.settrace(None)
    return bool(asked)

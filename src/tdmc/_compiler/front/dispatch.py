"""Send each call of NumPy or SciPy on symbolic values to what the compiler has for it."""

from collections.abc import Callable
from types import MethodType
from typing import Any, TypeVar

import numpy as np

from tdmc._compiler.front import complexes, selections
from tdmc._compiler.front.arrays import (
    SymbolicArray,
    as_array,
    elementwise,
    is_symbolic,
    kind_for,
    shape_of,
)
from tdmc._compiler.front.indexing import known
from tdmc._compiler.front.selections import Selection
from tdmc._compiler.front.ufuncs import rule_for
from tdmc._compiler.graph import PROTOCOLS, Node, UntraceableError

Routine = TypeVar("Routine", bound=Callable[..., Any])
ROUTINES: dict[str, Callable[..., Any]] = {}  # by public name, so that SciPy need not be imported
METHODS: dict[str, Callable[..., Any]] = {}
OF_PARTS: set[str] = set()  # those that deal with selections and complex numbers themselves


def routine(*names: str, of_parts: bool = False) -> Callable[[Routine], Routine]:
    def register(function: Routine) -> Routine:
        ROUTINES.update(dict.fromkeys(names, function))
        OF_PARTS.update(names if of_parts else ())
        return function

    return register


def public_name(thing: Any) -> str:
    """Such as scipy.linalg.solve, for a function or a class."""
    modules = str(getattr(thing, "__module__", "")).split(".")
    public = [module for module in modules if not module.startswith("_")]
    return ".".join(
        [*public, getattr(thing, "__qualname__", None) or getattr(thing, "__name__", "")]
    )


def method(*names: str) -> Callable[[Routine], Routine]:
    """For a class's method or a function that calls others. It is given the interpreter first,
    then the method's object and the method's name, and then the arguments."""

    def register(function: Routine) -> Routine:
        METHODS.update(dict.fromkeys(names, function))
        return function

    return register


def handler_of(function: Any) -> Callable[..., Any] | None:
    owner, name = (
        (function.__self__, function.__name__)
        if isinstance(function, MethodType)
        else (function, "__call__")
    )
    for kind in (function, *type(owner).__mro__):
        if handler := METHODS.get(public_name(kind)):
            return lambda interpreter, *args, **options: handler(
                interpreter, owner, name, *args, **options
            )
    return None


def call_routine(function: Any, args: Any, options: dict[str, Any]) -> Any:
    name = public_name(function)
    if name not in OF_PARTS:
        if any(isinstance(arg, Selection) for arg in args):
            return selections.call(function, args, options)
        if complexes.is_complex(args):
            return complexes.call(function, args, options)
    if name in ROUTINES:
        return ROUTINES[name](*args, **options)
    args, values = known(tuple(args)), known(list(options.values()))
    if is_symbolic([args, values]):
        raise UntraceableError(f"the compiler does not know {name}")
    return function(*args, **dict(zip(options, values, strict=True)))


def call_ufunc(ufunc: np.ufunc, method: str, args: Any, options: dict[str, Any]) -> Any:
    usual = method == "__call__" and not options and ufunc.nout == 1 and ufunc.signature is None
    if usual and all(isinstance(arg, Node | float | int) for arg in args):
        return rule_for(ufunc)(*args)
    args = [as_array(arg) if method != "at" or k != 1 else arg for k, arg in enumerate(args)]
    if method != "__call__":
        if f"ufunc.{method}" not in ROUTINES:
            raise UntraceableError(f"the compiler does not know {ufunc.__name__}.{method}")
        return ROUTINES[f"ufunc.{method}"](ufunc, *args, **options)
    if any(isinstance(arg, Selection) for arg in args):
        return selections.call(ufunc, args, options)
    if complexes.is_complex(args):
        return complexes.call(ufunc, args, options)
    (target, *_), mask, dtype = (
        options.pop("out", [None]),
        options.pop("where", True),
        options.pop("dtype", None),
    )
    if options.keys() - {"casting", "subok", *["axes"] * (ufunc is np.matmul)}:
        raise UntraceableError(f"the compiler does not know this use of {ufunc.__name__}")
    if dtype is not None and kind_for(dtype) == "f":
        args = [arg * 1.0 for arg in args]
    if ufunc.signature is not None:
        if f"numpy.{ufunc.__name__}" not in ROUTINES:
            raise UntraceableError(f"the compiler does not know {ufunc.__name__}")
        result = ROUTINES[f"numpy.{ufunc.__name__}"](*args)
    elif ufunc is np.divmod:
        result = np.floor_divide(*args), np.remainder(*args)
    elif ufunc.nout > 1:
        result = tuple(elementwise(rule_for(ufunc, k), *args) for k in range(ufunc.nout))
    else:
        booleans = all(arg.dtype.kind == "b" for arg in args) and any(map(shape_of, args))
        result = elementwise(
            rule_for(np.logical_or if booleans and ufunc is np.add else ufunc), *args
        )
    if target is None:
        return result
    if isinstance(target, SymbolicArray) and not np.can_cast(
        result.dtype, target.dtype, "same_kind"
    ):
        raise UntraceableError(f"it may store a {result.dtype} in an array of {target.dtype}")
    PROTOCOLS["set"](target, ..., result if mask is True else np.where(mask, result, target))
    return target


PROTOCOLS.update(ufunc=call_ufunc, function=call_routine)

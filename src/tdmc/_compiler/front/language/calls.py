"""Calls. A function with source is traced from its syntax tree, and any other is run as it is."""

import builtins
import inspect
import os
import random
from collections import ChainMap
from collections.abc import Sequence
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from tdmc._compiler.front import dispatch, indexing
from tdmc._compiler.front.arrays import Traced, elementwise, is_symbolic
from tdmc._compiler.front.draws import Generator, Stream
from tdmc._compiler.front.language import iteration
from tdmc._compiler.front.language.expressions import Blurred, Scope
from tdmc._compiler.front.language.flow import Frame
from tdmc._compiler.front.language.functions import Closure, Comprehension
from tdmc._compiler.front.language.iteration import Rounds
from tdmc._compiler.front.language.preamble import BUILTINS
from tdmc._compiler.front.language.source import definition
from tdmc._compiler.front.language.statements import Statements
from tdmc._compiler.front.selections import Selection
from tdmc._compiler.graph import CannotMergeError, Node, OnlyPythonError, UntraceableError

LIBRARIES = {"numpy", "scipy", "pandas", "numba", "tdmc"}
STANDARD_LIBRARY = os.path.dirname(inspect.__file__) + os.sep
# These store in their first argument, or in the array that they are a method of.
STORES = {"fill", "sort", "put", "at", "shuffle", "fill_diagonal", "copyto", "putmask"}
GENERATORS = np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random
MAKERS_OF_GENERATORS = {"default_rng", "RandomState", "SeedSequence", "Random", "SystemRandom"}


def _package(thing: Any) -> str:
    return str(getattr(thing, "__module__", None) or "builtins").partition(".")[0]


def is_library(function: FunctionType) -> bool:
    """Python's own go by their file, since a user's module may well be called code or random."""
    file = function.__code__.co_filename
    standard = file.startswith((STANDARD_LIBRARY, "<frozen")) and "-packages" not in file
    return standard or _package(function) in LIBRARIES


class Interpreter(Statements):
    def __init__(
        self, stream: Stream, sources: dict[str, str], *, merges: bool, rolls: bool
    ) -> None:
        super().__init__(stream, merges=merges, rolls=rolls)
        self.sources = sources

    def closure(self, function: FunctionType) -> Closure | None:
        library = is_library(function)
        if (found := definition(function, {} if library else self.sources)) is None:
            return None
        code, cells = function.__code__, function.__closure__ or ()
        held = {
            name: cell.cell_contents for name, cell in zip(code.co_freevars, cells, strict=True)
        }
        names = ChainMap(held, function.__globals__, vars(builtins), {"__package__": None})
        scope = Scope(Frame({}), names, code.co_filename, "" if library else found[1])
        return Closure(
            self, found[0], scope, function.__defaults__ or (), function.__kwdefaults__ or {}
        )

    def through(self, function: Any, *args: Any, **options: Any) -> Any:
        """Trace a library's function from its source, as a model's is."""
        if isinstance(function, MethodType):
            function, args = function.__func__, (function.__self__, *args)
        closure = self.closure(function) if isinstance(function, FunctionType) else None
        return (closure or function)(*args, **options)

    def call(self, function: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
        if isinstance(function, Closure):
            return self.run(function, args, options)
        if isinstance(function, partial):
            return self.call(function.func, [*function.args, *args], function.keywords | options)
        if _package(type(function)) == "numba" and hasattr(function, "py_func"):
            return self.call(function.py_func, args, options)
        if isinstance(function, np.vectorize) and function.signature is None and is_symbolic(args):
            return elementwise(
                lambda *one: self.certain(self.call(function.pyfunc, one, options)), *args
            )
        method = (
            function.__call__ if isinstance(type(function).__call__, FunctionType) else function
        )
        plain = method.__func__ if isinstance(method, MethodType) else method
        if (
            isinstance(plain, FunctionType)
            and not is_library(plain)
            and not isinstance(function, type)
        ):
            if closure := self.closure(plain):
                own = [method.__self__] if isinstance(method, MethodType) else []
                return self.run(closure, [*own, *args], options)
            if MAKERS_OF_GENERATORS.intersection(plain.__code__.co_names):
                # If it has no seed, a trace would freeze its draws unseen.
                raise OnlyPythonError(
                    f"{plain.__name__} makes a random generator, and its source cannot be followed"
                )
            masked = self.graph.path is not True or self.graph.loop
            if masked and not inspect.isgeneratorfunction(plain):  # what it stores would be for all
                raise CannotMergeError(
                    f"a branch or a loop calls {plain.__name__}, whose source cannot be followed"
                )
        return self._outside(function, list(args), options)

    def _outside(self, function: Any, args: list[Any], options: dict[str, Any]) -> Any:
        """A library's function, or one whose source cannot be followed."""
        name, owner = dispatch.public_name(function), getattr(function, "__self__", None)
        short = getattr(function, "__name__", "")
        if not isinstance(owner, list | dict):  # those keep the very objects
            args = self.heap.seen_within(args)
            options = {k: self.heap.seen_within(v) for k, v in options.items()}
        everything = [*args, *options.values()]
        varies = is_symbolic(everything) or any(
            isinstance(a, Comprehension | Rounds | Closure | Generator) for a in everything
        )
        own = (
            getattr(self, f"builtin_{short}", None)
            if function is vars(builtins).get(short)
            else None
        )
        if own is not None and (found := own(*args, **options)) is not NotImplemented:
            return found
        if name in BUILTINS and varies and (short != "next" or isinstance(args[0], Comprehension)):
            return self.run(self.closure(BUILTINS[name]), args, options)  # type: ignore[arg-type]
        if isinstance(owner, np.ndarray) and (
            varies or (short in STORES and not self.heap.is_own(owner))
        ):
            opened = (
                self.heap.shadow(owner) if short in STORES else indexing.opened(self.graph, owner)
            )
            return getattr(opened, short)(*args, **options)
        if isinstance(out := options.get("out"), np.ndarray):
            options["out"] = self.writable(out, everything)
        elif (
            short in STORES - {"sort"}
            and args
            and isinstance(args[0], np.ndarray)
            and not isinstance(owner, np.ndarray)
        ):
            args[0] = self.writable(
                args[0],
                everything,
                self.graph.node("same", 0.0) if isinstance(owner, Generator) else 0,
            )
        varies |= is_symbolic([args, options.get("out")])
        if varies:
            if (handler := dispatch.handler_of(function)) is not None:
                return handler(self, *args, **options)
            if isinstance(function, np.ufunc):
                outs = {"out": (options.pop("out"),)} if "out" in options else {}
                if len(args) == function.nin:
                    return dispatch.call_ufunc(function, "__call__", args, options | outs)
                options |= outs
            elif name.startswith("scipy.stats._") and isinstance(function, FunctionType):
                return self.through(function, *args, **options)  # part of a distribution's formula
            elif name in dispatch.ROUTINES:
                return dispatch.call_routine(
                    function,
                    [self.collect(a) if isinstance(a, Comprehension) else a for a in args],
                    options,
                )
            elif _package(function) in ("numpy", "scipy") and not isinstance(
                owner, Traced | Generator | np.ufunc
            ):
                return dispatch.call_routine(function, args, options)
        things = [owner, *args, *options.values()]
        self.graph.generators += [thing for thing in things if isinstance(thing, GENERATORS)]
        result = self.heap.guarded(lambda: function(*args, **options), things)
        if isinstance(function, type) and not any(result is thing for thing in things):
            return self.heap.born(result)
        if (
            _package(function) in ("numpy", "scipy")
            or short in ("copy", "deepcopy", "sorted")
            or isinstance(owner, np.ndarray)
            or inspect.isgenerator(result)
        ):
            self.heap.note_if_new(result, things)
        return result

    def builtin_range(self, *bounds: Any) -> Any:
        return iteration.counting(*bounds) if is_symbolic(bounds) else NotImplemented

    def builtin_zip(self, *iterables: Any, strict: bool = False) -> Any:
        sized = np.ndarray, Traced, Rounds, range, list, tuple
        if not iterables or not all(isinstance(iterable, sized) for iterable in iterables):
            return NotImplemented
        parts = [iteration.rounds_of(self, iterable) for iterable in iterables]
        return iteration.zipped(parts, strict=strict) if all(parts) else NotImplemented  # type: ignore[arg-type]

    def builtin_enumerate(self, iterable: Any, start: int = 0) -> Any:
        rounds = iteration.rounds_of(self, iterable)
        if rounds is None or rounds.present:
            return NotImplemented
        return Rounds(rounds.length, lambda k: (k + start if start else k, rounds.at(k)))

    def builtin_reversed(self, iterable: Any) -> Any:
        rounds = iteration.rounds_of(self, iterable)
        return NotImplemented if rounds is None else iteration.backwards(rounds)

    def builtin_list(self, iterable: Any = ()) -> Any:
        return (
            self.collect(iterable)
            if isinstance(iterable, Comprehension | Rounds | Selection)
            else NotImplemented
        )

    def builtin_len(self, thing: Any) -> Any:
        if isinstance(thing, Rounds):
            return np.maximum(thing.length, 0)
        return thing.count() if isinstance(thing, Selection) else NotImplemented

    def builtin_bool(self, value: Any = False) -> Any:
        return self.truth(value)

    def builtin_str(self, value: Any = "", *rest: Any) -> Any:
        return Blurred("...") if is_symbolic(value) else NotImplemented

    builtin_repr = builtin_format = builtin_str

    def builtin_sorted(self, values: Any, *, key: Any = None, reverse: bool = False) -> Any:
        values = self.collect(values)
        if isinstance(values, Selection):
            raise values.refusal()
        keys = (
            values
            if key is None
            else [self.certain(self.call(key, [value], {})) for value in values]
        )
        if not is_symbolic(keys):
            order = sorted(range(len(keys)), key=keys.__getitem__, reverse=reverse)
        elif any(np.ndim(k) for k in keys):
            raise UntraceableError("it sorts by keys that are not single numbers")
        else:
            order = dispatch.ROUTINES["numpy.argsort"]([-k for k in keys] if reverse else keys)
        return self.heap.born([iteration.pick(self, values, k) for k in order])

    def builtin_isinstance(self, value: Any, kinds: Any) -> Any:
        if not isinstance(value, Node | Traced | Generator):
            return NotImplemented
        samples = [np.float64(0), 0.0, np.int64(0), 0, np.True_, True]
        if isinstance(value, Generator):
            samples = [np.random.default_rng(0)]
        elif isinstance(value, Traced) and value.ndim:
            samples = [[] if isinstance(value, Selection) and value.listed else np.zeros(1)]
        if len(answers := {isinstance(sample, kinds) for sample in samples}) > 1:
            raise UntraceableError(
                "it tests the type of a number", "Take out any test of the state's type"
            )
        return answers.pop()

    def builtin_type(self, value: Any, *rest: Any) -> Any:
        if isinstance(value, Node | Traced):
            raise UntraceableError(
                "it asks for the type of the state", "Take out any test of the state's type"
            )
        return NotImplemented

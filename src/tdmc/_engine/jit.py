"""Numba, set up for the engine's loops: no interpreter lock, and a cache that cannot do harm."""

import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
from llvmlite import ir
from numba.core import caching, cgutils, compiler, config, serialize, types
from numba.extending import intrinsic, overload, register_jitable

from tdmc._compiler import TILE, Array
from tdmc._compiler.back import cache
from tdmc._compiler.lanes import bits
from tdmc._errors import Error

Loop = TypeVar("Loop", bound=Callable[..., Any])
_SOURCES = (Path(__file__).parent, Path(bits.__file__).parent)
# Without its runtime Numba cannot allocate, and so spends no time counting references.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def _settings() -> list[tuple[str, str]]:
    """All of Numba's, since it may add more, but for those that vary from one job to the next."""
    config.reload_config()
    return sorted(
        (name, repr(value))
        for name, value in vars(config).items()
        if name.isupper() and not any(word in name for word in ("THREAD", "CACHE_DIR", "CUDA"))
        if isinstance(value, int | str | None)
    )


_FIRST_SETTINGS = _settings()  # Numba reads some only once


def require_jit() -> None:
    if config.DISABLE_JIT or dict(_FIRST_SETTINGS)["DISABLE_JIT"] not in ("0", "False"):
        raise Error(
            "NUMBA_DISABLE_JIT is set, and the engine cannot run without Numba. Unset it. To step "
            "through a model's function in a debugger, call it yourself, or use tdmc.batched."
        )


class _Cache(caching.NullCache):  # type: ignore[misc]
    """Keeps Numba's output in the library's own cache.

    Numba's has no checksums, fails without a writable folder, and misses changes in other files.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = function.__module__, function.__qualname__
        self._folder = Path(function.__code__.co_filename).parent

    def _key(self, signature: Any, context: Any) -> str:
        versions = numba.__version__, llvmlite.__version__, sys.version, TILE
        target = context.codegen().magic_tuple(), _FIRST_SETTINGS, _settings()
        sources = cache.fingerprint(*_SOURCES, self._folder)
        return cache.name(self._name, str(signature), versions, target, sources)

    def load_overload(self, signature: Any, context: Any) -> Any:
        stored = cache.load(self._key(signature, context))
        if stored is None:
            return None
        context.refresh()
        return compiler.CompileResult._rebuild(context, *pickle.loads(stored))

    def save_overload(self, signature: Any, result: Any) -> None:
        cache.save(self._key(signature, result.target_context), serialize.dumps(result._reduce()))


def compiled(function: Loop, *, for_python: bool = True, known_as: Any = None) -> Loop:
    """A wrapper must be `known_as` the function that it wraps, or the cache would mix them up."""
    dispatcher = numba.njit(nogil=True, no_cpython_wrapper=not for_python, **_OPTIONS)(function)
    dispatcher._cache = _Cache(known_as or function)
    return cast(Loop, dispatcher)


def apart(function: Callable[..., int], known_as: Any = None) -> Callable[..., int]:
    """Turn a helper into a function from typical arguments to an address for `call_apart`.

    Numba would otherwise compile it again into each caller, and each caller's caller, used or not.
    """
    dispatcher: Any = compiled(function, for_python=False, known_as=known_as)

    def address(*args: Any) -> int:
        code = dispatcher.get_compile_result(types.int64(*map(numba.typeof, args)))
        return int(code.library.get_pointer_to_function(code.fndesc.llvm_func_name))

    return address


@intrinsic  # type: ignore[untyped-decorator]
def call_apart(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Nothing checks that the arguments have the types that the address was made for."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, kinds = context.call_conv, (types.int64, tuple(arguments))
        function = builder.inttoptr(values[0], convention.get_function_type(*kinds).as_pointer())
        args = cgutils.unpack_tuple(builder, values[1])
        status, result = convention.call_function(builder, function, *kinds, args)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return types.int64(types.int64, arguments), generate


def reordered(function: Loop) -> Loop:
    """A helper whose sums may be taken in any order, and so by vector instructions.

    It must be inlined: otherwise a fresh and a cached caller link to copies that round differently.
    """
    options = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    return cast(Loop, numba.njit(fastmath={"reassoc", "contract"}, **options)(function))


def inlined(function: Loop) -> Loop:
    """A helper that only compiled functions call."""
    return cast(Loop, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def either_way(function: Loop) -> Loop:
    """A helper for a function that may be compiled, or may run as Python."""
    return cast(Loop, register_jitable(forceinline=True, **_OPTIONS)(function))


@intrinsic  # type: ignore[untyped-decorator]
def floats_at(typing_context: Any, address: Any, count: Any) -> Any:
    """An array in memory that Python keeps alive."""
    kind = types.float64[::1]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        data = builder.inttoptr(values[0], ir.DoubleType().as_pointer())
        size = context.get_constant(types.intp, 8)
        layout = {"shape": [values[1]], "strides": [size], "itemsize": size}
        context.populate_array(array, data=data, meminfo=None, **layout)
        return array._getvalue()

    return kind(types.int64, types.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def address_of(typing_context: Any, value: Any) -> Any:
    """Of a copy that lasts until the calling function returns."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ptrtoint(cgutils.alloca_once_value(builder, values[0]), ir.IntType(64))

    return types.int64(value), generate


def value_at(example: Any) -> Any:
    """The inverse of `address_of`, for values of the type of this one."""

    def load(typing_context: Any, address: Any) -> Any:
        kind = numba.typeof(example)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointer = builder.inttoptr(values[0], context.get_value_type(kind).as_pointer())
            return builder.load(pointer)

        return kind(types.int64), generate

    return intrinsic(load)


def call(kernel: Any, block: Array, low: int, high: int, shared: Array) -> int:
    """Run a kernel from a loop that may be compiled (given its handle) or not (given itself)."""
    return int(kernel(block, low, high, shared))


def drive(loop: Any, kernels: tuple[Any, ...], *args: Any) -> Any:
    """Run `loop(*kernels, *args)`: compiled, or as Python if a kernel has to call Python."""
    if all(kernel.native for kernel in kernels):
        return loop(*(kernel.handle for kernel in kernels), *args)
    return loop.py_func(*kernels, *args)


@intrinsic  # type: ignore[untyped-decorator]
def _call_address(typing_context: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(64)  # pointers travel as integers do on every 64-bit system
        function = builder.inttoptr(values[0], ir.FunctionType(word, [word] * 6).as_pointer())
        return builder.call(function, [builder.extract_value(values[1], k) for k in range(6)])

    return types.int64(types.int64, types.UniTuple(types.int64, 6)), generate


@overload(call, jit_options=_OPTIONS)  # type: ignore[untyped-decorator]
def _call_handle(kernel: Any, block: Any, low: Any, high: Any, shared: Any) -> Any:
    def implementation(kernel: Any, block: Any, low: Any, high: Any, shared: Any) -> Any:
        walkers, numbers = numba.int64(block.ctypes.data), numba.int64(shared.ctypes.data)
        return _call_address(kernel[0], (walkers, block.shape[1], low, high, kernel[1], numbers))

    return implementation


@intrinsic  # type: ignore[untyped-decorator]
def lanes_other_than_one(typing_context: Any, row: Any) -> Any:
    """A bit for each entry of one row of a tile that is not 1, by vector comparisons."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), TILE)
        data = context.make_array(row)(context, builder, values[0]).data
        entries = builder.load(builder.bitcast(data, vector.as_pointer()), align=8)
        differ = builder.fcmp_ordered("!=", entries, ir.Constant(vector, [1.0] * TILE))
        return builder.zext(builder.bitcast(differ, ir.IntType(TILE)), ir.IntType(64))

    return types.int64(row), generate

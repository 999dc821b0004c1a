"""Call C functions from Numba's code."""

import ctypes
from collections.abc import Callable
from typing import Any

from llvmlite import ir as llvm
from numba.core import types
from numba.extending import intrinsic


def call_at(builder: Any, address: int, result: Any, args: list[Any]) -> Any:
    kind = llvm.FunctionType(result, [arg.type for arg in args])
    return builder.call(builder.inttoptr(llvm.IntType(64)(address), kind.as_pointer()), args)


def c_function(address: Callable[[], int], signature: Any) -> Any:
    """`address` is asked only when a caller is compiled."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        args = [builder.extract_value(values[0], k) for k in range(len(signature.args))]
        return call_at(builder, address(), context.get_value_type(signature.return_type), args)

    def typed(typing_context: Any, *args: Any) -> Any:
        return signature.return_type(types.StarArgTuple.from_types(signature.args)), generate

    return intrinsic(typed)


def pointer_to(word: ctypes.c_int64) -> Any:
    """A function that gives the address of `word`, which must outlive its callers."""
    kind = types.CPointer(types.int64)

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        address = llvm.IntType(64)(ctypes.addressof(word))
        return builder.inttoptr(address, context.get_value_type(kind))

    return intrinsic(lambda typing_context: (kind(), generate))

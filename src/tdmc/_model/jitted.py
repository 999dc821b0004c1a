"""The middle path: Numba compiles a function for one walker, and the kernel calls it for each."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from types import CellType, FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import ir as llvm
from numba.core import cgutils, compiler, compiler_machinery, ir, types, untyped_passes
from numba.extending import intrinsic

from tdmc._compiler import Array
from tdmc._compiler.back import interrupts
from tdmc._compiler.front.language.calls import is_library
from tdmc._compiler.front.language.source import Line
from tdmc._model.identity import global_names
from tdmc._model.slow_path import SlowCall

ROUNDS_BETWEEN_POLLS = 2**16
_BITS = np.random.SFC64(0).ctypes


@intrinsic  # type: ignore[untyped-decorator]
def _generator(typing_context: Any, address: Any) -> Any:
    """A NumPy Generator on the SFC64 state at `address`. It draws what a real one would."""
    kind = numba.typeof(np.random.default_rng(0))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = cgutils.create_struct_proxy(types.NumPyRandomBitGeneratorType("bit_generator"))(
            context, builder
        )
        bits.state = bits.state_address = values[0]
        for name in "next_uint64", "next_uint32", "next_double":
            setattr(
                bits,
                f"fnptr_{name}",
                context.get_constant(types.uintp, interrupts.address(getattr(_BITS, name))),
            )
        generator = cgutils.create_struct_proxy(kind)(context, builder)
        generator.bit_generator = bits._getvalue()
        return generator._getvalue()

    return kind(types.uintp), generate


@intrinsic  # type: ignore[untyped-decorator]
def _poll(typing_context: Any, site: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = llvm.IntType(64)
        function = builder.inttoptr(
            word(interrupts.poller()), llvm.FunctionType(word, [word]).as_pointer()
        )
        return builder.call(function, values)

    return types.int64(types.int64), generate


@numba.njit  # type: ignore[untyped-decorator]
def _tick(rounds: int, site: int) -> int:
    if rounds % ROUNDS_BETWEEN_POLLS == 0 and _poll(site):
        raise RuntimeError
    return rounds + 1


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _Polling(compiler_machinery.FunctionPass):  # type: ignore[misc]
    """Count the rounds of each `while`, so that Ctrl-C can stop it."""

    _name = "tdmc_polling"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        blocks = state.func_ir.blocks
        first = blocks[min(blocks)]
        rounds, tick, site = (
            first.scope.define(f"$tdmc_{name}", first.loc) for name in ("rounds", "tick", "site")
        )
        first.body.insert(0, ir.Assign(ir.Const(1, first.loc), rounds, first.loc))
        for header, loop in numba.core.analysis.compute_cfg_from_blocks(blocks).loops().items():
            if not any(blocks[header].find_exprs("iternext")):
                places = (statement.loc for k in loop.body for statement in blocks[k].body)
                at = min(places, key=lambda place: place.line)
                line = Line(at.filename, at.line, "".join(at.get_lines()))
                blocks[header].body[:0] = [
                    ir.Assign(ir.Global("tick", _tick, at), tick, at),
                    ir.Assign(ir.Const(interrupts.site(str(line)), at), site, at),
                    ir.Assign(ir.Expr.call(tick, [rounds, site], (), at), rounds, at),
                ]
        state.func_ir._definitions = numba.core.ir_utils.build_definitions(blocks)
        return True


class _Compiler(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_Polling, untyped_passes.InlineClosureLikes)
        passes.finalize()
        return [passes]


def _with_helpers(thing: Any, copies: dict[int, Any]) -> Any:
    """A user's function for Numba, with bounds checked; and so are the functions that it names."""
    function = (
        getattr(thing, "py_func", thing) if type(thing).__module__.startswith("numba") else thing
    )
    if not isinstance(function, FunctionType) or is_library(function):
        return thing
    if id(function) not in copies:
        names = dict(function.__globals__)
        cells = tuple(CellType() for _ in function.__closure__ or ())
        copy = FunctionType(function.__code__, names, None, function.__defaults__, cells)
        copy.__kwdefaults__ = function.__kwdefaults__
        options = {"boundscheck": True, "error_model": "numpy", "no_cpython_wrapper": True}
        copies[id(function)] = numba.njit(copy, pipeline_class=_Compiler, **options)
        for name in names.keys() & global_names(function.__code__):
            names[name] = _with_helpers(names[name], copies)
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = _with_helpers(original.cell_contents, copies)
    return copies[id(function)]


_ENTRY = """
def entry(arguments, results, stride, result_stride, walkers):
    table = carray(arguments, ({columns}, stride))
    found = carray(results, ({size} + 1, result_stride))
    line, words = np.empty({columns}), np.zeros(5, np.uint64)
    for lane in range(walkers):
        usable = table[0, lane] == 1
        for k in range({columns}):
            line[k] = table[k, lane]
        for k in range({states}):
            usable &= abs(line[k]) < np.inf
        found[{size}, lane] = usable
        if usable:
            {seeding}
            try:
                result = np.asarray(function({call}){part}).ravel()
                if len(result) == {size}:
                    for k in range({size}):
                        found[k, lane] = result[k]
                    found[{size}, lane] = 0
            except Exception:
                pass
"""


class Jitted:
    """Takes the table of a `SlowCall`, and gives its results and then 1 if the function raised.

    With `integers`, the state is given in the model's own type, and not as floats.
    """

    def __init__(self, slow: SlowCall, *, integers: bool) -> None:
        self.slow, self.integers = slow, integers

    def __getstate__(self) -> dict[str, Any]:
        return {"slow": self.slow, "integers": self.integers}

    @cached_property
    def compiled(self) -> Any:
        slow, names, texts, column = self.slow, dict[str, Any](), {}, 1
        last_state = 0
        for name, shape in slow.shapes.items():
            end = column + math.prod(shape)
            texts[name] = f"line[{column}:{end}].reshape({shape})" if shape else f"line[{column}]"
            if self.integers and name in slow.states:
                texts[name] = f"{texts[name]}.astype(whole)" if shape else f"whole({texts[name]})"
            elif name == "params":
                texts[name] = f"line[{column}:{end}].view(record)[0]"
                names["record"] = np.dtype(
                    [(key, float, a.shape) for key, a in slow.parameters.arrays.items()]
                )
            last_state, column = end if name in (*slow.states, "v") else last_state, end
        draws = "rng" in slow.function.needs
        seeding = (
            f"words[:3] = line[{column}:{column + 3}].view(np.uint64); words[3] = 1; words[4] = 0"
        )
        texts["rng"] = "generator(words.ctypes.data)"
        function, fixed, keywords = slow.function.function, tuple[Any, ...](), {}
        if isinstance(function, partial):
            fixed, keywords = function.args, function.keywords
            function = function.func
        names |= {f"fixed_{k}": value for k, value in [*enumerate(fixed), *keywords.items()]}

        def call(*args: str, **named: str) -> str:
            named = {key: f"fixed_{key}" for key in keywords} | named
            return ", ".join(
                [*(f"fixed_{k}" for k in range(len(fixed))), *args, *map("=".join, named.items())]
            )

        names = {
            key: _with_helpers(value, {}) for key, value in (names | {"function": function}).items()
        }
        names |= {
            "np": np,
            "carray": numba.carray,
            "generator": _generator,
            "whole": slow.dtype.type,
        }
        sizes = {
            "columns": column + 3 * draws,
            "size": math.prod(slow.result_shape),
            "states": last_state,
            "part": "" if slow.function.index is None else f"[{slow.function.index}]",
        }
        exec(
            _ENTRY.format(**sizes, seeding=seeding * draws, call=slow.function(texts, call)), names
        )
        pointer = types.CPointer(types.float64)
        with warnings.catch_warnings(action="ignore"):
            return numba.cfunc(
                types.void(pointer, pointer, *[types.int64] * 3), error_model="numpy"
            )(names["entry"])

    @property
    def address(self) -> int:
        return int(self.compiled.address)

    def __call__(self, table: Array) -> Array:
        """For one walker."""
        line, found = np.array(table[0]), np.zeros(math.prod(self.slow.result_shape) + 1)
        run: Callable[..., None] = self.compiled.ctypes
        run(*(array.ctypes.data_as(run.argtypes[0]) for array in (line, found)), 1, 1, 1)  # type: ignore[attr-defined]
        interrupts.raise_any()
        return found

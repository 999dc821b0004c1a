"""Numba's compiler, with our passes among its own."""

from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
from numba.core import compiler, compiler_machinery, ir, typed_passes, untyped_passes
from numba.extending import is_jitted

from tdmc._model.jitted import preparation
from tdmc._model.jitted.editing import OPTIONS
from tdmc._model.jitted.refusal import in_one_line
from tdmc._model.jitted.review import review


def jit(function: FunctionType) -> Any:
    return numba.njit(function, pipeline_class=Compiler, **OPTIONS)


def _adopt_closures(state: Any) -> None:
    """Numba would compile a closure that is passed to a helper without our passes."""
    for block in state.func_ir.blocks.values():
        for statement in block.find_insts(ir.Assign):
            value = statement.value
            if isinstance(value, ir.Global) and _is_numbas_own(value.value):
                value.value = jit(value.value.py_func)


def _is_numbas_own(thing: Any) -> bool:
    return is_jitted(thing) and thing._compiler.pipeline_class is not Compiler


def _as_pass(change: Callable[[Any], None]) -> Any:
    class Pass(compiler_machinery.FunctionPass):  # type: ignore[misc]
        _name = f"tdmc_{change.__name__}"

        def __init__(self) -> None:
            super().__init__()

        def run_pass(self, state: Any) -> bool:
            change(state)
            preparation.refresh(state.func_ir)
            return True

    return compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)(Pass)


_PREPARE = _as_pass(preparation.prepare)
_ADOPT = _as_pass(_adopt_closures)
_REVIEW = _as_pass(review)


class Compiler(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_PREPARE, untyped_passes.IRProcessing)
        passes.add_pass_after(_ADOPT, untyped_passes.MakeFunctionToJitFunction)
        passes.add_pass_after(_REVIEW, typed_passes.PreLowerStripPhis)
        # The first compiles `with` blocks apart, unseen. `prepare` does the work of the second.
        dropped = untyped_passes.WithLifting, untyped_passes.InlineClosureLikes
        passes.passes = [entry for entry in passes.passes if entry[0] not in dropped]
        passes.finalize()
        return [passes]

    def compile_extra(self, function: FunctionType) -> Any:
        """Our own error passes through a caller's type inference, and so keeps its line."""
        try:
            return super().compile_extra(function)
        except Exception as error:
            code = function.__code__
            raise in_one_line(error, ir.Loc(code.co_filename, code.co_firstlineno)) from error

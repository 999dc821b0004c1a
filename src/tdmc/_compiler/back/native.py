"""From a program to machine code for this processor."""

import ctypes
import os
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm

from tdmc._compiler.back import cache as disk
from tdmc._compiler.back.modules import Modules
from tdmc._compiler.back.program import Draft, Program
from tdmc._compiler.lanes import maths, samplers
from tdmc._compiler.operations import OPERATIONS
from tdmc._errors import InputError

_INT, _POINTER = ctypes.c_int64, ctypes.c_void_p
_SIGNATURE = ctypes.CFUNCTYPE(_INT, _POINTER, _INT, _INT, _INT, _POINTER, _POINTER)
_FORMULAS = [*vars(maths).values(), *vars(samplers).values()]
# The operations that sum a polynomial.
SERIES = {op for op, row in OPERATIONS.items() if any(row.code is f for f in _FORMULAS if f)}
SERIES -= {"advance", "uniform", "normal"}


@cache
def host() -> tuple[str, str, str]:
    """The target triple, the processor's name and its features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot ask on some systems; the processor's name then implies them
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def widest() -> int:
    features = host()[2].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


def vector_width() -> int:
    """The doubles per register: what the processor has, or what TDMC_VECTOR_WIDTH asks for."""
    asked = os.environ.get("TDMC_VECTOR_WIDTH")
    if asked and asked not in ("1", "2", "4", "8"):
        raise InputError(f"TDMC_VECTOR_WIDTH must be 1, 2, 4 or 8, not {asked!r}.")
    return int(asked) if asked else widest()


def _target(width: int) -> Any:
    triple, processor, features = host()
    if width < 8 and widest() == 8:
        features += ",-avx512f"  # and with it all that depends on it
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(cpu=processor, features=features, opt=2, jit=True)


def _lanes(program: Program, width: int, walkers: int) -> int:
    """A short program is one chain of waits. Several registers a value keep the processor busy."""
    length = len(program.instructions)
    if any(instruction.op == "begin" for instruction in program.instructions):
        # A loop waits for its slowest lane, and its lines should stay in the second-level cache.
        return width * (2 if width == 8 and length < 500 and program.scratch < 4000 else 1)
    registers = 4 if length < 200 and walkers > 2 * width else 2 if length < 500 else 1
    if any(instruction.op.endswith("_draw") for instruction in program.instructions):
        registers = min(registers, 2)  # rejection goes on until the last lane is done
    if widest() > 2 and min(width, widest()) < 8:
        # AVX2 has half as many, and each series fills most of them with its coefficients. So
        # does a generator with its state.
        series = sum(instruction.op in SERIES for instruction in program.instructions)
        draws = any(instruction.op == "normal" for instruction in program.instructions)
        registers = min(registers, 4 if series <= 3 and not draws else 2 if series <= 12 else 1)
    return width * registers


def choose_lanes(draft: Draft) -> Draft:
    width = vector_width()
    lanes = _lanes(draft.program, width, draft.source.walkers)
    return draft._replace(program=draft.program._replace(width=width, lanes=lanes))


def _parsed(text: str) -> Any:
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple = host()[0]
    module.verify()
    return module


class ObjectFiles(NamedTuple):
    files: list[bytes]
    modules: Modules

    def __str__(self) -> str:
        target = _target(self.modules.width)
        return "\n".join(target.emit_assembly(_parsed(text)) for text in self.modules.texts)


def compile_modules(modules: Modules) -> ObjectFiles:
    files = [bytes(_target(modules.width).emit_object(_parsed(text))) for text in modules.texts]
    return ObjectFiles(files, modules)


def cache_key(program: Program) -> str:
    sources = disk.fingerprint(Path(__file__).parents[1])
    return disk.name(sources, llvmlite.__version__, host(), program)


class MachineCode:
    """A loaded kernel. Its address is good for as long as this object lives."""

    def __init__(self, files: list[bytes], width: int) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target(width))
        for file in files:
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(file))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("kernel")
        self.function = _SIGNATURE(self.address)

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
from tdmc._compiler.back.program import Program
from tdmc._errors import InputError

_INT, _POINTER = ctypes.c_int64, ctypes.c_void_p
_SIGNATURE = ctypes.CFUNCTYPE(_INT, _POINTER, _INT, _INT, _INT, _POINTER, _POINTER)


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


def optimised_object(text: str) -> bytes:
    """Of a routine. A kernel is written as it should run, and needs no optimiser."""
    module, target = _parsed(text), _target(widest())
    module.data_layout = str(target.target_data)
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    builder = llvm.create_pass_builder(target, tuning)
    builder.getModulePassManager().run(module, builder)
    return bytes(target.emit_object(module))


def toolchain() -> tuple[str, ...]:
    return llvmlite.__version__, *host()


def cache_key(program: Program) -> str:
    return disk.name(disk.fingerprint(Path(__file__).parents[1]), toolchain(), program)


class MachineCode:
    """A loaded kernel or routine. Its address is good for as long as this object lives."""

    def __init__(self, files: list[bytes], width: int) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target(width))
        for file in files:
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(file))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("kernel")
        self.function = _SIGNATURE(self.address)  # if it is a kernel

"""The way from a graph to machine code, as a list of named passes.

TDMC_PRINT_PASSES=schedule,emit prints what those passes give to standard error; `all` names each.
TDMC_VERIFY_PASSES=1 checks the program after each pass. LLVM always checks what it is given.
"""

import marshal
import os
import sys
import threading
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from tdmc._compiler.back import cache as disk
from tdmc._compiler.back import native
from tdmc._compiler.back.arithmetic import fuse
from tdmc._compiler.back.modules import emit
from tdmc._compiler.back.program import Draft, Program, Source
from tdmc._compiler.back.registers import choose_lanes
from tdmc._compiler.back.schedule import prune, schedule
from tdmc._compiler.back.verify import verify
from tdmc._compiler.recent import Recent
from tdmc._errors import InputError
from tdmc._types import Array

Passes = Mapping[str, Callable[[Any], Any]]

TO_PROGRAM: Passes = {
    "prune": prune,  # keep the nodes that the outputs need
    "schedule": schedule,  # put them in order, in loops and in memory
    "fuse": fuse,  # make one instruction of a * b + c
    "lanes": choose_lanes,  # choose how many walkers move at once
}
# These are slow, so their result is cached under the program that they start from.
TO_MACHINE_CODE: Passes = {
    "emit": emit,  # write LLVM
    "compile": native.compile_modules,  # have LLVM make object files
}
NAMES = (*TO_PROGRAM, *TO_MACHINE_CODE)
_LOCK = threading.Lock()
_BUILT = Recent(32)  # the kernels of a few jobs


def run(passes: Passes, program: Any) -> Any:
    printed = _printed()
    verifying = _verifying()
    for name, transform in passes.items():
        program = transform(program)
        if name in printed:
            print(f"=== after {name} ===\n{program}", file=sys.stderr)
        if verifying:
            verify(program, after=name)
    return program


class Built(NamedTuple):
    code: native.MachineCode
    constants: Array
    parameters: list[tuple[int, int, int]]  # see `Numbers`


def build(source: Source) -> Built:
    """Every call of a job records its graphs afresh, and they are often just as they were."""
    key = None if _printed() or _verifying() else source.key(native.vector_width())
    built: Built | None = _BUILT.get(key)
    if built is None:
        drafted = draft(source)
        built = Built(machine_code(drafted.program), drafted.constants, drafted.parameters)
        if key is not None:
            _BUILT.store(key, built)
    return built


def draft(source: Source) -> Draft:
    finished: Draft = run(TO_PROGRAM, source)
    return finished


def machine_code(program: Program) -> native.MachineCode:
    with _LOCK:
        if _printed() & TO_MACHINE_CODE.keys():  # a cache would leave nothing to print
            return native.MachineCode(run(TO_MACHINE_CODE, program).files, program.width)
        return _loaded(program)


@lru_cache(maxsize=256)
def _loaded(program: Program) -> native.MachineCode:
    key = native.cache_key(program)
    if (stored := disk.load(key)) is None:
        stored = marshal.dumps(run(TO_MACHINE_CODE, program).files)
        disk.save(key, stored)
    return native.MachineCode(marshal.loads(stored), program.width)


def _printed() -> set[str]:
    asked = os.environ.get("TDMC_PRINT_PASSES", "")
    names = set(NAMES if asked == "all" else asked.replace(",", " ").split())
    if not names.issubset(NAMES):
        raise InputError(
            f"TDMC_PRINT_PASSES must be all, or some of {','.join(NAMES)}, not {asked!r}."
        )
    return names


def _verifying() -> bool:
    asked = os.environ.get("TDMC_VERIFY_PASSES", "")
    if asked not in ("", "0", "1"):
        raise InputError(f"TDMC_VERIFY_PASSES must be 0 or 1, not {asked!r}.")
    return asked == "1"

"""Choose how many walkers move at once in each pass.

A walker's operations wait for one another, so a processor is kept busy only if each value takes
several registers. But that makes the code as many times longer, and a processor keeps only a few
thousand instructions decoded.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise

from tdmc._compiler.back.emit import LOADS
from tdmc._compiler.back.native import vector_width
from tdmc._compiler.back.program import Draft, Instruction
from tdmc._compiler.lanes import maths, samplers
from tdmc._compiler.operations import OPERATIONS

MOST_REGISTERS = 4  # for each value. With more, most of them would be kept in memory
DECODED = 2000  # operations in all passes. Loads and stores make that twice as many instructions
# Roughly how many operations some take. A formula, such as exp, sums a polynomial.
_FORMULAS = [*vars(maths).values(), *vars(samplers).values()]
LENGTHS = {op: 25 for op, row in OPERATIONS.items() if any(row.code is f for f in _FORMULAS if f)}
LENGTHS |= {"advance": 9, "uniform": 3, "normals": 80} | dict.fromkeys((*LOADS, "item"), 0)
CACHED_BYTES = 4e6  # of the moving walkers' lines, so that they stay in a core's share of the cache


def _length(work: Sequence[Instruction]) -> int:
    """Of the part that takes the time: the loops, if there are any."""
    depths = accumulate({"begin": 1, "end": -1}.get(each.op, 0) for each in work)
    in_loops = [each for each, depth in zip(work, depths, strict=True) if depth]
    hot = in_loops if in_loops and len(work) < DECODED else work  # or compiling would be slow
    return sum(LENGTHS.get(each.op, 1) for each in hot if each.wide)


def _most_registers(work: Sequence[Instruction], draft: Draft, width: int) -> int:
    if any(each.op == "while" and each.detail for each in work):
        return 2 if width == 8 else 1  # such a loop waits for its slowest lane
    rejects = any(each.op.endswith("_draw") for each in work)  # and so does a rejection
    most = 2 if rejects or draft.source.walkers <= 2 * width else MOST_REGISTERS
    register_bytes = 8 * width * (draft.program.scratch + draft.source.rows)
    while most > 1 and most * register_bytes > CACHED_BYTES:
        most //= 2
    return most


def choose_lanes(draft: Draft) -> Draft:
    """Each `new_pass` is told its own. The shortest passes are served first."""
    width, instructions = vector_width(), list(draft.program.instructions)
    starts = [k for k, instruction in enumerate(instructions) if instruction.op == "new_pass"]
    passes = {
        start: instructions[start:end] for start, end in pairwise([*starts, len(instructions)])
    }
    spare = DECODED - sum(map(_length, passes.values()))
    for start, work in sorted(passes.items(), key=lambda item: _length(item[1])):
        registers, length = _most_registers(work, draft, width), _length(work)
        while registers > 1 and (registers - 1) * length > spare:
            registers //= 2
        spare -= (registers - 1) * length
        instructions[start] = instructions[start]._replace(detail=width * registers)
    lanes = max(instructions[start].detail for start in starts)
    chosen = draft.program._replace(instructions=tuple(instructions), width=width, lanes=lanes)
    return draft._replace(program=chosen)

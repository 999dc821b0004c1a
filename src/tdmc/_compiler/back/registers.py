"""Choose how many walkers move at once.

A walker's operations wait for one another, so a processor is kept busy only if each value takes
several registers. But that makes the code as many times longer, and a processor keeps only a few
thousand instructions decoded.
"""

from collections.abc import Sequence
from itertools import accumulate

from tdmc._compiler.back.emit import LOADS
from tdmc._compiler.back.native import vector_width
from tdmc._compiler.back.program import Draft, Instruction
from tdmc._compiler.lanes import maths, samplers
from tdmc._compiler.operations import OPERATIONS

MOST_REGISTERS = 4  # for each value. With more, most of them would be kept in memory
DECODED = 2400  # operations. Loads and stores make that twice as many instructions
# Roughly how many operations some take. A formula sums a polynomial, and most also have a way out
# to the C library, around which the registers are saved.
_FORMULAS = [*vars(maths).values(), *vars(samplers).values()]
LENGTHS = {op: 75 for op, row in OPERATIONS.items() if any(row.code is f for f in _FORMULAS if f)}
LENGTHS |= dict.fromkeys(("exp", "bounded_exp", "expm1", "log", "log1p", "exponential"), 25)
LENGTHS |= {"advance": 9, "uniform": 3, "normals": 80} | dict.fromkeys((*LOADS, "item"), 0)
CACHED_BYTES = 4e6  # of the moving walkers' lines, so that they stay in a core's share of the cache


def _length(instructions: Sequence[Instruction]) -> int:
    """Of the part that takes the time: the loops, if there are any."""
    depths = accumulate({"begin": 1, "end": -1}.get(each.op, 0) for each in instructions)
    in_loops = [each for each, depth in zip(instructions, depths, strict=True) if depth]
    is_quick_to_compile = len(instructions) < DECODED
    hot = in_loops if in_loops and is_quick_to_compile else instructions
    return sum(LENGTHS.get(each.op, 1) for each in hot if each.wide)


def _most_registers(draft: Draft, width: int) -> int:
    instructions = draft.program.instructions
    if any(each.op == "while" and each.detail for each in instructions):
        return 2 if width == 8 else 1  # such a loop waits for its slowest lane
    rejects = any(each.op.endswith("_draw") for each in instructions)  # and so does a rejection
    return 2 if rejects or draft.source.walkers <= 2 * width else MOST_REGISTERS


def choose_lanes(draft: Draft) -> Draft:
    width, length = vector_width(), _length(draft.program.instructions)
    size = 8 * width * (draft.program.scratch + draft.source.rows)
    registers = _most_registers(draft, width)
    while registers > 1 and (registers * length > DECODED or registers * size > CACHED_BYTES):
        registers //= 2
    return draft._replace(program=draft.program._replace(width=width, lanes=width * registers))

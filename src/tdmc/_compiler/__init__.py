"""The vectorising compiler: trace, differentiate, emit vector code, cache.

In pipeline order: `front` runs a function on symbolic values. It records a `graph` of `operations`,
with arrays as `flat` lines, and with `loops`. `interpreter` checks that record, and `derivatives`
differentiates it. `back` turns it into machine code, from the formulas in `lanes`, and runs it.
"""

from tdmc._compiler.back.kernel import (
    ALL_VALID,
    NOTHING_SHARED,
    Kernel,
    call_out,
    column,
    new_block,
    parameter,
    read,
    row_input,
    shared_input,
    write,
)
from tdmc._compiler.back.native import vector_width
from tdmc._compiler.back.program import TILE
from tdmc._compiler.flat import total
from tdmc._compiler.front import library  # it gives nodes their NumPy behaviour
from tdmc._compiler.front.arrays import (
    as_array,
    elementwise,
    entries,
    flat_of,
    from_flat,
    from_pieces,
    leaves,
    pieces,
    plain,
)
from tdmc._compiler.front.draws import Generator, Stream
from tdmc._compiler.graph import (
    COMPARISONS,
    Array,
    Graph,
    Node,
    UntraceableError,
    Value,
    ancestry,
    apply,
    both,
    either,
    flag,
    floating,
    integer,
    is_flag,
    negation,
    real,
    where,
)
from tdmc._compiler.tables import Table

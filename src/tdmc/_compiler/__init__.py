"""The vectorising compiler: trace, differentiate, emit vector code, cache.

In pipeline order: `graph`, `ufuncs`, `arrays`, `routines`, `draws` and `trace` record a function;
`interpreter` checks the record, `derivatives` differentiates it and `schedule` flattens it;
`vector`, `maths`, `samplers` and `emit` turn that into LLVM IR; `native` and `cache` give machine
code; `kernel` runs it.
"""

from tdmc._compiler import routines, ufuncs  # they give nodes their NumPy behaviour
from tdmc._compiler.arrays import Array, elementwise, entries, fold, matmul, plain, symbolic, total
from tdmc._compiler.graph import (
    COMPARISONS,
    RULES,
    Graph,
    Node,
    Table,
    TooLargeError,
    UntraceableError,
    Value,
    ancestry,
    apply,
    flag,
    is_flag,
    real,
    where,
)
from tdmc._compiler.native import vector_width

"""The vectorising compiler: trace, differentiate, emit vector code, cache.

In pipeline order: `graph`, `ufuncs`, `arrays`, `routines`, `draws` and `trace` record a function;
`interpreter` checks the record, `derivatives` differentiates it and `schedule` flattens it;
`vector`, `maths`, `samplers` and `emit` turn that into LLVM IR; `native` and `cache` give machine
code; `kernel` runs it.
"""

# `graph` closes an import cycle with the modules that give nodes their NumPy behaviour, so it must
# load before any of them.
from tdmc._compiler import graph as graph

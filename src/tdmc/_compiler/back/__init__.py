"""Machine code out: order a graph, write it as LLVM, compile it and run it. See passes.py."""

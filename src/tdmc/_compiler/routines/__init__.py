"""Compile the library's own loops, which are written in a small part of Python.

Kernels are for the user's model. Routines are for what surrounds them: copying walkers, adding up
weights, going round the stages. `translation.py` says what a routine may contain.
"""

from tdmc._compiler.routines import vectors
from tdmc._compiler.routines.arguments import packed, unpacker
from tdmc._compiler.routines.routine import call_apart, call_kernel, compiled
from tdmc._compiler.routines.translation import reordered
from tdmc._compiler.routines.values import LANES

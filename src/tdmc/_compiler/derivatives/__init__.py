"""Gradients and Laplacians of a graph."""

from tdmc._compiler.derivatives.laplacian import laplacian, steepness
from tdmc._compiler.derivatives.reverse import gradient
from tdmc._compiler.derivatives.spreading import without_counted_loops

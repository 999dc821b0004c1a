"""The functions of Python, NumPy and SciPy that are not ufuncs, written on symbolic arrays."""

from tdmc._compiler.front.library import (
    algebra,
    distributions,
    elementary,
    interpolators,
    matrices,
    ordering,
    reductions,
    shapes,
    signals,
)

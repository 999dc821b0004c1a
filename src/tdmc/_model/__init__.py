"""A user's functions: bound to their arguments, checked, and recorded into kernels."""

from tdmc._model.arguments import finite_array, per_row
from tdmc._model.checks import NOT_FINITE, CheckedKernel, all_finite
from tdmc._model.function import (
    Batched,
    Function,
    Functions,
    ModelFunction,
    batched,
    columns,
    fault,
    named_functions,
    place,
)
from tdmc._model.identity import digest
from tdmc._model.model import Model, State, attempt
from tdmc._model.recording import Recording
from tdmc._model.slow_path import Shape, evaluate, fits, reseed

"""A user's functions: bound to their arguments, checked, and recorded into kernels."""

from tdmc._errors import attempt
from tdmc._model.arguments import finite_array, per_row
from tdmc._model.checks import NOT_FINITE, CheckedKernel, all_finite, at_rows
from tdmc._model.digests import condensed, digest
from tdmc._model.files import files_touched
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
from tdmc._model.identity import identities, is_identity, same_function
from tdmc._model.inventory import is_users
from tdmc._model.model import Model, State
from tdmc._model.parameters import Parameters, Params, plain
from tdmc._model.readings import changed_model
from tdmc._model.recording import Recording
from tdmc._model.slow_path import Shape, evaluate, fits, reseed

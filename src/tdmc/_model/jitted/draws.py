"""A generator for Numba's code that calls NumPy's own C routines, and so draws what NumPy draws.

Numba's generator checks no argument, and its algorithms differ at the edges, as for a tiny `beta`.
"""

# mypy: allow-untyped-defs, allow-untyped-decorators

import ctypes
import inspect
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir as llvm
from numba.core import cgutils, types
from numba.core.datamodel import models
from numba.extending import intrinsic, overload_method, register_jitable, register_model

from tdmc._compiler.back import interrupts
from tdmc._model.jitted.native import c_function, call_at

LARGEST_MEAN = 2**63 - 10 * 2**31.5  # NumPy's, so that a Poisson draw fits an integer
BINOMIAL_WORDS = 32  # room for NumPy's `binomial_t`, which has 17
STATE_WORDS = 5  # SFC64's four, and a spare half word
WORDS = STATE_WORDS + 5  # and then NumPy's `bitgen_t`: the state's address, and four functions
_BITS = np.random.SFC64(0).ctypes
_NEXT_WORD, _NEXT_HALF, _NEXT_DOUBLE = (
    interrupts.address(function)
    for function in (_BITS.next_uint64, _BITS.next_uint32, _BITS.next_double)
)


class GeneratorType(types.Type):  # type: ignore[misc]
    """Held as the address of a `bitgen_t`."""


GENERATOR = GeneratorType("Generator")
register_model(GeneratorType)(models.OpaqueModel)


@intrinsic
def _generator_at(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], cgutils.voidptr_t)

    return GENERATOR(types.int64), generate


@register_jitable
def seeded(words: Any) -> Any:
    """A generator that lives in `words`, whose first three are its seed, as in `reseed`."""
    address = np.int64(words.ctypes.data)
    words[3] = 1
    words[4] = 0
    words[STATE_WORDS] = address
    words[STATE_WORDS + 1] = _NEXT_WORD
    words[STATE_WORDS + 2] = _NEXT_HALF
    words[STATE_WORDS + 3] = _NEXT_DOUBLE
    words[STATE_WORDS + 4] = _NEXT_WORD
    return _generator_at(address + 8 * STATE_WORDS)


@cache
def _routine(name: str) -> int:
    """NumPy exports these for cffi and Numba. See "Extending" in its manual of `numpy.random`."""
    library = ctypes.CDLL(np.random._generator.__file__)
    return interrupts.address(getattr(library, f"random_{name}"))


def _numpys(name: str, result: Any, *parameters: Any) -> Any:
    return c_function(lambda: _routine(name), result(GENERATOR, *parameters))


@intrinsic
def _binomial(typing_context: Any, rng: Any, n: Any, p: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rng, n, p = values
        word = llvm.IntType(64)
        scratch = cgutils.alloca_once(builder, word, BINOMIAL_WORDS)
        builder.store(word(0), scratch)  # says that it holds nothing yet
        return call_at(builder, _routine("binomial"), word, [rng, p, n, scratch])

    return types.int64(GENERATOR, types.int64, types.float64), generate


_from_range = _numpys("uniform", types.float64, types.float64, types.float64)
_bounded = _numpys("bounded_uint64", types.int64, *[types.int64] * 4)
_up_to = _numpys("interval", types.int64, types.int64)


@register_jitable
def _uniform(rng: Any, low: float, high: float) -> Any:
    return _from_range(rng, low, float(high) - float(low))


@register_jitable
def _integers(rng: Any, low: int, high: int) -> Any:
    return _bounded(rng, low, int(high) - int(low) - 1, 0, 0)


@register_jitable
def _is_scale(value: float) -> bool:
    """NumPy refuses -0.0 too."""
    return value > 0 or (value == 0 and math.copysign(1.0, value) > 0)


@register_jitable
def _is_mean_of_counts(n: float, p: float) -> bool:
    return (1 - p) / p * (n + 10 * math.sqrt(n)) < LARGEST_MEAN


# Each has its method's parameters, and says if they are surely valid. NumPy judges the rest.
VALID: dict[str, Callable[..., Any]] = {
    "beta": lambda a, b: a > 0 and b > 0,
    "binomial": lambda n, p: 0 <= n < 2.0**62 and 0 <= p <= 1,
    "chisquare": lambda df: df > 0,
    "exponential": lambda scale=1.0: _is_scale(scale),
    "f": lambda dfnum, dfden: dfnum > 0 and dfden > 0,
    "gamma": lambda shape, scale=1.0: _is_scale(shape) and _is_scale(scale),
    "geometric": lambda p: 0 < p <= 1,
    "gumbel": lambda loc=0.0, scale=1.0: _is_scale(scale),
    "integers": lambda low, high: -(2.0**62) < low < 2.0**62 and int(low) + 1 <= high < 2.0**62,
    "laplace": lambda loc=0.0, scale=1.0: _is_scale(scale),
    "logistic": lambda loc=0.0, scale=1.0: _is_scale(scale),
    "lognormal": lambda mean=0.0, sigma=1.0: _is_scale(sigma),
    "logseries": lambda p: 0 <= p < 1,
    "negative_binomial": lambda n, p: n > 0 and 0 < p <= 1 and _is_mean_of_counts(n, p),
    "noncentral_chisquare": lambda df, nonc: df > 0 and _is_scale(nonc),
    "noncentral_f": lambda dfnum, dfden, nonc: dfnum > 0 and dfden > 0 and _is_scale(nonc),
    "normal": lambda loc=0.0, scale=1.0: _is_scale(scale),
    "pareto": lambda a: a > 0,
    "poisson": lambda lam=1.0: 0 <= lam < LARGEST_MEAN,
    "power": lambda a: a > 0,
    "random": lambda: True,
    "rayleigh": lambda scale=1.0: _is_scale(scale),
    "standard_cauchy": lambda: True,
    "standard_exponential": lambda: True,
    "standard_gamma": lambda shape: _is_scale(shape),
    "standard_normal": lambda: True,
    "standard_t": lambda df: df > 0,
    "triangular": lambda left, mode, right: left <= mode <= right and left < right,
    "uniform": lambda low=0.0, high=1.0: _is_scale(float(high) - low) and high - low < math.inf,
    "wald": lambda mean, scale: mean > 0 and scale > 0,
    "weibull": lambda a: _is_scale(a),
    "zipf": lambda a: a > 1,
}
COUNTS = {"binomial", "geometric", "integers", "logseries", "negative_binomial", "poisson", "zipf"}
_UNLIKE_THEIR_ROUTINES = {
    "binomial": _binomial,
    "integers": _integers,
    "random": _numpys("standard_uniform", types.float64),
    "uniform": _uniform,
}

# Numba matches keywords by a function's own signature, so each method is written out.
_METHOD = """
def one(rng, {parameters}):
    if not valid({names}):
        raise ValueError
    return draw(rng, {names})

def many(rng, {parameters}):
    if not valid({names}):
        raise ValueError
    found = np.empty(size, dtype)
    line = found.reshape(found.size)
    for k in range(found.size):
        line[k] = draw(rng, {names})
    return found

def choose(rng, {parameters}):
    return one if size is None or isinstance(size, (types.Omitted, types.NoneType)) else many
"""


def _define(method: str, valid: Callable[..., Any]) -> None:
    parameters = inspect.signature(valid).parameters
    result = types.int64 if method in COUNTS else types.float64
    routine = _numpys(method, result, *[types.float64] * len(parameters))
    names = {
        "np": np,
        "types": types,
        "dtype": np.int64 if method in COUNTS else np.float64,
        "valid": register_jitable(valid),
        "draw": _UNLIKE_THEIR_ROUTINES.get(method, routine),
    }
    declared = ", ".join([*map(str, parameters.values()), "size=None"])
    exec(_METHOD.format(parameters=declared, names=", ".join(parameters)), names)
    overload_method(GeneratorType, method)(names["choose"])


for _method, _valid in VALID.items():
    _define(_method, _valid)


@overload_method(GeneratorType, "shuffle")
def _shuffle(rng, x):
    def shuffle(rng, x):
        order = rng.permutation(len(x))
        x[:] = x[order]

    return shuffle


@overload_method(GeneratorType, "permutation")
def _permutation(rng, x):
    def of_range(rng, x):
        order = np.arange(x)
        for last in range(x - 1, 0, -1):
            other = _up_to(rng, last)
            order[last], order[other] = order[other], order[last]
        return order

    def of_array(rng, x):
        return x[rng.permutation(len(x))]

    return of_array if isinstance(x, types.Array) else of_range

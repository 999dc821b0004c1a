"""Functions of single numbers that are not ufuncs: `math`, the builtins, and some of NumPy's."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from tdmc._compiler.front.arrays import as_array, elementwise, is_symbolic, require, shape_of
from tdmc._compiler.front.buffers import truncated
from tdmc._compiler.front.complexes import Complex, filled, is_complex
from tdmc._compiler.front.dispatch import ROUTINES, method, routine
from tdmc._compiler.front.indexing import get
from tdmc._compiler.front.ufuncs import unfused
from tdmc._compiler.graph import (
    Node,
    UntraceableError,
    Value,
    apply,
    floating,
    integer,
    span,
    where,
)
from tdmc._compiler.operations import special


def _one(value: Any) -> Value:
    if shape_of(value):
        raise TypeError("only 0-dimensional arrays can be converted to Python scalars")
    return value if isinstance(value, Node | float | int) else as_array(value).item()


def _require_in_range(name: str, inputs: Any, results: Any) -> None:
    """Where NumPy would make nan of numbers, or infinity of finite ones, Python raises an error."""
    made_nan = np.any(np.isnan(results)) & ~np.any(np.isnan(inputs))
    overflowed = np.all(np.isfinite(inputs)) & ~np.all(np.isfinite(results))
    problem = f"raised an error, by calling {name} outside its domain or range"
    require(~(made_nan | overflowed), problem, ArithmeticError())


def _of_floats(name: str, function: Callable[..., Any], raises: bool) -> Callable[..., Value]:
    def rule(*args: Any) -> Value:
        numbers = [floating(_one(arg)) for arg in args]
        result = function(*numbers)
        if raises:
            _require_in_range(f"math.{name}", as_array(numbers), result)
        return result

    return rule


MAY_RAISE = (
    *("sqrt", "exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "pow", "fmod", "gamma"),
    *("sin", "cos", "tan", "asin", "acos", "sinh", "cosh", "acosh", "atanh", "lgamma"),
)
NEVER_RAISE = (
    *("cbrt", "atan", "atan2", "tanh", "asinh", "fabs", "copysign", "degrees", "radians"),
    *("isnan", "isinf", "isfinite", "hypot", "erf", "erfc"),
)
NOT_NUMPYS: dict[str, Callable[..., Any]] = {
    "hypot": lambda *sides: reduce(np.hypot, sides) if len(sides) > 1 else abs(sides[0]),
    "erf": partial(apply, "erf"),
    "erfc": partial(apply, "erfc"),
    "lgamma": partial(apply, "gammaln"),
    "gamma": lambda x: special().gamma(x),
}
for _name in (*MAY_RAISE, *NEVER_RAISE):
    _function = NOT_NUMPYS.get(_name) or getattr(np, _name)
    ROUTINES[f"math.{_name}"] = _of_floats(_name, _function, _name in MAY_RAISE)
_natural_log = ROUTINES["math.log"]


@routine("math.log")
def _log(x: Any, base: Any = None) -> Value:
    if base is None:
        return _natural_log(x)
    require(base != 1, "took a logarithm to the base 1", ZeroDivisionError())
    return _natural_log(x) / _natural_log(base)


def _to_integer(op: str, value: Any) -> Value:
    if span(value := _one(value)):
        return truncated(value)
    error = ValueError("cannot convert float NaN or infinity to integer")
    value.graph.require(abs(value) < math.inf, "made an integer of nan or infinity", error)
    return integer(apply(op, value))


for _op, _names in {
    "trunc": ("builtins.int", "math.trunc", "numpy.int64", "numpy.int32"),
    "floor": ("math.floor",),
    "ceil": ("math.ceil",),
}.items():
    ROUTINES.update(dict.fromkeys(_names, partial(_to_integer, _op)))

FACTORIALS = np.array([float(math.factorial(n)) for n in range(171)])
ROUTINES.update(
    {
        "builtins.float": lambda x: floating(_one(x)),
        "numpy.float64": lambda x: as_array(x).astype(float),
        "numpy.bool": lambda x: as_array(x).astype(bool),
        "builtins.round": lambda x, ndigits=None: (
            _to_integer("rint", x) if ndigits is None else np.round(x, ndigits)
        ),
        "builtins.divmod": lambda a, b: (a // b, a % b),
        "math.isclose": lambda a, b, *, rel_tol=1e-9, abs_tol=0.0: (
            (a == b)
            | (
                abs(a - b)
                <= np.minimum(np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol), 1e308)
            )
        ),
        "math.factorial": lambda n: integer(get(FACTORIALS, where(n < 0, len(FACTORIALS), n))),
        "numpy.where": lambda condition, *sides: (
            elementwise(where, condition, *_alike(*sides)) if sides else np.nonzero(condition)
        ),
        "numpy.allclose": lambda *args, **options: np.all(
            ROUTINES["numpy.isclose"](*args, **options)
        ),
        "numpy.array_equal": lambda a, b: shape_of(a) == shape_of(b) and np.all(np.equal(a, b)),
        "numpy.fix": np.trunc,
        "numpy.angle": lambda x: np.arctan2(0.0, x),
        "numpy.i0": lambda x: special().i0(x),
        "numpy.isposinf": lambda x: x == math.inf,
        "numpy.isneginf": lambda x: x == -math.inf,
    }
)


def _alike(yes: Any, no: Any) -> tuple[Any, Any]:
    """np.where gives floats if either is one, even where it takes the other."""
    yes, no = as_array(yes), as_array(no)
    kinds = {
        np.asarray(side).dtype.kind if not is_symbolic(side) else side.dtype.kind
        for side in (yes, no)
    }
    if len(kinds) == 1:
        return yes, no
    convert = floating if "f" in kinds else truncated
    return elementwise(convert, yes), elementwise(convert, no)


@routine("builtins.complex", "numpy.complex128", of_parts=True)
def _complex(real: Any = 0.0, imag: Any = None) -> Any:
    if imag is None:
        return Complex(*(part * 1.0 for part in filled(real)))
    return real + 1j * imag if is_complex([real, imag]) else Complex(real * 1.0, imag * 1.0)


def _of_complex(name: str, z: Any) -> Any:
    z = _complex(z)
    result = getattr(np, name)(z)
    _require_in_range(f"cmath.{name}", as_array(filled(z)), as_array(filled(result)))
    return result


for _name in "exp", "log", "sqrt", "sin", "cos":
    routine(f"cmath.{_name}", of_parts=True)(partial(_of_complex, _name))
routine("cmath.phase", of_parts=True)(lambda z: np.angle(_complex(z)))
ROUTINES["cmath.rect"] = lambda r, phi: r * _of_complex("exp", Complex(0.0, phi * 1.0))


@routine("numpy.clip")
def _clip(
    a: Any,
    a_min: Any = None,
    a_max: Any = None,
    out: Any = None,
    *,
    min: Any = None,
    max: Any = None,
) -> Any:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
    a = as_array(a) if low is None else np.maximum(as_array(a), low)
    a = a if high is None else np.minimum(a, high)
    return a if out is None else np.positive(a, out=out)


@routine("numpy.round", "numpy.around")
def _round(a: Any, decimals: int = 0) -> Any:
    a, scale = as_array(a), 10.0 ** abs(decimals)
    if a.dtype.kind != "f" and decimals >= 0:
        return +a
    if decimals < 0:
        return np.rint(a / scale) * scale
    if decimals == 0:
        return np.rint(a)
    return elementwise(lambda digits: unfused(digits / scale), np.rint(a * scale))


@routine("numpy.select")
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


@routine("numpy.piecewise")
def _piecewise(x: Any, condlist: Any, funclist: Any) -> Any:
    pieces = [piece(x) if callable(piece) else piece for piece in funclist]
    return _select(condlist[::-1], pieces[len(condlist) - 1 :: -1], (*pieces, 0.0)[len(condlist)])


@routine("numpy.isclose")
def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    return (np.abs(np.subtract(a, b)) <= atol + rtol * np.abs(b)) & np.isfinite(b) | np.equal(a, b)


@routine("numpy.nan_to_num")
def _nan_to_num(x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    largest = np.finfo(float).max
    ends = [nan, largest if posinf is None else posinf, -largest if neginf is None else neginf]
    return _select([np.isnan(x), x == math.inf, x == -math.inf], ends, x)


@routine("numpy.sinc", "scipy.special.sinc")
def _sinc(x: Any) -> Any:
    angle = math.pi * as_array(x)
    # The series keeps the derivative right near zero, where the quotient rule cancels.
    return np.where(
        abs(angle) < 5e-3, 1 - angle**2 / 6 * (1 - angle**2 / 20), np.sin(angle) / angle
    )


@routine("numpy.polyval")
def _polyval(p: Any, x: Any) -> Any:
    return reduce(lambda total, c: total * x + c, getattr(p, "coeffs", p), 0.0 * as_array(x))


ROUTINES["numpy.polynomial.polynomial.polyval"] = lambda x, c: _polyval(as_array(c)[::-1], x)


@method("numpy.poly1d")
def _poly1d(interpreter: Any, polynomial: Any, name: str, x: Any) -> Any:
    return _polyval(polynomial, x)


def _from_source(interpreter: Any, owner: Any, name: str, *args: Any, **options: Any) -> Any:
    return interpreter.through(
        owner if name == "__call__" and hasattr(owner, "__code__") else getattr(owner, name),
        *args,
        **options,
    )


# These are plain arithmetic in their own code.
method(
    *(
        f"numpy.polynomial.{module}.{name}val"
        for module, name in (
            ("chebyshev", "cheb"),
            ("legendre", "leg"),
            ("hermite", "herm"),
            ("hermite_e", "herme"),
            ("laguerre", "lag"),
        )
    ),
)(_from_source)


@method("numpy.polynomial.ABCPolyBase")
def _series(interpreter: Any, series: Any, name: str, x: Any) -> Any:
    if name != "__call__":
        raise UntraceableError(f"the compiler does not know a polynomial's {name}")
    offset, scale = series.mapparms()
    return interpreter.call(series._val, [offset + scale * x, series.coef], {})


@routine("scipy.special.comb")
def _comb(n: Any, k: Any) -> Any:
    return np.where((k <= n) & (n >= 0) & (k >= 0), special().binom(n * 1.0, k * 1.0), 0.0)


@routine("scipy.special.spherical_jn")
def _spherical_jn(n: Any, z: Any) -> Any:
    value = special()._ufuncs._spherical_jn(n, np.where(z < 0, -z, z))
    return value * np.where(z < 0, 1 - 2 * (n % 2), 1)


@routine("scipy.special.zeta")
def _zeta(x: Any, q: Any = None) -> Any:
    return special()._ufuncs._riemann_zeta(x) if q is None else special()._ufuncs._zeta(x, q)


ROUTINES.update(
    {
        "scipy.special.factorial": lambda n: np.where(n < 0, 0.0, special().gamma(n + 1.0)),
        "scipy.special.polygamma": lambda n, x: (
            special().psi(x)
            if n == 0
            else (-1.0) ** (n + 1) * math.factorial(n) * _zeta(n + 1.0, x)
        ),
        "scipy.special.softplus": lambda x: np.logaddexp(0.0, x),
        "scipy.special.assoc_laguerre": lambda x, n, k=0.0: special().eval_genlaguerre(n, k, x),
    }
)

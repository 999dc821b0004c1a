"""How to call each function that the compiler implements, and at which points."""

import decimal
import importlib
import math
from collections import defaultdict
from functools import partial, reduce

import numpy as np
from scipy import interpolate, signal, special, stats
from sweep import (
    FEW_NUMBERS,
    INTEGERS,
    NUMBERS,
    SPECIAL,
    Case,
    either_sign,
    every_size,
    grid,
    lines,
    log_gamma,
    with_neighbours,
)

from tdmc._compiler.back.foreign import loop_types
from tdmc._compiler.front import complexes, selections
from tdmc._compiler.front.arrays import METHODS as ARRAY_METHODS
from tdmc._compiler.front.library.algebra import METRICS
from tdmc._compiler.graph import RULES

CASES = defaultdict(list)  # by the name in the compiler's registries


def resolve(name):
    """The library's own function or class."""
    kind, _, short = name.partition(".")
    if kind == "ufunc":
        return lambda ufunc, *args, **options: getattr(ufunc, short)(*args, **options)
    if kind == "array":
        return lambda array, *args, **options: getattr(array, short)(*args, **options)
    if kind in ("complex", "selection", "rule"):
        homes = np, np.linalg, np.fft, special
        return next(getattr(home, short) for home in homes if hasattr(home, short))
    if short.startswith("stats."):
        return stats
    if short == "polynomial.ABCPolyBase":
        return np.polynomial
    module, _, last = name.rpartition(".")
    return getattr(importlib.import_module(module), last)


def sweep(prefix, names, points, *calls, **rules):
    for name in names.split() if isinstance(names, str) else sorted(names):
        CASES[f"{prefix}.{name}"] += [Case(call, points, **rules) for call in calls]


def one(f, x):
    return f(x[0])


def two(f, x):
    return f(x[0], x[1])


def whole(f, x):
    return f(x)


def halves(f, x):
    return f(x[: len(x) // 2], x[len(x) // 2 :])


def of_table(f, x):
    return f(x.reshape(2, -1))


def along_axes(f, x):
    return f(x), f(x.reshape(2, -1), axis=0), f(x.reshape(2, -1), axis=-1)


def of_integer(f, x):
    return f(int(x[0]))


def of_integers(f, x):
    return f(int(x[0]), int(x[1]))


SINGLES = every_size()
PAIRS = grid(NUMBERS, NUMBERS)
FEW_PAIRS = grid(FEW_NUMBERS, FEW_NUMBERS)
TRIPLES = grid(*[[*SPECIAL, -1, 1e-310, 0.5, 2, 1e300]] * 3)
INTEGER_PAIRS = grid(INTEGERS, INTEGERS)
SIX = lines(6)
LONG = lines(40)  # these stay loops, and short ones are written out

# Functions of single numbers

SMOOTH = "sqrt cbrt exp exp2 expm1 log log2 log10 log1p sin cos tan sinh cosh tanh erf erfc"
sweep("rule", SMOOTH, SINGLES, one, signed=True)
sweep("rule", "arcsin arccos arctan arcsinh arccosh arctanh", SINGLES, one, signed=True)
sweep("rule", "gammaln", SINGLES, one, truth=lambda x: math.lgamma(x[0]))
sweep("rule", "square reciprocal deg2rad radians rad2deg degrees", SINGLES, one, signed=True)
sweep("rule", "expit logit log_expit ndtr entr exprel", SINGLES, one)
EXACT = "negative positive conjugate absolute fabs sign floor ceil trunc rint"
sweep("rule", EXACT, SINGLES, one, exact=True, signed=True)
sweep("rule", "isnan isinf isfinite signbit logical_not", SINGLES, one, exact=True)
EXACT = "add subtract multiply divide copysign fmod remainder heaviside"
sweep("rule", EXACT, PAIRS, two, exact=True, signed=True)
EXACT = "minimum maximum fmin fmax less less_equal greater greater_equal equal not_equal"
sweep("rule", f"{EXACT} logical_and logical_or logical_xor", FEW_PAIRS, two, exact=True)
sweep("rule", "hypot arctan2 floor_divide", PAIRS, two, signed=True)
# Of arrays, since for one exponent of 0.5 NumPy takes the square root instead.
sweep("rule", "power float_power", PAIRS, lambda f, x: f(x, x[::-1]), signed=True)
sweep("rule", "logaddexp xlogy xlog1py", PAIRS, two)
sweep("rule", "clip", TRIPLES, lambda f, x: f(*x), exact=True)
EXPONENTS = (-32, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 7.5, 32)
# At -inf, half a power is nan, as it is in NumPy for an exponent of 0.5 alone.
sweep(
    "rule",
    "power",
    SINGLES[-np.inf != SINGLES],
    lambda f, x: [f(x[0], exponent) for exponent in EXPONENTS],
)
EXACT = "add subtract multiply minimum maximum bitwise_and bitwise_or bitwise_xor"
sweep("rule", EXACT, INTEGER_PAIRS, of_integers, exact=True)
DIVISIBLE = INTEGER_PAIRS[INTEGER_PAIRS[:, 1] != 0]  # NumPy only warns of 0, and Python raises
sweep("rule", "remainder floor_divide fmod", DIVISIBLE, of_integers, exact=True)
sweep("rule", "left_shift right_shift", grid(INTEGERS, range(44)), of_integers, exact=True)
sweep("rule", "power", grid(range(-9, 10), range(17)), of_integers, exact=True)
EXACT = "invert negative absolute sign square"
sweep("rule", EXACT, INTEGERS, of_integer, exact=True)
sweep("rule", "reciprocal", INTEGERS[1:], of_integer, exact=True)

sweep("math", f"{SMOOTH} asin acos atan asinh acosh atanh", SINGLES, one, signed=True)
sweep("math", "fabs degrees radians lgamma gamma", SINGLES, one)
sweep("math", "isnan isinf isfinite trunc floor ceil", SINGLES, one, exact=True)
sweep("math", "atan2 pow fmod copysign hypot log", PAIRS, two, signed=True)
sweep("math", "isclose", PAIRS, two, lambda f, x: f(*x, rel_tol=0.5, abs_tol=1), exact=True)
sweep("math", "hypot", SIX, lambda f, x: (f(*x), f(x[0])))
sweep("math", "factorial", np.arange(-2, 175), of_integer, exact=True)
sweep("math", "comb", grid(range(-1, 57), range(-1, 60)), of_integers, exact=True)
sweep("math", "comb", grid([1e3, 1e4, 2e4], range(5)), of_integers, exact=True)
sweep("math", "comb", grid([200, 1000, 1e6, 1e9], [0, 1, 2, 3, 5, 20, 199]), of_integers)
sweep("math", "dist", SIX, halves)
sweep("math", "prod", SIX, whole)
sweep("builtins", "int float round bool", SINGLES, one, exact=True)
sweep("builtins", "round", SINGLES, lambda f, x: [f(x[0], n) for n in (-2, 0, 1, 3)], exact=True)
sweep("builtins", "divmod", PAIRS, two)
sweep("numpy", "float64 bool fix isposinf isneginf nan_to_num", SINGLES, one, exact=True)
sweep("numpy", "nan_to_num", NUMBERS, lambda f, x: f(x, nan=1, posinf=2, neginf=3), exact=True)
sweep("numpy", "int64 int32", SINGLES[abs(SINGLES) < 2**31], one, exact=True)
sweep("numpy", "angle i0 sinc real imag", SINGLES, one)
sweep("numpy", "round around", SINGLES, lambda f, x: [f(x, n) for n in (-2, 0, 1, 3)], exact=True)
sweep("numpy", "isclose allclose array_equal", PAIRS, two, exact=True)
sweep("numpy", "clip where", TRIPLES, lambda f, x: f(*x), exact=True)
sweep("numpy", "select", TRIPLES, lambda f, x: f([x > 1, x > 0], [x, -x], x[0]), exact=True)
sweep("numpy", "piecewise", TRIPLES, lambda f, x: f(x, [x > 0, x > 1], [np.negative, 2, 3]))
sweep("scipy.special", "sinc factorial zeta softplus", SINGLES, one)
sweep("scipy.special", "zeta comb", FEW_PAIRS, two)
sweep("scipy.special", "comb", INTEGER_PAIRS, of_integers)
sweep("scipy.special", "polygamma", NUMBERS[abs(NUMBERS) < 1e9], lambda f, x: f(2, x[0]))
sweep("scipy.special", "polygamma", NUMBERS, lambda f, x: f(0, x[0]))
sweep("scipy.special", "spherical_jn", SINGLES, lambda f, x: [f(n, x[0]) for n in (0, 1, 4)])
sweep("scipy.special", "assoc_laguerre", NUMBERS, lambda f, x: (f(x[0], 3), f(x[0], 2, 1.5)))

TERMS = [1.0, -2.0, 0.0, 0.5]
sweep("numpy", "polyval", SINGLES, lambda f, x: f(TERMS, x[0]))
sweep("numpy", "poly1d", SINGLES, lambda f, x: f(TERMS)(x[0]))
SERIES = "chebyshev.chebval legendre.legval hermite.hermval hermite_e.hermeval laguerre.lagval"
sweep(
    "numpy.polynomial",
    f"polynomial.polyval {SERIES}",
    SINGLES,
    lambda f, x: f(x[0], TERMS),
    unordered=True,
)
sweep(
    "numpy.polynomial",
    "ABCPolyBase",
    SINGLES,
    lambda module, x: module.Polynomial(TERMS)(x[0]),
    lambda module, x: module.Chebyshev(TERMS, domain=[-4, 2])(x[0]),
    unordered=True,
)

# Builtins on lines

sweep("builtins", "sum", SIX, whole)
sweep("builtins", "any all min max len list", SIX, whole, exact=True)
sweep("builtins", "min max", SIX, two, lambda f, x: f(x, key=abs), exact=True)
sweep("builtins", "min max", SIX, lambda f, x: f(v for v in x if v > 0), exact=True)
sweep("builtins", "next", SIX, lambda f, x: f(v for v in x if v > 0), exact=True)
ORDERED = SIX[~np.isnan(SIX).any(axis=1)]  # with nan, the result depends on the way of sorting
sweep("builtins", "sorted", ORDERED, whole, lambda f, x: f(x, key=abs, reverse=True), exact=True)
sweep("builtins", "map", SIX, lambda f, x: list(f(abs, x)), exact=True)
sweep("builtins", "filter", SIX, lambda f, x: sum(f(None, x)))
sweep("builtins", "zip", SIX, lambda f, x: [a - b for a, b in f(x, x[2:])], exact=True)
sweep("builtins", "enumerate", SIX, lambda f, x: [k * v for k, v in f(x, 2)], exact=True)
sweep("builtins", "reversed", SIX, lambda f, x: list(f(x)), exact=True)
sweep("builtins", "range", INTEGER_PAIRS, lambda f, x: sum(f(int(x[0]), int(x[1]), 3)), exact=True)
sweep("builtins", "isinstance", SIX, lambda f, x: x * f(x, np.ndarray), exact=True)

# Functions that move entries

EXACT = "ravel squeeze transpose copy atleast_1d atleast_2d atleast_3d flip fliplr flipud rot90"
EXACT += " diagonal matrix_transpose fft.fftshift fft.ifftshift diag diagflat triu tril unstack"
EXACT += " array asarray asanyarray ascontiguousarray zeros_like ones_like"
sweep("numpy", EXACT, SIX, of_table, exact=True, signed=True)
EXACT = "stack hstack vstack dstack column_stack concatenate block"
sweep("numpy", EXACT, SIX, lambda f, x: f([x[:3], x[3:]]), exact=True)
sweep("numpy", "block", SIX, lambda f, x: f([[x[:2], x[2]], [x[3:]]]), exact=True)
EXACT = "split array_split hsplit tile repeat roll delete resize take"
EXACT += " lib.stride_tricks.sliding_window_view"
sweep("numpy", EXACT, SIX, lambda f, x: f(x, 2), exact=True)
sweep("numpy", "vsplit", SIX, lambda f, x: f(x.reshape(2, 3), 2), exact=True)
sweep("numpy", "reshape", SIX, lambda f, x: f(x, (3, -1), order="F"), exact=True)
sweep("numpy", "expand_dims", SIX, lambda f, x: f(x, -1), exact=True)
sweep("numpy", "swapaxes moveaxis", SIX, lambda f, x: f(x.reshape(1, 2, 3), 0, 2), exact=True)
sweep("numpy", "broadcast_to", SIX, lambda f, x: f(x, (2, 6)), exact=True)
sweep("numpy", "shape ndim size isscalar", SIX, of_table, exact=True)
sweep("numpy", "empty_like", SIX, lambda f, x: f(x).shape, exact=True)
INDICES = "triu_indices_from tril_indices_from diag_indices_from"
sweep("numpy", INDICES, SIX, lambda f, x: f(x[:4].reshape(2, 2)), exact=True)
sweep("numpy", "fromiter", SIX, lambda f, x: f((v for v in x), float), exact=True)
sweep("numpy", "astype", SIX, lambda f, x: f(x, bool), exact=True)
sweep("numpy", "astype", SINGLES[abs(SINGLES) < 2**63], lambda f, x: f(x, int), exact=True)
sweep("numpy", "full", SIX, lambda f, x: f((2, 3), x[0]), exact=True)
sweep("numpy", "full_like", SIX, lambda f, x: f(x, x[0]), exact=True)
sweep("numpy", "append broadcast_arrays meshgrid", SIX, halves, exact=True)
sweep("numpy", "insert", SIX, lambda f, x: f(x, [0, 6], x[:2]), exact=True)
PADS = "constant", "edge", "wrap", "reflect", "symmetric"
sweep("numpy", "pad", SIX, lambda f, x: [f(x, (2, 7), mode) for mode in PADS], exact=True)
PLACES = grid(range(-8, 9), [1.0], [2.0], [3.0])
sweep("numpy", "take roll delete", PLACES, lambda f, x: f(x, int(x[0])), exact=True)
sweep("numpy", "take", PLACES, lambda f, x: f(x, int(x[0]), mode="wrap"), exact=True)
sweep("numpy", "take", PLACES, lambda f, x: f(x, int(x[0]), mode="clip"), exact=True)
sweep("numpy", "take_along_axis", PLACES, lambda f, x: f(x, x.astype(int), 0), exact=True)
sweep("numpy", "choose", PLACES, lambda f, x: f(int(x[0]), x), exact=True)
sweep("numpy", "choose", PLACES, lambda f, x: f(x.astype(int), [x, 1, 2 * x, 3]), exact=True)
sweep("numpy", "unravel_index", PLACES, lambda f, x: f(int(x[0]), (2, 3)), exact=True)
sweep("numpy", "nonzero", SIX, lambda f, x: f(x)[0][-1], exact=True)
sweep("numpy", "flatnonzero argwhere", SIX, lambda f, x: f(x)[-1], exact=True)
sweep("numpy", "linspace", FEW_PAIRS, lambda f, x: (f(*x, 5), f(*x, 2, False)), unordered=True)
sweep("numpy", "linspace", FEW_PAIRS, lambda f, x: f(*x, 1), unordered=True)


def stored(f, x, *args, **options):
    target = x.reshape(2, 3).copy()
    f(target, *args, **options)
    return target


sweep("numpy", "fill_diagonal", SIX, lambda f, x: stored(f, x, x[4:]), exact=True)
sweep("numpy", "copyto", SIX, lambda f, x: stored(f, x, x[:3], where=x[3:] > 0), exact=True)

# Reductions and order

for points in SIX, LONG:
    sweep("numpy", "sum prod mean var std average cumsum cumprod", points, along_axes)
    sweep("numpy", "nansum nanprod nanmean nanvar nanstd", points, along_axes)
    EXACT = "min amin max amax nanmin nanmax any all ptp count_nonzero argmin argmax sort"
    sweep("numpy", EXACT, points, along_axes, exact=True)
    sweep("numpy", "argsort", points, lambda f, x: f(x, kind="stable"), exact=True)
    sweep("scipy.special", "logsumexp softmax", points, along_axes)
    sweep("scipy.special", "log_softmax", points, along_axes, constants=1)
sweep("numpy", "var std nanvar nanstd", SIX, lambda f, x: [f(x, ddof=n) for n in (1, 5, 6)])
sweep("numpy", "sum mean", SIX, lambda f, x: f(x, where=x > 0))
sweep("numpy", "average", SIX, lambda f, x: f(x[:3], weights=x[3:]), unordered=True)
sweep("scipy.special", "logsumexp", FEW_PAIRS, whole)
sweep("scipy.special", "logsumexp", SIX, lambda f, x: f(x[:3], b=x[3:]), unordered=True)
sweep("numpy", "partition", SIX, lambda f, x: f(x, 2)[2], exact=True)
sweep("numpy", "argpartition", SIX, lambda f, x: x[f(x, 2)[2]], exact=True)
sweep("numpy", "median", SIX, along_axes)
sweep("numpy", "quantile", SIX, lambda f, x: f(x, [0, 0.2, 0.5, 0.9, 1]), unordered=True)
sweep("numpy", "percentile", SIX, lambda f, x: f(x, [0, 20, 50, 90, 100]), unordered=True)
sweep("numpy", "quantile percentile", NUMBERS, lambda f, x: f(np.array([1.0, 4, 2]), x[0]))
sweep("numpy", "isin", SIX, halves, exact=True)
sweep("numpy", "diff", SIX, whole, lambda f, x: f(x, 2, prepend=x[3]), exact=True)
sweep("numpy", "gradient", SIX, whole, of_table)
sweep("numpy", "gradient", lines(6, scales=(1e-170, 1e170)), lambda f, x: f(x[1:], x[0]))
sweep("numpy", "gradient", SIX, lambda f, x: f(x, [0, 1, 3, 3.5, 7, 8]), unordered=True)
sweep("numpy", "trapezoid", SIX, whole, halves, unordered=True)
sweep("scipy.integrate", "trapezoid", SIX, whole, halves, unordered=True)
sweep("numpy", "apply_along_axis", SIX, lambda f, x: f(np.sort, 0, x.reshape(2, 3)), exact=True)
UFUNCS = np.add, np.multiply, np.minimum, np.maximum, np.fmin, np.fmax, np.logaddexp, np.hypot
for ufunc in UFUNCS:
    sweep("ufunc", "reduce accumulate", SIX, lambda f, x, ufunc=ufunc: f(ufunc, x))
sweep("ufunc", "reduce", SIX, lambda f, x: f(np.logical_xor, x > 0), exact=True)
sweep("ufunc", "outer", SIX, lambda f, x: f(np.subtract, x[:2], x[2:]), exact=True)


def added_at(f, x):
    target = np.zeros_like(x)
    f(np.add, target, x.astype(int)[[0, 1, 0]], x[1:])
    return target


sweep("ufunc", "at", PLACES, added_at)
sweep("numpy", "bincount", PLACES, lambda f, x: f(np.minimum(x.astype(int), 4), x, 5))

UNEVEN = np.array([-3, -1, -0.3, 0, 0.1, 0.7, 2, 2.5])
EVEN = np.linspace(-1, 2, 31)
MANY = np.cumsum(np.random.default_rng(0).exponential(size=30)) - 9


def around(knots):
    middles = (knots[1:] + knots[:-1]) / 2
    return np.concatenate([with_neighbours([*knots, *middles]), FEW_NUMBERS])


TIED = np.repeat(UNEVEN, 4)
for knots in UNEVEN, EVEN, MANY, TIED, np.r_[-np.inf, EVEN, np.inf]:
    sweep(
        "numpy",
        "searchsorted",
        around(knots[np.isfinite(knots)]),
        lambda f, x, knots=knots: (f(knots, x), f(knots, x, "right")),
        exact=True,
    )
sweep("numpy", "searchsorted", SIX, lambda f, x: f(np.sort(x[2:]), x[:2]), exact=True)
sweep("numpy", "digitize", around(EVEN), lambda f, x: (f(x, EVEN), f(x, EVEN, True)), exact=True)
sweep("bisect", "bisect_left bisect_right", around(MANY), lambda f, x: f(MANY, x[0]), exact=True)
sweep("numpy", "histogram", around(UNEVEN), lambda f, x: f(x, UNEVEN), exact=True)
sweep("numpy", "histogram", around(EVEN), lambda f, x: f(x, 30, (-1, 2)), exact=True)

# Interpolation

HEIGHTS = np.array([1, 4, 2, 0, 5, 1e-9, 3, 70.0])
HOLED = np.array([-np.inf, -np.inf, 2, 1, np.inf, 3, np.nan, 4])
for knots, heights in (UNEVEN, HEIGHTS), (UNEVEN, HOLED), (EVEN, EVEN**2), (TIED, np.arange(32)):
    sweep(
        "numpy",
        "interp",
        around(knots),
        lambda f, x, table=(knots, heights): (f(x, *table), f(x, *table, left=7, right=8)),
    )
sweep("numpy", "interp", around(UNEVEN), lambda f, x: f(x, UNEVEN, HEIGHTS, period=6))
sweep("numpy", "interp", around(UNEVEN), lambda f, x: f(x, [0.1], [4.0]))
sweep("numpy", "interp", SIX, lambda f, x: f(np.arange(-1, 7, 0.5), np.arange(6), x))


SPLINE = {"unordered": True, "constants": HEIGHTS.max()}


def interpolator(name, table, call=one, **rules):
    """`table` is built by SciPy, once."""
    sweep("scipy.interpolate", name, around(UNEVEN), lambda _, x: call(table, x), **rules)


def with_slopes(spline, x):
    return spline(x[0]), spline(x[0], 1), spline(x[0], 3)


VECTORS = np.column_stack([HEIGHTS, UNEVEN**2])
CLOSED = np.r_[HEIGHTS[:-1], HEIGHTS[0]]
for spline in (
    interpolate.CubicSpline(UNEVEN, HEIGHTS),
    interpolate.CubicSpline(UNEVEN, VECTORS, extrapolate=False),
    interpolate.CubicSpline(UNEVEN, CLOSED, bc_type="periodic"),
    interpolate.PchipInterpolator(UNEVEN, HEIGHTS),
    interpolate.Akima1DInterpolator(UNEVEN, HEIGHTS),
    interpolate.PPoly(HOLED[None, 1:], UNEVEN),
):
    interpolator("PPoly", spline, with_slopes, **SPLINE)
for spline in (
    *(interpolate.make_interp_spline(UNEVEN, HEIGHTS, k) for k in (0, 1, 2, 3, 5)),
    interpolate.make_interp_spline(UNEVEN, CLOSED, bc_type="periodic"),
    interpolate.BSpline.basis_element(UNEVEN[:5], extrapolate=False),
):
    interpolator("BSpline", spline, with_slopes, **SPLINE)
for beyond in range(4):
    interpolator(
        "UnivariateSpline", interpolate.UnivariateSpline(UNEVEN, HEIGHTS, s=1, ext=beyond), **SPLINE
    )
TCK = interpolate.splrep(UNEVEN, HEIGHTS)
sweep(
    "scipy.interpolate",
    "splev",
    around(UNEVEN),
    lambda f, x: (f(x, TCK), f(x, TCK, 1, 3)),
    **SPLINE,
)
for kind in "linear", "nearest", "nearest-up", "previous", "next", "zero", "slinear", "cubic":
    for table in (
        interpolate.interp1d(UNEVEN, HEIGHTS, kind),
        interpolate.interp1d(UNEVEN, HEIGHTS, kind, fill_value="extrapolate"),
        interpolate.interp1d(UNEVEN, VECTORS, kind, 0, bounds_error=False, fill_value=(7, 8)),
    ):
        interpolator("interp1d", table, **SPLINE if kind.endswith(("linear", "cubic")) else {})
for kind in "linear", "previous", "nearest":
    interpolator("interp1d", interpolate.interp1d(UNEVEN, HOLED, kind, bounds_error=False))

AXES = UNEVEN[:5], UNEVEN[3:]
SURFACE = np.add.outer(HEIGHTS[:5], HEIGHTS[3:]) * np.cos(np.arange(25).reshape(5, 5))
PLANE = grid(*(np.r_[with_neighbours(axis), axis[1] + 0.05, -9, 9, SPECIAL] for axis in AXES))
WALLED = np.where(np.eye(5)[::-1] == 1, np.inf, SURFACE)
for table in (
    interpolate.RegularGridInterpolator(AXES, SURFACE),
    interpolate.RegularGridInterpolator(AXES, SURFACE, bounds_error=False, fill_value=None),
    interpolate.RegularGridInterpolator(AXES, WALLED, bounds_error=False, fill_value=7.0),
    interpolate.RegularGridInterpolator(AXES, WALLED, "nearest", bounds_error=False),
):
    sweep(
        "scipy.interpolate",
        "RegularGridInterpolator",
        PLANE,
        lambda _, x, t=table: t(x),
        unordered=table.fill_value is None,
    )
sweep("scipy.interpolate", "interpn", PLANE, lambda f, x: f(AXES, SURFACE, x))
BICUBIC = interpolate.RectBivariateSpline(*AXES, SURFACE)
sweep(
    "scipy.interpolate",
    "BivariateSpline",
    PLANE,
    lambda _, x: (BICUBIC(x[0], x[1]), BICUBIC.ev(x[0], x[1], dx=1)),
    **SPLINE,
)

# Products, norms and distances

PRODUCTS = "matmul linalg.matmul dot inner vdot vecdot outer kron cross linalg.cross"
sweep("numpy", PRODUCTS, SIX, halves, unordered=True)
sweep("numpy", "matmul dot", LONG, lambda f, x: f(x[:20].reshape(4, 5), x[20:25]), unordered=True)
sweep("numpy", "matvec", SIX, lambda f, x: f(x[:4].reshape(2, 2), x[4:]), unordered=True)
sweep("numpy", "tensordot", SIX, lambda f, x: f(x.reshape(2, 3), x[:3], 1), unordered=True)
sweep("numpy", "einsum", SIX, lambda f, x: f("ij,j", x.reshape(2, 3), x[:3]), unordered=True)
sweep("numpy", "trace", SIX, of_table)
sweep(
    "numpy",
    "linalg.multi_dot",
    SIX,
    lambda f, x: f([x[:2], x.reshape(2, 3), x[3:]]),
    unordered=True,
)


def of_every_order(f, x):
    return [f(x), *[f(x, ord=order) for order in (0, 1, 2, 3, -1, np.inf, -np.inf)]]


sweep("numpy.linalg", "norm vector_norm", SIX, of_every_order)
sweep("scipy.linalg", "norm", SIX, of_every_order)
for order in "fro", 1, np.inf:
    sweep("numpy.linalg", "norm", SIX, lambda f, x, p=order: f(x.reshape(2, 3), p))
sweep("numpy", "cov corrcoef", SIX, of_table, halves, unordered=True)
DISTANCE = "scipy.spatial.distance"
sweep(DISTANCE, METRICS.keys() - {"mahalanobis"}, SIX, halves)
sweep(DISTANCE, "minkowski", SIX, lambda f, x: f(x[:3], x[3:], 3))
INVERSE = np.array([[2, 0.5, 0.1], [0.5, 1, 0.2], [0.1, 0.2, 3]])
sweep(DISTANCE, "mahalanobis", SIX, lambda f, x: f(x[:3], x[3:], INVERSE), unordered=True)
for metric in sorted(METRICS.keys() - {"mahalanobis"}):
    sweep(DISTANCE, "pdist", SIX, lambda f, x, m=metric: f(x.reshape(3, 2), m))
    sweep(DISTANCE, "cdist", SIX, lambda f, x, m=metric: f(x.reshape(3, 2)[1:], x[None, :2], m))
sweep(DISTANCE, "squareform", SIX, whole, exact=True)
sweep("scipy.spatial", "distance_matrix", SIX, lambda f, x: f(x.reshape(3, 2)[1:], x[None, :2]))

# Convolutions and Fourier transforms

for mode in "full", "same", "valid":
    for pair in lambda f, x, m=mode: f(x[:4], x[4:], m), lambda f, x, m=mode: f(x[:2], x[2:], m):
        sweep("numpy", "convolve correlate", SIX, pair, unordered=True)
        sweep("scipy.signal", "convolve", SIX, pair, unordered=True)
        sweep(
            "scipy.signal",
            "fftconvolve",
            SIX,
            pair,
            unordered=True,
            truth=partial(pair, signal.convolve),
        )
STENCIL = np.array([[1.0, -2], [0.5, 3]])
for edge in "fill", "wrap", "symm":
    sweep(
        "scipy.signal",
        "convolve2d",
        SIX,
        lambda f, x, e=edge: [f(x.reshape(2, 3), STENCIL, m, e) for m in ("full", "same", "valid")],
        unordered=True,
    )
EDGES = "reflect", "mirror", "nearest", "wrap", "constant"
sweep(
    "scipy.ndimage",
    "correlate convolve",
    SIX,
    lambda f, x: [f(x.reshape(2, 3), STENCIL, mode=edge, cval=2) for edge in EDGES],
    unordered=True,
)
sweep(
    "scipy.ndimage",
    "correlate1d convolve1d",
    SIX,
    lambda f, x: [f(x, [1, 2, -3, 4], mode=edge) for edge in EDGES],
    unordered=True,
    in_norm=True,
)
sweep("scipy.ndimage", "laplace", SIX, of_table, unordered=True)
for package in "numpy.fft", "scipy.fft":
    for ending in "", "2", "n":
        sweep(
            package,
            [name + ending for name in ("fft", "ifft", "rfft", "irfft")],
            SIX,
            lambda f, x: (f(x.reshape(2, 3)), f(x.reshape(3, 2), norm="ortho")),
            unordered=True,
            in_norm=True,
        )
sweep("numpy.fft", "fft rfft irfft", LONG, whole, unordered=True, in_norm=True)
sweep(
    "numpy.fft", "irfft", SIX, lambda f, x: f(x[:3] + 1j * x[3:], 5), unordered=True, in_norm=True
)

# Matrices


def matrices(size):
    """Also singular, nearly singular, graded, and with pivots that tie or are zero."""
    rng = np.random.default_rng(size)
    usual = rng.normal(size=(size, size))
    grades = np.logspace(-9, 9, size)
    ones = np.ones((size, size))
    found = [np.eye(size), np.eye(size)[::-1], np.tri(size), np.tri(size).T, ones + np.eye(size)]
    found += [np.diag(np.arange(size)), np.diag(grades), ones + 1e-9 * usual]
    found += [usual * grades, usual * grades[:, None], usual * np.outer(grades, grades)]
    found += [1 / (1 + np.add.outer(range(size), range(size)))]
    general = lines(size**2, scales=(1e-170, 1e-40, 1e40, 1e170))
    general = general[
        [np.any(np.round(2 * line) != 2 * line) or len(set(line)) == 1 for line in general]
    ]
    return np.concatenate([np.reshape(found, (-1, size**2)), general])


def definite(size):
    general = matrices(size).reshape(-1, size, size)
    with np.errstate(all="ignore"):
        products = general @ general.transpose(0, 2, 1)
        products *= 1 + 1e-6 * np.eye(size)  # so that rounding does not decide which are definite
    return np.concatenate([products, general]).reshape(-1, size**2)


def square(x):
    return x.reshape(math.isqrt(len(x)), -1)


def of_matrix(f, x):
    return f(square(x))


def with_right_side(f, x):
    return f(square(x), np.cos(np.arange(len(square(x)))))


def rebuilt_from_eigenvectors(f, x):
    values, vectors = f(square(x))
    return values, vectors * values @ vectors.T


def true_exponential(x):
    """Taylor's series and squaring, with so many digits that nothing is lost."""
    with decimal.localcontext(prec=400, traps=[]):
        halvings = 30 + max(0, math.frexp(np.max(abs(x)))[1])
        small = square(np.array([decimal.Decimal(v) / 2**halvings for v in x]))
        unit = np.eye(len(small), dtype=int).astype(object)
        found = reduce(lambda rest, k: unit + small @ rest / k, range(12, 0, -1), unit)
        for _ in range(halvings):
            found = found @ found
        return found.astype(float)


def rates(size):
    """Of chains that are slow, stiff, or lose nearly all their mass; and rotations."""
    rng = np.random.default_rng(size)
    found = []
    for decades in 0, 1, 2, 4, 7, 10, 14:
        jumps = 10 ** rng.uniform(-decades, decades, (size, size)) * (1 - np.eye(size))
        chain = jumps - np.diag(jumps.sum(axis=1))
        found += [chain, np.triu(chain), chain - 37 * np.eye(size), chain - 600 * np.eye(size)]
    turn = rng.normal(size=(size, size))
    found += [(turn - turn.T) * speed for speed in (1e-9, 1, 100)]
    found += [turn * scale for scale in (0, 1e-310, 1e-100, 1e-3, 1, 30)]
    found += [np.where(np.eye(size)[::-1] == 1, value, turn) for value in SPECIAL]
    return np.reshape(found, (-1, size**2))


for size in 1, 2, 3, 6:
    for package in "numpy.linalg", "scipy.linalg":
        sweep(package, "det", matrices(size), of_matrix, unordered=True)
        sweep(package, "inv", matrices(size), of_matrix, unordered=True, in_norm=True)
        sweep(package, "solve", matrices(size), with_right_side, unordered=True, in_norm=True)
        sweep(package, "cholesky", definite(size), of_matrix, unordered=True)
    sweep("numpy.linalg", "slogdet", matrices(size), of_matrix, unordered=True)
    sweep("scipy.linalg", "solve_triangular", matrices(size), with_right_side, unordered=True)
sweep("numpy.linalg", "det", matrices(5), of_matrix, unordered=True)
for size in 2, 3, 6:
    sweep("numpy.linalg", "eigvalsh", matrices(size), of_matrix, unordered=True, in_norm=True)
sweep("scipy.linalg", "eigvalsh", matrices(2), of_matrix, unordered=True, in_norm=True)
for package in "numpy.linalg", "scipy.linalg":
    sweep(package, "eigh", matrices(3), rebuilt_from_eigenvectors, unordered=True, in_norm=True)
for size in 1, 2, 4:
    sweep("scipy.linalg", "expm", rates(size), of_matrix, unordered=True, truth=true_exponential)
sweep("numpy.linalg", "matrix_power", matrices(2), lambda f, x: f(square(x), 5), unordered=True)
sweep("numpy.linalg", "matrix_power", matrices(2), lambda f, x: f(square(x), -2), unordered=True)


def with_two_right_sides(f, x):
    return f(INVERSE, x.reshape(3, 2))


for package in "numpy.linalg", "scipy.linalg":
    sweep(package, "solve", SIX, with_two_right_sides, unordered=True, in_norm=True)
for kind in "pos", "sym":
    sweep(
        "scipy.linalg",
        "solve",
        definite(2),
        lambda f, x, kind=kind: f(square(x), [1.0, 2.0], assume_a=kind),
        unordered=True,
    )
sweep(
    "scipy.linalg", "cho_factor", definite(3), lambda f, x: np.triu(f(square(x))[0]), unordered=True
)
sweep(
    "scipy.linalg", "cho_solve", SIX, lambda f, x: f((square(x[:4]), True), x[4:]), unordered=True
)

# The multivariate densities. Each is called with its parameters, and frozen with them.


def density(name, method, points, split, **rules):
    """`split` gives the value and the parameters at a point."""

    def direct(_, x):
        return np.squeeze(getattr(getattr(stats, name), method)(*split(x)))

    def frozen(_, x):
        value, *parameters = split(x)
        return getattr(getattr(stats, name)(*parameters), method)(value)

    sweep("scipy.stats", f"{name}_gen", points, direct, unordered=True, **rules)
    sweep("scipy.stats", f"{name}_frozen", points, frozen, unordered=True, **rules)


def true_student(x):
    df = decimal.Decimal(x[3])
    squares = decimal.Decimal(x[:3] @ np.linalg.solve(INVERSE, x[:3]))
    with decimal.localcontext(prec=400):
        ratio = log_gamma((df + 3) / 2) - log_gamma(df / 2) - 3 * df.ln() / 2
        decay = float(ratio - (df + 3) / 2 * (1 + squares / df).ln())
    return decay - 1.5 * math.log(math.pi) - np.linalg.slogdet(INVERSE)[1] / 2


# SciPy's test of a singular covariance is on its eigenvalues, and ours on its pivots. They differ
# only close to the threshold.
COVARIANCES = np.array(
    [
        *([variance, 0.0, 1.0] for variance in (-1, 0, 1e-12, 1e-8, 1e8, 1e12, np.inf, np.nan)),
        *([1.0, correlation, 1.0] for correlation in (0, -0.5, 1 - 1e-6, 1 - 1e-12, 1, 2)),
    ]
)
FREEDOMS = grid([0.0, 1.5, 1e9], [-2.0], [0.3], [-1, 0, 1e-3, 1, 2.5, 30, 1e4, 1e9, 1e17, np.inf])
SHARES = grid([0, 1e-300, 0.25, 0.5, 1, -0.1, 1.5], [0, 0.5], [-1, 0, 0.5, 1, 2, 300])
COUNTS = grid([-1, 0, 1, 2.5, 7], [0, 3], [0, 3, 4, 10], [-0.25, 0, 2**-40, 0.25, 1])
for method in "logpdf", "pdf":
    density("multivariate_normal", method, SIX, lambda x: (x[:3], x[3:], INVERSE))
    density(
        "multivariate_normal",
        method,
        COVARIANCES,
        lambda x: ([1e-5, 2], [0, 1], x[[[0, 1], [1, 2]]]),
    )
    density(
        "dirichlet",
        method,
        SHARES,
        lambda x: (np.array([x[0], x[1], 1 - x[0] - x[1]]), [x[2], 1.0, 3.0]),
    )
density(
    "multivariate_t",
    "logpdf",
    FREEDOMS,
    lambda x: (x[:3], np.zeros(3), INVERSE, x[3]),
    truth=true_student,
)
for method in "logpmf", "pmf":
    density("multinomial", method, COUNTS, lambda x: (x[:2], x[2], [x[3], 1 - x[3]]), constants=1)
NORMAL = stats.multivariate_normal([1, 0, 2], INVERSE)
sweep(
    "scipy.stats",
    "multivariate_normal_frozen",
    SIX,
    lambda _, x: NORMAL.logpdf(x.reshape(2, 3)),
    unordered=True,
)
GAMMA = stats.gamma(2.5, scale=0.7)
sweep(
    "scipy.stats",
    "rv_frozen",
    SINGLES[abs(SINGLES) > 1e-300],
    lambda _, x: (GAMMA.logpdf(x), GAMMA.logcdf(x)),
)

# Complex numbers

PARTS = either_sign([0.0, 1e-170, 1e-17, 1e-8, 0.5, 1, 2, math.pi, 40, 400, 720, 1e170])
PLANE = grid([*PARTS, np.inf, -np.inf, np.nan], [*PARTS, np.inf, -np.inf, np.nan])


def complex_line(x):
    return x[: len(x) // 2] + 1j * x[len(x) // 2 :]


def of_complex(f, x):
    return f(np.complex128(complex(x[0], x[1])))


def of_complex_table(f, x):
    return f(complex_line(x).reshape(2, 2))


def of_complex_halves(f, x):
    return halves(f, complex_line(x))


EIGHT = lines(8)
sweep("builtins", "complex", PLANE, two, exact=True, signed=True)
sweep("numpy", "complex128", PLANE, one, exact=True)
sweep("cmath", "exp log sqrt sin cos", PLANE, of_complex, unordered=True)
sweep(
    "cmath", "phase", PLANE[PLANE[:, 0] != 1e170], of_complex
)  # it raises if the angle underflows
sweep("cmath", "rect", PLANE, two, unordered=True)
SMOOTH = "square sqrt conjugate real imag absolute angle exp log cos sin cosh sinh"
sweep("complex", f"{SMOOTH} negative positive", PLANE, of_complex, unordered=True)
sweep("complex", "add subtract multiply divide", EIGHT, of_complex_halves, unordered=True)
for exponent in -2, 0, 3, 0.5, 2.5, 1j:
    sweep(
        "complex",
        "power",
        PLANE,
        lambda f, x, p=exponent: f(np.complex128(complex(*x)), p),
        unordered=True,
    )
sweep("complex", complexes.BILINEAR | {"vdot"}, EIGHT, of_complex_halves, unordered=True)
OF_TABLE = "sum mean cumsum diff trace copy ravel squeeze transpose flip diag diagonal triu tril"
OF_TABLE += " zeros_like fftshift ifftshift norm prod shape ndim size"
sweep("complex", OF_TABLE, EIGHT, of_complex_table, unordered=True)
sweep("complex", "empty_like", EIGHT, lambda f, x: f(complex_line(x)).shape)
sweep("complex", "roll tile repeat take", EIGHT, lambda f, x: f(complex_line(x), 2), unordered=True)
sweep("complex", "reshape expand_dims", EIGHT, lambda f, x: f(complex_line(x), -1))
sweep("complex", "broadcast_to", EIGHT, lambda f, x: f(complex_line(x), (2, 4)))
sweep("complex", "swapaxes moveaxis", EIGHT, lambda f, x: f(complex_line(x)[None], 0, 1))
STACKS = "stack hstack vstack column_stack concatenate"
sweep("complex", STACKS, EIGHT, lambda f, x: f([complex_line(x), x[:4]]))
sweep("complex", "where", EIGHT, lambda f, x: f(x[:4] > 0, complex_line(x), 2.0))

# Arrays whose length depends on the state


def picked(x):
    return x[~(x < 0.2)]


sweep("selection", selections.REDUCTIONS, SIX, lambda f, x: f(picked(x)))
OF_LINE = "count_nonzero argmin argmax ndim shape size norm median"
sweep("selection", OF_LINE, SIX, lambda f, x: f(picked(x)))
BY_ENTRY = "copy cumsum sort round around sinc nan_to_num zeros_like ones_like"
sweep("selection", BY_ENTRY, SIX, lambda f, x: f(picked(x))[-1])
sweep("selection", "full_like isclose", SIX, lambda f, x: f(picked(x), 0.5)[-1])
sweep("selection", "clip", SIX, lambda f, x: f(picked(x), 0.5, 1)[-1])
sweep("selection", "where", SIX, lambda f, x: f(picked(x) > 1, picked(x), 1)[-1])
sweep("selection", "dot matmul", SIX, lambda f, x: f(picked(x), picked(x)))

# Any other ufunc runs its own loop, which must be the one that it would choose itself.


def with_types(types, f, x):
    return f(*[v if kind == "d" else int(v) for v, kind in zip(x, types, strict=True)])


def sweep_own_loops(home):
    values = [0.0, 0.3, 0.7, 1.0, 2.0, 3.0, -1.0, np.nan]
    for name, ufunc in vars(home).items():
        if not isinstance(ufunc, np.ufunc) or ufunc.__name__ in (*RULES, "divmod"):
            continue
        points = np.random.default_rng(0).choice(values, (40, ufunc.nin))
        if loop_types(ufunc, [False] * ufunc.nin):
            sweep(home.__name__, name, points, lambda f, x: f(*x), exact=True)
        types = loop_types(ufunc, [True] * ufunc.nin)
        if types and set(types) != {"d"}:  # high degrees show which loop it is
            points = np.where([kind == "d" for kind in types], points, np.nan_to_num(points)) * 20
            sweep(home.__name__, name, points, partial(with_types, types), exact=True)


sweep_own_loops(np)
sweep_own_loops(special)
sweep("numpy", "divmod", FEW_PAIRS, two, signed=True)
# SciPy has ufuncs of its own under NumPy's names.
sweep("scipy.special", "expm1 log1p exp2 cbrt", SINGLES, one)

# An array's methods are called as NumPy's functions are.

sweep("array", "conj conjugate", SIX, whole, exact=True)
sweep("array", "clip", SIX, lambda f, x: f(x, x[0], 1), exact=True)
sweep("array", "searchsorted", SIX, lambda f, x: f(np.sort(x[2:]), x[:2]), exact=True)
for name in ARRAY_METHODS - {"conj", "conjugate", "clip", "searchsorted"}:
    CASES[f"array.{name}"] = CASES[f"numpy.{name}"][:1]

"""The inlined functions against the C library."""

import ctypes
import ctypes.util

import numpy as np
import pytest
from harness import run_compiled
from scipy import special

pytestmark = pytest.mark.usefixtures("each_width")
LIBM = ctypes.CDLL(ctypes.util.find_library("m") or "ucrtbase")
EDGES = [0.0, np.inf, np.nan, 5e-324, 1e-310, 2.0**-1022, 1e-200, 1e-17, 1e-8, 0.5, 1.0, 2.0, 3.0]
EDGES += [1 - 2.0**-53, 1 + 2.0**-52, 27.0, 709.7, 709.9, 710.4, 745.0, 746.0, 1e9, 1e22, 1.79e308]
EDGES += [-value for value in EDGES]
UNARY = {
    **{name: name for name in ("exp", "exp2", "expm1", "log", "log2", "log10", "log1p")},
    **{name: name for name in ("sqrt", "cbrt", "floor", "ceil", "trunc", "rint", "erf", "erfc")},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "gammaln": "lgamma",
}


def libm(name, *columns):
    function = ctypes.CFUNCTYPE(*[ctypes.c_double] * (len(columns) + 1))((name, LIBM))
    return np.array([function(*args) for args in zip(*columns, strict=True)])


def spread(rng, count):
    """Numbers of every size and sign, and many near where the formulas change."""
    signs = rng.choice([-1, 1], count)
    parts = [rng.uniform(-span, span, count) for span in (1, 4, 30, 750)]
    parts += [signs * 10 ** rng.uniform(-323, 308, count), signs * 10 ** rng.uniform(-9, 10, count)]
    parts += [signs + rng.normal(size=count) * 10 ** rng.uniform(-16, -1, count)]
    return np.concatenate([*parts, rng.integers(-(10**8), 10**8, count) * (np.pi / 2)])


def assert_within_ulps(found, expected, ulps, inputs):
    usual = np.isfinite(expected) & (np.abs(expected) < 1.7e308)
    np.testing.assert_allclose(found[~usual], expected[~usual], rtol=1e-15)
    errors = np.abs(found[usual] - expected[usual]) / np.spacing(np.abs(expected[usual]))
    assert errors.max() <= ulps, inputs[usual][np.argmax(errors)]
    zeros = expected == 0
    np.testing.assert_array_equal(np.signbit(found[zeros]), np.signbit(expected[zeros]))


@pytest.mark.parametrize("name", UNARY)
def test_function_of_one_number(name):
    x = np.concatenate([EDGES, spread(np.random.default_rng(0), 3000)])
    found = run_compiled(getattr(np, name, None) or getattr(special, name), x)
    assert_within_ulps(found, libm(UNARY[name], x), 5 if name == "erfc" else 4, x)


@pytest.mark.parametrize("ufunc", [special.gamma, special.psi, special.k1, np.spacing])
def test_any_other_ufunc_runs_its_own_loop(ufunc):
    x = np.concatenate([EDGES, spread(np.random.default_rng(0), 300)])
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(run_compiled(ufunc, x), ufunc(x))


def test_the_log_of_a_factorial():
    counts = np.arange(1.0, 200)
    assert_within_ulps(run_compiled(special.gammaln, counts), libm("lgamma", counts), 4, counts)


@pytest.mark.parametrize(
    ("name", "in_libm"),
    [("power", "pow"), ("arctan2", "atan2"), ("hypot", "hypot"), ("fmod", "fmod")],
)
def test_function_of_two_numbers(name, in_libm):
    rng = np.random.default_rng(1)
    bases = rng.uniform(0.6, 1.5, 5000)
    pairs = [
        np.reshape(np.meshgrid(EDGES, EDGES), (2, -1)).T,
        np.column_stack([spread(rng, 3000), rng.permutation(spread(rng, 3000))]),
        np.column_stack([bases, rng.uniform(-700, 700, 5000) / np.log(bases)]),
    ]
    x = np.concatenate(pairs)
    found = run_compiled(lambda pair: getattr(np, name)(pair[0], pair[1]), x)
    assert_within_ulps(found, libm(in_libm, *x.T), 0 if name == "fmod" else 4, x)


@pytest.mark.parametrize(
    "function", [np.remainder, np.floor_divide, np.minimum, np.maximum, np.fmin, np.heaviside]
)
def test_piecewise_functions_match_numpy_exactly(function):
    values = [0.0, 0.1, 0.3, 1.0, 2.0, 7.0, 1e6, -0.1, -1.0, -7.0, np.nan]
    pairs = np.reshape(np.meshgrid(values, values), (2, -1)).T
    with np.errstate(all="ignore"):
        expected = function(*pairs.T)
    np.testing.assert_array_equal(run_compiled(lambda p: function(p[0], p[1]), pairs), expected)


def test_whole_answers_are_exact():
    k = np.arange(1.0, 22)
    np.testing.assert_array_equal(run_compiled(np.log10, 10**k), k)
    np.testing.assert_array_equal(run_compiled(np.log2, 2**k), k)
    np.testing.assert_array_equal(run_compiled(np.cbrt, k**3), k)
    np.testing.assert_array_equal(run_compiled(lambda x: 2**x, k), 2**k)
    np.testing.assert_array_equal(run_compiled(lambda x: (-1) ** x, k), (-1) ** k)

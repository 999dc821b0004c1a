"""Traced functions and their derivatives against NumPy and finite differences."""

import numpy as np
import pytest
from harness import differences, gradient, laplacian, run_compiled, with_numpy
from idioms import IDIOMS, branching
from scipy import special

from tdmc._compiler.back import emit, passes

pytestmark = pytest.mark.usefixtures("each_width")
STATES = np.random.default_rng(0).normal(size=(150, 4))


@pytest.mark.parametrize("name", IDIOMS)
def test_idiom_matches_numpy(name):
    found = run_compiled(IDIOMS[name], STATES)
    np.testing.assert_allclose(found, with_numpy(IDIOMS[name], STATES), rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("name", IDIOMS)
def test_idiom_has_the_right_gradient(name):
    def scalar(x):
        return sum(np.sin(1.0 * entry) for entry in np.ravel(IDIOMS[name](x)))

    states = STATES[:20]
    found, expected = run_compiled(scalar, states, gradient), differences(scalar, states, 1)
    smooth = np.isclose(expected, differences(scalar, states + 1e-5, 1), rtol=0.1, atol=0.1)
    assert smooth.mean() > 0.9
    np.testing.assert_allclose(found[smooth], expected[smooth], rtol=1e-4, atol=1e-6)


def squashed(a):
    return 0.9 * np.tanh(a)


UNARY = [np.sin, np.cos, np.tanh, np.arctan, np.arcsinh, np.negative, special.erf, special.erfc]
UNARY += [lambda a, f=f: f(squashed(a)) for f in (np.exp, np.exp2, np.expm1, np.log1p, np.tan)]
UNARY += [
    lambda a, f=f: f(squashed(a)) for f in (np.arcsin, np.arccos, np.arctanh, np.sinh, np.cosh)
]
UNARY += [lambda a, f=f: f(1.5 + a * a) for f in (np.log, np.log2, np.log10, np.sqrt, np.cbrt)]
UNARY += [lambda a, p=p: (1.5 + np.sin(a)) ** p for p in (-3, -0.5, 1.5, 2, 0.7)]
UNARY += [lambda a: np.arccosh(2 + a**2), special.expit, lambda a: 0.3 * a - 1]
BINARY = [np.add, np.subtract, np.multiply, np.logaddexp, lambda a, b: a / (2 + np.cos(b))]
BINARY += [lambda a, b: (2 + np.sin(a)) ** squashed(b), lambda a, b: np.hypot(a, 1 + b * b)]
BINARY += [lambda a, b: np.arctan2(a, 1 + b * b)]
# Smooth to second order where they switch, and nan on the branch that is not taken.
BINARY += [lambda a, b: np.where(a > b, np.sqrt(squashed(a - b)) ** 9, 0.0)]
BINARY += [lambda a, b: squashed(a - b) ** 4.5 if a > b else 0.0 * a]


def random_expression(seed):
    """A function of three numbers whose parts are used more than once."""
    rng, steps = np.random.default_rng(seed), []
    for count in range(3, 15):
        operations, arity = (UNARY, 1) if rng.random() < 0.5 else (BINARY, 2)
        steps.append((operations[rng.integers(len(operations))], rng.choice(count, arity, False)))

    def expression(x):
        values = list(x)
        for operation, places in steps:
            values.append(operation(*[values[place] for place in places]))
        return sum(values[-6:])

    return expression


@pytest.mark.parametrize("seed", range(15))
def test_random_expression_and_its_derivatives(seed):
    function, states = random_expression(seed), STATES[:10, :3]
    found = [run_compiled(function, states, how) for how in (None, gradient, laplacian)]
    np.testing.assert_allclose(found[0], with_numpy(function, states), rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose(found[1], differences(function, states, 1), rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(found[2][:, :3], found[1], rtol=1e-12, atol=1e-14)
    bends = differences(function, states, 2) @ [1, 2, 3]
    np.testing.assert_allclose(found[2][:, 3], bends, rtol=1e-4, atol=1e-5)


def test_nan_on_the_branch_not_taken_reaches_no_derivative():
    def function(x):
        return np.where(x > 0, np.exp(np.log(x) * np.sqrt(x)), x**3) + max(np.log(x * x), 1.0)

    np.testing.assert_allclose(run_compiled(function, [-1.0, 0.0], gradient), [3, 0])
    np.testing.assert_allclose(run_compiled(function, [-1.0, 0.0], laplacian)[:, 1], [-6, 0])


def test_a_norm_has_slope_zero_at_the_origin():
    found = run_compiled(lambda x: np.linalg.norm(x) ** 3, np.zeros((1, 3)), gradient)
    np.testing.assert_array_equal(found, 0)


def test_ties_fall_as_they_do_in_numpy():
    def function(x):
        return np.array([0.1 * x - 1 > 0, np.floor(x / 49), x / 10 == 0.3, np.ceil(0.2 * x - 3)])

    x = np.arange(100.0)
    np.testing.assert_array_equal(run_compiled(function, x), with_numpy(function, x))


def test_a_graph_split_over_many_functions(monkeypatch, tmp_path):
    monkeypatch.setattr(emit, "LINES_PER_FUNCTION", 20)
    monkeypatch.setenv("TDMC_CACHE", str(tmp_path))

    def function(x):
        return np.where(x > 0.1, branching(x) * np.exp(x), np.cos(x))

    np.testing.assert_allclose(run_compiled(function, STATES), with_numpy(function, STATES), 1e-13)


def test_a_sweep_over_a_parameter_compiles_once():
    def force(a):
        return run_compiled(lambda x: a * (x**2 - 2 * a) ** 2 + 0.5 * x / a, [3.0], gradient)[0]

    force(0.37)
    loaded = passes._loaded.cache_info().misses
    for a in (0.1, 3.0, 7.5):
        assert force(a) == pytest.approx(12 * a * (9 - 2 * a) + 0.5 / a)
    assert passes._loaded.cache_info().misses == loaded

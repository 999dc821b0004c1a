"""Traced functions and their derivatives against NumPy and finite differences."""

import numpy as np
import pytest
from harness import run_compiled
from scipy import special

from tdmc._compiler import emit, native
from tdmc._compiler.derivatives import gradient, second_derivatives

pytestmark = pytest.mark.usefixtures("each_width")
MATRIX = np.array([[2.0, -1, 0, 0], [-1, 2, -1, 0], [0, -1, 2, -1], [0, 0, -1, 2]])


def assigned(x):
    y = np.zeros_like(x)
    y[0] = x[1]
    y[1:3] += x[[3, 0]] ** 2
    y[-1] -= 1.5
    z = x.copy()
    z[::2] *= y[1::2]
    z[z < 0] = 0.25
    np.add.at(z, [0, 0, 2], x[:3])
    return z + y


def branching(x):
    if x[0] > 0 and x[1] < 0.5:
        return np.sqrt(x[0]) * max(x[2], x[3], 0.1)
    if x[0] < -1 or not x[2] > 0:
        return np.log(x[0] ** 2) + min(x)
    return 3.0 if x[3] > x[1] else np.log(x[2])


def indexed_by_state(x):
    y, k = x.copy(), np.argmax(x)
    y[k] = y[k - 1] * np.choose(k, [1, 2, 3, 4]) + MATRIX[1][k]
    return y


def viewed(x):
    y, k = x.copy().reshape(2, 2), np.argmax(x[:2])
    row, first = y[k], y[k][:1]
    y[k] += x[2:] ** 2
    seen = row.copy()
    y[0, 0] = x[3]
    y *= 2
    return seen + row + first


def stored_in_a_mask(x):
    mask, blank, numbers = x > 0, np.zeros_like(x > 0), np.zeros_like(x)
    mask[0], blank[1], numbers[:] = np.floor(x[1]), np.floor(x[2]), mask
    numbers[2] = x[0]
    return x * mask + ~blank + numbers


def pair_energy(x):
    points = x.reshape(2, 2)
    gaps = np.linalg.norm(points[:, None] - points[None], axis=-1) + np.eye(2)
    return np.sum(np.triu(1 / (1 + gaps), 1))


IDIOMS = {
    "arithmetic": lambda x: (2 - x) * x / (3 + x**2) - (+x) + 2 / (1 + abs(x)),
    "powers": lambda x: (x**2 + 1) ** np.array([-1.5, 0.5, 2.5, 0.3]) + x**3 + 2.0**x + x**0,
    "remainders": lambda x: x % 0.7 + x // 0.3 + np.round(x, 1) + np.sign(x) + round(x[0]),
    "slices": lambda x: x[1:] * x[:-1] + x[::-1][:3] + x[[0, 0, 2]] + x[np.arange(4) > 0],
    "unpacking": lambda x: np.array([10 * (x[1] - x[0]), x[0] * x[2], 1.0]),
    "list": lambda x: [x[0] * b for b in x],
    "array of components": lambda x: np.exp(np.array([x[0], x[1] * 2])) @ np.array([x[2], 3]),
    "norm of a list": lambda x: np.linalg.norm([x[0], x[1]]) + np.mean([x[0], x[2]]),
    "broadcasting": lambda x: (x[:, None] - x[None, :] * np.arange(4)).sum(axis=0),
    "reductions": lambda x: np.array([x.sum(), x.prod(), x.mean(), x.max(), np.min(x), sum(x)]),
    "moments": lambda x: np.var(x, ddof=1) + x.std() + np.average(x, weights=[1, 2, 3, 4]),
    "axes": lambda x: x.reshape(2, 2).max(axis=1, keepdims=True) - np.mean(x.reshape(2, 2), 0),
    "counts": lambda x: np.sum(x > 0) + np.count_nonzero(x < 1) + (x > 0).mean() + (x > 0).any(),
    "logic": lambda x: ((x > 0) & (x < 1) | ~(x > -1)) ^ np.all(x < 1.5),
    "extremes of conditions": lambda x: ~np.max(x > 1) * 2.0 + (np.min(x > -1) | (x[0] > 0)),
    "conversion": lambda x: float(x[0] > 0) + int(x[1] > 0) + (3 * x).astype(int),
    "running": lambda x: np.cumsum(x) + np.cumprod(x) + np.cumsum(x > 0) + np.diff(x, prepend=0),
    "matmul": lambda x: MATRIX @ x + x @ MATRIX * (x @ x) + np.dot(MATRIX, x) + x.dot(x),
    "matrices": lambda x: np.trace(x.reshape(2, 2).T @ x.reshape(2, 2)) + np.outer(x, x)[1],
    "einsum": lambda x: np.einsum("i,ij,j", x, MATRIX, x) + np.linalg.det(MATRIX + np.diag(x)),
    "cross": lambda x: np.cross(x[:3], x[1:]),
    "norms": lambda x: np.array([np.linalg.norm(x, order) for order in (None, 1, 2, 3, np.inf)]),
    "least norm": lambda x: np.linalg.norm(x.reshape(2, 2), axis=1).min(),
    "least root": lambda x: np.minimum(np.sqrt(x[0] + 2.5), np.sqrt(x[1] + 2.6)),
    "factors": lambda x: 3 * -(x * 0.5) * 7 + 1e200 * (1e200 * (x * 1e-300)) * 1e-100,
    "where": lambda x: np.where(x > 0, np.log(x), np.sqrt(-x)),
    "select": lambda x: np.select([x < -1, x < 1], [x, x**2], 7),
    "clip": lambda x: np.clip(x, -0.5, 1) + x.clip(0, None) + np.clip(x[0], x[1], 5),
    "roll": lambda x: (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8,
    "stack": lambda x: np.stack([x, x**2]).sum(0) + np.concatenate([x[2:], [1.0], x[:1]]),
    "stack of scalars": lambda x: np.stack([x[0], x[1]]) + np.hstack([x[2], 1.0]),
    "pad and tile": lambda x: np.pad(x, 2) + np.tile(x, 2) + np.repeat(x, 2),
    "asarray": lambda x: np.sin(np.asarray(x)) * np.atleast_1d(x[0]),
    "sort": np.sort,
    "interp": lambda x: np.interp(x, [-1, -0.2, 0, 0.4, 1.5], [3, 1, 4, 1, 5]),
    "searchsorted": lambda x: (
        np.searchsorted(np.cumsum(x**2), [0.5, 2]) + np.searchsorted([0, 1], x[0])
    ),
    "polyval": lambda x: np.polyval([1, 0, -2, 3], x) + np.sinc(x) + np.deg2rad(x),
    "special": lambda x: special.expit(x) + special.ndtr(x) + special.log_expit(x) + special.erf(x),
    "logs": lambda x: np.logaddexp(x, x[0]) + special.logit(0.5 + np.sin(x) / 3),
    "entropy": lambda x: special.xlogy(np.maximum(x, 0), np.maximum(x, 0)),
    "assignment": assigned,
    "view": viewed,
    "boolean assignment": stored_in_a_mask,
    "if": branching,
    "index": indexed_by_state,
    "distance matrix": pair_energy,
}
STATES = np.random.default_rng(0).normal(size=(150, 4))


def with_numpy(function, states):
    with np.errstate(all="ignore"):
        return np.array([function(state.copy()) for state in states], dtype=float)


def differences(function, states, order):
    """Five-point differences along each axis."""
    step = 1e-4 if order == 1 else 1e-3
    stencil = [1, -8, 0, 8, -1] if order == 1 else [-1, 16, -30, 16, -1]
    columns = [
        sum(c * with_numpy(function, states + k * step * axis) for k, c in enumerate(stencil, -2))
        for axis in np.eye(states.shape[1])
    ]
    return np.transpose(columns) / (12 * step**order)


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
    found = [run_compiled(function, states, how) for how in (None, gradient, second_derivatives)]
    np.testing.assert_allclose(found[0], with_numpy(function, states), rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose(found[1], differences(function, states, 1), rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(found[2], differences(function, states, 2), rtol=1e-4, atol=1e-5)


def test_nan_on_the_branch_not_taken_reaches_no_derivative():
    def function(x):
        return np.where(x > 0, np.exp(np.log(x) * np.sqrt(x)), x**3) + max(np.log(x * x), 1.0)

    np.testing.assert_allclose(run_compiled(function, [-1.0, 0.0], gradient), [3, 0])
    np.testing.assert_allclose(run_compiled(function, [-1.0, 0.0], second_derivatives), [-6, 0])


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
    loaded = native._loaded.cache_info().misses
    for a in (0.1, 3.0, 7.5):
        assert force(a) == pytest.approx(12 * a * (9 - 2 * a) + 0.5 / a)
    assert native._loaded.cache_info().misses == loaded

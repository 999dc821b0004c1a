"""Library functions at edges that a walker reaches only after its start, and their slopes there."""

import math

import numpy as np
import pytest
from distribution_cases import true_log_mass
from harness import differences, gradient, laplacian, record, run_compiled
from scipy import interpolate, linalg, special, stats

import tdmc
from tdmc._compiler import UntraceableError

STEPS = interpolate.interp1d(np.arange(6.0), [1, 4, 2, 8, 5, 70.0], kind="zero")


def beside_a_wall(v):
    return np.exp(np.interp(v, np.arange(5.0), [-3, -2, -1, -2, -np.inf]))


def survival(v):
    return linalg.expm(np.array([[-v - 1, 1.0], [1.0, -2 * v]]))[0].sum()


def survival_by_modes(v):
    rates, modes = np.linalg.eigh([[-v - 1, 1.0], [1.0, -2 * v]])
    return (modes * np.exp(rates) @ modes.T)[0].sum()


LATER = {
    "the last knot": (lambda v: STEPS(v), 5.0, 70.0),
    "beside an infinite entry": (beside_a_wall, 3.0, math.exp(-2)),
    "a small entry of expm": (survival, 37.0, survival_by_modes(37.0)),
    "a stiff expm": (
        lambda v: linalg.expm(np.array([[-v, v], [1, -1.0]]))[0, 1],
        1e7,
        1e7 / (1e7 + 1),
    ),
    "zeta below 1": (lambda v: special.zeta(v), 0.5, -1.4603545088095868),
    "a large comb": (lambda v: math.comb(int(v), int(v) // 2) % 1000, 56.0, 440),
    "a log near 0": (lambda v: stats.gamma.logcdf(v, 2), 60.0, -61 * math.exp(-60)),
}


def at_a_later_state(function, point):
    later = tdmc.Markov(lambda x, rng, t: point if t > 4 else x)
    return tdmc.expectation(later, 2.0, function, horizon=6, walkers=64, rng=0)


@pytest.mark.filterwarnings("ignore:All 64 families gave the same value")
@pytest.mark.parametrize("name", LATER)
def test_a_job_gives_the_right_value_at_an_edge(name):
    function, point, right = LATER[name]
    found = at_a_later_state(function, point)
    assert found.compilation["observable"] == "vector code"
    assert found.value == pytest.approx(right, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("function", "point", "message"),
    [
        (lambda v: np.choose(int(v) - 1, [1.0, 2.0, 3.0]), 0.0, "negative choice"),
        (lambda v: math.comb(int(v), int(v) // 2) % 1000, 60.0, r"above 2\*\*53"),
    ],
)
def test_a_job_refuses_what_has_no_right_value(function, point, message):
    with pytest.raises(tdmc.ModelError, match=message):
        at_a_later_state(function, point)


TABLED = stats.rv_discrete(values=([0.5, 2], [0.25, 0.75]))
HOLED = interpolate.interp1d([0, 1, 2], [1, np.inf, 3], "slinear")


@pytest.mark.parametrize(
    "function",
    [
        lambda x: math.fsum(x),
        lambda x: np.interp(x, [2, 1, 3], [0, 1, 2]),
        lambda x: linalg.solve(x.reshape(2, 2), x[:2], assume_a="upper triangular"),
        lambda x: TABLED.pmf(x),
        lambda x: HOLED(x),
        lambda x: special.mathieu_cem(1, x[0], x[1])[0],
        lambda x: stats.vonmises.rvs(x[0], loc=3),
    ],
)
def test_what_cannot_be_matched_takes_the_next_path(function):
    with pytest.raises(UntraceableError, match=r"does not know|not sorted|plain number"):
        record(function, (4,))


def test_a_routine_of_scipy_is_not_called_on_the_side_not_taken():
    def guarded(q):
        return stats.ncf.isf(q, 27, 27, 0.4) if q > 1e-9 else 0.0

    with pytest.raises(OverflowError):
        stats.ncf.isf(1e-300, 27, 27, 0.4)
    np.testing.assert_allclose(run_compiled(guarded, [1e-300, 0.5]), [0, guarded(0.5)])


SIZES = [1e3, 1e6, 1e9, 1e12, 1e15]
LIMITS = {
    "poisson": [(n + round(z * n**0.5), n) for n in SIZES for z in (-3, 0, 1)],
    "binom": [(round(n * p + z), n, p) for n in SIZES for p in (0.25, 5 / n) for z in (-5, 0, 3)],
    "nbinom": [(k, n, n / (n + 5)) for n in [1e-9, *SIZES] for k in (0, 4, 40)],
    "betabinom": [(k, 20, n, 3 * n) for n in SIZES for k in (0, 5, 20)],
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_log_mass_keeps_its_digits_at_huge_counts(name):
    family = getattr(stats, name)
    found = run_compiled(lambda x: family.logpmf(*x), LIMITS[name])
    right = [true_log_mass(name, *point) for point in LIMITS[name]]
    # The last digit of a mean of 1e15 is worth 1e-8, three standard deviations out.
    np.testing.assert_allclose(found, right, rtol=1e-9)


def test_a_multinomial_keeps_its_digits_at_huge_counts():
    def log_mass(x):
        return stats.multinomial.logpmf([x[0], x[1] - x[0]], x[1], [x[2], 1 - x[2]])

    right = [true_log_mass("binom", *point) for point in LIMITS["binom"]]
    np.testing.assert_allclose(run_compiled(log_mass, LIMITS["binom"]), right, rtol=1e-9)


def test_a_log_mass_near_zero_keeps_its_digits():
    chances = np.array([1e-9, 1e-20, 1e-200])
    found = run_compiled(lambda p: stats.binom.logpmf(0, 49, p), chances)
    np.testing.assert_allclose(found, 49 * np.log1p(-chances), rtol=1e-12)


def test_students_density_tends_to_the_normal():
    def both(df):
        joint = stats.multivariate_t.logpdf([1.5, -1], [0, 0], np.eye(2), df)
        return [stats.t.logpdf(1.5, df), joint - stats.norm.logpdf(-1)]

    found = run_compiled(both, [1e13, 1e17, 1e200, np.inf])
    np.testing.assert_allclose(found, stats.norm.logpdf(1.5), rtol=1e-12)


def test_the_slope_of_a_log_mass_at_a_huge_size():
    def log_mass(x):
        return stats.nbinom.logpmf(8, 1e9, 1e9 / (1e9 + x)) + stats.poisson.logpmf(0, x)

    np.testing.assert_allclose(run_compiled(log_mass, [5.0], gradient), 8 / 5 - 2, rtol=1e-6)


@pytest.mark.parametrize("size", [2, 3, 4, 5])
def test_the_slopes_of_a_determinant_with_a_column_of_zeros(size):
    def determinant(x):
        return np.linalg.det(x.reshape(size, size))

    matrix = np.random.default_rng(0).normal(size=(size, size))
    states = np.array([np.ravel(matrix * kept) for kept in 1 - np.eye(size)])
    found = run_compiled(determinant, states, gradient)
    np.testing.assert_allclose(found, differences(determinant, states, 1), atol=1e-9)


SLOPES = {
    "a tie in logsumexp": (lambda x: special.logsumexp(x), [0.5, 0.5, -1.0]),
    "a spherical Bessel function at 0": (lambda x: special.spherical_jn(1, x[0]), [0.0]),
    "a polynomial of high degree": (lambda x: special.eval_laguerre(40, x[0]), [3.0]),
    "zeta below 1": (lambda x: special.zeta(x[0]), [0.5]),
    "a table with a wall": (lambda x: beside_a_wall(x[0]), [2.5]),
    "a root on the real axis": (lambda x: np.sqrt(x[0] + 1j * x[1]).imag, [4.0, 0.0]),
    "a size and a chance": (lambda x: stats.nbinom.logpmf([0, 3], x[0], x[1]).sum(), [2.5, 0.4]),
    "a large size": (lambda x: stats.nbinom.logpmf(30, x[0], x[1]), [20.0, 0.4]),
    "a log of a tail": (lambda x: stats.gamma.logcdf(x[0], 2), [9.0]),
    "expm of zeros": (lambda x: linalg.expm(x.reshape(2, 2))[0].sum(), [0.0, 0.0, 0.0, 0.0]),
    "expm that decays": (lambda x: np.log(survival(x[0])), [37.0]),
}


@pytest.mark.parametrize("name", SLOPES)
def test_the_slopes_at_an_edge(name):
    function, state = SLOPES[name]
    states = np.array([state])
    found = run_compiled(function, states, gradient)
    np.testing.assert_allclose(found, differences(function, states, 1), rtol=1e-6, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", SLOPES)
def test_the_curvature_at_an_edge(name):
    function, state = SLOPES[name]
    states = np.array([state])
    found = run_compiled(function, states, laplacian)[:, -1]
    expected = differences(function, states, 2) @ np.arange(1, len(state) + 1)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)

"""The kinds of line that people write in a model, each in several spellings, against NumPy."""

import bisect
import cmath
import itertools
import math

import numba
import numpy as np
import pytest
from harness import differences, gradient, laplacian, run_compiled, with_numpy
from scipy import integrate, interpolate, linalg, ndimage, signal, sparse, special, stats
from scipy.spatial import distance

from tdmc._compiler import UntraceableError

TABLE, GRID = np.linspace(0, 1, 50) ** 2, np.arange(100.0).reshape(10, 10)
KNOTS = np.linspace(-4, 4, 50) + 0.07 * np.sin(np.arange(50))
COVARIANCE = np.array([[2, 0.3, 0.1], [0.3, 1, 0.2], [0.1, 0.2, 3]])
SURFACE = np.sin(KNOTS[:, None]) * np.cos(KNOTS / 2)
SPLINES = {
    "cubic": interpolate.CubicSpline(KNOTS, TABLE),
    "periodic": interpolate.CubicSpline([0, 0.3, 0.5, 1], [1, 2, 0, 1], bc_type="periodic"),
    "of vectors": interpolate.CubicSpline(KNOTS, SURFACE[:, :2]),
    "derivative": interpolate.CubicSpline(KNOTS, TABLE).derivative(),
    "pchip": interpolate.PchipInterpolator(KNOTS, TABLE),
    "akima": interpolate.Akima1DInterpolator(KNOTS, TABLE),
    "B": interpolate.make_interp_spline(KNOTS, np.sin(KNOTS), k=5),
    "smoothing": interpolate.UnivariateSpline(KNOTS, np.sin(KNOTS), s=0.01),
    "linear": interpolate.interp1d(KNOTS, TABLE),
    "filled": interpolate.interp1d([-1, 0, 1], [3, 1, 2], bounds_error=False, fill_value=(7, 8)),
    "interp1d cubic": interpolate.interp1d(KNOTS, np.sin(KNOTS), "cubic"),
    "previous": interpolate.interp1d(KNOTS, TABLE, "previous"),
    "nearest": interpolate.interp1d(KNOTS, TABLE, "nearest", fill_value="extrapolate"),
    "polynomial": np.polynomial.Polynomial([1, 2, 0, -1]),
    "Chebyshev": np.polynomial.Chebyshev([1, 2, 0, -1], domain=[-4, 4]),
    "poly1d": np.poly1d([1, 2, 3]),
}
REGULAR = interpolate.RegularGridInterpolator((KNOTS, KNOTS), SURFACE)
BICUBIC = interpolate.RectBivariateSpline(KNOTS, KNOTS, SURFACE)
BANDED = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(6, 6)).tocsr()
FROZEN, CLOUD = stats.gamma(2.5, scale=0.7), stats.multivariate_normal([1, 0, 2], COVARIANCE)
jitted = numba.njit(lambda x: np.sum(x * x))


def matrix(x):
    return COVARIANCE + np.diag(x[:3] ** 2) + np.outer(x[3:], x[3:])


def skewed(x, size=3):
    return (
        np.eye(size)
        + np.outer(np.resize(x, size), np.resize(x[::-1], size) ** 2) / 9
        + np.sin(np.arange(size**2) ** 2).reshape(size, size) / 9
    )


def whole(v):
    return int(abs(v) * 10)


def stored_complex(x):
    z = np.zeros(3, complex)
    z[0] = x[0] + 1j * x[1]
    z[1:] += np.exp(1j * x[2:4])
    z *= 2 - 1j
    return np.abs(z) + z.real - z.conj().imag


def masked_stores(x):
    y, below = x.copy(), x < 0
    y[below] = -2 * x[below] ** 2
    y[y > 1] -= 0.5
    y[np.where(x > 1)] *= 3
    y[: whole(x[0]) % 7] += 1
    rows = y.reshape(3, 2)
    rows[x[:3] > 0] = [1.0, x[1]]
    return y


def scattered(x):
    counts = np.zeros(4)
    np.add.at(counts, (np.abs(x) * 10).astype(int) % 4, x)
    np.fill_diagonal(square := np.ones((4, 4)), counts)
    return square.sum(axis=0)


LINES = {
    "math": lambda x: (
        math.exp(-(x[0] ** 2)) + math.sqrt(1 + x[1] ** 2) + math.log(2 + x[2] ** 2, 3)
    ),
    "more math": lambda x: (
        math.atan2(x[0], x[1]) + math.hypot(*x[:3]) + math.erf(x[3]) + math.fabs(x[4])
    ),
    "math of lists": lambda x: sum(x) + math.prod(v for v in x) + math.dist(x[:3], x[3:]),
    "math of integers": lambda x: (
        math.floor(x[0])
        + math.ceil(x[1])
        + math.factorial(whole(x[2]) % 9)
        + math.comb(30, whole(x[3]) % 30) / 1e7
    ),
    "gamma": lambda x: (
        math.lgamma(0.1 + 9 * x[0] ** 2) + math.gamma(1 + abs(x[1])) + special.psi(1 + x[2] ** 2)
    ),
    "builtins": lambda x: (
        float(x @ x) + round(x[0]) + round(x[1], 1) + divmod(x[2], 0.3)[1] + pow(x[3], 2)
    ),
    "extremes": lambda x: (
        max(x) + min(x[0], 0.1, x[1]) + max(x, key=abs) + max(range(6), key=lambda k: x[k])
    ),
    "sorted": lambda x: sorted(x)[1] + sorted(x, key=abs, reverse=True)[0] + sum(map(abs, x)),
    "any and next": lambda x: (
        any(v > 1 for v in x) * 1.0 + all(x > -1) + next((v for v in x if v > 0.5), 9.0)
    ),
    "filtered": lambda x: (
        np.mean([1.0, *x]) + len([v for v in x if v > 0]) + sum([v * v for v in x if v < 0])
    ),
    "itertools": lambda x: (
        sum(a * b for a, b in itertools.combinations(x, 2)) + list(itertools.accumulate(x))[3]
    ),
    "lists and dicts": lambda x: (
        [1.0, x[0], 3.0][whole(x[1]) % 3]
        + {0: x[2], 1: 5.0}[whole(x[3]) % 2]
        + (whole(x[4]) in (1, 2, 3))
    ),
    "bits": lambda x: (
        (whole(x[0]) ^ 5)
        + (whole(x[1]) & 3 | 8)
        + (1 << whole(x[2]) % 5)
        + (whole(x[3]) >> 1)
        + ~whole(x[4])
    ),
    "table": lambda x: (
        TABLE[whole(x[0]) % 50]
        + GRID[whole(x[1]) % 10, -1 - whole(x[2]) % 10]
        + GRID[whole(x[3]) // 9][2]
    ),
    "astype": lambda x: (
        TABLE[(np.abs(x) * 10).astype(int) % 50]
        + np.take(TABLE, np.floor(x).astype(int), mode="wrap")
    ),
    "index arrays": lambda x: (
        x[np.argsort(x)[:2]].sum()
        + GRID[:2, np.digitize(x, [0, 1])].sum()
        + x.reshape(2, 3)[np.unravel_index(np.argmin(x), (2, 3))]
    ),
    "rolled by the state": lambda x: np.roll(x, whole(x[0]))[:5] + np.delete(x, np.argmax(x)),
    "mask": lambda x: (
        np.sum(x[x > 0] ** 2) + x[x < 9].mean() + len(x[x > 1]) + np.max(x[x > -9]) + x[x < 9].std()
    ),
    "places": lambda x: (
        np.flatnonzero(x > -9)[-1]
        + x[np.nonzero(x < 0.3)].sum()
        + np.where(x >= x[2])[0][0]
        + np.median(x[x <= x[0]])
    ),
    "slices": lambda x: x[: whole(x[0]) % 8].sum() + np.prod(x[np.argmax(x) :]),
    "masked stores": masked_stores,
    "scattered": scattered,
    "histogram": lambda x: (
        np.histogram(x, [-1, 0, 0.5, 2])[0] + np.bincount(np.abs(x).astype(int) % 3, x, 3)
    ),
    "nan": lambda x: (
        np.nansum((x - [1, np.nan, 2, 3, np.nan, 4]) ** 2)
        + np.nanmean(np.where(x > x[0], np.nan, x))
        + np.nan_to_num(np.log(x)).sum()
    ),
    "order statistics": lambda x: (
        np.percentile(x, [10, 75]) + np.median(x) + np.partition(x, 2)[2] + np.ptp(x)
    ),
    "calculus": lambda x: (
        np.gradient(x, 0.5) + integrate.trapezoid(x, KNOTS[:6]) + np.linspace(x[0], x[1], 6)
    ),
    "piecewise": lambda x: (
        np.piecewise(x, [x < 0, x > 1], [np.cos, lambda v: v**2, 0.5])
        + np.vectorize(lambda v: v if v > 0 else 0.0)(x)
    ),
    "along an axis": lambda x: (
        np.apply_along_axis(lambda v: v[0] * v[1], 0, x.reshape(2, 3))
        + np.subtract.outer(x[:3], x[3:]).sum(0)
    ),
    "logsumexp": lambda x: (
        special.logsumexp(x)
        + special.log_ndtr(x[0])
        + special.softmax(x)
        + special.logsumexp(x, b=x**2)
    ),
    "Bessel": lambda x: (
        special.j0(x)
        + special.i1(x)
        + special.kv(1.5, 1 + x**2)
        + special.spherical_jn(1, x)
        + np.i0(x)
    ),
    "incomplete": lambda x: (
        special.gammainc(2 + x[0] ** 2, 1 + x**2)
        + special.betainc(2, 3, special.expit(x))
        + special.erfinv(np.tanh(x) / 2)
    ),
    "other ufuncs": lambda x: (
        special.eval_legendre(3, np.tanh(x))
        + special.airy(x)[0]
        + special.betaln(1 + x**2, 2)
        + special.polygamma(1, 1 + x**2)
    ),
    "normal": lambda x: (
        stats.norm.logpdf(1.3, loc=x[0], scale=np.exp(x[1]))
        + stats.norm(x[2], 2).cdf(1)
        + stats.norm.pdf(x=x, loc=1, scale=2)
    ),
    "quantiles": lambda x: (
        stats.norm.ppf(special.expit(x)) + FROZEN.ppf(special.expit(x)) + stats.norm.logsf(x)
    ),
    "frozen": lambda x: FROZEN.pdf(x) + FROZEN.cdf(x) + FROZEN.sf(x[0]) + CLOUD.logpdf(x[:3]),
    "correlated": lambda x: (
        stats.multivariate_normal.logpdf([1, 2, 3], mean=x[:3], cov=COVARIANCE)
        + stats.multivariate_normal(x[3:], matrix(x)).pdf([0, 1, 0])
    ),
    "other multivariate": lambda x: (
        stats.multivariate_t.logpdf(x[:3], x[3:], matrix(x), df=4)
        + stats.multinomial.logpmf([2, 0, 3], 5, special.softmax(x[:3]))
        + stats.dirichlet.logpdf(special.softmax(x[:3]), 1 + x[3:] ** 2)
    ),
    "solve": lambda x: (
        np.linalg.solve(skewed(x) + np.diag(x[:3]) * 0.1, x[3:]) @ x[:3]
        + linalg.solve(matrix(x), x[:3], assume_a="pos")
    ),
    "inverse": lambda x: (
        np.linalg.inv(matrix(x))
        + np.linalg.matrix_power(skewed(x), 3)
        + linalg.expm(skewed(x) - 2 * np.eye(3))
    ),
    "cholesky": lambda x: (
        np.linalg.cholesky(matrix(x))[2]
        + linalg.cho_solve(linalg.cho_factor(matrix(x)), x[:3])
        + linalg.solve_triangular(matrix(x), x[3:], lower=True)
    ),
    "slogdet": lambda x: (
        np.linalg.slogdet(np.eye(12) + np.outer(np.tile(x, 2), np.tile(x, 2)))[1]
        + np.linalg.det(skewed(x, 7))
        + np.linalg.slogdet(skewed(x)[::-1]).sign
    ),
    "eigenvalues": lambda x: (
        np.linalg.eigvalsh(matrix(x))
        + np.linalg.eigh(matrix(x))[1][0] ** 2
        + np.linalg.eigvalsh(skewed(x, 5))[:3]
    ),
    "products": lambda x: (
        np.kron(x[:2], x[2:5])
        + np.tensordot(x.reshape(2, 3), COVARIANCE, 1).ravel()
        + np.einsum("ij,ij->", *[x.reshape(2, 3)] * 2)
        + BANDED @ x
    ),
    "covariance": lambda x: (
        np.cov(x.reshape(2, 3)) + np.corrcoef(x[:3], x[3:]) + np.block([[x[0], x[1]], [1.0, x[2]]])
    ),
    "distances": lambda x: (
        1 / distance.pdist(x.reshape(3, 2))
        + distance.cdist(x.reshape(3, 2), [[0, 1]], "sqeuclidean")[:, 0]
        + distance.squareform(distance.pdist(x.reshape(3, 2), "cityblock"))[0]
        + distance.euclidean(x[:3], x[3:])
    ),
    "interp": lambda x: (
        np.interp(x, KNOTS, TABLE)
        + np.interp(0.3, [0, 1, 2], x[:3])
        + np.interp(x, [0, 1], [2, 5], period=3)
        + np.interp(x, [0.1], [4], right=x[1])
        + bisect.bisect(list(KNOTS), x[0])
    ),
    **{f"spline: {name}": lambda x, f=f: f(x[0]) + f(x).sum(axis=0) for name, f in SPLINES.items()},
    "surfaces": lambda x: (
        REGULAR(x[:2])
        + REGULAR((x[2], x[3]))
        + BICUBIC(x[4], x[5])[0]
        + BICUBIC.ev(x[0], x[1], dx=1)
    ),
    "complex": lambda x: (
        abs(np.mean(np.exp(1j * x)))
        + np.angle(np.sum(np.exp(2j * x)))
        + ((x[0] + 1j) ** 3 / (x[1] - 2j)).real
        + cmath.exp(complex(x[2], x[3])).imag
    ),
    "stored complex": stored_complex,
    "Fourier": lambda x: (
        np.fft.irfft(np.fft.rfft(x) * np.arange(4))
        + np.abs(np.fft.fft(x))
        + np.fft.ifft2(np.fft.fft2(x.reshape(2, 3)) ** 2).real.ravel()
    ),
    "convolve": lambda x: (
        np.convolve(x, [1, -2, 1], "same")
        + np.convolve(x[:4], x[3:])
        + np.correlate(x, x[:4], "same")
        + np.convolve([1, 2], x, "same")
    ),
    "filters": lambda x: (
        ndimage.laplace(x.reshape(2, 3), mode="wrap")
        + ndimage.convolve(x.reshape(2, 3), GRID[:2, :3])
        + signal.convolve2d(x.reshape(2, 3), GRID[:2, :2], "same", "wrap")
        + ndimage.correlate1d(x, [1, 2, 3, 4], mode="constant")[:3]
    ),
    "already jitted": lambda x: jitted(x),
}
CONTINUOUS = {
    **dict.fromkeys(
        ("expon", "uniform", "cauchy", "laplace", "logistic", "halfnorm", "gumbel_r", "rayleigh"),
        (),
    ),
    **dict.fromkeys(("t", "gamma", "lognorm", "chi2", "weibull_min", "invgamma", "pareto"), (2.5,)),
    "beta": (2, 3),
}
DISCRETE = {
    "poisson": (3,),
    "binom": (9, 0.4),
    "nbinom": (5, 0.6),
    "geom": (0.3,),
    "bernoulli": (0.3,),
}
STATES = np.random.default_rng(0).normal(size=(40, 6)).clip(-3, 3)


@pytest.mark.parametrize("name", LINES)
def test_a_line_matches_numpy(name):
    found = run_compiled(LINES[name], STATES)
    np.testing.assert_allclose(found, with_numpy(LINES[name], STATES), rtol=1e-10, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("name", LINES)
def test_a_line_has_the_right_derivatives(name):
    def scalar(x):
        return np.sum(np.sin(0.1 * np.ravel(LINES[name](x))))

    states = STATES[:6]
    found, expected = run_compiled(scalar, states, gradient), differences(scalar, states, 1)
    smooth = np.isclose(expected, differences(scalar, states + 1e-5, 1), rtol=0.01, atol=0.01)
    assert smooth.mean() > 0.8
    np.testing.assert_allclose(found[smooth], expected[smooth], rtol=1e-4, atol=1e-6)


SMALL_MATRICES = {
    "slogdet": lambda x: np.linalg.slogdet(skewed(x, 5))[1] + np.linalg.det(skewed(x, 4)),
    "eigenvalues": lambda x: (
        np.linalg.eigvalsh(matrix(x)[:2, :2]) + np.linalg.eigh(matrix(x)[1:, 1:])[1][0] ** 2
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL_MATRICES)
def test_the_laplacian_of_a_large_matrix_is_left_to_differences(name):
    with pytest.raises(UntraceableError, match="too long"):
        run_compiled(lambda x: np.sum(LINES[name](x)), STATES[:6], laplacian)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["solve", "slogdet", "eigenvalues", "Bessel", "incomplete", "complex", "spline: B"]
)
def test_a_line_has_the_right_laplacian(name):
    line = (LINES | SMALL_MATRICES)[name]

    def scalar(x):
        return np.sum(np.sin(0.1 * np.ravel(line(x))))

    found, expected = (
        run_compiled(scalar, STATES[:6], laplacian),
        differences(scalar, STATES[:6], 2),
    )
    np.testing.assert_allclose(found[:, 6], expected @ np.arange(1, 7), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("name", CONTINUOUS | DISCRETE)
def test_a_distribution_inside_and_outside_its_support(name):
    family, shapes = getattr(stats, name), (CONTINUOUS | DISCRETE)[name]
    kinds = ("logpmf", "pmf") if name in DISCRETE else ("logpdf", "pdf")

    def values(x):
        point = np.round(4 * x[0]) / (1 if x[1] < 1 else 2) if name in DISCRETE else x[0]
        given = [*shapes[:-1], *(shape * (1 + x[2]) for shape in shapes[-1:])]  # at times not valid
        options = {} if name in DISCRETE else {"loc": x[3] / 2, "scale": 1.2 + x[4]}
        return [getattr(family, kind)(point, *given, **options) for kind in (*kinds, "cdf", "sf")]

    states = np.random.default_rng(1).normal(size=(200, 5))
    np.testing.assert_allclose(
        run_compiled(values, states), with_numpy(values, states), 1e-10, 1e-14
    )

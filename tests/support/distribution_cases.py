"""Every family of `scipy.stats`, at valid and invalid parameters, and out to its far tails.

The compiler traces SciPy's own formulas, some of which cancel. So one rule is added to those of
`sweep`: where the record, worked out by NumPy, gives SciPy's answer, the machine code may differ by
what rounding each operation another way does to that record.
"""

import decimal
import warnings

import numpy as np
from harness import record, run_recorded
from scipy import special, stats
from scipy.stats._distr_params import distcont, distdiscrete
from sweep import SPECIAL, TOLERANCE, either_sign, is_within, log_gamma, with_neighbours

from tdmc._compiler import Node, ancestry, entries
from tdmc._compiler.front.library.counts import LOG_MASSES
from tdmc._compiler.front.library.distributions import OUTSIDE
from tdmc._compiler.interpreter import meaning

# Valid shapes for each family, from SciPy's own tests.
EXAMPLES = {name: shapes for name, shapes in distcont + distdiscrete if isinstance(name, str)}
QUANTILES = "ppf", "isf"
SHAPES = [0.0, -1.0, np.nan, 1e-3, 0.5, 1.0, 2.0, 3.5, 300.0]
VALUES = either_sign(
    [1e-300, 1e-30, 1e-9, 1e-3, 0.3, 0.5, 1, 2, 2.5, 3, 9, 37, 60, 700, 1e4, 1e9, 1e30]
)
CHANCES = [*SPECIAL, -0.1, 1e-300, 1e-30, 1e-9, 0.01, 0.3, 0.5, 0.9, 1 - 1e-9, 1 - 2**-53, 1, 1.1]
PLACEMENTS = [(0.3, 2.5), (-2.0, 1e-9), (0.0, 0.0), (0.0, -1.0), (np.nan, 1.0), (1.0, np.inf)]
ROUNDED = {"add", "subtract", "multiply", "divide", "whole_power", "half_power", "power", "exp"}
ROUNDED |= {"log", "log1p", "expm1", "gammaln", "erf", "erfc", "sin", "cos", "tan", "arctan"}
ROUNDED |= {"arctan2", "arcsin", "sinh", "cosh", "tanh", "arcsinh", "hypot"}


def is_discrete(family):
    return isinstance(family, stats.rv_discrete)


def methods_of(family):
    return [name for name in (*OUTSIDE, *QUANTILES) if hasattr(family, name)]


def points_of(family):
    """Lines of a value, a chance, the shapes, the shift and the scale."""
    example = list(map(float, EXAMPLES[family.name]))
    settings = [(example, (0.0, 1.0)), *((example, placement) for placement in PLACEMENTS)]
    for place in range(len(example)):
        settings += [([*example[:place], s, *example[place + 1 :]], (0.0, 1.0)) for s in SHAPES]
    found = []
    for shapes, (loc, scale) in settings:
        with np.errstate(all="ignore"):
            ends = [end for end in family.support(*shapes) if 0 < abs(end) < np.inf]
        values = np.array([*SPECIAL, *VALUES, *with_neighbours(ends)])
        chances = np.resize(CHANCES, len(values))
        found += [(*pair, *shapes, loc, scale) for pair in zip(values, chances, strict=True)]
    return np.array(found)


def called(family, methods):
    """Those methods, as a function of a line of `points_of`, or of all its columns."""
    count = 2 + family.numargs + (1 if is_discrete(family) else 2)

    def function(x):
        given = [x[k] for k in range(2, count)]
        return [getattr(family, name)(x[int(name in QUANTILES)], *given) for name in methods]

    return function


def is_compiled(family, method):
    """If not, it takes the next path, and is SciPy's own."""
    try:
        record(called(family, [method]), (4 + family.numargs,))
    except Exception:
        return False
    return True


def their_answers(family, method, points):
    """With a mask of where SciPy raises an exception."""
    function = called(family, [method])
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            # SciPy's discrete logcdf forgets invalid parameters above the support.
            valid = ~np.isnan(family.support(*points.T[2 : 2 + family.numargs])[0])
            return np.where(valid, function(points.T)[0], np.nan), np.zeros(len(points), bool)
        except (OverflowError, ValueError):
            if len(points) == 1:
                return np.full(1, np.nan), np.ones(1, bool)
    parts = [their_answers(family, method, half) for half in np.array_split(points, 2)]
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def worked_out(x, results, points, rng=None, home=np):
    """By NumPy. With `rng`, each result that is rounded moves by a few units in its last place."""
    known = {node.id: column for node, column in zip(x, points.T, strict=True)}
    for node in ancestry(results, set(known)):
        if node.id not in known:
            args = [known[arg.id] if isinstance(arg, Node) else arg for arg in node.args]
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                own = node.op in ("log1p", "expm1")  # NumPy and SciPy each have them
                value = getattr(home, node.op)(*args) if own else meaning(node, *args)
                if rng is not None and node.op in ROUNDED:
                    value = value * (1 + rng.integers(-4, 5, len(points)) * 2.0**-52)
            known[node.id] = value
    return np.transpose([known[result.id] for result in results])


def true_log_mass(name, k, *shapes):
    """At a point inside the support, with so many digits that nothing is lost."""

    def log_ways(first, second):
        return log_gamma(first + second + 1) - log_gamma(first + 1) - log_gamma(second + 1)

    def log_beta(a, b):
        return log_gamma(a) + log_gamma(b) - log_gamma(a + b)

    formulas = {
        "poisson": lambda k, mu: k * mu.ln() - mu - log_gamma(k + 1),
        "binom": lambda k, n, p: log_ways(k, n - k) + k * p.ln() + (n - k) * (1 - p).ln(),
        "nbinom": lambda k, n, p: log_ways(k, n - 1) + n * p.ln() + k * (1 - p).ln(),
        "betabinom": lambda k, n, a, b: (
            log_ways(k, n - k) + log_beta(k + a, n - k + b) - log_beta(a, b)
        ),
    }
    with decimal.localcontext(prec=80):
        return float(formulas[name](*map(decimal.Decimal, (k, *shapes))))


def is_rounding(x, results, points, found, expected):
    """Where the record is SciPy's formula, and rounding explains the rest."""
    rng = np.random.default_rng(0)
    plain = [worked_out(x, results, points, home=home) for home in (np, special)]
    faithful = is_within(np.array(plain), expected, TOLERANCE * abs(expected)).any(axis=0)
    moved = np.array([worked_out(x, results, points, rng) for _ in range(32)])
    with np.errstate(all="ignore"):
        rounding = 4 * np.fmax.reduce(abs(moved - expected))
    no_digits = np.any([kind(moved) != kind(expected) for kind in (np.isnan, np.isinf)], (0, 1))
    return faithful & (is_within(found, expected, rounding) | no_digits)


def is_the_truth(family, method, point, found, expected):
    """Where SciPy gives nan at infinity, or loses digits of a log-mass."""
    if method not in QUANTILES and np.isinf(point[0]) and np.isnan(expected):
        return found == OUTSIDE[method][int(point[0] > 0)]
    if method == "logpmf" and f"scipy.stats.{family.name}_gen._logpmf" in LOG_MASSES:
        truth = true_log_mass(family.name, point[0] - point[-2], *point[2:-2])
        return abs(found - truth) <= TOLERANCE * abs(truth)
    return False


def mistakes(family, methods):
    """A line of text for each method and point at which the compiled function is wrong."""
    points = points_of(family)
    answers = [their_answers(family, method, points) for method in methods]
    answered = ~np.any([raises for _, raises in answers], axis=0)
    points, expected = points[answered], np.transpose([values for values, _ in answers])[answered]
    graph, x, result, valid = record(called(family, methods), points.shape[1:])
    with warnings.catch_warnings(action="ignore"):
        holds, found = run_recorded(graph, result, valid, points)
    right = is_within(found, expected, TOLERANCE * abs(expected))
    rest = ~right.all(axis=1)
    right[rest] |= is_rounding(x, entries(result), points[rest], found[rest], expected[rest])
    return [
        f"{methods[m]} at {points[k].tolist()}: {found[k, m]} ({holds[k]}), not {expected[k, m]}"
        for k, m in np.argwhere(~right | ~holds[:, None])
        if not (
            holds[k] and is_the_truth(family, methods[m], points[k], found[k, m], expected[k, m])
        )
    ]

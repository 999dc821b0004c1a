"""The distributions of `scipy.stats`, frozen or not.

Each gives its formulas for the standard form in `_pdf`, `_cdf` and the like, which SciPy documents
for subclasses. Those are traced from their source. The shift, the scale and the support are here.
"""

import math
from typing import Any

import numpy as np

from tdmc._compiler.front.arrays import as_array, is_symbolic, require, shape_of
from tdmc._compiler.front.dispatch import method, public_name
from tdmc._compiler.front.draws import Generator
from tdmc._compiler.front.library.counts import LOG_MASSES, poisson, stirling_rest
from tdmc._compiler.front.library.matrices import cholesky, solve_triangular
from tdmc._compiler.graph import UntraceableError
from tdmc._compiler.operations import special

# What each function gives below the support, and above it.
OUTSIDE = {
    **dict.fromkeys(("pdf", "pmf"), (0.0, 0.0)),
    **dict.fromkeys(("logpdf", "logpmf"), (-math.inf, -math.inf)),
    **{"cdf": (0.0, 1.0), "sf": (1.0, 0.0), "logcdf": (-math.inf, 0.0), "logsf": (0.0, -math.inf)},
}
# SciPy takes a covariance as singular if its eigenvalues are this far apart.
LEAST_EIGENVALUE_RATIO = 1e6 * np.finfo(float).eps


def _is_special(family: Any, name: str) -> bool:
    """Whether the family has a method of its own, in place of the one that all inherit."""
    owner = getattr(type(family), name).__qualname__.partition(".")[0]
    return owner not in ("rv_generic", "rv_continuous", "rv_discrete")


def _formula(interpreter: Any, family: Any, name: str, *args: Any, **options: Any) -> Any:
    theirs = getattr(family, name)
    if ours := LOG_MASSES.get(public_name(theirs)):
        return ours(*map(as_array, args))
    return interpreter.through(theirs, *args, **options)


class Frozen:
    """A distribution whose parameters depend on the state."""

    def __init__(self, interpreter: Any, family: Any, args: Any, options: dict[str, Any]) -> None:
        self._call, self._given = interpreter.call, (family, args, options)

    def __getattr__(self, name: str) -> Any:
        family, args, options = self._given
        method = getattr(family, name)
        return lambda *first, **more: self._call(method, [*first, *args], options | more)


class _Standard:
    """A family, whose private formulas are traced. SciPy's own defaults mostly loop or mask."""

    def __init__(self, interpreter: Any, family: Any, shapes: list[Any]) -> None:
        self.interpreter, self.family, self.shapes = interpreter, family, shapes

    def has(self, name: str) -> bool:
        return _is_special(self.family, f"_{name}")

    def own(self, name: str, *first: Any, **options: Any) -> Any:
        return _formula(self.interpreter, self.family, f"_{name}", *first, *self.shapes, **options)

    def __call__(self, name: str, x: Any) -> Any:
        if self.has(name):
            return self.own(name, x)
        if name in ("logcdf", "logsf") and hasattr(self.family, "pdf"):
            # Near 0, the other tail has the digits.
            cdf, sf = self("cdf", x), self("sf", x)
            if name == "logcdf":
                return np.where(cdf >= 0.5, np.log1p(-sf), np.log(cdf))
            return np.where(cdf > 0.5, np.log(sf), np.log1p(-cdf))
        if name.startswith("log"):
            return np.log(self(name[3:], x))
        if name in ("sf", "isf"):
            return 1 - self("cdf", x) if name == "sf" else self("ppf", 1 - x)
        raise UntraceableError(f"SciPy has no closed form for the {name} of {self.family.name}")

    def valid(self) -> Any:
        valid: Any = True
        for holds in (
            [self.own("argcheck")] if self.has("argcheck") else [s > 0 for s in self.shapes]
        ):
            valid = np.logical_and(valid, holds)
        return valid


@method("scipy.stats.rv_continuous", "scipy.stats.rv_discrete")
def _univariate(interpreter: Any, family: Any, name: str, *args: Any, **options: Any) -> Any:
    if name in ("__call__", "freeze"):
        return Frozen(interpreter, family, args, options)
    if name.startswith("_"):
        return _formula(interpreter, family, name, *args, **options)
    if _is_special(family, name) or hasattr(family, "xk"):  # the second is a table of values
        raise UntraceableError(f"the compiler does not know the {name} of {family.name}")
    if name == "rvs":
        return _draw(interpreter, family, *args, **options)
    args = (*(options.pop(key) for key in ("x", "k", "q") if key in options and not args), *args)
    if name not in (*OUTSIDE, "ppf", "isf") or not args:
        raise UntraceableError(f"the compiler does not know this use of a distribution's {name}")
    shapes, loc, scale = family._parse_args(*args[1:], **options)
    x, loc, scale = as_array(args[0]), as_array(loc), as_array(scale)
    standard = _Standard(interpreter, family, list(map(as_array, shapes)))
    discrete = hasattr(family, "pmf")
    low, high = standard.own("get_support")
    valid = standard.valid() & (scale > 0) & ~np.isnan(loc)
    if name in ("ppf", "isf"):
        ends = (low - discrete, high)[:: 1 if name == "ppf" else -1]
        found = standard(name, np.where(valid & (x > 0) & (x < 1), x, math.nan))
        found = np.select([x == 0, x == 1, (x > 0) & (x < 1)], [*ends, found], math.nan)
        return np.where(valid, found * scale + loc, math.nan)
    x = (x - loc) / scale
    if name.endswith("pmf"):
        below, above = (x < low) | (np.floor(x) != x), x > high
    elif name.endswith("pdf"):
        below, above = ~interpreter.through(family._support_mask, x, *standard.shapes), False
    else:
        below, above = (x < low) | (x == -math.inf) if discrete else x <= low, x >= high
    if name in ("logpdf", "logpmf") and standard.has(name):
        found = standard(name, x)  # plain arithmetic, in which walkers share what they can
    else:  # SciPy's routines may raise, or take for ever, where SciPy would not call them
        found = standard(name, np.where(valid & ~np.logical_or(below, above), x, math.nan))
    if name.endswith("pdf"):
        found = found - np.log(scale) if name == "logpdf" else found / scale
    elif name in ("pmf", "cdf", "sf") and discrete:
        found = np.clip(found, 0, 1)
    found = np.select([np.isnan(x), below, above], [math.nan, *OUTSIDE[name]], found)
    return np.where(valid, found, math.nan)


def _draw(
    interpreter: Any,
    family: Any,
    *args: Any,
    size: Any = None,
    random_state: Any = None,
    **options: Any,
) -> Any:
    if not isinstance(random_state, Generator):
        raise UntraceableError("it draws from a generator of its own", "Pass random_state=rng")
    shapes, loc, scale = family._parse_args(*args, **options)
    standard = _Standard(interpreter, family, list(map(as_array, shapes)))
    size = np.broadcast_shapes(*map(shape_of, (*shapes, loc, scale))) if size is None else size
    random_state._require(
        standard.valid() & (as_array(scale) >= 0), "parameters outside their domain"
    )
    if standard.has("rvs"):
        return standard.own("rvs", size=size, random_state=random_state) * scale + loc
    return standard("ppf", random_state.uniform(size=size)) * scale + loc


@method("scipy.stats.rv_frozen")
def _frozen(interpreter: Any, frozen: Any, name: str, *args: Any, **options: Any) -> Any:
    return _univariate(
        interpreter, frozen.dist, name, *args, *frozen.args, **frozen.kwds, **options
    )


@method("scipy.array_api_extra.apply_where", "scipy.lazywhere")
def _apply_where(
    interpreter: Any,
    _: Any,
    name: str,
    condition: Any,
    args: Any,
    f: Any,
    f2: Any = None,
    **options: Any,
) -> Any:
    """SciPy's own np.where, which calls each side only on its entries."""
    args = args if isinstance(args, tuple | list) else (args,)
    other = (
        options.get("fill_value", options.get("fillvalue"))
        if f2 is None
        else interpreter.through(f2, *args)
        if callable(f2)
        else f2
    )
    return np.where(condition, interpreter.through(f, *args), other)


def _whitened(x: Any, mean: Any, cov: Any) -> tuple[Any, Any, int]:
    """The squared Mahalanobis distance, the log of the determinant's root, and the dimension."""
    x, cov = as_array(x), as_array(getattr(cov, "covariance", cov) if not is_symbolic(cov) else cov)
    size = np.size(mean) if mean is not None else len(cov) if shape_of(cov) else 1
    cov = cov if np.ndim(cov) == 2 else np.eye(size) * cov
    gaps = np.reshape(x, (-1, size)) - (0.0 if mean is None else np.ravel(mean))
    root = cholesky(cov) if is_symbolic(cov) else np.linalg.cholesky(cov)
    require(
        np.diag(root) ** 2 > LEAST_EIGENVALUE_RATIO * np.max(np.diag(cov)),
        "met a covariance that SciPy takes as singular",
        np.linalg.LinAlgError("The covariance must be symmetric positive definite."),
    )
    white = (
        solve_triangular(root, gaps.T, lower=True).T
        if is_symbolic(cov)
        else gaps @ np.linalg.inv(root).T
    )
    squares = np.sum(white**2, axis=-1).reshape(shape_of(x)[:-1] if size > 1 else shape_of(x))
    return np.squeeze(squares), np.sum(np.log(np.diag(root))), size


def _normal(x: Any, mean: Any = None, cov: Any = 1) -> Any:
    squares, log_root, size = _whitened(x, mean, cov)
    return -squares / 2 - log_root - size / 2 * math.log(2 * math.pi)


def _student(x: Any, loc: Any = None, shape: Any = 1, df: Any = 1) -> Any:
    squares, log_root, size = _whitened(x, loc, shape)
    # The log of Gamma(a + b) / Gamma(a) / a**b, in a form that does not cancel for a large df.
    a, b = df / 2, size / 2
    ratio = stirling_rest(a + b) - stirling_rest(a) + (a + b - 1) * np.log1p(np.divide(b, a)) - b
    decay = np.where(df == math.inf, -squares / 2, ratio - (a + b) * np.log1p(squares / df))
    require(df > 0, "gave the t distribution a df of 0 or less", ValueError("df must be above 0."))
    return decay - log_root - b * math.log(2 * math.pi)


def _multinomial(x: Any, n: Any, p: Any) -> Any:
    x, p = as_array(x), as_array(p)
    means = np.expand_dims(as_array(n), -1) * p
    found = stirling_rest(n) + np.sum(poisson(x, means), axis=-1)
    possible = np.all((x >= 0) & (np.floor(x) == x), axis=-1) & (np.sum(x, axis=-1) == n)
    valid = np.all(p >= 0, axis=-1) & (abs(np.sum(p, axis=-1) - 1) < 1e-12) & (n >= 0)
    return np.where(valid, np.where(possible, found, -math.inf), math.nan)


def _dirichlet(x: Any, alpha: Any) -> Any:
    x, alpha = as_array(x), as_array(alpha)
    x = np.append(x, 1 - np.sum(x)) if x.shape == (len(alpha) - 1,) else x
    if x.shape != alpha.shape:
        raise UntraceableError("the compiler knows the Dirichlet density at one point")
    outside = (x < 0) | (x > 1) | (alpha <= 0) | ((x == 0) & (alpha < 1))
    require(
        ~(outside | (abs(np.sum(x) - 1) > 1e-9)),
        "asked for the Dirichlet density off its simplex",
        ValueError("The input must lie in the simplex."),
    )
    return special().gammaln(np.sum(alpha)) + np.sum(
        special().xlogy(alpha - 1, x) - special().gammaln(alpha)
    )


# The log-density, and the attributes that hold a frozen one's parameters.
MULTIVARIATE: dict[str, Any] = {
    "multivariate_normal": (_normal, "mean", "cov"),
    "multivariate_t": (_student, "loc", "shape", "df"),
    "multinomial": (_multinomial, "n", "p"),
    "dirichlet": (_dirichlet, "alpha"),
}


@method(*(f"scipy.stats.{name}_{ending}" for name in MULTIVARIATE for ending in ("gen", "frozen")))
def _multivariate(interpreter: Any, family: Any, name: str, *args: Any, **options: Any) -> Any:
    kind, _, ending = type(family).__name__.rpartition("_")
    density, *parameters = MULTIVARIATE[kind]
    if name == "__call__":
        return Frozen(interpreter, family, args, options)
    if name not in ("logpdf", "logpmf", "pdf", "pmf"):
        raise UntraceableError(f"the compiler does not know the {name} of {kind}")
    held = [getattr(family, parameter) for parameter in parameters] if ending == "frozen" else []
    found = density(*args, *held, **options)
    return found if name.startswith("log") else np.exp(found)

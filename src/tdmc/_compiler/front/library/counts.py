"""The log-masses of counts, in forms that keep their digits however large the counts are.

SciPy subtracts logs of factorials. For a negative binomial of size 1e14, which a fit meets when
the data have no overdispersion, only rounding error is left. Here each mass is a ratio of Poisson
masses, as in Loader, "Fast and accurate computation of binomial probabilities" (2000).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tdmc._compiler.front.arrays import elementwise
from tdmc._compiler.front.ufuncs import unfused
from tdmc._compiler.graph import Value, apply, where

stirling_rest = partial(elementwise, partial(apply, "stirling_rest"))  # log(n!) - n log(n) + n


def _deviance(count: Value, mean: Value) -> Value:
    """count log(count / mean) + mean - count. Both terms use one ratio, so its rounding cancels."""
    ratio = unfused(apply("divide", mean, count))
    return where(count == 0, mean, count * (ratio - 1 - apply("log", ratio)))


def poisson(k: Any, mu: Any) -> Any:
    return -stirling_rest(k) - elementwise(_deviance, k, mu)


def _split(k: Any, rest: Any, p: Any, q: Any) -> Any:
    """Of `k` successes and `rest` failures."""
    n = k + rest
    ways = stirling_rest(n) - stirling_rest(k) - stirling_rest(rest)
    return ways - elementwise(_deviance, k, n * p) - elementwise(_deviance, rest, n * q)


def _waiting(k: Any, n: Any, p: Any, q: Any) -> Any:
    """Of `k` failures before the last of `n` successes."""
    return _split(n, k, p, q) - np.log1p(k / n)


def _beta_binomial(k: Any, n: Any, a: Any, b: Any) -> Any:
    """Of the first of two negative binomials, given their sum. Any `p` would do."""
    p = (a + b) / (a + b + n)
    q = n / (a + b + n)
    return _waiting(k, a, p, q) + _waiting(n - k, b, p, q) - _waiting(n, a + b, p, q)


LOG_MASSES: dict[str, Callable[..., Any]] = {
    "scipy.stats.poisson_gen._logpmf": poisson,
    "scipy.stats.binom_gen._logpmf": lambda k, n, p: _split(k, n - k, p, 1 - p),
    "scipy.stats.nbinom_gen._logpmf": lambda k, n, p: _waiting(k, n, p, 1 - p),
    "scipy.stats.betabinom_gen._logpmf": _beta_binomial,
}

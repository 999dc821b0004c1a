"""An `observe` that returns a distribution of `scipy.stats`, as a density and as a draw."""

import inspect
from functools import wraps
from typing import Any

import numpy as np

from tdmc._errors import InputError
from tdmc._model import Function

_EXTRAS = ("t", "v", "inputs", "params")
NO_DISTRIBUTION = (
    "observe takes only the state, so it must return a distribution of scipy.stats, such as "
    "stats.poisson(x[0]). For a log-likelihood, let it take (x, y)."
)


def _parameters(function: Function) -> dict[str, inspect.Parameter]:
    try:
        return dict(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return {}


def returns_one(function: Function) -> bool:
    """Whether it takes the state, and has no place for the observation or a generator."""
    declared = _parameters(function).items()
    own = [p for k, (name, p) in enumerate(declared) if name not in _EXTRAS or not k]
    required = [p for p in own if p.default is p.empty]
    has_place = any(p.name in ("y", "rng") or p.kind == p.VAR_POSITIONAL for p in own)
    return len(required) == 1 and not has_place


def _like(function: Function, wrapper: Any, second: str) -> Function:
    """The compiler then follows `wrapper` as the user's own code, and gives it the same extras."""
    kind = inspect.Parameter
    extras = [
        p.replace(kind=kind.KEYWORD_ONLY) for n, p in _parameters(function).items() if n in _EXTRAS
    ]
    leading = [kind(name, kind.POSITIONAL_OR_KEYWORD) for name in ("x", second)]
    wraps(function, updated=())(wrapper).__signature__ = inspect.Signature(leading + extras)  # type: ignore[attr-defined]
    return wrapper  # type: ignore[no-any-return]


def log_density_of(function: Function) -> Function:
    def observe(x, y, **extras):  # type: ignore[no-untyped-def]
        law = function(x, **extras)
        if not hasattr(law, "rvs"):
            raise InputError(NO_DISTRIBUTION)
        logs = law.logpmf(y) if hasattr(law, "logpmf") else law.logpdf(y)
        return np.sum(np.where(np.isnan(y), 0.0, logs) if np.shape(logs) == np.shape(y) else logs)

    return _like(function, observe, "y")


def draw_of(function: Function, shape: tuple[int, ...] = ()) -> Function:
    """A distribution of one number is drawn afresh for each entry of an observation of `shape`."""

    def observe(x, rng, **extras):  # type: ignore[no-untyped-def]
        law = function(x, **extras)
        if not hasattr(law, "rvs"):
            raise InputError(NO_DISTRIBUTION)
        drawn = law.rvs(random_state=rng)
        if np.size(drawn) > 1 or np.prod(shape) == 1:
            return drawn
        others = [law.rvs(random_state=rng) for _ in range(int(np.prod(shape)) - 1)]
        return np.reshape(np.array([drawn, *others]), shape)

    return _like(function, observe, "rng")


def takes_a_generator(function: Function) -> bool:
    return "rng" in _parameters(function)

"""An `observe` that returns a distribution of `scipy.stats`, as a density and as a draw."""

from functools import update_wrapper
from inspect import Parameter, Signature, signature

import numpy as np

from tdmc._errors import InputError
from tdmc._model import Function

_EXTRAS = ("t", "v", "inputs", "params")  # what any of a model's functions may also ask for
NO_DISTRIBUTION = (
    "observe takes only the state, so it must return a distribution of scipy.stats, such as "
    "stats.poisson(x[0]). For a log-likelihood, let it take (x, y)."
)


def _parameters(function: Function) -> dict[str, Parameter]:
    try:
        return dict(signature(function).parameters)
    except (TypeError, ValueError):
        return {}


def returns_a_distribution(function: Function) -> bool:
    """Whether it takes the state, and has no place for the observation or a generator."""
    declared = list(_parameters(function).values())
    # The first is the state, whatever it is called.
    own = declared[:1] + [each for each in declared[1:] if each.name not in _EXTRAS]
    required = [each for each in own if each.default is each.empty]
    has_place = any(each.name in ("y", "rng") or each.kind == each.VAR_POSITIONAL for each in own)
    return len(required) == 1 and not has_place


def _posing_as(function: Function, wrapper: Function, second: str) -> Function:
    """The compiler then follows `wrapper` as the user's own code, and gives it the same extras.

    `second` names the argument that it takes after the state.
    """
    leading = [Parameter(name, Parameter.POSITIONAL_OR_KEYWORD) for name in ("x", second)]
    extras = [
        parameter.replace(kind=Parameter.KEYWORD_ONLY)
        for name, parameter in _parameters(function).items()
        if name in _EXTRAS
    ]
    update_wrapper(wrapper, function, updated=())
    wrapper.__signature__ = Signature(leading + extras)  # type: ignore[attr-defined]
    return wrapper


def log_density_of(function: Function) -> Function:
    """Missing entries are left out, unless the distribution is a joint one."""

    def observe(x, y, **extras):  # type: ignore[no-untyped-def]
        law = function(x, **extras)
        if not hasattr(law, "rvs"):
            raise InputError(NO_DISTRIBUTION)
        logs = law.logpmf(y) if hasattr(law, "logpmf") else law.logpdf(y)
        if np.shape(logs) == np.shape(y):
            logs = np.where(np.isnan(y), 0.0, logs)
        return np.sum(logs)

    return _posing_as(function, observe, "y")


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

    return _posing_as(function, observe, "rng")


def takes_a_generator(function: Function) -> bool:
    return "rng" in _parameters(function)

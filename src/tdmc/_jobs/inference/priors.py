"""Priors from `scipy.stats`, as a density over points."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tdmc._errors import InputError
from tdmc._jobs.inference.space import Space
from tdmc._model import Parameters, condensed
from tdmc._types import Array


class Priors:
    def __init__(self, known: Parameters | None, given: Any) -> None:
        if not isinstance(given, Mapping):
            raise InputError(f"priors must map names to distributions, not be {given!r}.")
        self.laws = dict(given)
        supports = {name: _support(name, law) for name, law in given.items()}
        self.space = Space(known, supports, "priors")
        for name, value in self.space.named(self.space.values(self.space.start)).items():
            _check_at_start(name, self.laws[name], value)

    def __call__(self, points: Array) -> Array:
        """The log-density of each line."""
        total = self.space.log_jacobian(points)
        with np.errstate(all="ignore"):
            for name, values in self.space.named(self.space.values(points)).items():
                logs = self.laws[name].logpdf(values)
                total = total + np.reshape(logs, (len(points), -1)).sum(axis=1)
        return np.where(total < np.inf, total, -np.inf)

    def scales(self) -> Array:
        """A first guess at each number's spread."""
        found = self.space.scales.copy()
        for name, law in self.laws.items():
            quantile = getattr(law, "ppf", None) or getattr(law, "icdf", None)
            if quantile is None:
                continue
            place = self.space.places[name]
            spread = np.broadcast_to(quantile(0.75) - quantile(0.25), self.space.shapes[name])
            found[place] = np.minimum(spread.ravel(), found[place])
        return np.where(self.space.bounded, 1.0, found)

    def identity(self) -> dict[str, Any]:
        """For a checkpoint: the densities at a few points."""
        points = self.space.start + np.outer([0, 0.3, -1], self.space.scales)
        return {"values": condensed(np.nan_to_num(self(points), neginf=-1e300)), "numbers": ""}


def _check_at_start(name: str, law: Any, value: Array) -> None:
    misfit = InputError(f"The prior of {name} does not fit its shape, {value.shape}.")
    try:
        logs = law.logpdf(value)
    except (TypeError, ValueError):
        raise misfit from None
    if np.size(logs) not in (1, value.size):
        raise misfit
    if not np.isfinite(logs).all():
        raise InputError(f"{name} starts at {value}, where its prior is zero. Change one.")


def _is_discrete(law: Any) -> bool:
    """SciPy has two kinds of distribution. A discrete one of the older kind has an increment."""
    return hasattr(getattr(law, "dist", law), "inc") or "Discrete" in repr(type(law).__mro__)


def _support(name: str, law: Any) -> tuple[Any, Any]:
    try:
        ends = law.support() if hasattr(law, "support") else (None, None)
    except TypeError:  # a family whose shape has not been given
        ends = None
    if _is_discrete(law) or ends is None or not hasattr(law, "logpdf"):
        raise InputError(
            f"The prior of {name} must be a continuous distribution with its numbers filled in, "
            f"such as scipy.stats.lognorm(1), not {law!r}."
        )
    return ends

"""Extrapolate estimates to a time step of zero."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tdmc._types import Array

UNLIKELY = 0.002  # a fit this improbable is not adequate. It is the chance of about three errors


@dataclass(frozen=True)
class Fit:
    """The value at a step `dt` sums `coefficients * dt ** powers`. The first power is 0."""

    powers: Array
    coefficients: Array
    stderr: float  # of the first coefficient
    freedom: float
    adequate: bool

    @property
    def value(self) -> float:
        return float(self.coefficients[0])


def fit_powers(
    steps: Array, values: Array, errors: Array, freedoms: Array, powers: Sequence[float]
) -> Fit:
    """Weighted least squares in both `powers`, or in the first if there are only two steps.

    The second is kept even where the data do not demand it. A curvature too slight to detect can
    still move the answer by several of a straight fit's errors.
    """
    # An exact trial function gives errors of 0, and too short a run gives infinite ones.
    are_usable = ((errors > 0) & (errors < np.inf)).all()
    weights = 1 / errors if are_usable else np.ones(len(steps))
    used = np.array([0.0, *powers[: len(steps) - 1]])
    design = (steps[:, None] / steps.max()) ** used
    solver = np.linalg.pinv(design * weights[:, None]) * weights
    coefficients = solver @ values
    variances = (solver[0] * errors) ** 2  # that each step adds to the value at 0
    return Fit(
        powers=used,
        coefficients=coefficients / steps.max() ** used,
        stderr=float(np.sqrt(variances.sum())),
        freedom=_freedom(variances, freedoms),
        adequate=_is_adequate(design @ coefficients, values, errors, len(steps) - len(used)),
    )


def _freedom(variances: Array, freedoms: Array) -> float:
    """Of their sum, by Satterthwaite's (1946) rule."""
    total = variances.sum()
    if not 0 < total < np.inf:
        return 1.0
    return float(1 / np.sum((variances / total) ** 2 / freedoms))


def _is_adequate(fitted: Array, values: Array, errors: Array, spare_steps: int) -> bool:
    """By a chi-squared test."""
    from scipy.special import chdtrc

    if not spare_steps:
        return True
    rounding = 1e-12 * np.abs(values).max() + 1e-300
    misfit = np.sum(((fitted - values) / (errors + rounding)) ** 2)
    return not chdtrc(spare_steps, misfit) < UNLIKELY

"""Extrapolate estimates to a time step of zero."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tdmc._types import Array

UNLIKELY = 0.002  # a fit this improbable is not adequate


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
    from scipy.special import chdtrc

    # An exact trial function gives errors of 0, and too short a run gives infinite ones.
    weights = 1 / errors if ((errors > 0) & (errors < np.inf)).all() else np.ones(len(steps))
    used = np.array([0.0, *powers[: len(steps) - 1]])
    design = (steps[:, None] / steps.max()) ** used
    solver = np.linalg.pinv(design * weights[:, None]) * weights
    coefficients, spare = solver @ values, len(steps) - len(used)
    rounding = 1e-12 * np.abs(values).max() + 1e-300
    misfit = np.sum(((design @ coefficients - values) / (errors + rounding)) ** 2)
    adequate = not (spare and chdtrc(spare, misfit) < UNLIKELY)
    parts = (solver[0] * errors) ** 2
    finite = 0 < parts.sum() < np.inf
    freedom = 1 / np.sum((parts / parts.sum()) ** 2 / freedoms) if finite else 1.0
    scaled = coefficients / steps.max() ** used
    return Fit(used, scaled, float(np.sqrt(parts.sum())), float(freedom), adequate)

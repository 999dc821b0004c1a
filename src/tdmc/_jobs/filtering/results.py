"""What a filter returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tdmc._statistics import Path
from tdmc._storage import Result


@dataclass(frozen=True, kw_only=True, eq=False)
class Belief:
    """What a filter knows of the state at one `time`. `quantiles` maps each level to a state."""

    time: float
    mean: Any
    std: Any
    quantiles: Mapping[float, Any]
    effective_size: float
    observables: Mapping[str, "Belief"] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True, eq=False)
class Summary:
    """Of one observable, with a row for each observation. As an array it is its `mean`."""

    mean: Any
    std: Any
    quantiles: Mapping[float, Any]
    smoothed_mean: Any
    smoothed_std: Any

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.mean, dtype, copy=copy)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Filtered(Result):
    """A filter's results, with a row for each observation. They are pandas if the data were.

    times: in the model's units.
    mean, std, quantiles: of the state, given the observations up to each row.
    smoothed_mean, smoothed_std: given `lag` more rows as well. With no lag, the same as the above.
    effective_size: the effective sample size, after each observation.
    log_likelihood: of all the observations. `log_likelihoods` has each row's part of it.
    observables: a `Summary` of each.
    names: of the state's components, if they were given.
    paths: whole smoothed trajectories, each a `Path`, if they were asked for.
    filter: the `Filter` as it stood after the last row, which can forecast or go on.
    """

    times: Any
    mean: Any
    std: Any
    quantiles: Mapping[float, Any]
    smoothed_mean: Any
    smoothed_std: Any
    effective_size: Any
    log_likelihood: float
    log_likelihoods: Any
    walker_steps: int
    warnings: tuple[str, ...]
    observables: Mapping[str, Summary] = field(default_factory=dict)
    names: tuple[str, ...] = ()
    paths: tuple[Path, ...] = ()
    filter: Any = field(default=None)

    def _row_labels(self) -> Any:
        return getattr(self.mean, "index", self.times)

    def plot(self, *, observations: Any = None, names: Sequence[str] | None = None) -> Any:
        """A Matplotlib figure of each component, any `observations`, and the effective size."""
        from tdmc._plots.filters import filter_figure

        return filter_figure(self, observations, names or self.names)

    def __repr__(self) -> str:
        lines = [
            f"{len(self.times)} rows filtered: log-likelihood {self.log_likelihood:.2f}, effective "
            f"size at least {min(self.effective_size, default=np.nan):.0f}  "
            f"({self.walker_steps:.3g} walker-steps)"
        ]
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])

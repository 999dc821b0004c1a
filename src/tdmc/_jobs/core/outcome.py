"""What a user's algorithm gave, with error bars from its replicas."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdmc._statistics import Estimate, ratio, summarise
from tdmc._storage import Result
from tdmc._types import Array


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Outcome(Result):
    """The estimates are for the last round, and their errors come from the spread of the replicas.

    log_weight: the log of the walkers' total weight, such as the evidence of a sampler.
    totals: for each `Collect`, the sum over the walkers of weight times value.
    means: the same, divided by the total weight.
    records: arrays with a line for each replica and a column for each round, which hold nan after a
        replica has ended. They have each `Collect`'s mean, the shared numbers and "log_weight".
    walkers: the fields of all replicas' last walkers, with their "log_weight" and "replica".
    """

    log_weight: Estimate
    totals: Mapping[str, Estimate]
    means: Mapping[str, Estimate]
    records: Mapping[str, Array]
    walkers: Mapping[str, Array]
    walker_steps: int
    warnings: tuple[str, ...] = ()

    def plot(self) -> Any:
        """A Matplotlib figure of the records against the round, with a curve for each replica."""
        from tdmc._plots.records import records_figure

        return records_figure(self.records)

    def _leading_dimensions(self, path: str) -> tuple[str, ...]:
        if path.startswith("records."):
            return "replica", "round"
        return ("walker",) if path.startswith("walkers.") else ()

    def __repr__(self) -> str:
        replicas, rounds = self.records["log_weight"].shape
        cost = f"{self.walker_steps:.3g} walker-steps"
        lines = [
            f"{replicas} replicas of up to {rounds:,} rounds  ({cost})",
            f"  log of the total weight: {self.log_weight._figures()}",
        ]
        for name, total in self.totals.items():
            lines.append(f"  {name}: total {total._figures()}, mean {self.means[name]._figures()}")
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])


@dataclass(frozen=True)
class Collected:
    """What one collector last saw. The first axis runs over the replicas that have finished."""

    log_weights: Array  # -inf for one that died out
    means: Array

    @property
    def _lines(self) -> Array:
        return self.means.reshape(len(self.means), math.prod(self.means.shape[1:]))

    @property
    def _scale(self) -> float:
        heaviest = self.log_weights.max(initial=-np.inf)
        return float(heaviest) if heaviest > -np.inf else 0.0

    @property
    def _scaled_totals(self) -> Array:
        return np.asarray(np.exp(self.log_weights - self._scale)[:, None] * self._lines)

    @property
    def effective_replicas(self) -> float:
        """Of the component that fewest carry, among those that any does."""
        effective = summarise(self._scaled_totals).effective if len(self.means) else np.zeros(1)
        return float(effective[effective > 0].min()) if effective.any() else 0.0

    @property
    def fits_a_float(self) -> bool:
        return math.log(sys.float_info.min) < self._scale < math.log(sys.float_info.max)

    def _shaped(self, line: Any) -> Any:
        array = np.broadcast_to(line, self._lines.shape[1:]).reshape(self.means.shape[1:])
        return array.copy() if array.ndim else float(array)

    def _unknown(self, common: Mapping[str, Any]) -> Estimate:
        return Estimate(value=self._shaped(np.nan), stderr=self._shaped(np.inf), **common)

    def total(self, common: Mapping[str, Any]) -> Estimate:
        if not len(self.means):
            return self._unknown(common)
        summary = summarise(self._scaled_totals)
        stderr = np.where(summary.effective > 0, summary.stderr, np.inf)
        with np.errstate(all="ignore"):
            log, log_error = self._scale + np.log(abs(summary.mean)), stderr / abs(summary.mean)
            value = np.sign(summary.mean) * np.exp(log)
            stderr = np.exp(self._scale + np.log(stderr))
        return Estimate(
            value=self._shaped(value),
            stderr=self._shaped(stderr),
            effective_families=self.effective_replicas,
            _freedom=self._shaped(summary.freedom),
            _logarithm=None if self.fits_a_float else (self._shaped(log), self._shaped(log_error)),
            **common,
        )

    def log_total(self, common: Mapping[str, Any]) -> Estimate:
        if not len(self.means):
            return self._unknown(common)
        summary = summarise(self._scaled_totals)
        (mean,), (stderr,), (freedom,) = summary.mean, summary.stderr, summary.freedom
        return Estimate(
            value=self._scale + math.log(mean) if mean else -math.inf,
            stderr=float(stderr / mean) if mean else math.inf,
            effective_families=self.effective_replicas,
            _freedom=float(freedom),
            **common,
        )

    def mean(self, common: Mapping[str, Any]) -> Estimate:
        if not np.isfinite(self.log_weights).any():
            return self._unknown(common)
        value, stderr, shares = ratio(self.log_weights, self._lines)
        effective = float(1 / (shares**2).sum())
        return Estimate(
            value=self._shaped(value),
            stderr=self._shaped(np.where(self._lines.any(axis=0), stderr, np.inf)),
            effective_families=effective,
            _freedom=max(effective - 1, 1),
            **common,
        )

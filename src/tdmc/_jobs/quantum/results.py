"""What `ground_state` returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tdmc._errors import InputError
from tdmc._statistics import Estimate, with_error
from tdmc._storage import Result
from tdmc._types import Array


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GroundState(Result):
    """The result at one time step, or extrapolated from several to `dt` 0.

    energy: with the bias of a finite population removed. `uncorrected_energy` keeps that bias.
    observables: averages under psi^2.
    mixed_observables: averages over the walkers: under psi, or psi times the trial function.
    states, weights: a weighted sample of psi^2.
    duration, acceptance: the imaginary time of each step's run, and the share of moves accepted.
        If extrapolated, these four are from the smallest step.
    by_step: if extrapolated, a GroundState for each time step.
    trace, equilibration: for one time step, the energy at each step, and the time discarded.
    converged: false if `max_seconds` ended the run. If that was too early, the energy is nan.
    """

    energy: Estimate
    uncorrected_energy: Estimate
    observables: Mapping[str, Estimate]
    mixed_observables: Mapping[str, Estimate]
    dt: float
    walker_steps: int
    warnings: tuple[str, ...]
    duration: float = math.nan
    acceptance: float = math.nan
    states: Array = field(default_factory=lambda: np.zeros(0))
    weights: Array = field(default_factory=lambda: np.zeros(0))
    by_step: tuple["GroundState", ...] = ()
    trace: Array = field(default_factory=lambda: np.zeros(0))
    equilibration: float = 0.0
    _draws: Mapping[str, Array] = field(default_factory=dict)
    _weights: Array = field(default_factory=lambda: np.zeros(0))
    _curve: Array = field(default_factory=lambda: np.zeros((2, 0)))  # powers of dt, coefficients
    _form: str = ""  # these three say how the error depends on the step
    _gap: float = 0.0
    _cutoff_effect: float = 0.0

    def density(self, name: str, bins: Any = 60) -> tuple[Array, Array]:
        """The centres of the bins, and an observable's probability density in them under psi^2.

        The components of an array are pooled. With several time steps, it comes from the smallest.
        """
        if self.by_step:
            return self.by_step[0].density(name, bins)
        if name not in self._draws:
            raise InputError(f"There is no observable {name!r}, only {list(self._draws)}.")
        values = self._draws[name]
        if not len(values):
            raise InputError("The run was too short for a density. Its warnings say what it needs.")
        weights = np.repeat(self._weights, values.shape[1]) / values.shape[1]
        mass, edges = np.histogram(values.ravel(), bins, weights=weights)
        return (edges[1:] + edges[:-1]) / 2, mass / np.diff(edges)

    def plot(self) -> Any:
        """A Matplotlib figure: the energy in time, any extrapolation, and each density."""
        from tdmc._plots.ground_states import ground_state_figure

        return ground_state_figure(self)

    def _at_what_step(self) -> str:
        if self.by_step:
            return ", extrapolated from dt = " + ", ".join(f"{run.dt:g}" for run in self.by_step)
        return "" if math.isnan(self.dt) else f", at dt = {self.dt:g}"

    def __repr__(self) -> str:
        energy = with_error(self.energy.value, self.energy.stderr)
        lines = [f"Energy {energy}{self._at_what_step()}  ({self.walker_steps:.3g} walker-steps)"]
        lines += [
            f"<{name}> under psi^2: {found._figures()}" for name, found in self.observables.items()
        ]
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])

"""From ground states at several time steps to the one at a step of zero."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from tdmc._errors import AccuracyWarning, InputError, warn
from tdmc._jobs.quantum.results import GroundState
from tdmc._statistics import Estimate, Fit, fit_powers

# Powers of dt in the error: of a drift, of a smooth potential's splitting, and of a bare hard wall.
GUIDED, SMOOTH, WALLED = (1, 2), (2, 4), (0.5, 1)
Doubt = Callable[[str], None]


def extrapolate(results: Iterable[GroundState]) -> GroundState:
    """One result at a step of 0, from runs of `ground_state` on one model at different steps.

    Give each run a seed of its own, since their errors are taken to be independent.
    """
    given = list(results) if isinstance(results, Iterable) else [None]
    if not all(isinstance(result, GroundState) for result in given):
        raise InputError("extrapolate takes a list of results of ground_state.")
    runs = sorted((run for each in given for run in each.by_step or [each]), key=lambda run: run.dt)
    steps = [run.dt for run in runs]
    if len(steps) < 2 or len(set(steps)) < len(steps):
        raise InputError(f"The results must be at two or more different steps, not at {steps}.")
    for result in given[1:]:
        _refuse_another_model(given[0], result)
    doubts = [
        warning for result in given for warning in result.warnings if "several" not in warning
    ]

    def doubt(message: str) -> None:
        doubts.append(message)
        warn(message, AccuracyWarning)

    found, cost = combine(runs, doubt), sum(result.walker_steps for result in given)
    said = tuple(dict.fromkeys(doubts))
    energy = replace(found.energy, walker_steps=cost, warnings=said)
    settings = {**given[0].settings, "job": "extrapolate", "dt": steps, "seed": None}
    return replace(found, energy=energy, walker_steps=cost, warnings=said, settings=settings)


def _refuse_another_model(first: GroundState, other: GroundState) -> None:
    names = [
        name for name in first.settings if name.startswith(("masses", "observables", "params"))
    ]
    differing = [name for name in names if first.settings[name] != other.settings.get(name)]
    forms = {(result.by_step or [result])[0]._form for result in (first, other)} - {""}
    differing += ["trial"] * ("guided" in forms and len(forms) > 1)
    if differing:
        raise InputError(f"The results are not of one model: they differ in {differing[0]}.")


def combine(runs: Sequence[GroundState], doubt: Doubt) -> GroundState:
    """They are in order of their steps."""
    steps, powers = np.array([run.dt for run in runs]), _powers(runs, doubt)

    def fits(
        estimates: Sequence[Estimate], powers: Sequence[float], count: int = len(runs)
    ) -> list[Fit]:
        table = np.array([np.broadcast_arrays(e.value, e.stderr, e._freedom) for e in estimates])
        by_component = table.reshape(len(runs), 3, -1).T[..., :count]
        return [
            fit_powers(steps[:count], values, errors, freedoms, powers)
            for values, errors, freedoms in by_component
        ]

    def at_zero(estimates: Sequence[Estimate]) -> Estimate:
        found, shape = fits(estimates, powers), np.shape(estimates[0].value)
        value, stderr, freedom = (
            np.reshape([getattr(fit, name) for fit in found], shape)
            if shape
            else getattr(found[0], name)
            for name in ("value", "stderr", "freedom")
        )
        seeds = tuple(sorted({seed for estimate in estimates for seed in estimate._seeds}))
        return replace(estimates[0], value=value, stderr=stderr, _freedom=freedom, _seeds=seeds)

    energies, first = [run.energy for run in runs], runs[0]
    (fit,), (rival,), (simpler,) = (
        fits(energies, powers),
        fits(energies, GUIDED),
        fits(energies, powers, 2),
    )
    if not fit.adequate or _disputed(
        first.energy, fit, rival if powers == SMOOTH else None, simpler
    ):
        doubt("The energies do not lie on a smooth curve in dt. Use smaller time steps.")
    return GroundState(
        energy=at_zero(energies),
        uncorrected_energy=at_zero([run.uncorrected_energy for run in runs]),
        observables={
            name: at_zero([run.observables[name] for run in runs]) for name in first.observables
        },
        mixed_observables={
            name: at_zero([run.mixed_observables[name] for run in runs])
            for name in first.observables
        },
        dt=0.0,
        duration=first.duration,
        acceptance=first.acceptance,
        states=first.states,
        weights=first.weights,
        walker_steps=first.walker_steps,
        warnings=first.warnings,
        by_step=tuple(runs),
        _curve=np.array([fit.powers, fit.coefficients]),
    )


def _powers(runs: Sequence[GroundState], doubt: Doubt) -> tuple[float, float]:
    """For free diffusion, judged by how the gap between its two estimates of the energy grows.

    Under a smooth potential the gap grows as dt^2. At a wall it is the steady flux into the wall,
    and it falls if the steps are long enough to leap the wall. At a singular well it is negative.
    """
    forms, last = {run._form for run in runs}, runs[-1]
    if not forms <= {"free", "walled"}:
        return GUIDED  # or from format 1, which does not say: these powers allow for dt^2 too
    if last._gap < -last.energy.stderr and last._cutoff_effect < 0:
        doubt(
            "The potential has a singular or very narrow well, so the extrapolation cannot be "
            "trusted. Give a trial function with the right cusps, or use smaller time steps."
        )
        return GUIDED
    gaps = np.abs([run._gap for run in runs])
    if not gaps[0] > runs[0].energy.stderr:
        return SMOOTH
    exponents = np.diff(np.log(gaps)) / np.diff(np.log([run.dt for run in runs]))
    if exponents[0] > 1.3:
        return SMOOTH
    if (exponents[0] > 0.5 and "free" in forms) or exponents.min() < -0.2 or len(forms) > 1:
        doubt(
            "The potential has a wall or a core that these steps are too long to resolve, so the "
            "extrapolation cannot be trusted. Use smaller time steps, or a trial function."
        )
    return WALLED if "free" in forms else GUIDED


def _disputed(first: Estimate, fit: Fit, rival: Fit | None, simpler: Fit) -> bool:
    """Whether other fits end about as far from this one as the `first` step's energy does.

    Three steps fit any curve. Under a thin barrier the error is more like the `rival`'s dt than
    dt^2; and where a `simpler` fit, to two steps, ends far off, the series has not converged.
    """
    correction, rounding = abs(fit.value - first.value), 1e-12 * abs(fit.value)
    if rival and abs(fit.value - rival.value) > max(correction, 4 * rival.stderr, rounding):
        return True
    return math.isfinite(fit.stderr) and abs(fit.value - simpler.value) > max(
        correction / 2, 3 * fit.stderr, rounding
    )

"""From ground states at several time steps to the one at a step of zero."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tdmc._errors import AccuracyWarning, BiasWarning, InputError, warn
from tdmc._jobs.quantum.doubts import ROUNDING, Doubt, spelt
from tdmc._jobs.quantum.results import GroundState
from tdmc._statistics import Estimate, Fit, fit_powers
from tdmc._types import Array

# Powers of dt in the error.
GUIDED = 1, 2  # of a drift
SMOOTH = 2, 4  # of a smooth potential's symmetric splitting
WALLED = 0.5, 1  # of a bare hard wall

# Powers of dt in the gap between free diffusion's two estimates of the energy: see `_powers`.
LEAST_IF_SMOOTH = 1.3  # it is 2 in the limit of short steps
MOST_AT_A_WALL = 0.5  # it is 0 in that limit
LEAST_AT_A_WALL = -0.2  # a little below 0, for the noise
SHORTER = 4  # times, to advise. That halves even an error that goes as the root of the step


def extrapolate(results: Iterable[GroundState]) -> GroundState:
    """One result at a step of 0, from runs of `ground_state` on one model at different steps.

    Give each run a seed of its own, since their errors are taken to be independent.
    """
    given = list(results) if isinstance(results, Iterable) else [None]
    if not all(isinstance(result, GroundState) for result in given):
        raise InputError("extrapolate takes a list of results of ground_state.")
    if any(math.isnan(result.energy.value) for result in given):
        raise InputError("One of the results has no energy: its budget ended it too early.")
    runs = [run for result in given for run in result.by_step or [result]]
    runs.sort(key=lambda run: run.dt)
    steps = [run.dt for run in runs]
    if len(steps) < 2 or len(set(steps)) < len(steps):
        raise InputError(f"The results must be at two or more different steps, not at {steps}.")
    for result in given[1:]:
        _refuse_another_model(given[0], result)

    # A warning that asked for several steps has now had its way.
    doubts = [text for result in given for text in result.warnings if "several" not in text]

    def doubt(message: str, kind: type[AccuracyWarning]) -> None:
        doubts.append(message)
        warn(message, kind)

    found = combine(runs, doubt)
    cost: dict[str, Any] = {
        "walker_steps": sum(result.walker_steps for result in given),
        "warnings": tuple(dict.fromkeys(doubts)),
    }
    settings = {**given[0].settings, "job": "extrapolate", "dt": steps, "seed": None}
    return replace(found, energy=replace(found.energy, **cost), settings=settings, **cost)


def _refuse_another_model(first: GroundState, other: GroundState) -> None:
    of_the_model = "masses", "observables", "params"
    names = [name for name in first.settings if name.startswith(of_the_model)]
    differing = [name for name in names if first.settings[name] != other.settings.get(name)]
    forms = {(result.by_step or [result])[0]._form for result in (first, other)} - {""}
    if "guided" in forms and len(forms) > 1:
        differing.append("trial")
    if differing:
        raise InputError(f"The results are not of one model: they differ in {differing[0]}.")


def combine(runs: Sequence[GroundState], doubt: Doubt) -> GroundState:
    """They are in order of their steps."""
    first = runs[0]
    steps = np.array([run.dt for run in runs])
    powers = _powers(runs, doubt)
    energies = [run.energy for run in runs]
    (fit,) = _fits(steps, energies, powers)
    if not fit.adequate or _is_disputed(fit, steps, energies, powers):
        advice = f"Use smaller time steps, such as {_shorter_steps(runs)}."
        doubt(f"The energies do not lie on a smooth curve in dt. {advice}", BiasWarning)

    pure, mixed = {}, {}
    for name in first.observables:
        pure[name] = _at_zero(steps, [run.observables[name] for run in runs], powers)
        mixed[name] = _at_zero(steps, [run.mixed_observables[name] for run in runs], powers)
    return GroundState(
        energy=_at_zero(steps, energies, powers),
        uncorrected_energy=_at_zero(steps, [run.uncorrected_energy for run in runs], powers),
        observables=pure,
        mixed_observables=mixed,
        dt=0.0,
        duration=first.duration,
        acceptance=first.acceptance,
        states=first.states,
        weights=first.weights,
        walker_steps=first.walker_steps,
        warnings=first.warnings,
        converged=all(run.converged for run in runs),
        by_step=tuple(runs),
        _curve=np.array([fit.powers, fit.coefficients]),
    )


def _shorter_steps(runs: Sequence[GroundState]) -> str:
    return spelt(run.dt / SHORTER for run in runs)


def _fits(steps: Array, estimates: Sequence[Estimate], powers: Sequence[float]) -> list[Fit]:
    """One for each component."""
    table = np.array([np.broadcast_arrays(e.value, e.stderr, e._freedom) for e in estimates])
    by_component = table.reshape(len(steps), 3, -1).T
    return [
        fit_powers(steps, values, errors, freedoms, powers)
        for values, errors, freedoms in by_component
    ]


def _at_zero(steps: Array, estimates: Sequence[Estimate], powers: Sequence[float]) -> Estimate:
    fits = _fits(steps, estimates, powers)
    shape = np.shape(estimates[0].value)

    def shaped(numbers: list[float]) -> Any:
        return np.reshape(numbers, shape) if shape else numbers[0]

    return replace(
        estimates[0],
        value=shaped([fit.value for fit in fits]),
        stderr=shaped([fit.stderr for fit in fits]),
        converged=all(estimate.converged for estimate in estimates),
        _freedom=shaped([fit.freedom for fit in fits]),
        _seeds=tuple(sorted({seed for estimate in estimates for seed in estimate._seeds})),
    )


def _powers(runs: Sequence[GroundState], doubt: Doubt) -> tuple[float, float]:
    """For free diffusion, judged by how the gap between its two estimates of the energy grows.

    Under a smooth potential the gap grows as dt^2. At a wall it is the steady flux into the wall,
    and it falls if the steps are long enough to leap the wall. At a singular well it is negative.
    """
    forms = {run._form for run in runs}
    if not forms <= {"free", "walled"}:
        return GUIDED  # or from format 1, which does not say: these powers allow for dt^2 too
    untrusted = "so the extrapolation cannot be trusted"
    shorter = f"smaller time steps, such as {_shorter_steps(runs)}"

    longest = runs[-1]
    if longest._gap < -longest.energy.stderr and longest._cutoff_effect < 0:
        doubt(
            f"The potential has a singular or very narrow well, {untrusted}. Give a trial function "
            f"with the right cusps, or use {shorter}.",
            BiasWarning,
        )
        return GUIDED

    gaps = np.abs([run._gap for run in runs])
    if not gaps[0] > runs[0].energy.stderr:
        return SMOOTH
    exponents = np.diff(np.log(gaps)) / np.diff(np.log([run.dt for run in runs]))
    if exponents[0] > LEAST_IF_SMOOTH:
        return SMOOTH

    is_bare = "free" in forms  # no allowance is made for paths that cross the wall and come back
    is_half_hard = is_bare and exponents[0] > MOST_AT_A_WALL
    is_leapt = exponents.min() < LEAST_AT_A_WALL
    if is_half_hard or is_leapt or len(forms) > 1:
        doubt(
            "The potential has a wall or a core that these steps are too long to resolve, "
            f"{untrusted}. Use {shorter}, or a trial function that falls smoothly to 0 there.",
            BiasWarning,
        )
    return WALLED if is_bare else GUIDED


def _is_disputed(
    fit: Fit, steps: Array, energies: Sequence[Estimate], powers: Sequence[float]
) -> bool:
    """Whether other fits end about as far from this one as the first step's energy does.

    Three steps fit any curve, so a good fit alone shows nothing.
    """
    correction = abs(fit.value - energies[0].value)
    rounding = ROUNDING * abs(fit.value)
    if powers == SMOOTH:
        # Under a thin barrier the error is more like dt than dt^2.
        (rival,) = _fits(steps, energies, GUIDED)
        if abs(fit.value - rival.value) > max(correction, 4 * rival.stderr, rounding):
            return True
    if not math.isfinite(fit.stderr):
        return False
    # Where a fit to two steps ends far off, the series has not converged.
    (simpler,) = _fits(steps[:2], energies[:2], powers)
    return abs(fit.value - simpler.value) > max(correction / 2, 3 * fit.stderr, rounding)
